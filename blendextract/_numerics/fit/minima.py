"""Guard a close pair against a wrong minimum, in which the trace slides from one star to the other.

If a blue and a red star trade places in brightness, the first trace follows their common light.
From there the fit can end with each star's profile on the other star, over a part of the spectrum,
and with a good χ². But such a trace has a kink, and a real one is stiff. So the fit is started
again from the best parabola, and the two minima are compared by their evidence,

    −2 log Z = objective + log det(1 + σ A σ)

for the curvature A and the priors' widths σ. A kink needs wide priors on the trace's higher
orders, and pays for them in the second term.
"""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats
from ..base.polynomials import TERMS, polynomial_basis
from .binned_fit import fit_bins
from .blocks import Trace
from .model import Model
from .optimiser import Optimum, objective
from .solution import Rival

#: A minimum, or a list of sources, that loses by less than this in χ² may be the true one.
NEAR_TIE = 22.0
_PAIR = 2.5  # FWHM: the trace cannot slide to a star that is further away
_STEP = 0.15  # FWHM between the trial shifts of the trace, well within the reach of the fit
_ELSEWHERE = 0.3  # FWHM: two traces that differ by less than this lead to one minimum
_KNOTS = polynomial_basis(np.array([0.1, 0.9]), 2)  # a parabola is tried at these two columns
_SEEN = 3.0  # sigma, for a bin to show where the trace lies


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
    lead = np.mean([_cost(other, each) - _cost(one, each) for each in (one, other)])
    best, second = (one, other) if lead >= 0 else (other, one)
    weight, known = np.sqrt(max(1 - abs(lead) / NEAR_TIE, 0)), best.model.scene.known
    rivals = []
    for won, lost in zip(best.fits, second.fits, strict=True):
        changes = zip(won.members, weight * (lost.flux - won.flux).T, strict=True)
        rivals.append(Rival(won.bins.columns, {i: c for i, c in changes if i in known}))
    return best, tuple(rivals) if weight else ()


def _cost(optimum: Optimum, weights: Optimum) -> float:
    """Return −2 log Z of an `optimum`, with the `weights` of either."""
    model, free = optimum.model, optimum.free
    pairs = zip(optimum.binned, weights.binned, strict=True)
    fits = [fit_bins(model, replace(own, weight=its.weight)) for own, its in pairs]
    sigma: Floats = model.priors.sigma[free]
    volume = np.linalg.slogdet(np.eye(len(sigma)) + sigma * optimum.curvature * sigma[:, None])[1]
    return objective(model, fits, free) + float(volume)
