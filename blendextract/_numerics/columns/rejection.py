"""The one place where pixels lose their weight: cosmic rays, and pixels that are hot or dead.

``hits`` gives the probability p that a pixel is spoilt. Its weight is then

    (1 − p) / (V + p r² + e²)

for its variance V, its residual r, and the charge e that may have diffused into it from rejected
neighbours. The columns whose weights have changed are fitted and judged again, until none change.
A residual that lasts for dozens of columns is no cosmic ray but the profile's ``misfit``, and is
taken off before any pixel is judged.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation

from ..base.arrays import Bools, Floats, Ints
from .hits import dead_chance, diffused_charge, exceeds, hit_chance, measure_softness, spread_hits
from .linear_model import LinearFit, LinearModel
from .misfit import lasting_misfit
from .variance import PixelNoise

_RAISED = 0.55  # of the threshold: 2.5 sigma by default, which few pixels reach by chance
_CLEAR = 10.0  # sigma, for a hit to show how far charge diffuses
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
    light: Floats  # of the sources
    profile_error: float = 0.0  # its typical share


@dataclass(frozen=True)
class RobustColumns:
    """A fit, and the images (column, row) that it was made with."""

    fit: LinearFit
    trust: Floats  # the share of its weight that each pixel keeps
    variance: Floats
    rejected: Floats  # the probability
    misfit: Floats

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
    misfit, doubt = lasting_misfit(
        problem.data - fit.fitted, expected.light, variance, good, expected.profile_error
    )
    data, tolerance = problem.data - misfit, expected.tolerance + doubt
    residual, rejected = np.zeros((2, *good.shape))

    def raised_in(columns: Ints | slice) -> Floats:
        allowed = np.sqrt(variance[columns] + tolerance[columns])
        return exceeds(residual[columns] / allowed, _RAISED * threshold)

    def judged(columns: Ints | slice) -> tuple[Floats, Floats, Floats]:
        """The chances that the pixels of some columns are hit, raised, and dead."""
        residual[columns] = (data[columns] - fit.fitted[columns]) * good[columns]
        # A pixel is compared with the fit of the others, from which it lies r / (1 − leverage).
        freedom = np.maximum(1 - fit.spread[columns] * trust[columns] / variance[columns], 1e-6)
        sigmas = residual[columns] / freedom
        # Photon counts have a longer upper tail than a Gaussian: the Cornish-Fisher term.
        sigmas -= np.clip(sigmas, 0, (threshold**2 - 1) / 6 * problem.noise.above[columns])
        allowed = variance[columns] + tolerance[columns] + abs(fit.spread[columns]) / freedom
        sigmas /= np.sqrt(allowed)
        hit = hit_chance(sigmas, residual, good, np.arange(len(good))[columns], threshold)
        dead = dead_chance(sigmas, rejected[columns], threshold)
        return hit, np.maximum(raised_in(columns), hit), dead

    hit, raised, dead = judged(slice(None))
    touched = hit.any(axis=1)
    columns = np.flatnonzero(touched)
    residual[columns] = (data[columns] - expected.usual[columns]) * good[columns]
    raised[columns] = raised_in(columns)
    softness = measure_softness(residual, (hit > 0) & (residual**2 > _CLEAR**2 * variance))
    for done in range(_MOST_ROUNDS):
        found = np.maximum(spread_hits(hit, raised), dead)
        # A hit changes the weights of its own column, and of those beside it.
        touched |= binary_dilation(found.any(axis=1))
        found, noise = found[touched], variance[touched]
        charge = found * residual[touched]
        extra = charge * residual[touched] + diffused_charge(charge, noise, softness)
        new = good[touched] * (1 - found) / (1 + extra / noise)
        changed = (abs(new - trust[touched]) > _SETTLED).any(axis=1)
        changed |= (not done) & hit[touched].any(axis=1)
        columns = np.flatnonzero(touched)[changed]
        if not columns.size:
            break
        rejected[columns], trust[columns] = found[changed], new[changed]
        # The variance follows the fit.
        first = problem.model.fit(data[columns], trust[columns] / variance[columns], columns)
        variance[columns] = problem.noise.variance(first.fitted + problem.known[columns], columns)
        weight = trust[columns] / variance[columns]
        fit.update(columns, problem.model.fit(data[columns], weight, columns))
        hit[columns], raised[columns], dead[columns] = judged(columns)
    return RobustColumns(fit, trust, variance, rejected, misfit)
