"""The one place where pixels lose their weight: cosmic rays, and pixels that are hot or dead.

A cosmic ray is a patch of pixels that all lie above the model, and of which at least one is far
above it and *sharp*: higher than the rows two to either side. Light that came through the optics
is never sharp once the stars are taken off, so it is left for the background to fit.

Each test gives a probability that rises smoothly from 0 to 1 about its threshold. A pixel's own is

    p = min(raised, max(hit, p of its eight neighbours))

so a hit spreads along a track, and over its soft edges, for as long as the pixels are raised. The
pixel's weight is then (1 − p) / (V + p r²), for its variance V and its residual r.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from .linear_model import LinearFit, LinearModel
from .variance import PixelNoise

_RAISED = 0.55  # of the threshold: 2.5 sigma by default, which few pixels reach by chance
_SIDE = 2  # rows from a hit to where it has ended, on a thick chip too
_SHARP = 0.3  # of a pixel's residual, by which it stands above those rows
_MOST_ROUNDS = 8
_SETTLED = 0.05  # a smaller change of a probability needs no new fit


@dataclass(frozen=True)
class ColumnProblem:
    """What is to be fitted. The images are (column, row)."""

    model: LinearModel
    data: Floats
    known: Floats  # light that is already taken out of `data`
    good: Bools
    noise: PixelNoise


@dataclass(frozen=True)
class Expectation:
    """What is thought of the pixels (column, row) beforehand."""

    variance: Floats
    tolerance: Floats  # the variance from the model's own errors
    usual: Floats  # the `data`, if each source were as bright as in the columns about


@dataclass(frozen=True)
class RobustColumns:
    """A fit, and the images (column, row) that it was made with."""

    fit: LinearFit
    weight: Floats
    variance: Floats
    rejected: Floats  # the probability


def fit_with_rejection(
    problem: ColumnProblem, expected: Expectation, threshold: float
) -> RobustColumns:
    """Fit every column without the pixels that lie over `threshold` sigma from the others' fit.

    A fit of all pixels shows where the hits are. But it may have taken much of a large one for a
    star, so their extent is first judged against what is `usual`.
    """
    data, good, tolerance = problem.data, problem.good, expected.tolerance
    variance = expected.variance.copy()
    weight, rejected = good / variance, np.zeros(data.shape)
    fit = problem.model.fit(data, weight)
    robust = RobustColumns(fit, weight, variance, rejected)
    hits, dead = _outliers(problem, robust, tolerance, threshold, slice(None))
    residual = data - expected.usual
    raised = _raised(residual, variance + tolerance, threshold) * good

    for done in range(_MOST_ROUNDS):
        found = np.maximum(_spread(hits, raised), dead)
        columns = np.flatnonzero((abs(found - rejected) > _SETTLED).any(axis=1))
        if done:
            signal = fit.fitted[columns] + problem.known[columns]
            variance[columns] = problem.noise.variance(signal, columns)
        else:
            # A hit on a line of absorption is not raised, as judged so far.
            columns = np.flatnonzero(hits.any(axis=1) | found.any(axis=1))
        if not columns.size:
            break
        rejected[columns] = chance = found[columns]
        weight[columns] = (
            good[columns] * (1 - chance) / (variance[columns] + chance * residual[columns] ** 2)
        )
        fit.update(columns, problem.model.fit(data[columns], weight[columns], columns))
        hits[columns], dead[columns] = _outliers(problem, robust, tolerance, threshold, columns)
        if not done:
            residual = data - fit.fitted
            raised = _raised(residual, variance + tolerance, threshold) * good
        residual[columns] = left = data[columns] - fit.fitted[columns]
        raised[columns] = np.maximum(
            _raised(left, variance[columns] + tolerance[columns], threshold) * good[columns],
            hits[columns],
        )
    return robust


def _step(sigmas: Floats, threshold: float) -> Floats:
    """A probability that rises from 0 to 1 over the one sigma about a `threshold`."""
    return np.clip(sigmas - (threshold - 0.5), 0, 1)


def _raised(residual: Floats, variance: Floats, threshold: float) -> Floats:
    return _step(residual / np.sqrt(variance), _RAISED * threshold)


def _outliers(
    problem: ColumnProblem,
    robust: RobustColumns,
    tolerance: Floats,
    threshold: float,
    columns: Ints | slice,
) -> tuple[Floats, Floats]:
    """The probabilities (column, row) that pixels of some `columns` are hit, and that they are dead.

    Each is judged against the fit to the other pixels of its column. With s the variance of its
    fitted value and h = s w its leverage, it lies (r / (1 − h)) / √(V + s / (1 − h)) sigma off.
    """
    good, spread = problem.good[columns], robust.fit.spread[columns]
    residual = (problem.data[columns] - robust.fit.fitted[columns]) * good
    freedom = np.maximum(1 - spread * robust.weight[columns], 1e-6)
    sigmas = residual / freedom
    # Photon counts have a longer upper tail than a Gaussian: the Cornish-Fisher term.
    sigmas -= np.clip(sigmas, 0, (threshold**2 - 1) / 6 * problem.noise.above[columns])
    sigmas /= np.sqrt(robust.variance[columns] + abs(spread) / freedom + tolerance[columns])

    hits, dead = np.zeros((2, *residual.shape))
    column, row = np.nonzero(sigmas > threshold - 0.5)
    sides = np.pad(residual[column], ((0, 0), (_SIDE, _SIDE)), "reflect")
    sides = sides[np.arange(len(row))[:, None], row[:, None] + [0, 2 * _SIDE]].mean(axis=1)
    sharpness = 1 - sides / residual[column, row]
    hits[column, row] = _step(sigmas[column, row], threshold) * np.clip(
        2 * sharpness / _SHARP - 1, 0, 1
    )
    # A fit that takes a hit for a star leaves many pixels too low, and they must stay to show it.
    column, row = np.arange(len(sigmas)), sigmas.argmin(axis=1)
    highest = (sigmas * (1 - robust.rejected[columns])).max(axis=1)
    depth = -sigmas[column, row]
    dead[column, row] = _step(depth, threshold) * np.clip(depth - highest, 0, 1)
    return hits, dead


def _spread(hits: Floats, raised: Floats) -> Floats:
    """The probability (column, row) that a pixel is joined to one of the `hits` by `raised` ones."""
    found = np.pad(np.minimum(hits, raised), 1)
    flat, width = found.ravel(), found.shape[1]
    column, row = np.nonzero(raised)
    own, most = (column + 1) * width + row + 1, raised[column, row]
    around = own + (width * np.arange(-1, 2)[:, None] + np.arange(-1, 2)).reshape(-1, 1)
    while ((grown := np.minimum(flat[around].max(axis=0), most)) > flat[own]).any():
        flat[own] = grown
    return found[1:-1, 1:-1]
