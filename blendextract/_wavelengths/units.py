"""Wavelength units as people spell them, and what to do when there is none."""

import difflib
import re
import unicodedata
import warnings

import astropy.units as u
import numpy as np

from .._warnings import warn

# Far ultraviolet to thermal infrared. Outside it, bare numbers are surely not in Angstrom.
_ANGSTROM_RANGE = (900.0, 60_000.0)
# No slit spectrograph works beyond this, in metres. wcslib takes numbers with no unit for metres.
LONGEST_WAVELENGTH = 1e-3
SHORTEST = 20 * u.AA  # anything less is a logarithm
# These names are matched loosely, since IRAF allows abbreviations and people misspell them.
_LONG_NAMES = {"angstroms": u.AA, "nanometers": u.nm, "microns": u.um, "micrometers": u.um}
_SPELLINGS = {
    r"a|aa|ang|angs|angstro?e?ms?": u.AA,
    r"nm|nanomet(er|re)s?|millimicrons?": u.nm,
    r"um|mum|microns?|micromet(er|re)s?": u.um,
    r"millimet(er|re)s?": u.mm,
    r"centimet(er|re)s?": u.cm,
    r"m|met(er|re)s?": u.m,
    r"wn|inverse centimet(er|re)s?": u.cm**-1,
    r"hertz": u.Hz,
    r"gigahertz": u.GHz,
    r"px|pix|pixels?": u.pix,
}


def plain_letters(text: str) -> str:
    """Lower-case ``text`` and drop its accents, so that an Angstrom sign reads as ``a``."""
    letters = unicodedata.normalize("NFKD", text).lower().replace("\N{GREEK SMALL LETTER MU}", "u")
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def is_spectral(unit: u.UnitBase) -> bool:
    """Tell whether ``unit`` measures wavelength, frequency, wavenumber or photon energy."""
    return bool(unit.is_equivalent(u.m, u.spectral()))


def parse_axis_unit(text: object, *, lenient: bool = False) -> u.UnitBase | None:
    """Return the spectral or pixel unit that ``text`` spells, or None.

    With `lenient`, an abbreviated or slightly misspelt name is also accepted.
    """
    name = str(text or "").strip().removeprefix("[").removesuffix("]")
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
        return _nearly_spelt(plain_letters(name)) if lenient else None
    return unit if is_spectral(unit) else None


def _nearly_spelt(name: str) -> u.UnitBase | None:
    meant = [each for each in _LONG_NAMES if len(name) > 3 and each.startswith(name)]
    meant = meant or difflib.get_close_matches(name, _LONG_NAMES, 1, 0.8)
    return _LONG_NAMES[meant[0]] if meant else None


def is_stale(text: str) -> bool:
    """Tell whether a spectral axis has no real unit, or one left from before its calibration."""
    return bool(
        re.fullmatch(r"(px|pix(el)?|deg(ree)?|arc ?sec(ond)?|rad|none|unknown)s?|", text.lower())
    )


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
