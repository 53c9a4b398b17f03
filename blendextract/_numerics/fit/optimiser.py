"""Damped Gauss-Newton steps in the polynomials' coefficients θ, on bins. They minimise

    χ²(θ) + Σ ((θ − mean) / σ)² + penalty(θ)

in which χ² has the fluxes and sky at their best for that θ. Between steps, σ follows the evidence
and the weights follow the misfit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, with_values
from ..profile.arguments import CENTRE
from .binned_fit import BinnedFit, coefficient_equations, fit_bins, undetected_sources
from .binned_strip import BinnedStrip
from .evidence import posterior_covariance, solve_positive, weigh_evidence
from .model import Model
from .penalty import penalty, penalty_equations

_MUCH_BETTER = 0.7  # χ² over what it was when the weights were set, for them to be set again
_SHORT = 10  # times the tolerance: the χ² by which a short step moves the model
_WEIGHINGS = 3  # short steps in which σ follows the evidence, before it is held
_LAST_STEPS = 4  # of all that are allowed, in which it is held too
_ACROSS = 1e-4  # damping that lets a step cross a valley, and not run along it
_TRIALS = 5  # of one step, each damped 20 times more
_MOST_LIMITS = 12  # solutions of one step, each of which meets more of the penalty's limits
_SHORTER = 0.3 ** np.arange(7)  # the shares of such a solution that are tried
_SETTLED = 0.1  # the χ² that one gains, for it to be the last


@dataclass(frozen=True)
class Stage:
    """How one run of the optimiser goes."""

    tolerance: float  # it ends with a step that would gain less χ² than this
    least_error: float | None = 0.0  # of the profile, for the weights; None keeps them as they are
    iterations: int = 12
    least_gain: float = 1.0  # it also ends with a tested step that gains less than this
    evidence: int = 2  # the rounds in which σ follows the evidence, before each step
    gives_errors: bool = False  # if so, the covariance must be that of the very `fits` it ends with


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best model. `fits` may lag it by a last, short step, as they hold the derivatives."""

    model: Model
    fits: list[BinnedFit]
    free: Bools  # (parameter, term): the coefficients that were fitted
    curvature: Floats  # (free, free), of the data alone
    covariance: Floats  # (free, free)
    progress: float  # how far the fitted image moved, as a χ²
    converged: bool  # it did not run out of iterations while its steps still gained much

    @property
    def binned(self) -> list[BinnedStrip]:
        """The windows' bins, with their latest weights."""
        return [fit.binned for fit in self.fits]

    @property
    def chi2(self) -> float:
        return _chi2(self.fits)

    @property
    def offset(self) -> Floats:
        """θ − mean (parameter, term), where `fits` were made."""
        return self.fits[0].model.coefficients - self.model.priors.mean


@dataclass(frozen=True)
class _Linearised:
    """The objective near a model, with the data's χ² as a parabola and all else exact."""

    model: Model
    free: Bools
    curvature: Floats  # (free, free), of χ²/2
    slope: Floats  # (free,), downhill

    def covariance(self) -> Floats:
        walls = penalty_equations(self.model, self.free)[0]
        return posterior_covariance(
            self.curvature + walls, self.model.priors.sigma[self.free] ** -2
        )

    def moved(self, step: Floats) -> Model:
        return self.model.with_coefficients(self.free, self.model.coefficients[self.free] + step)

    def best_step(self, damping: float = 0.0) -> Floats:
        """The step (free,) to the least objective.

        Marquardt's `damping` is a share of the curvature's diagonal. A step may cross a limit of
        the penalty that the model is still within, so it is solved again from where it ends.
        """
        model, free = self.model, self.free
        precision = model.priors.sigma[free] ** -2.0
        matrix = self.curvature + np.diag(precision + damping * np.diag(self.curvature))
        downhill = self.slope - precision * (model.coefficients - model.priors.mean)[free]
        step, there = np.zeros(len(downhill)), model
        lowest = penalty(model)
        for _ in range(_MOST_LIMITS):
            walls, push = penalty_equations(there, free)
            further = solve_positive(matrix + walls, downhill + push - matrix @ step)
            for share in _SHORTER:
                trial = step + share * further
                beyond = penalty(there := self.moved(trial))
                if (cost := trial @ (matrix @ trial - 2 * downhill) + beyond) < lowest:
                    break
            else:
                break
            step, gain, lowest = trial, lowest - cost, cost
            if share == 1 and (gain < _SETTLED or not (beyond or np.any(walls))):
                break
        return step


