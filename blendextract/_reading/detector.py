"""The unit, gain, read noise and saturation level that the options and the header state."""

import re
from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.io import fits

from .headers import parse_unit, positive_keyword
from .notes import Notes
from .stored_image import StoredImage

_ESO_OUTPUTS = ("ESO DET OUT1", "ESO DET CHIP1 OUT1", "ESO DET CHIP")
# EGAIN comes before GAIN because cameras that write both keep a setting in GAIN.
_GAIN = (
    *(f"{output} CONAD" for output in _ESO_OUTPUTS[:2]),
    *("EGAIN", "GAIN", "ATODGAIN", "CCDGAIN", "DETGAIN", "EPERDN", "EPERADU", "CONAD"),
    *(f"{output} GAIN" for output in _ESO_OUTPUTS),
)
_READ_NOISE = (
    *("RDNOISE", "READNOIS", "READNOISE", "RDNOIS", "READNSE", "RNOISE", "ENOISE", "RON"),
    *("RONOISE", "CCDRON", "CCDNOISE", "DETRON"),
    *(f"{output} RON" for output in _ESO_OUTPUTS),
)
_SATURATION = ("SATURATE", "SATURATN", "SATURAT", "SATLEVEL", "SATLEV", "CCDSAT")

_ADU = r"\b(adus?|dn|counts?)\b"
_ELECTRONS = r"\b(e-|e\b|electrons?\b)"
_FLUX = r"erg|jy\b|jansky|watt|flam|fnu|flux|cm|\bw\s*(/|m)"  # the words of a calibrated unit
_PER = r"\s*(/|per)\s*"


@dataclass(frozen=True)
class Stated:
    """A value and where it came from. If the value is None, `origin` says why there is none."""

    value: float | None
    origin: str
    given: bool = False  # whether it derives from a value that the user gave


def data_unit(header: fits.Header, notes: Notes) -> u.UnitBase:
    """Return the unit of the pixels, which is ADU unless ``BUNIT`` says otherwise."""
    text = header.get("BUNIT")
    if not isinstance(text, str) or not text.strip():
        notes.lines["unit"] = "adu, assumed (no BUNIT)"
        return u.adu
    unit = parse_unit(text)
    if unit is None and re.search(_FLUX, text, re.IGNORECASE):
        notes.lines["unit"] = f"dimensionless (BUNIT = {text!r} is not understood)"
        notes.warn(
            "unknown unit",
            f"BUNIT = {text!r} is not understood, so the pixels get no unit, and the header's gain "
            "and saturation level are not used; correct BUNIT to give them one",
        )
        return u.dimensionless_unscaled
    if unit is None:
        notes.lines["unit"] = f"adu, assumed (BUNIT = {text!r} is not understood)"
        notes.warn(
            "unknown unit",
            f"BUNIT = {text!r} is not understood and the pixels are taken as ADU; "
            "correct BUNIT if they are not",
        )
        return u.adu
    notes.lines["unit"] = f"{unit.to_string() or 'dimensionless'}, from BUNIT"
    return unit


def stated_gain(header: fits.Header, given: float | None) -> Stated:
    """Return the gain in electrons per ADU."""
    if given is not None:
        return Stated(given, "as given", given=True)
    reason = "no gain keyword"
    for keyword in (keyword for keyword in _GAIN if keyword in header):
        value, comment = positive_keyword(header, keyword), header.comments[keyword].lower()
        direct = re.search(_ELECTRONS + _PER + _ADU, comment)
        inverse = re.search(_ADU + _PER + _ELECTRONS, comment)
        setting = re.search(r"\b(index|setting|code|mode)\b", comment) and not (direct or inverse)
        if value is None or setting or not 0.005 <= value <= 200:
            reason = f"{keyword} = {header[keyword]!r} is {'a setting' if setting else 'no gain'}"
        elif not direct and (inverse or re.fullmatch("ESO .*OUT1 GAIN", keyword)):
            return Stated(1 / value, f"from 1 / {keyword}")
        else:
            return Stated(value, f"from {keyword}")
    return Stated(None, reason)


