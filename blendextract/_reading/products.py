"""The conventions of each pipeline's files that their headers do not state."""

import re
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
from astropy.io import fits

from .._wavelengths.frame_wcs import COORDINATES

EVERY_BIT = -1


@dataclass(frozen=True)
class Product:
    """The conventions of one pipeline. The defaults are for a file of unknown origin."""

    name: str = ""
    fatal_bits: int = EVERY_BIT  # the quality bits that make a pixel unusable
    nonlinear_bits: int = 0  # bits that are not fatal, but mark a pixel that reads too low
    wavelength_unit: u.UnitBase | None = None
    cards: dict[str, Any] = field(default_factory=dict)  # keywords that override the header's own
    raw_header: bool = False  # whether its header is a copy of the raw frame's


# pypeit/spec2dobj.py and images/imagebitmask.py. Bit 8, EXTRACT, is not fatal. It marks pixels
# that PypeIt's own extraction fitted badly, such as those of a companion that it did not detect.
_PYPEIT = Product(
    "PypeIt",
    fatal_bits=~(1 << 8),
    wavelength_unit=u.AA,
    cards={"DISPAXIS": 2, "BUNIT": "electron"},
    raw_header=True,
)
# stdatamodels/jwst/datamodels/dqflags.py: DO_NOT_USE.
_JWST = Product("JWST", fatal_bits=1, wavelength_unit=u.um)
# geminidr/gemini/lookups/DQ_definitions.py: all but non_linear and overlap.
_DRAGONS = Product("DRAGONS", fatal_bits=~(2 | 32), nonlinear_bits=2)
# hstcal's calstis, where SDQFLAGS is missing.
_STIS = Product("STIS", fatal_bits=32767)
# The default of its recipes' decode-bp: all but extrapolated and negative raw pixels.
_XSHOOTER = Product("X-shooter", fatal_bits=2144337919)
_OF_THE_RAW_FRAME = re.compile(r"SATUR\w*|SATLEV\w*|CCDSAT|WCSNAME")


def product_of(header: fits.Header, extension: str) -> Product:
    def says(keyword: str, start: str) -> bool:
        return str(header.get(keyword)).upper().startswith(start)

    # PypeIt comes first, since it also reduces the other observatories' frames.
    if says("PIPELINE", "PYPEIT") and extension.endswith("SCIIMG"):
        return _PYPEIT
    if says("TELESCOP", "JWST"):
        return _JWST
    if says("PROCSOFT", "DRAGONS") or says("TELESCOP", "GEMINI") or says("OBSERVAT", "GEMINI"):
        return _DRAGONS
    if says("INSTRUME", "STIS"):
        return _STIS
    return _XSHOOTER if says("INSTRUME", "XSHOOTER") else Product()


def correct_header(header: fits.Header, product: Product) -> None:
    """Remove what is true only of the raw frame, and add what the pipeline leaves unsaid."""
    if product.raw_header:
        for name in list(header):
            if COORDINATES.fullmatch(name) or _OF_THE_RAW_FRAME.fullmatch(name):
                header.remove(name, ignore_missing=True)
    header.update(product.cards)


def why_no_wavelengths(header: fits.Header) -> str | None:
    """Return a warning if a product with no wavelength image has a solution that we cannot read."""
    if product_of(header, "") is _JWST and "WAVSTART" in header and "CRVAL1" not in header:
        return (
            "the file has no WAVELENGTH image, so the spectra will be in pixels; give "
            "spectral_axis= the wavelengths of its x1d file, or run a newer jwst pipeline"
        )
    return None


def why_approximate(header: fits.Header, hdus: list[Any], version: int) -> str | None:
    """Return the end of a warning if the header only approximates the pipeline's wavelengths."""
    if header.get("INSTRUME") == "STIS" and header.get("X2DCORR", "COMPLETE") != "COMPLETE":
        return "are STIS's nominal ones; read the x2d or sx2 file, or give spectral_axis"
    # DRAGONS also writes this when only the sky coordinates are approximate, so its WCS table is
    # searched for a non-linear model.
    if header.get("FITS-WCS") == "APPROXIMATE":
        tables = [h for h in hdus if (h.name, h.ver) == ("WCS", version) and not h.is_image]
        if tables and re.search(rb"(?i)chebyshev|polynomial|spline", tables[0].data.tobytes()):
            return (
                "only approximate DRAGONS's solution; read a frame that linearizeSpectra has "
                "resampled, or give spectral_axis"
            )
    return None
