"""The spectra in a result file of either kind, for specutils' reader."""

import os

from astropy.io import fits
from specutils import SpectrumList

from .._results.result import BlendResult
from .._series.result import SeriesResult


def read_spectra(path: str | os.PathLike[str]) -> SpectrumList:
    if fits.getheader(path).get("BXKIND") == "series":
        return SeriesResult.read(path).spectra
    return BlendResult.read(path).spectra
