"""The wavelength of every pixel of a horizontal frame, whatever form it was given in."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np

from .units import assume_angstrom, is_spectral

Shape = tuple[int, int]
# A lookup gives the wavelengths at some columns (column,) and at rows that broadcast against them.
# Each is built with `partial` and not as a closure, so that it can be pickled.
Lookup = Callable[[np.ndarray, np.ndarray], np.ndarray]

# A change along the slit below this share of a pixel is rounding.
_NO_TILT = 1e-6


@dataclass(frozen=True, eq=False)
class Wavelengths:
    """A checked wavelength solution for a frame of ``shape`` (rows on the slit, columns)."""

    unit: u.UnitBase
    origin: str
    shape: Shape
    is_2d: bool
    lookup: Lookup = field(repr=False)
    row: float | np.ndarray | None = None  # where a 1-D solution holds: a row or a trace (column,)

    def along(self, rows: Any) -> u.Quantity:
        """Return one wavelength per column, at fractional ``rows``.

        A row that is off the detector takes the wavelength at the detector's edge.
        """
        n_rows, n_columns = self.shape
        path = np.broadcast_to(np.asarray(rows, dtype=float), (n_columns,))
        path = np.clip(path, -0.5, n_rows - 0.5)
        values = np.array(self.lookup(np.arange(n_columns, dtype=float), path), dtype=float)
        _check_values(values, f"{self.origin}, followed along the trace,")
        return values << self.unit

    def grid(self, first_row: int, stop_row: int) -> np.ndarray:
        """Return the read-only wavelengths (row, column) from ``first_row`` up to ``stop_row``."""
        n_rows, n_columns = self.shape
        rows = np.clip(np.arange(first_row, stop_row, dtype=float), -0.5, n_rows - 0.5)
        values = self.lookup(np.arange(n_columns, dtype=float), rows[:, None])
        if not np.isfinite(values).all():
            raise ValueError(
                f"Some wavelengths in {self.origin} are undefined in rows {first_row} to "
                f"{stop_row - 1}; crop the frame to where the solution holds."
            )
        return np.broadcast_to(values, (rows.size, n_columns))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Wavelengths":
        # Nothing in here changes, and a wavelength image is as large as the frame.
        return self


def in_pixels(shape: Shape) -> Wavelengths:
    """Return a solution that gives the column numbers, for a frame with no wavelengths."""
    columns = np.arange(shape[1], dtype=float)
    return Wavelengths(u.pix, "pixels", shape, False, partial(_same_in_every_row, columns))


def from_values(
    values: Any, unit: u.UnitBase | None, origin: str, shape: Shape, *, disp_axis: int, remedy: str
) -> Wavelengths:
    """Make a solution from one value per column, or from an image oriented like the user's."""
    numbers = _as_floats(values, origin)
    expected = shape if disp_axis == 1 else shape[::-1]
    if numbers.shape == expected:
        numbers = numbers if disp_axis == 1 else numbers.T
    elif numbers.size == shape[1] and shape[1] in numbers.shape:
        numbers = numbers.ravel()
    elif numbers.ndim == 1:
        raise ValueError(
            f"There are {numbers.size} wavelengths in {origin}, but the frame has {shape[1]} "
            "pixels along the dispersion; give one for each, and check disp_axis."
        )
    else:
        raise ValueError(
            f"The wavelengths in {origin} have shape {numbers.shape}; give {shape[1]} values, "
            f"or an image of the frame's shape {expected}."
        )
    _check_values(numbers, origin)
    unit = _checked_unit(numbers, unit, origin, remedy)
    if numbers.ndim == 2 and _varies_along_slit(numbers):
        return Wavelengths(unit, origin, shape, True, partial(_between_rows, numbers))
    row = np.atleast_2d(numbers)[0].copy()
    return Wavelengths(unit, origin, shape, False, partial(_same_in_every_row, row))


def from_lookup(
    lookup: Lookup, unit: u.UnitBase | None, origin: str, shape: Shape, *, remedy: str = ""
) -> Wavelengths:
    """Make a solution from a function of column and row, which is checked on a few rows only."""
    rows = np.linspace(0, shape[0] - 1, 5)[:, None]
    sample = lookup(np.arange(shape[1], dtype=float), rows)
    _check_values(sample, origin, rows.ravel())
    unit = _checked_unit(sample, unit, origin, remedy)
    if _varies_along_slit(sample):
        return Wavelengths(unit, origin, shape, True, lookup)
    return Wavelengths(unit, origin, shape, False, partial(_same_in_every_row, sample[0].copy()))


def _same_in_every_row(values: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return values


def _between_rows(image: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    below = np.clip(np.floor(np.nan_to_num(rows)).astype(int), 0, len(image) - 2)
    index = columns.astype(int)
    lower = image[below, index]
    return lower + (rows - below) * (image[below + 1, index] - lower)


def _as_floats(values: Any, origin: str) -> np.ndarray:
    """Copy ``values`` to plain floats, with NaN for the masked ones."""
    try:
        numbers = np.array(getattr(values, "unmasked", values), dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"The wavelengths in {origin} are not plain numbers; give an array with one unit."
        ) from None
    if np.any(getattr(values, "mask", False)):
        numbers[np.asarray(values.mask, dtype=bool)] = np.nan
    return numbers


def _varies_along_slit(image: np.ndarray) -> bool:
    pixel = np.abs(np.diff(image[0])).min(initial=np.inf)
    return bool(np.ptp(image, axis=0).max() > _NO_TILT * pixel)


def _check_values(values: np.ndarray, origin: str, rows: np.ndarray | None = None) -> None:
    def first(bad: np.ndarray) -> str:
        row, column = np.unravel_index(np.argmax(bad), bad.shape)
        if values.ndim == 1:
            return f"pixel {column}"
        return f"pixel {column} of slit position {row if rows is None else rows[row]:.0f}"

    image = np.atleast_2d(values)
    if not np.isfinite(image).all():
        raise ValueError(
            f"The wavelengths in {origin} are missing, NaN or infinite, first at "
            f"{first(~np.isfinite(image))}; fill them in, or crop the frame to where they hold."
        )
    rising = image[0, -1] > image[0, 0]
    turned = image[:, 1:] <= image[:, :-1] if rising else image[:, 1:] >= image[:, :-1]
    if turned.any():
        raise ValueError(
            f"The wavelengths in {origin} must rise or fall strictly along the dispersion, but "
            f"repeat or turn after {first(turned)}; check the solution and disp_axis."
        )


def _checked_unit(
    values: np.ndarray, unit: u.UnitBase | None, origin: str, remedy: str
) -> u.UnitBase:
    if unit is None or unit == u.dimensionless_unscaled:
        return assume_angstrom(values, origin, remedy)
    if unit == u.pix:
        return unit
    if not is_spectral(unit):
        raise ValueError(
            f"The unit of {origin} is '{unit}'; give wavelengths, frequencies or energies."
        )
    if values.min() <= 0:
        raise ValueError(
            f"The wavelengths in {origin} go down to {values.min():g} {unit}, but must be "
            "positive; check the solution."
        )
    return unit
