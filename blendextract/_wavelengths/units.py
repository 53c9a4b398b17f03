"""Wavelength units as people spell them, and what to do when there is none."""

import re
import unicodedata
import warnings

import astropy.units as u
import numpy as np

from .._warnings import warn

# Far ultraviolet to thermal infrared. Outside it, bare numbers are surely not in Angstrom.
_ANGSTROM_RANGE = (900.0, 60_000.0)
_SPELLINGS = {
    r"a|aa|ang|angs|angstro?e?ms?": u.AA,
    r"nm|nanomet(er|re)s?": u.nm,
    r"um|mum|microns?|micromet(er|re)s?": u.um,
    r"millimet(er|re)s?": u.mm,
    r"m|met(er|re)s?": u.m,
    r"px|pix|pixels?": u.pix,
}


def plain_letters(text: str) -> str:
    """Lower-case ``text`` and drop its accents, so that an Angstrom sign reads as ``a``."""
    letters = unicodedata.normalize("NFKD", text).lower().replace("\N{GREEK SMALL LETTER MU}", "u")
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def is_spectral(unit: u.UnitBase) -> bool:
    """Tell whether ``unit`` measures wavelength, frequency, wavenumber or photon energy."""
    return bool(unit.is_equivalent(u.m, u.spectral()))


def parse_axis_unit(text: object) -> u.UnitBase | None:
    """Return the spectral or pixel unit that ``text`` spells, or None."""
    name = str(text or "").strip()
    if not name:
        return None
    for pattern, unit in _SPELLINGS.items():
        if re.fullmatch(pattern, plain_letters(name)):
            return unit
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", u.UnitsWarning)
            unit = u.Unit(name)
    except (ValueError, TypeError):
        return None
    return unit if is_spectral(unit) else None


def could_be_angstrom(values: np.ndarray) -> bool:
    """Tell whether ``values`` lie where long-slit spectrographs work, if read as Angstrom."""
    return bool(_ANGSTROM_RANGE[0] <= values.min() and values.max() <= _ANGSTROM_RANGE[1])


def assume_angstrom(values: np.ndarray, origin: str, remedy: str) -> u.UnitBase:
    """Take bare numbers as Angstrom with a warning, or refuse if they cannot be."""
    span = f"The wavelengths in {origin} ({values.min():g} to {values.max():g}) have no unit"
    if not could_be_angstrom(values):
        raise ValueError(f"{span} and do not look like Angstrom; {remedy}.")
    warn(f"{span} and were taken as Angstrom; {remedy}.")
    return u.AA
