"""Read the spectra from the result file of a frame or a series, for specutils' readers."""

from astropy.io import fits
from specutils import Spectrum, SpectrumList

from .._files.fits_file import BLOCK, plain_stream
from .._files.names import Readable, as_file
from .._reading.numbers import whole_number
from .._results.result import BlendResult
from .._series.result import SeriesResult


def read_spectra(given: Readable) -> SpectrumList:
    file = as_file(given)
    with plain_stream(file) as stream:
        kind = fits.Header.fromstring(stream.read(BLOCK)).get("BXKIND")
    return (SeriesResult if kind == "series" else BlendResult).read(file).spectra


def read_spectrum(given: Readable, source: int | None) -> Spectrum:
    spectra = read_spectra(given)
    if source is None and len(spectra) > 1:
        places = (f"{i} at {each.meta['position']:.1f}" for i, each in enumerate(spectra))
        raise ValueError(
            f"The file holds {len(spectra)} sources ({', '.join(places)}); choose one with "
            "source=, or use SpectrumList.read."
        )
    index = 0 if source is None else source
    return spectra[whole_number("source", index, -len(spectra), len(spectra) - 1)]
