"""Fit the polynomials' coefficients θ to the bins, by damped Gauss-Newton steps.

The objective is

    χ²(θ) + Σ ((θ − mean) / σ)² + penalty(θ)

in which χ² has the fluxes and sky at their best for that θ (``binned_fit``). A step that fails is
damped as in Marquardt (1963, J. SIAM 11, 431). Between steps, the priors' widths σ are updated from
the evidence. The run ends when the gradient promises less than a tolerance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Bools, Floats, with_values
from ..profile.arguments import CENTRE
from .binned_fit import (
    BinnedFit,
    coefficient_equations,
    coefficient_slope,
    fit_bins,
    undetected_sources,
)
from .binned_strip import BinnedStrip
from .blocks import SkyCurve
from .evidence import posterior_covariance, solve_positive, weigh_evidence
from .model import Model
from .penalty import penalty, penalty_equations

_MUCH_BETTER = 0.7  # rough weights are set again once χ² has fallen to this fraction
_SHORT = 10  # a step is short if it moves the model by a χ² below this many tolerances
_WEIGHINGS = 3  # after this many short steps, σ is held so that the fit can converge
_LAST_STEPS = 4  # σ is also held in this many of the last allowed iterations
_STALLED = 0.05  # of the tolerance: a step that gains less than this is the last
_OPTIMISM = 2.0  # all further steps gain at most this many times what the last one promised
_ACROSS = 1e-4  # damping that lets a step cross a valley of χ², but not run along it
_TRIALS = 5  # attempts at one step, each damped 20 times more than the last
_MOST_LIMITS = 12  # times that a step is solved again as it meets more of the penalty's limits
_SHORTER = 0.3 ** np.arange(7)  # the fractions of each such solution that are tried
_SETTLED = 0.1  # a solution that gains less χ² than this is the last


@dataclass(frozen=True)
class Stage:
    """The settings of one run of the optimiser."""

    tolerance: float  # the run ends with a step that is predicted to gain less χ² than this
    # The least fractional error of the profile that the weights assume. With None, the weights are
    # kept as they are.
    least_error: float | None = 0.0
    iterations: int = 12
    evidence: int = 2  # the most rounds of updating σ from the evidence, before each step
    gives_errors: bool = False  # if so, the covariance is computed from the final `fits`
    to_beat: float = np.inf  # the run is given up once the objective cannot fall below this


@dataclass(frozen=True, eq=False)
class Optimum:
    """The best model that a run of the optimiser found, and its covariance.

    `fits` hold the derivatives, and may be one short step behind the `model`.
    """

    model: Model
    fits: list[BinnedFit]
    free: Bools  # (parameter, term): the coefficients that were fitted
    curvature: Floats  # (free, free), of the data alone
    covariance: Floats  # (free, free)
    progress: float  # how far the fitted image moved, as a χ²
    # The step (free,) that was still to be taken. It is 0 unless the fit stopped while its gradient
    # promised more than a short step: because no trial gained, or the iterations ran out.
    remaining: Floats

    @property
    def converged(self) -> bool:
        return not self.remaining.any()

    @property
    def binned(self) -> list[BinnedStrip]:
        """The windows' bins, with their latest weights."""
        return [fit.binned for fit in self.fits]

    @property
    def chi2(self) -> float:
        return _chi2(self.fits)

    @cached_property
    def volume(self) -> float:
        """log det(1 + σ A σ): what the priors' freedom adds to the objective in −2 log evidence."""
        sigma = self.model.priors.sigma[self.free]
        scaled = np.eye(len(sigma)) + sigma * self.curvature * sigma[:, None]
        return float(np.linalg.slogdet(scaled)[1])

    @cached_property
    def next_step(self) -> Floats:
        """The undamped step (free,) from the model at which the `fits` were made."""
        free, priors = self.free, self.model.priors
        slope = coefficient_slope(self.fits, free) + penalty_equations(self.model, free)[1]
        return self.covariance @ (slope - self.offset[free] / priors.sigma[free] ** 2)

    @property
    def offset(self) -> Floats:
        """θ − mean (parameter, term), for the θ at which the `fits` were made."""
        return self.fits[0].model.coefficients - self.model.priors.mean


