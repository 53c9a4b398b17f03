"""Repair and merge FITS headers, and read numbers and units from them."""

import math
import re
import warnings
from collections.abc import Iterator

import astropy.units as u
from astropy.io import fits

from .._wavelengths.frame_wcs import COORDINATES

# These describe how the file stored the pixels, and are untrue of the array in memory.
_STORAGE = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|NEXTEND|[PG]COUNT|GROUPS|INHERIT|BSCALE|BZERO|BLANK"
    r"|CHECKSUM|DATASUM|DATAM(IN|AX)|EXT(NAME|VER|LEVEL)|END"
)
_COMMENTARY = ("COMMENT", "HISTORY")
_COUNT_SPELLINGS = {
    r"adus?|dns?|data ?(numbers?|values?|units?)": u.adu,
    r"counts?|cts?|cnts?": u.count,
    r"(photo-?)?electrons?|e-?|el|elec": u.electron,
    r"photons?|ph": u.photon,
}
_PER_SECOND = r"\s*(/\s*|per )(s|sec|seconds?)|[ .*]+s(\*\*|\^)?\(?-1\)?"


def merged_header(image: fits.Header, primary: fits.Header | None) -> fits.Header:
    """Return the image's valid cards, then those of the primary header that it lacks."""
    cards = list(_valid_cards(image))
    if primary is not None:
        own = {card.keyword for card in cards}.difference(_COMMENTARY)
        other_image = bool(primary.get("NAXIS"))
        if other_image:
            own.add("BUNIT")
        # Mixing the keywords of two coordinate systems would give a wrong one.
        own_coordinates = other_image or "CRVAL1" in own or "CRVAL2" in own
        cards += [
            card
            for card in _valid_cards(primary)
            if card.keyword not in own
            and not (own_coordinates and COORDINATES.fullmatch(card.keyword))
        ]
    return fits.Header(cards)


def _valid_cards(header: fits.Header) -> Iterator[fits.Card]:
    """Yield a header's cards, repairing those that break the standard or else dropping them."""
    for card in header.cards:
        try:
            if not card.keyword or _STORAGE.fullmatch(card.keyword):
                continue
            card.verify("silentfix+exception")
            if card.image.isascii() and card.image.isprintable():
                yield card
        except (fits.VerifyError, ValueError):
            continue


def card_text(text: str) -> str:
    """Return `text` with escapes for the characters that a header cannot hold."""
    return "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in text)


def positive_keyword(header: fits.Header, keyword: str) -> float | None:
    """Return a keyword's value if it is a positive number. Text and logicals are not."""
    value = header.get(keyword)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) if 0 < value < math.inf else None


def parse_unit(text: str) -> u.UnitBase | None:
    """Return the unit that a ``BUNIT`` means, however loosely spelt, or None."""
    loose = text.strip(" []()").lower()
    for spelling, unit in _COUNT_SPELLINGS.items():
        match = re.fullmatch(rf"(?:{spelling})(\s*/\s*pix(el)?)?(?P<rate>{_PER_SECOND})?", loose)
        if match:
            return unit / u.s if match["rate"] else unit
    standard = re.sub(r"(?i)\b(angstroms?|ang)\b|(?<=/)A\b", "Angstrom", text)
    standard = re.sub(r"(?i)\bergs?\b", "erg", standard)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", u.UnitsWarning)
        parsed = u.Unit(standard, parse_strict="silent")
    return None if isinstance(parsed, u.UnrecognizedUnit) else parsed
