"""Array types, and small operations on arrays."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Bools = NDArray[np.bool_]
Ints = NDArray[np.integer[Any]]

_Array = TypeVar("_Array", bound=np.ndarray)


def ramp(value: float, low: float, high: float) -> float:
    """Rise steadily from 0 at `low` to 1 at `high`, so that no result jumps at a threshold."""
    return float(np.interp(value, (low, high), (0, 1)))


def ratio(numerator: Any, denominator: Any) -> Floats:
    """The quotient, and 0 where the denominator is 0."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


def weighted_mean(image: Floats, weight: Floats) -> Floats:
    """Average an `image` (column, row) over its rows. A column with no `weight` gives 0."""
    return ratio(np.einsum("xr,xr->x", image, weight), weight.sum(axis=1))


def with_values(array: _Array, index: Any, values: Any) -> _Array:
    """A copy of `array` in which ``array[index]`` is `values`."""
    changed = array.copy()
    changed[index] = values
    return changed


def bridged(values: Floats, known: Bools | None = None) -> Floats:
    """Interpolate `values` (column,) linearly between the `known` ones, by default the finite."""
    known = np.isfinite(values) if known is None else known
    if known.all():
        return values
    columns = np.arange(len(values))
    return (
        np.interp(columns, columns[known], values[known]) if known.any() else np.zeros(len(known))
    )


def any_in_column(pixels: Bools) -> Bools:
    """``pixels.any(axis=1)``, and many times faster where few are true."""
    return np.bincount(where_true(pixels)[0], minlength=len(pixels)) > 0


def where_true(pixels: Bools) -> tuple[Ints, Ints]:
    """`numpy.nonzero` of an image, many times faster."""
    return np.divmod(np.flatnonzero(pixels), pixels.shape[1])
