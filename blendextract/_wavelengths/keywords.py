"""Read what an image's header or WCS says about its axes.

An `axis` is numbered as in FITS, so 1 is horizontal and 2 is vertical.
"""

import re
from collections.abc import Mapping
from typing import Any

import astropy.units as u
from astropy.io import fits
from astropy.io.fits import VerifyError

from .units import parse_axis_unit

SPECTRAL_TYPE = re.compile(r"WAV|AWAV|FREQ|ENER|LAMBDA|LOG[-_ (]?(LAM|WAV)")
VELOCITY_TYPE = re.compile(r"VELO|VRAD|VOPT|ZOPT|FELO")
SIZE_KEYWORD = "BXNAXIS"
_DISPAXIS_SPELLINGS = {"1": 1, "1.0": 1, "X": 1, "2": 2, "2.0": 2, "Y": 2}
_WAT_CARD_LENGTH = 68


def header_of(image: object) -> Mapping[str, Any]:
    """Return an image's header: its ``meta``, or ``meta["header"]`` as specutils keeps it."""
    meta = getattr(image, "meta", None) or {}
    return meta["header"] if isinstance(meta.get("header"), fits.Header | Mapping) else meta


def keyword(header: Any, name: str) -> Any:
    """Return a keyword's value, or None if it is absent or unreadable."""
    try:
        return header.get(name)
    except VerifyError:
        return None


def axis_type(header: Any, axis: int) -> str:
    """Return CTYPE for a FITS axis, in capitals."""
    return str(keyword(header, f"CTYPE{axis}") or "").strip().upper()


def stated_unit(header: Any, axis: int) -> u.UnitBase | None:
    """Return the unit in CUNIT or else in IRAF's WAT keywords, if it is one we know.

    A spectral unit is preferred to pixels, since a calibration may leave either keyword stale.
    """
    units = [parse_axis_unit(text, lenient=True) for text in unit_texts(header, axis)]
    return next((unit for unit in units if unit not in (None, u.pix)), units[0] or units[1])


def iraf_attributes(header: Any, axis: int) -> str:
    """Return the text of an axis's WAT cards, joined."""
    text = ""
    for card in range(1, 1000):
        if (part := keyword(header, f"WAT{axis}_{card:03d}")) is None:
            break
        text += str(part).ljust(_WAT_CARD_LENGTH)  # FITS drops blanks that end a card
    return text


def unit_texts(header: Any, axis: int) -> tuple[str, str]:
    """Return the unit as CUNIT and as IRAF's WAT keywords spell it. Either may be empty."""
    match = re.search(r'\bunits\s*=\s*(?:"([^"]*)"|(\S+))', iraf_attributes(header, axis))
    iraf = (match[1] or match[2] or "") if match else ""
    return str(keyword(header, f"CUNIT{axis}") or "").strip(), iraf.strip()


def stated_length(header: Any, axis: int) -> Any:
    """Return the number of pixels along an axis of the frame that the header was written for."""
    return keyword(header, f"NAXIS{axis}") or keyword(header, f"{SIZE_KEYWORD}{axis}")


def stated_dispersion_axis(header: Any) -> int | None:
    """Return the axis that DISPAXIS names, or None."""
    return _DISPAXIS_SPELLINGS.get(str(keyword(header, "DISPAXIS")).strip().upper())


def has_spectral_type(header: Any, axis: int) -> bool:
    """Tell whether CTYPE names a spectral quantity, such as wavelength, frequency or velocity."""
    kind = axis_type(header, axis)
    return bool(SPECTRAL_TYPE.match(kind) or VELOCITY_TYPE.match(kind))


def is_spectral_axis(header: Any, axis: int) -> bool:
    """Tell whether an axis is labelled as spectral: by its type, else its unit, else by IRAF."""
    if has_spectral_type(header, axis):
        return True
    if (unit := stated_unit(header, axis)) is not None:
        return unit not in (u.pix, u.mm, u.cm, u.m)  # these measure the detector
    return "label=wavelength" in iraf_attributes(header, axis).lower()


def spectral_world_axes(wcs: Any) -> list[bool]:
    """Tell for each world axis of a low-level WCS whether its physical type is spectral."""
    return [str(kind).startswith("em.") for kind in wcs.world_axis_physical_types]