def stated_read_noise(header: fits.Header, given: float | None, gain: float | None) -> Stated:
    """Return the read noise in electrons."""
    if given is not None:
        return Stated(given, "as given", given=True)
    reason = "no read-noise keyword"
    for keyword in (keyword for keyword in _READ_NOISE if keyword in header):
        value, comment = positive_keyword(header, keyword), header.comments[keyword].lower()
        if value is None:
            reason = f"{keyword} = {header[keyword]!r} is no read noise"
        elif not re.search(_ADU, comment) or re.search(_ELECTRONS, comment):
            return Stated(value, f"from {keyword}")
        elif gain is None:
            reason = f"{keyword} is in ADU and the gain is unknown"
        else:
            return Stated(value * gain, f"from {keyword}, which is in ADU")
    return Stated(None, reason)


def electrons_per_unit(unit: u.UnitBase, header: fits.Header, gain: Stated) -> Stated:
    """Return the number of electrons that one unit of the data stands for."""
    for counted in (u.electron, u.photon, u.adu, u.count):
        stated = gain
        if counted in (u.electron, u.photon):
            stated = Stated(1.0, f"as the pixels are in {counted}s")
        if unit.is_equivalent(counted):
            factor, origin = unit.to(counted), stated.origin
        elif unit.is_equivalent(counted / u.s):
            seconds = positive_keyword(header, "EXPTIME")
            if seconds is None:
                return Stated(None, "the pixels are a rate and there is no EXPTIME")
            factor, origin = unit.to(counted / u.s) * seconds, f"{stated.origin}, times EXPTIME"
        else:
            continue
        return (
            stated
            if stated.value is None
            else replace(stated, value=stated.value * factor, origin=origin)
        )
    return Stated(None, "the pixels are not counts")


def mask_saturated(
    image: StoredImage, unit: u.UnitBase, given: float | None, gain: float | None, notes: Notes
) -> None:
    """Add the saturated pixels to the image's mask."""
    levels = [(given, "as given")] if given is not None else _levels(image, unit, gain, notes)
    if not levels:
        notes.lines["saturation"] = "no level known"
        return
    level, origin = min(levels)
    saturated = image.data >= level
    image.mask |= saturated
    notes.lines["saturation"] = f"{level:g}, {origin}; {np.count_nonzero(saturated)} pixels masked"


def _levels(
    image: StoredImage, unit: u.UnitBase, gain: float | None, notes: Notes
) -> list[tuple[float, str]]:
    """Return every level at which the frame is known to saturate, each with its origin."""
    levels = []
    if image.ceiling is not None:
        levels.append((image.ceiling, "the limit of the file's integers"))
    # Pixels from a 16-bit converter still saturate at its limit when stored in a wider type.
    if np.fmax.reduce(image.data, axis=None) in (65534, 65535):
        levels.append((65534.0, "the limit of 16 bits"))
    for keyword in _SATURATION:
        level = positive_keyword(image.header, keyword)
        if level is None:
            continue
        comment = image.header.comments[keyword].lower()
        in_adu, in_electrons = re.search(_ADU, comment), re.search(_ELECTRONS, comment)
        if unit == u.electron:
            level *= gain if gain and in_adu and not in_electrons else 1
        elif unit in (u.adu, u.count):
            level /= gain if gain and in_electrons and not in_adu else 1
        else:
            break
        if np.mean(image.data[::4, ::4] >= level) > 0.5:
            notes.warn(
                "saturation ignored",
                f"{keyword} = {image.header[keyword]} would mask most of the frame and is ignored; "
                "give saturation= if the frame is saturated",
            )
        else:
            levels.append((level, f"from {keyword}"))
        break
    return levels
