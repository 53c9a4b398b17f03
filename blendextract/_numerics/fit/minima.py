"""Guard a close pair against two kinds of wrong minimum, each of which has a good χ².

**The trace slides.** If a blue and a red star trade places in brightness, the first trace follows
their common light. From there the fit can end with each star's profile on the other star, over a
part of the spectrum. But such a trace has a kink, and a real one is stiff. So the fit is started
again from the best parabola, and the two minima are compared by their evidence,

    −2 log Z = objective + log det(1 + σ A σ)

for the curvature A and the priors' widths σ. A kink needs wide priors on the trace's higher
orders, and pays for them in the second term.

**The companion moves in.** A profile may ripple along the dispersion faster than its polynomials
can follow. A companion has a free flux in every bin, so it can absorb the ripple by moving towards
its primary, and χ² always favours that. But the two spectra then wave against each other, as real
ones have no reason to. So the fit is repeated at the given separation, and that one is kept if its
spectra are far smoother.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..base.arrays import ratio, weighted_mean
from ..base.polynomials import TERMS, polynomial_basis
from ..columns.least_squares import solve
from .binned_fit import BinnedFit, companions_in, fit_bins
from .blocks import Position, Trace
from .layout import Layout
from .model import Model
from .optimiser import Optimum, objective
from .solution import FrameFit, Rival
from .stages import BLENDED

#: A minimum, or a list of sources, that loses by less than this in χ² may be the true one.
NEAR_TIE = 22.0
_PAIR = 2.5  # FWHM: the trace cannot slide to a star that is further away
_STEP = 0.15  # FWHM between the trial shifts of the trace, well within the reach of the fit
_ELSEWHERE = 0.3  # FWHM: two traces that differ by less than this lead to one minimum
_KNOTS = polynomial_basis(np.array([0.1, 0.9]), 2)  # a parabola is tried at these two columns
_SEEN = 3.0  # sigma, for a bin to show where the trace lies
_TYPED = 0.3  # rows: the rms error of a position that was rounded to a whole row
_COLOUR_TERMS = 4  # a cubic describes the difference of two stars' continua
# A wrong separation rescales a companion's real features, but by less than this factor.
_SMOOTHER = 2.0


def stiff_start(optimum: Optimum, start: Model) -> Model | None:
    """Return the `start` with the best parabola as its trace, if the `optimum` lies elsewhere.

    χ² is tabulated in each bin for shifts of the whole blend, and summed along each parabola.
    """
    model, reference = optimum.model, optimum.model.scene.reference
    fit = next(each for each in optimum.fits if reference in each.members)
    distances = abs(model.positions[fit.members] - model.positions[reference]) / model.fwhm
    reach, row = distances[distances < _PAIR].max(), model.layout.row(Trace)
    if not reach or not model.free[row, 3] or model.priors.mean[row].any():
        return None
    count = int(reach / _STEP) + 2
    shifts = _STEP * model.fwhm * np.arange(-count, count + 1)
    tried = (fit_bins(model, fit.binned, offsets=np.array([s, 0, 0])) for s in shifts)
    chi2 = np.array([(each.deviations**2).sum(axis=1) for each in tried]).T  # (bin, shift)

    ends = _KNOTS @ model.of(Trace) + np.stack(np.meshgrid(shifts, shifts), axis=2).reshape(-1, 2)
    paths = np.zeros((len(ends), TERMS))
    paths[:, 1:3] = np.linalg.solve(_KNOTS[:, 1:3], ends.T).T
    moves = fit.bins.basis @ (paths - model.of(Trace)).T  # (bin, path)
    best = np.argmin(sum(np.interp(m, shifts, c) for m, c in zip(moves, chi2, strict=True)))
    seen = (fit.flux**2 * fit.flux_precision).max(axis=1) > _SEEN**2
    if abs(moves[seen, best]).max(initial=0) < _ELSEWHERE * model.fwhm:
        return None
    sigma = np.maximum(start.priors.least[row], abs(paths[best]))
    return start.with_coefficients(row, paths[best]).with_priors(row, sigma=sigma)


def likelier(one: Optimum, other: Optimum) -> tuple[Optimum, tuple[Rival, ...]]:
    """Return the likelier of two minima on the same bins, and the other's fluxes if it nearly ties.

    Each minimum has set its own weights, so their evidence is averaged over both sets.
    """
    lead = sum(_cost(other, each) - _cost(one, each) for each in (one, other)) / 2
    best, second = (one, other) if lead >= 0 else (other, one)
    weight, known = np.sqrt(max(1 - abs(lead) / NEAR_TIE, 0)), best.model.scene.known
    rivals = []
    for won, lost in zip(best.fits, second.fits, strict=True):
        changes = zip(won.members, weight * (lost.flux - won.flux).T, strict=True)
        rivals.append(Rival(won.bins.columns, {i: c for i, c in changes if i in known}))
    return best, tuple(rivals) if weight else ()


def given_start(optimum: Optimum, start: Model) -> Model | None:
    """Return the `start` with its pairs held as they were given, if one moved in and waves."""
    sources, pairs = list(start.sources), [pair for pair, _ in _moved_in(optimum)]
    for companion, primary in pairs:
        sources[companion] = replace(sources[companion], fixed=True, tied_to=primary)
    if not pairs:
        return None
    held = Model.at_means(Layout(replace(start.scene, sources=tuple(sources))))
    kept = ~held.layout.select(Position)
    held = held.with_coefficients(kept, start.coefficients[kept])
    return held.with_priors(kept, mean=start.priors.mean[kept], sigma=start.priors.sigma[kept])


def smoother(free: FrameFit, held: FrameFit) -> FrameFit:
    """Choose between a `free` fit and the one from its `given_start`.

    Light that waves by so much may have a mean as large, so the waves become an error of the
    `held` fit. They count as light that is moved from the primary to the companion.
    """
    rivals = []
    for pair, waves in _moved_in(free.optimum):
        own = held.optimum.fits[held.home(pair[0])]
        if waves > _SMOOTHER * _waves(own, pair)[0]:
            primary = own.flux[:, own.members.index(pair[1])]
            leak = waves * primary / np.sqrt(np.mean(primary**2))
            rivals.append(Rival(own.bins.columns, {pair[0]: leak, pair[1]: -leak}))
    return replace(held, rivals=(*held.rivals, *rivals)) if rivals else free


def _moved_in(optimum: Optimum) -> Iterator[tuple[list[int], float]]:
    """Yield each (companion, primary) that came out closer than it was given, with its waves."""
    model = optimum.model
    for fit in optimum.fits:
        for pair in map(list, companions_in(fit)):
            sources = [model.sources[i] for i in pair]
            bound = (s.found or s.fixed or s.separations or s.tied_to is not None for s in sources)
            given, fitted = abs(sources[0].row - sources[1].row), np.ptp(model.positions[pair])
            if not any(bound) and fitted < min(given - np.sqrt(2) * _TYPED, BLENDED * model.fwhm):
                waves, noise = _waves(fit, pair)
                if waves > _SMOOTHER * noise and not sources[1].extent:
                    yield pair, waves


def _waves(fit: BinnedFit, pair: list[int]) -> tuple[float, float]:
    """Return the rms of a companion's flux about its primary's times a cubic, and its noise."""
    slot, other = map(fit.members.index, pair)
    companion, primary = fit.flux[:, slot], fit.flux[:, other]
    design = fit.bins.basis[:, :_COLOUR_TERMS].T * primary
    weight = np.diff(fit.bins.bounds) * (fit.flux_precision[:, slot] > 0)
    variance = ratio(1, fit.flux_precision[:, slot])
    weight = weight * (variance < _SEEN**2 * np.median(variance))
    left = companion - solve(design[None], companion[None], weight[None]).fitted[0]
    rms, noise = np.sqrt(weighted_mean(np.array([left**2, variance]), weight[None]))
    return float(rms), float(noise)


def _cost(optimum: Optimum, weights: Optimum) -> float:
    """Return −2 log Z of an `optimum`, with the `weights` of either."""
    model, free = optimum.model, optimum.free
    pairs = zip(optimum.binned, weights.binned, strict=True)
    fits = [fit_bins(model, replace(own, weight=its.weight)) for own, its in pairs]
    return objective(model, fits, free) + optimum.volume
