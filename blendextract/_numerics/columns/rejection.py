"""The one place where pixels lose their weight: cosmic rays, and pixels that are hot or dead.

``hits`` gives the probability p that a pixel is spoilt. Its weight is then

    (1 − p) / (V + p r² + e²)

for its variance V, its residual r, and the charge e that may have diffused into it from rejected
neighbours. The columns whose weights have changed are fitted and judged again, until none change. A
residual that persists for dozens of columns is an error of the profile and not a cosmic ray, so it
is subtracted before any pixel is judged (``misfit``).

A fit can mistake a hit for a star's light, and so hide it. In a column with a hit, pixels are
therefore compared with the *usual* light: the model in which each source has its median flux of the
surrounding columns. An emission line is allowed for if it has a source's profile, or as far as
the nearby columns show it too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, maximum_filter1d

from ..base.arrays import Bools, Floats, Ints, any_in_column
from .hits import (
    REACH,
    dead_chance,
    diffused_charge,
    exceeds,
    hit_chance,
    like_a_source,
    measure_softness,
    spread_hits,
    unlike_light,
)
from .linear_model import LinearFit, LinearModel
from .misfit import persistent_misfit
from .model_error import LINE_PROFILE
from .variance import PixelNoise

_RAISED = 0.55  # of the threshold: 2.5 sigma by default, which few pixels reach by chance
_CLEAR = 10.0  # sigma, for a hit to show how far charge diffuses
_LINE_PEAK = 2.0  # the most by which a line two columns wide exceeds the next column, as a ratio
_MOST_ROUNDS = 8  # most columns settle in two
_SETTLED = 0.05  # a smaller change of a pixel's relative weight needs no new fit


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
    """What is expected of the pixels (column, row) before the fit."""

    variance: Floats
    tolerance: Floats  # the variance from the model's own errors
    usual: Floats  # the model, if each source had its median flux of the surrounding columns
    light: Floats  # of the sources
    profile_error: float = 0.0  # the profile's typical error, as a fraction of the light
    fwhm: float = np.inf  # of a star


@dataclass(frozen=True)
class RobustColumns:
    """A fit, and the images (column, row) that it was made with."""

    fit: LinearFit
    trust: Floats  # the share of its weight that each pixel keeps
    variance: Floats
    rejected: Floats  # the probability that each pixel is spoilt
    misfit: Floats

    @property
    def weight(self) -> Floats:
        return self.trust / self.variance


def fit_with_rejection(
    problem: ColumnProblem, expected: Expectation, threshold: float, rough: bool = False
) -> RobustColumns:
    """Fit every column, rejecting pixels more than `threshold` sigma from the fit of the rest.

    A `rough` fit judges the pixels only once, and does not look for a persistent misfit.
    """
    good, variance, trust = problem.good, expected.variance.copy(), 1.0 * problem.good
    weight = trust / variance
    fit = problem.model.fit(problem.data, weight)
    residual = problem.data - fit.fitted
    data, tolerance = problem.data, expected.tolerance
    misfit: Floats = np.zeros(good.shape)
    if not rough:
        misfit, doubt = persistent_misfit(
            residual, expected.light, variance, good, expected.profile_error
        )
        # Many cosmic rays can give the misfit a star's shape. That part is projected out, since
        # subtracting it would change the fluxes.
        taken = (fit.response @ misfit[..., None]).swapaxes(1, 2)
        misfit -= (taken @ problem.model.design[:, : problem.model.sources])[:, 0]
        data, tolerance = data - misfit, tolerance + doubt
        residual -= misfit
    unusual = data - expected.usual
    for image in residual, unusual:
        image[~good] = 0
    profiles = problem.model.design[:, : problem.model.sources]
    is_line = like_a_source(unusual, profiles, variance, expected.fwhm)[:, None]
    # A line has a profile of its own, which may be wider than its star's or lie a little aside.
    lines = np.flatnonzero(is_line)
    tolerance = tolerance.copy()
    nearby = maximum_filter1d(abs(unusual - residual)[lines], 3)
    tolerance[lines] += (LINE_PROFILE * is_line[lines] * nearby) ** 2
    hit, dead, rejected = np.zeros((3, *good.shape))

    def judge(columns: Ints) -> None:
        residual[columns] = (data[columns] - fit.fitted[columns]) * good[columns]
        # A pixel is compared with the fit of the others, from which it lies r / (1 − leverage).
        freedom = np.maximum(1 - fit.spread[columns] * weight[columns], 1e-6)
        sigmas = residual[columns] / freedom
        # Photon counts have a longer upper tail than a Gaussian, which this Cornish-Fisher term
        # corrects.
        sigmas -= np.clip(sigmas, 0, (threshold**2 - 1) / 6 * problem.noise.above[columns])
        allowed = variance[columns] + tolerance[columns] + abs(fit.spread[columns]) / freedom
        sigmas /= np.sqrt(allowed)
        sharp = hit_chance(sigmas, residual, good, columns, threshold)
        hit[columns] = unlike_light(sharp, unusual, expected.variance, columns, expected.fwhm)
        dead[columns] = dead_chance(sigmas, rejected[columns], threshold)

    scatter = np.sqrt(variance + tolerance)  # from before the fit, which a hit would inflate
    sigmas, excess = residual / scatter, residual.copy()
    raised = exceeds(sigmas, _RAISED * threshold)
    # Most columns have no pixel that is worth judging.
    judge(
        np.flatnonzero(any_in_column(abs(sigmas) > (threshold - 0.5) * (1 - fit.spread * weight)))
    )
    struck = any_in_column((hit > 0) | (dead > 0))
    unsettled = np.ones(len(good), bool)
    for done in range(_MOST_ROUNDS):
        # In the first round, the columns beside a hit may hold the rest of its track.
        own, peak = np.flatnonzero(struck & unsettled), _LINE_PEAK * bool(done)
        clean = np.flatnonzero(~struck | (is_line[:, 0] > 0.5))
        lone = _lone(fit.fitted, expected.usual, own, clean, peak)
        excess[own] = residual[own] + good[own] * lone * (1 - is_line[own])
        sigmas = excess[own] / scatter[own]
        # The fit can hide a long track's far end, so its sharp pixels count as hits once rejected.
        tracks = hit_chance(sigmas * rejected[own], excess, good, own, threshold, tracks_only=True)
        hit[own] = np.maximum(hit[own], tracks)
        raised[own] = np.maximum(exceeds(sigmas, _RAISED * threshold), hit[own] * bool(done))
        if not done:
            clear = np.flatnonzero(hit > 0)
            clear = clear[excess.take(clear) > _CLEAR * scatter.take(clear)]
            softness = measure_softness(excess, clear)
        # A line's own misfit is raised too, so a hit does not spread through it.
        raised[lines] *= 1 - is_line[lines] * (hit[lines] == 0)
        found = spread_hits(hit, raised)
        # A hit changes the weights of its own column, and of those beside it.
        near = np.flatnonzero(binary_dilation(struck | any_in_column(found > 0)) & unsettled)
        found = np.maximum(found[near], dead[near])
        charge = found * excess[near]
        extra = charge * excess[near] + diffused_charge(charge, variance[near], softness)
        new = good[near] * (1 - found) / (1 + extra / variance[near])
        changed = any_in_column(abs(new - trust[near]) > _SETTLED) | (struck[near] & (not done))
        columns = near[changed]
        if not columns.size:
            break
        rejected[columns], trust[columns] = found[changed], new[changed]
        first = problem.model.fit(data[columns], trust[columns] / variance[columns], columns)
        if rough:
            fit.update(columns, first)
            break
        # The variance follows the fit.
        variance[columns] = problem.noise.variance(first.fitted + problem.known[columns], columns)
        weight[columns] = trust[columns] / variance[columns]
        fit.update(columns, problem.model.fit(data[columns], weight[columns], columns))
        judge(columns)
        struck[columns] |= (hit[columns] + dead[columns] + rejected[columns]).any(axis=1)
        unsettled = np.bincount(columns, minlength=len(good)) > 0
        unsettled = binary_dilation(unsettled, iterations=REACH + 1)
    return RobustColumns(fit, trust, variance, rejected, misfit)


def _lone(fitted: Floats, usual: Floats, own: Ints, clean: Ints, peak: float) -> Floats:
    """Return the fitted excess (column, row) in the `own` columns that no real line explains.

    The excess is `fitted` − `usual`. A real line shows in the nearest `clean` columns too, and is
    at most `peak` times as high as it is there.
    """
    lines = fitted[own] - usual[own]
    if not clean.size:
        return 0 * lines
    sides = clean.take(np.searchsorted(clean, own) - np.array([[1], [0]]), mode="clip")
    most = peak * abs(fitted[sides] - usual[sides]).max(axis=0)
    return lines - np.clip(lines, -most, most)