@dataclass(frozen=True)
class _Linearised:
    """The objective near a model: the data's χ² as a parabola, with exact priors and penalty."""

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

    def gain(self, step: Floats) -> float:
        """Return the fall of the objective that this approximation predicts for a `step`."""
        data = step @ (2 * self.slope - self.curvature @ step)
        return float(data + _priors(self.model, self.free) - _priors(self.moved(step), self.free))

    def best_step(self, damping: float = 0.0) -> Floats:
        """Return the step (free,) that minimises this approximation of the objective.

        Marquardt's `damping` adds that fraction of the curvature's diagonal. A step may cross a
        limit of the penalty that is not active where it starts, so it is solved again from where it
        ends.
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
    """Fit the `wanted` coefficients (parameter, term) to the bins, starting from `model`.

    Coefficients that only undetected sources depend on are held at their priors' means.
    """
    fits = _reweighted([fit_bins(model, each, wanted & model.free) for each in binned], stage)
    weighed_at = _chi2(fits)
    held = _of_undetected_sources(model, fits) & wanted
    if (model.coefficients != model.priors.mean)[held].any():
        model = model.with_coefficients(held, model.priors.mean[held])
        fits = [fit_bins(model, fit.binned, fit.wanted) for fit in fits]
    free = model.free & wanted & ~held

    first, damping, weighings = model.coefficients[free], 0.0, 0
    for done in range(stage.iterations):
        weigh = weighings < _WEIGHINGS and done < stage.iterations - _LAST_STEPS
        here = _linearise(model, fits, free, stage.evidence * weigh)
        model, step, linearised = here.model, here.best_step(), fits
        promised = here.gain(step)
        weighings += promised < _SHORT * stage.tolerance
        better, gain, damping = _descend(here, fits, step, damping, promised < stage.tolerance)
        model, fits = (better[0].model, better) if better else (model, fits)
        if promised < stage.tolerance or gain < _STALLED * stage.tolerance:
            break
        if done and objective(model, fits, free) - _OPTIMISM * promised > stage.to_beat:
            break
        # Weights that allow for the large misfit of a poor start give the wings too much say once
        # the fit is good.
        if _chi2(fits) < _MUCH_BETTER * weighed_at:
            fits = _reweighted(fits, stage)
            weighed_at = _chi2(fits)
    remaining = step * (promised - gain > _SHORT * stage.tolerance)
    if stage.gives_errors and fits is not linearised:
        here = _linearise(model, fits, free, evidence=0)
    moved = model.coefficients[free] - first
    progress = float(moved @ here.curvature @ moved)
    return Optimum(model, fits, free, here.curvature, here.covariance(), progress, remaining)


def objective(model: Model, fits: Sequence[BinnedFit], free: Bools) -> float:
    """Return the quantity that is minimised. `fits` must be at the `model`'s coefficients."""
    return _chi2(fits) + _priors(model, free)


def _priors(model: Model, free: Bools) -> float:
    offset = (model.coefficients - model.priors.mean)[free] / model.priors.sigma[free]
    return float(offset @ offset) + penalty(model)


def _chi2(fits: Sequence[BinnedFit]) -> float:
    return sum(fit.chi2 for fit in fits)


def _reweighted(fits: list[BinnedFit], stage: Stage) -> list[BinnedFit]:
    error = stage.least_error
    return fits if error is None else [fit.reweighted(error) for fit in fits]


def _linearise(model: Model, fits: Sequence[BinnedFit], free: Bools, evidence: int) -> _Linearised:
    """Approximate χ² by a parabola about a model, and update its σ for `evidence` rounds."""
    curvature, slope = coefficient_equations(fits, free)
    if evidence:
        walls, push = penalty_equations(model, free)
        offset, whole = (model.coefficients - model.priors.mean)[free], curvature + walls
        model = weigh_evidence(model, free, whole, slope + push + whole @ offset, evidence)
    return _Linearised(model, free, curvature, slope)


def _descend(
    here: _Linearised, fits: Sequence[BinnedFit], step: Floats, damping: float, last: bool
) -> tuple[list[BinnedFit] | None, float, float]:
    """Damp a step until it lowers the objective.

    This returns the new fits (None if every trial failed), the gain, and the damping for the next
    step. The `last` step of a fit is too short to be worth a second trial.

    Where a companion trades off against the profile, χ² has a long, narrow and curved valley, and a
    straight step leaves it. So before a failed step is damped, a second step is taken from its end,
    to return to the valley's floor.
    """
    before, free = objective(here.model, fits, here.free), here.free
    for _ in range(1 if last else _TRIALS):
        if damping and not last:
            step = here.best_step(damping)
        trial = here.moved(step * _safe_share(here.model, free, step, fits)).within_bounds()
        tried = [fit_bins(trial, fit.binned, fit.wanted) for fit in fits]
        gain = before - objective(trial, tried, free)
        if gain <= 0 and not last:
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
    """Return the fraction of a `step` (free,) over which the linearised model can be trusted."""
    change = with_values(np.zeros(free.shape), free, step)
    excess = abs(fits[0].bins.basis @ change.T).mean(axis=0) / largest_steps(model)
    return 1 / max(float(excess.max()), 1.0)


def _of_undetected_sources(model: Model, fits: Sequence[BinnedFit]) -> Bools:
    """Mark the coefficients that only undetected sources depend on. They would only fit noise."""
    faint = undetected_sources(fits)
    others = [i for i in range(len(model.sources)) if i not in faint]
    layout = model.layout
    return layout.used_by(faint) & ~layout.used_by(others) & ~layout.select(SkyCurve)
