"""Array types and the few robust statistics that the numerics share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Bools = NDArray[np.bool_]
Ints = NDArray[np.integer[Any]]

MAD_TO_SIGMA = 1.4826
FWHM_PER_SIGMA = 2.3548


def masked_median(values: Floats, good: Bools) -> Floats:
    """Median of the good values along the last axis, and 0 where there are none.

    One sort serves, which is many times faster than `numpy.nanmedian` on short rows.
    """
    ordered = np.sort(np.where(good, values, np.inf), axis=-1)
    count = good.sum(axis=-1, keepdims=True)
    lower = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=-1)
    upper = np.take_along_axis(ordered, count // 2, axis=-1)
    return np.where(count > 0, (lower + upper) / 2, 0.0)[..., 0]


def median_of_three(values: Floats) -> Floats:
    """A running median along the first axis. Each end takes its neighbour's."""
    if len(values) < 3:
        return values
    a, b, c = values[:-2], values[1:-1], values[2:]
    middle = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    return np.concatenate([middle[:1], middle, middle[-1:]])


def finite_median(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan


def quantile(values: Floats, share: float) -> float:
    """The nearest value, which on short arrays is far quicker to find than `numpy.quantile`."""
    rank = round(share * (values.size - 1))
    return float(np.partition(values, rank, axis=None)[rank])


def robust_sigma(values: Floats) -> float:
    """Scatter about zero, unmoved by outliers."""
    return MAD_TO_SIGMA * quantile(np.abs(values), 0.5) if values.size else 0.0


def ratio(numerator: Any, denominator: Any) -> Floats:
    """The quotient, and 0 where the denominator is 0."""
    return numerator / np.where(denominator == 0, np.inf, denominator)
