"""Pick the wavelength column of a table, with its unit."""

import re
from collections.abc import Callable
from contextlib import suppress

import astropy.units as u
import numpy as np
from astropy.table import Table

from .solution import Shape, Wavelengths, from_values
from .text import TextTable
from .units import parse_axis_unit, plain_letters

_WAVELENGTH_WORD = re.compile(r"a?wave?(le[a-z]+|s)?|lam(bda|da)?|wl|wvl|λ|loglam|freq(uency)?")
_PIXEL_HEADING = re.compile(r"(pix(els?)?|px|col(umn)?|x)( (number|index|pix|px))?")
_ERROR_WORDS = {"err", "error", "sigma", "unc", "uncertainty", "rms", "residual", "delta", "step"}
# Neither rounding nor a real dispersion makes one step this many times as large as its neighbours.
_WILD_STEP = 3
_REMEDY = "head the column like 'wavelength (nm)'"


def names_wavelengths(heading: str) -> bool:
    """Tell whether a column or an HDU is named as holding wavelengths."""
    words = _words(re.split(r"[(\[]", heading)[0])
    if not words or _ERROR_WORDS.intersection(words) or words[0] in ("f", "flux", "d"):
        return False
    return words == ["spectral", "axis"] or any(map(_WAVELENGTH_WORD.fullmatch, words))


def from_table(table: Table, origin: str, shape: Shape, disp_axis: int) -> Wavelengths:
    """Read wavelengths from an astropy table that has a row per pixel, or one row of arrays."""

    def numbers(index: int) -> np.ndarray:
        column = table.columns[index]
        try:
            values = np.array(getattr(column, "unmasked", column), dtype=float)
        except (TypeError, ValueError):
            raise ValueError(
                f"Column {table.colnames[index]!r} of {origin} does not hold numbers."
            ) from None
        return np.squeeze(np.where(getattr(column, "mask", False), np.nan, values))

    units = [getattr(column, "unit", None) for column in table.itercols()]
    return _from_columns(table.colnames, units, numbers, numbers, origin, shape, disp_axis)


def from_text(table: TextTable, shape: Shape, disp_axis: int) -> Wavelengths:
    """Read wavelengths from a text table that has a row per pixel, or all of them on one line."""
    if len(table.rows) == 1:
        cells = [[cell] for cell in table.rows[0]]
        table = TextTable(table.origin, [""], cells, table.lines * len(cells))
    units = [None] * len(table.headings)

    def leniently(index: int) -> np.ndarray:
        try:
            return table.numbers(index)
        except ValueError:
            sound = table.sound_numbers(index)
            return sound if 2 * sound.size > len(table.rows) else sound[:0]

    headings, origin = table.headings, table.origin
    return _from_columns(headings, units, table.numbers, leniently, origin, shape, disp_axis)


def _from_columns(
    headings: list[str],
    units: list[u.UnitBase | None],
    numbers: Callable[[int], np.ndarray],
    leniently: Callable[[int], np.ndarray],
    origin: str,
    shape: Shape,
    disp_axis: int,
) -> Wavelengths:
    # The column is chosen leniently, so that a bad cell in it is reported. Otherwise another
    # column could be mistaken for the wavelengths.
    index = _wavelength_column(headings, units, leniently, origin)
    values = numbers(index)
    heading = headings[index]
    if str(units[index] or ""):
        unit = parse_axis_unit(units[index]) or units[index]
    else:
        unit = _unit_in(heading, origin)
    if {"loglam", "log", "log10"}.intersection(_words(heading)):
        with np.errstate(over="ignore"):
            values = 10**values
    for other, name in enumerate(headings):
        if other != index and values.ndim == 1 and _PIXEL_HEADING.fullmatch(" ".join(_words(name))):
            values = _in_pixel_order(values, numbers(other), origin)
            break
    _check_ends(values, origin)
    return from_values(values, unit, origin, shape, disp_axis=disp_axis, remedy=_REMEDY)


