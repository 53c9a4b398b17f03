"""Medians, scatters and fits that are robust against outliers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .arrays import Bools, Floats

MAD_TO_SIGMA = 1.4826  # a Gaussian's sigma over its median absolute deviation

_Solution = TypeVar("_Solution")


def masked_median(values: Floats, good: Bools, empty: float = 0.0) -> Floats:
    """Median (...) of the `good` `values` (..., n), and `empty` where there are none.

    It sorts once, which is many times faster than `numpy.nanmedian` on short rows.
    """
    if not values.shape[-1]:
        return np.full(values.shape[:-1], empty)
    ordered = np.ascontiguousarray(np.where(good, values, np.inf))
    ordered.sort(axis=-1)
    count = good.sum(axis=-1, keepdims=True)
    lower = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=-1)
    upper = np.take_along_axis(ordered, count // 2, axis=-1)
    return np.where(count > 0, (lower + upper) / 2, empty)[..., 0]


def middle_value(a: Floats, b: Floats, c: Floats) -> Floats:
    """The median of three arrays, element by element."""
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def median_of_three(values: Floats) -> Floats:
    """Take a running median of three along the first axis. Each end copies its neighbour."""
    if len(values) < 3:
        return values
    middle = middle_value(values[:-2], values[1:-1], values[2:])
    return np.concatenate([middle[:1], middle, middle[-1:]])


def finite_median(values: Floats) -> float:
    """The median of the finite values, or NaN if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan


def quantile(values: Floats, share: float) -> float:
    """Return the value whose rank is nearest to a quantile. It is faster than `numpy.quantile`."""
    rank = round(share * (values.size - 1))
    return float(np.partition(values, rank, axis=None)[rank])


def robust_sigma(values: Floats) -> float:
    """Scatter about zero, 1.4826 median |value|, and 0 if there are no values."""
    return MAD_TO_SIGMA * quantile(np.abs(values), 0.5) if values.size else 0.0


@dataclass(frozen=True)
class RobustFit(Generic[_Solution]):
    """One round of `robust_fit`. The arrays have the shape of the data."""

    solution: _Solution
    deviation: Floats  # residual over the stated error
    scatter: float  # of the deviations, and at least 1
    trust: Floats  # the factor on each point's weight, from 1 down to 0


def robust_fit(
    fit: Callable[[RobustFit[_Solution]], tuple[_Solution, Floats]],
    start: _Solution,
    used: Bools,
    *,
    knee: float,
    rounds: int,
) -> RobustFit[_Solution]:
    """Iteratively reweighted least squares, with trust = 1 / (1 + (deviation / knee scatter)⁴).

    `fit` takes the previous round, and returns a new solution and its deviations in sigma. The
    scatter is measured on the `used` points. A point within `knee` times the scatter keeps most of
    its weight.
    """
    last = RobustFit(start, np.zeros(used.shape), 1.0, np.ones(used.shape))
    for _ in range(rounds):
        solution, deviation = fit(last)
        scatter = max(robust_sigma(deviation[used]), 1.0)
        trust = 1 / (1 + np.square(np.square(deviation / (knee * scatter))))
        last = RobustFit(solution, deviation, scatter, trust)
    return last