def optimise(model: Model, binned: Sequence[BinnedStrip], wanted: Bools, stage: Stage) -> Optimum:
    """The best values of the `wanted` coefficients (parameter, term), starting from `model`."""
    fits = _reweighted([fit_bins(model, each, wanted & model.free) for each in binned], stage)
    weighed_at = _chi2(fits)
    held = _of_undetected_sources(model, fits) & wanted
    if (model.coefficients != model.priors.mean)[held].any():
        model = model.with_coefficients(held, model.priors.mean[held])
        fits = [fit_bins(model, fit.binned, fit.wanted) for fit in fits]
    free = model.free & wanted & ~held

    first, damping, converged, weighings = model.coefficients[free], 0.0, True, 0
    for done in range(stage.iterations):
        weigh = weighings < _WEIGHINGS and done < stage.iterations - _LAST_STEPS
        here = _linearise(model, fits, free, stage.evidence * weigh)
        model, step, linearised = here.model, here.best_step(), fits
        distance = step @ here.curvature @ step + np.sum((step / model.cautious_sigma[free]) ** 2)
        weighings += bool(distance < _SHORT * stage.tolerance)
        if distance < stage.tolerance and _safe_share(model, free, step, fits) == 1:
            last = here.moved(step)
            tried = [fit_bins(last, fit.binned, fit.wanted) for fit in fits]
            if objective(last, tried, free) < objective(model, fits, free) + stage.least_gain:
                model = last
                break
        better, gain, damping = _descend(here, fits, step, damping)
        model, fits = (better[0].model, better) if better else (model, fits)
        if gain < stage.least_gain or distance < stage.tolerance / _SHORT:
            break
        # Weights that allowed for a poor start would overrate the wings of a good fit.
        if _chi2(fits) < _MUCH_BETTER * weighed_at:
            fits = _reweighted(fits, stage)
            weighed_at = _chi2(fits)
    else:
        converged = gain < stage.tolerance / 10  # or else it is only creeping along a valley
    if stage.gives_errors and fits is not linearised:
        here = _linearise(model, fits, free, evidence=0)
    moved = model.coefficients[free] - first
    progress = float(moved @ here.curvature @ moved)
    return Optimum(model, fits, free, here.curvature, here.covariance(), progress, converged)


def objective(model: Model, fits: Sequence[BinnedFit], free: Bools) -> float:
    """What is minimised. `fits` are at the model's coefficients, of which `free` are fitted."""
    offset = (model.coefficients - model.priors.mean)[free] / model.priors.sigma[free]
    return _chi2(fits) + float(offset @ offset) + penalty(model)


def _chi2(fits: Sequence[BinnedFit]) -> float:
    return sum(fit.chi2 for fit in fits)


def _reweighted(fits: list[BinnedFit], stage: Stage) -> list[BinnedFit]:
    error = stage.least_error
    return fits if error is None else [fit.reweighted(error) for fit in fits]


def _linearise(model: Model, fits: Sequence[BinnedFit], free: Bools, evidence: int) -> _Linearised:
    """The parabola about a model, whose σ first follow the `evidence` for so many rounds."""
    curvature, slope = coefficient_equations(fits, free)
    if evidence:
        walls, push = penalty_equations(model, free)
        offset, whole = (model.coefficients - model.priors.mean)[free], curvature + walls
        model = weigh_evidence(model, free, whole, slope + push + whole @ offset, evidence)
    return _Linearised(model, free, curvature, slope)


def _descend(
    here: _Linearised, fits: Sequence[BinnedFit], step: Floats, damping: float
) -> tuple[list[BinnedFit] | None, float, float]:
    """Damp the step until it lowers the objective: the new fits if any, the gain, the damping.

    Where a companion trades off against the profile the valley is long, narrow and curved, and a
    straight step leaves it. So a step that fails is first bent back by a second one from its end.
    """
    before, free = objective(here.model, fits, here.free), here.free
    for _ in range(_TRIALS):
        if damping:
            step = here.best_step(damping)
        trial = here.moved(step * _safe_share(here.model, free, step, fits)).within_bounds()
        tried = [fit_bins(trial, fit.binned, fit.wanted) for fit in fits]
        gain = before - objective(trial, tried, free)
        if gain <= 0:
            there = _linearise(trial, tried, free, evidence=0)
            back = there.best_step(max(damping, _ACROSS))
            trial = there.moved(back * _safe_share(trial, free, back, fits)).within_bounds()
            tried = [fit_bins(trial, fit.binned, fit.wanted) for fit in fits]
            gain = before - objective(trial, tried, free)
        if gain > 0:
            return tried, gain, damping / 30 if damping > 1e-6 else 0.0
        damping = max(20 * damping, 1e-5)
    return None, 0.0, damping


def largest_steps(model: Model) -> Floats:
    """How far (parameter,) each parameter may move in one step, in its own unit."""
    layout = model.layout
    return layout.largest_steps * np.where(layout.arguments == CENTRE, model.fwhm, 1)


def _safe_share(model: Model, free: Bools, step: Floats, fits: Sequence[BinnedFit]) -> float:
    """The share of a `step` (free,) over which the linearised model can be trusted."""
    change = with_values(np.zeros(free.shape), free, step)
    excess = abs(fits[0].bins.basis @ change.T).mean(axis=0) / largest_steps(model)
    return 1 / max(float(excess.max()), 1.0)


def _of_undetected_sources(model: Model, fits: Sequence[BinnedFit]) -> Bools:
    """Coefficients that only undetected sources depend on. Fitted, they would chase noise."""
    faint = undetected_sources(fits)
    others = [i for i in range(len(model.sources)) if i not in faint]
    return model.layout.used_by(faint) & ~model.layout.used_by(others)
