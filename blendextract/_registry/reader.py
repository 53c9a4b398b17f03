"""The spectra in a result file of either kind, for specutils' reader."""

import os

from astropy.io import fits
from specutils import SpectrumList

from .._results.result import BlendResult


def read_spectra(path: str | os.PathLike[str]) -> SpectrumList:
    if fits.getheader(path).get("BXKIND") == "series":
        from .._series.result import SeriesResult

        return SeriesResult.read(path).spectra
    return BlendResult.read(path).spectra
