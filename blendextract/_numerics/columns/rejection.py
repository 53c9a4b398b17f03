"""The one place where pixels lose their weight: cosmic rays, and pixels that are hot or dead.

A cosmic ray is a patch of pixels that all lie above the model, and of which at least one is a
*hit*: far above it, and sharp. Light that came through the optics is not sharp once the stars are
taken off, so it is left for the background to fit. Nor is a residual that lasts for dozens of
columns a cosmic ray: it is the profile's misfit, and is taken off before any pixel is judged.

Each test gives a probability that rises smoothly from 0 to 1 about its threshold. A pixel's own is

    p = min(raised, max(hit, p of its eight neighbours))

so a hit spreads along a track and over its edges, for as long as the pixels are raised. The pixel's
weight is then (1 − p) / (V + p r² + e²), for its variance V, its residual r, and the charge e that
may have diffused into it from rejected neighbours.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from .linear_model import LinearFit, LinearModel
from .misfit import lasting_misfit
from .variance import PixelNoise

_RAISED = 0.55  # of the threshold: 2.5 sigma by default, which few pixels reach by chance
_SIDE = 2  # rows from a hit to where it has ended, on a thick chip too
_SHARP = 0.3  # of a pixel's residual, by which it stands above those rows
_LINE = 0.35  # a line two columns wide stands this share above the columns beside it
_WIDEST_MASK = 16  # rows, across which those are looked for
_REACH = 8  # pixels from a hit, so that one on a nebula does not take all the nebula with it
_CLEAR = 10.0  # sigma, for a hit to show how far charge diffuses
_UNSEEN = 4.0  # sigma: the most charge that a pixel beside a hit may hold, and not be raised
_MOST_ROUNDS = 8
_SETTLED = 0.05  # a smaller change of a pixel's share of its weight needs no new fit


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
    light: Floats | None = None  # of the sources, if there are any
    profile_error: float = 0.0  # its typical share


@dataclass(frozen=True)
class RobustColumns:
    """A fit, and the images (column, row) that it was made with."""

    fit: LinearFit
    trust: Floats  # the share of its weight that each pixel keeps
    variance: Floats
    rejected: Floats  # the probability
    misfit: Floats | float

    @property
    def weight(self) -> Floats:
        return self.trust / self.variance


def fit_with_rejection(
    problem: ColumnProblem, expected: Expectation, threshold: float
) -> RobustColumns:
    """Fit every column without the pixels that lie over `threshold` sigma from the others' fit.

    A fit of all pixels shows where the hits are. But it may have taken much of a large one for a
    star, so their extent is first judged against what is `usual`.
    """
    good, variance, trust = problem.good, expected.variance.copy(), 1.0 * problem.good
    fit = problem.model.fit(problem.data, trust / variance)
    misfit, tolerance = 0.0, expected.tolerance
    if expected.light is not None:
        misfit, doubt = lasting_misfit(
            problem.data - fit.fitted, expected.light, variance, good, expected.profile_error
        )
        tolerance = tolerance + doubt
    data, rejected = problem.data - misfit, np.zeros(good.shape)

    residual = np.zeros(good.shape)

    def judged(columns: Ints) -> tuple[Floats, Floats, Floats]:
        """The chances that the pixels of some columns are hit, raised, and dead."""
        own = columns if len(columns) < len(good) else slice(None)
        residual[own] = left = (data[own] - fit.fitted[own]) * good[own]
        allowed = variance[own] + tolerance[own]
        freedom = np.maximum(1 - fit.spread[own] * trust[own] / variance[own], 1e-6)
        # Photon counts have a longer upper tail than a Gaussian: the Cornish-Fisher term.
        skew = (threshold**2 - 1) / 6 * problem.noise.above[own]
        sigmas = left / freedom
        sigmas -= np.clip(sigmas, 0, skew)
        sigmas /= np.sqrt(allowed + abs(fit.spread[own]) / freedom)
        hit = np.zeros(left.shape)
        high = np.nonzero(sigmas > threshold - 0.5)
        sharpness = _sharpness(residual, good, columns[high[0]], high[1])
        hit[high] = _step(sigmas[high] * sharpness, threshold) * np.clip(
            2 * sharpness / _SHARP - 1, 0, 1
        )
        raised = np.maximum(_step(left / np.sqrt(allowed), _RAISED * threshold), hit)
        return hit, raised, _dead(sigmas, rejected[own], threshold)

    hit, raised, dead = judged(np.arange(len(good)))
    columns = np.flatnonzero(hit.any(axis=1))
    residual[columns] = (data[columns] - expected.usual[columns]) * good[columns]
    raised[columns] = _step(
        residual[columns] / np.sqrt(variance[columns] + tolerance[columns]), _RAISED * threshold
    )
    softness = _softness(residual, (hit > 0) & (residual**2 > _CLEAR**2 * variance))
    for done in range(_MOST_ROUNDS):
        found = np.maximum(_spread(hit, raised), dead)
        new = (
            good
            * (1 - found)
            / (
                1
                + (found * residual**2 + _diffused(found * residual, variance, softness)) / variance
            )
        )
        changed = np.flatnonzero((abs(new - trust) > _SETTLED).any(axis=1))
        columns = changed if done else np.union1d(columns, changed)
        if not columns.size:
            break
        rejected[columns], trust[columns] = found[columns], new[columns]
        for _ in range(2):  # the variance follows the fit
            part = problem.model.fit(data[columns], trust[columns] / variance[columns], columns)
            used, signal = variance[columns], part.fitted + problem.known[columns]
            variance[columns] = problem.noise.variance(signal, columns)
        variance[columns] = used
        fit.update(columns, part)
        hit[columns], raised[columns], dead[columns] = judged(columns)
    return RobustColumns(fit, trust, variance, rejected, misfit)


def _step(sigmas: Floats, threshold: float) -> Floats:
    """A probability that rises from 0 to 1 over the one sigma about a `threshold`."""
    return np.clip(sigmas - (threshold - 0.5), 0, 1)


def _sharpness(residual: Floats, good: Bools, column: Ints, row: Ints) -> Floats:
    """The share of some pixels' `residual` by which they stand above their surroundings.

    Along the slit, those are the good pixels at least two rows to either side. A track that runs
    along the slit is sharp only along the dispersion, and there it must be sharper than any line.
    """
    height, (columns, rows) = residual[column, row], good.shape
    sides = []
    for direction in -1, 1:
        further = row[:, None] + direction * np.arange(_SIDE, _WIDEST_MASK)
        within = np.clip(further, 0, rows - 1)
        seen = good[column[:, None], within] & (further == within)
        nearest = within[np.arange(len(row)), seen.argmax(axis=1)]
        sides.append(np.where(seen.any(axis=1), residual[column, nearest], 0))
    beside = np.clip(column + np.array([[-1], [1]]), 0, columns - 1)
    across = np.where(good[beside, row], residual[beside, row], height).mean(axis=0)
    along_slit, along_dispersion = 1 - np.maximum(*sides) / height, 1 - across / height
    return np.clip(np.maximum(along_slit, (along_dispersion - _LINE) / (1 - _LINE)), 0, 1)


def _dead(sigmas: Floats, rejected: Floats, threshold: float) -> Floats:
    """The probability (column, row) that a pixel is dead: the lowest, and the worst, of its column.

    A fit that takes a hit for a star leaves many pixels too low, and they must stay to show it.
    """
    dead = np.zeros(sigmas.shape)
    column = np.flatnonzero(sigmas.min(axis=1) < 0.5 - threshold)
    row = sigmas[column].argmin(axis=1)
    depth, highest = -sigmas[column, row], (sigmas[column] * (1 - rejected[column])).max(axis=1)
    dead[column, row] = _step(depth, threshold) * np.clip(depth - highest, 0, 1)
    return dead


def _around(pixels: Bools) -> tuple[Ints, Ints]:
    """The flat indices of some `pixels` and of their 3 × 3 (9, pixel), in an image padded by 1."""
    column, row = np.nonzero(pixels)
    width = pixels.shape[1] + 2
    own = (column + 1) * width + row + 1
    return own, own + (width * np.arange(-1, 2)[:, None] + np.arange(-1, 2)).reshape(-1, 1)


def _spread(hit: Floats, raised: Floats) -> Floats:
    """The probability (column, row) that `raised` pixels join a pixel to a `hit`."""
    found, (own, around) = np.pad(np.minimum(hit, raised), 1), _around(raised > 0)
    flat, most = found.ravel(), raised[raised > 0]
    for _ in range(_REACH):
        flat[own] = np.minimum(flat[around].max(axis=0), most)
    return found[1:-1, 1:-1]


def _softness(residual: Floats, hits: Bools) -> float:
    """The share of its height that a peak among the `hits` has in the lowest pixel beside it."""
    nearby = np.pad(residual, 1).ravel()[_around(hits)[1]]
    nearby = nearby[:, nearby[4] == nearby.max(axis=0)]
    return max(float(np.median(nearby[1::2].min(axis=0) / nearby[4])), 0) if nearby.size else 0.0


def _diffused(charge: Floats, variance: Floats, softness: float) -> Floats | float:
    """e² (column, row): the square of what the rejected `charge` may have shed.

    On a thick chip a cosmic ray has a Gaussian's edges. If the pixel beside its peak holds a share
    s of it, which is its `softness`, then the next holds s³ of that one.
    """
    if not softness:
        return 0.0
    charged = charge > 0
    shed = np.minimum(softness * charge[charged], _UNSEEN * np.sqrt(variance[charged]))
    shed += softness**3 * charge[charged]
    size = np.prod(np.add(charge.shape, 2))
    total = np.bincount(_around(charged)[1].ravel(), np.tile(shed, 9), size)
    return total.reshape(len(charge) + 2, -1)[1:-1, 1:-1] ** 2