def _check_ends(values: np.ndarray, origin: str) -> None:
    """Refuse a wild first or last value, which the check of the column's order cannot catch."""
    if values.ndim != 1 or values.size < 8:
        return
    for end, stretch in ("first", values[:8]), ("last", values[:-9:-1]):
        steps = np.abs(np.diff(stretch))
        if steps[0] > _WILD_STEP * steps[1:].max() > 0:
            raise ValueError(
                f"The {end} wavelength in {origin}, {stretch[0]:g}, is far from the next, "
                f"{stretch[1]:g}; correct it, or fill in the row's missing cell."
            )


def _wavelength_column(
    headings: list[str],
    units: list[u.UnitBase | None],
    numbers: Callable[[int], np.ndarray],
    origin: str,
) -> int:
    """Return the index of the column that holds the wavelengths.

    It is found by its name, or failing that by its unit. The last resort is the only column that
    rises or falls throughout and does not merely count the pixels.
    """
    if len(headings) == 1:
        return 0
    found = [index for index, heading in enumerate(headings) if names_wavelengths(heading)]
    found = found or [
        index
        for index, (heading, unit) in enumerate(zip(headings, units, strict=True))
        if any(parse_axis_unit(word) in (u.AA, u.nm, u.um) for word in [unit, *_words(heading)[1:]])
    ]
    if not found:
        for index in range(len(headings)):
            with suppress(ValueError):
                if _could_be_wavelengths(numbers(index)):
                    found.append(index)
    if len(found) == 1:
        return found[0]
    if found:
        names = " and ".join(repr(headings[index] or index + 1) for index in found[:4])
        raise ValueError(
            f"Columns {names} of {origin} could each be the wavelengths; leave one, and {_REMEDY}."
        )
    raise ValueError(
        f"No column of {origin} is named as wavelengths, or holds numbers that rise or fall "
        f"strictly; {_REMEDY}."
    )


def _could_be_wavelengths(values: np.ndarray) -> bool:
    if values.ndim != 1 or np.count_nonzero(np.isfinite(values)) < max(2, values.size / 2):
        return False
    values = values[np.isfinite(values)]
    steps = np.diff(values)
    steps = steps[1:-1] if steps.size > 8 else steps
    counts_pixels = values.min() in (0, 1) and np.all(np.abs(steps) == 1)
    return bool(not counts_pixels and (np.all(steps > 0) or np.all(steps < 0)))


def _in_pixel_order(values: np.ndarray, pixels: np.ndarray, origin: str) -> np.ndarray:
    """Sort the values by pixel, since a table sorted by wavelength could mirror the spectrum."""
    order = np.argsort(pixels)
    if pixels.shape != values.shape or not np.allclose(np.diff(pixels[order]), 1):
        raise ValueError(
            f"The pixel column of {origin} skips or repeats pixels; give one row for each pixel, "
            "not a list of arc lines."
        )
    return values[order]


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W_]+", plain_letters(heading))


def _unit_in(heading: str, origin: str) -> u.UnitBase | None:
    bracketed = re.findall(r"[(\[]([^()\[\]]+)[)\]]", heading)
    for text in bracketed:
        if (unit := parse_axis_unit(text)) is not None:
            return unit
    if re.search(r"\d|/.*/|1/", "".join(bracketed)):
        raise ValueError(f"The unit in {heading!r} of {origin} is not understood; {_REMEDY}.")
    words = re.findall(r"[^\W_]+", heading)
    for position, word in reversed(list(enumerate(words))):
        # A single letter is a unit only at the end: "a table" is not in Angstrom.
        last = position == len(words) - 1
        if (last or len(word) > 1) and (unit := parse_axis_unit(word)) in (
            u.AA,
            u.nm,
            u.um,
            u.m,
            u.Hz,
        ):
            return unit
    return None
