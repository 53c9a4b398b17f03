"""The best fit of one scene to the cuts of a window.

    cost = rᵀ C⁻¹ r + |own|² + (shared − mean)ᵀ precision (shared − mean)

r are the cuts less the components and the sky, and C is their covariance (`cuts`). The other terms
are the priors of the coefficients (`components`). That of the shared ones includes what the other
windows have shown, so a move needs a fit of its own window only.

The sky and the fluxes are free in every bin, but no flux may have the wrong sign (Lawson & Hanson
1974). These *linear terms* are solved exactly, between Gauss-Newton steps in the coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from ..base.arrays import Bools, Floats
from ..profile.arguments import ARGUMENTS, CENTRE, LOG_SIZE, LOG_WIDTH, SHAPE
from ..profile.cores import TYPICAL_SHAPE
from ..profile.extended import peak_of
from .components import FRAME, SKEW, Kind
from .scene_profiles import SceneProfiles
from .setting import USUAL_LEVEL, ProfileConstraint

_RIDGE = 1e-9  # keeps sources that coincide, or lie on no good pixel, solvable
# How far each argument may go in one step and still be linear. For the centre, in FWHM.
_LARGEST_STEPS = np.full(ARGUMENTS, np.inf)
_LARGEST_STEPS[[CENTRE, LOG_WIDTH, SHAPE]], _LARGEST_STEPS[LOG_SIZE:] = (0.5, 0.3, 0.3), 0.8
_MOST_STEPS, _SHORTER = 12, (1, 0.4, 0.16, 0.06)
_SETTLED = 1.5  # a step that gains less is the last
_TRIAL_SETTLED = 0.5  # the same for a new scene, which may start in a long, curved valley
_BENDS = 0.05  # of what a step expects: the most that the next gains, if that one gained it all
_BOUNDED = [FRAME.index(LOG_WIDTH), FRAME.index(SHAPE)]
_SOFTNESS = 0.01  # of their bounds
_WIDEST = 1.2  # times the seeing as first measured, while that is bounded
HIGHEST_LEVEL = 20.0  # and the most that the level may be then
_LEVELS = np.geomspace(0.25, 32, 29)
_CAUTION = 1.3  # times the level that the residuals show, since the fit has taken some of them
_OUTLIER = 16.0  # χ²
_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class SceneFit(SceneProfiles):
    """A scene at some values of its coefficients, with the linear terms that suit them."""

    @cached_property
    def shapes(self) -> Floats:
        """X (bin, term, row) of the linear terms: the sky's, and then the components'."""
        return np.concatenate([self.setting.sky[0], self.profiles.swapaxes(0, 1)], axis=1)

    @cached_property
    def weighted_shapes(self) -> Floats:
        """C⁻¹ X (bin, row, bin × term), as each term has light in its own bin only."""
        weighted = self.setting.precision_by_bins[:, :, None] * self.shapes
        return weighted.reshape(len(weighted), -1, weighted.shape[3]).swapaxes(1, 2)

    @cached_property
    def _normal(self) -> Floats:
        """Xᵀ C⁻¹ X (bin × term, bin × term), with the sky's priors."""
        sky = self.setting.sky[1]
        normal = (self.shapes @ self.weighted_shapes).reshape(len(sky) * self.shapes.shape[1], -1)
        diagonal = np.einsum("ii->i", normal)
        diagonal += _RIDGE * (diagonal + _RIDGE * diagonal.max())
        diagonal += np.hstack([sky, np.zeros((len(sky), len(self.components)))]).ravel()
        return normal

    @cached_property
    def _linear(self) -> tuple[Floats, Bools]:
        """The linear terms (bin, term), and those (bin × term,) that are not held at 0."""
        setting, bins = self.setting, len(self.shapes)
        signs = [0] * setting.sky[1].shape[1] + [each.sign for each in self.components]
        signed = np.tile(signs, bins) != 0
        order, free = np.argsort(signed, kind="stable"), np.count_nonzero(~signed)
        pull = (self.shapes @ setting.weighted(setting.cuts.light)[..., None]).ravel()
        # With the free terms first, the rest of the triangle is the problem that they leave.
        root = cholesky(self._normal[order][:, order], check_finite=False)
        target = solve_triangular(root, pull[order], "T", check_finite=False)
        solution = solve_triangular(root, target, check_finite=False)
        if (solution[free:] < 0).any():
            scale = np.linalg.norm(root[free:, free:], axis=0)
            scaled = nnls(root[free:, free:] / scale, target[free:], maxiter=30 * len(scale))[0]
            solution[free:] = scaled / scale
            rest = target[:free] - root[:free, free:] @ solution[free:]
            solution[:free] = solve_triangular(root[:free, :free], rest, check_finite=False)
        solution = solution[np.argsort(order)]
        return solution.reshape(bins, -1), ~signed | (solution > 0)

    @property
    def used(self) -> Bools:
        """The linear terms (bin × term,) that are not held at 0."""
        return self._linear[1]

    @cached_property
    def flux(self) -> Floats:
        """F (component, bin), which is positive for a negative trace too."""
        return self._linear[0][:, self.setting.sky[1].shape[1] :].T

    @cached_property
    def peaks(self) -> Floats:
        """Each component's row. That of a galaxy, whose shape is free, is where it is brightest."""
        rows = self.rows.copy()
        for k in self.having(Kind.GALAXY):
            if self.flux[k].any():
                rows[k] = peak_of(self.setting.cuts.rows, abs(self.flux[k] @ self.profiles[k]))
        return rows

    @cached_property
    def residual(self) -> Floats:
        """r (bin, row)."""
        return self.setting.cuts.light - (self._linear[0][:, None] @ self.shapes)[:, 0]

    @cached_property
    def chi2(self) -> float:
        return float(np.sum(self.residual * self.setting.weighted(self.residual)))

    @property
    def excess(self) -> float:
        """The reduced χ², or 1 if that is less."""
        freedom = self.setting.cuts.count - int(self.used.sum())
        return max(self.chi2 / max(freedom, 1), 1.0)

    @cached_property
    def beyond(self) -> Floats:
        """How far the frame's width and shape (2,) lie beyond their bounds, in `_SOFTNESS`."""
        values = self.shared[_BOUNDED] * FRAME.sigmas[_BOUNDED]
        widest = np.log(_WIDEST) if self.setting.bounded else np.inf
        allowed = values.clip([-np.inf, -TYPICAL_SHAPE], [widest, 1 - TYPICAL_SHAPE])
        return (values - allowed) / _SOFTNESS

    @cached_property
    def cost(self) -> float:
        (precision, mean, elsewhere), sky = self.setting.prior, self.setting.sky[1]
        offset, own = self.shared - mean, self.values[len(mean) :]
        priors = offset @ precision @ offset + own @ own + self.beyond @ self.beyond
        priors += np.sum(sky * self._linear[0][:, : sky.shape[1]] ** 2)
        return float(self.chi2 + priors + elsewhere)

    @cached_property
    def _jacobian(self) -> Floats:
        """J (row, bin, coefficient)."""
        return np.ascontiguousarray(self.slopes(self.flux).transpose(2, 0, 1))

    @cached_property
    def weighted_jacobian(self) -> Floats:
        """C⁻¹ J (row, bin, coefficient)."""
        return self.setting.precision @ self._jacobian

    @cached_property
    def _of_data(self) -> tuple[Floats, Floats]:
        """The curvature and downhill slope of χ² / 2, by the coefficients and the `used` terms."""
        count, used = len(self.values), self.used
        weighted = self.weighted_jacobian.reshape(-1, count)
        curvature, downhill = np.empty((count + used.sum(),) * 2), np.zeros(count + used.sum())
        curvature[:count, :count] = self._jacobian.reshape(-1, count).T @ weighted
        across = (self.shapes @ self.weighted_jacobian.swapaxes(0, 1)).reshape(-1, count)[used]
        curvature[count:, :count], curvature[:count, count:] = across, across.T
        curvature[count:, count:] = self._normal[used][:, used]
        downhill[:count] = self.residual.T.ravel() @ weighted
        return curvature, downhill

    def _parabola(self, prior: tuple[Floats, Floats, float]) -> tuple[Floats, Floats]:
        """The Cholesky factor of half the cost's curvature, and its slope, under some `prior`."""
        (precision, mean, _), (curvature, downhill) = prior, map(np.copy, self._of_data)
        shared, own = slice(len(mean)), np.arange(len(mean), len(self.values))
        stiffness = FRAME.sigmas[_BOUNDED] / _SOFTNESS
        curvature[shared, shared] += precision
        curvature[own, own] += 1
        curvature[_BOUNDED, _BOUNDED] += (self.beyond != 0) * stiffness**2
        downhill[shared] += precision @ (mean - self.shared)
        downhill[own] -= self.values[own]
        downhill[_BOUNDED] -= self.beyond * stiffness
        return cholesky(curvature, overwrite_a=True, check_finite=False), downhill

    @cached_property
    def _here(self) -> tuple[Floats, Floats]:
        return self._parabola(self.setting.prior)

    @cached_property
    def step(self) -> Floats:
        """The Gauss-Newton step, of the coefficients and the `used` terms."""
        root, downhill = self._here
        return cho_solve((root, False), downhill, check_finite=False)

    def absorbed(self, overlaps: Floats) -> Floats:
        """R⁻ᵀ `overlaps` (as `step`, any), whose squares a refit takes from some patterns."""
        return solve_triangular(self._here[0], overlaps, "T", check_finite=False)

    def gain_within(self, **changes: Any) -> float:
        """A linear estimate of the fall in cost under the prior of a changed `Setting`."""

        def least(prior: tuple[Floats, Floats, float], root: Floats, downhill: Floats) -> float:
            offset, taken = self.shared - prior[1], solve_triangular(root, downhill, "T")
            return float(offset @ prior[0] @ offset + prior[2] - taken @ taken)

        prior = replace(self.setting, **changes).prior
        return least(self.setting.prior, *self._here) - least(prior, *self._parabola(prior))

    def losses(self) -> Floats:
        """A linear estimate (component,) of the rise in cost without each: Fᵀ cov(F)⁻¹ F."""
        terms = self.shapes.shape[1]
        owner = np.flatnonzero(self.used) % terms - (terms - len(self.components))
        values, losses = self._linear[0].ravel()[self.used], []
        roots = self.absorbed(np.eye(len(self.step))[:, len(self.values) :][:, owner >= 0])
        for k in range(len(self.components)):
            root, flux = roots[:, owner[owner >= 0] == k], values[owner == k]
            losses.append(flux @ np.linalg.solve(root.T @ root, flux))
        return np.array(losses)

    def power(self, source: int) -> Floats:
        """The square (bin,) of a component's signal-to-noise, from the noise alone."""
        weight = (self.profiles[source] ** 2 / self.setting.cuts.variance).sum(axis=1)
        return self.flux[source] ** 2 * weight

    def constraint(self) -> ProfileConstraint:
        """What this window shows of the frame's coefficients, whatever its own ones are."""
        frame, skew = len(FRAME), FRAME.index(SKEW)
        roots = self.absorbed(np.eye(len(self.step), frame))
        precision = np.linalg.inv(roots.T @ roots)
        pull = precision @ (self.shared + self.step[: len(self.shared)])[:frame]
        curvature = precision - self.setting.prior[0][:frame, :frame]
        # The bounds are no part of what the data show.
        stiffness = (self.beyond != 0) * FRAME.sigmas[_BOUNDED] / _SOFTNESS
        curvature[_BOUNDED, _BOUNDED] -= stiffness**2
        pull[_BOUNDED] -= stiffness * (stiffness * self.shared[_BOUNDED] - self.beyond)
        level = self.level if curvature[skew, skew] > 1 else np.inf
        return ProfileConstraint(curvature, pull - self.setting.others.pull, level)

    @cached_property
    def level(self) -> float:
        """The level of the profile's error that the residuals show: its posterior's middle."""
        cuts, rows = self.setting.cuts, max(self.setting.seeing, 1)
        lit = cuts.strengths * HIGHEST_LEVEL**2 > 1
        squares = (cuts.rotation @ self.residual.T[..., None])[..., 0][lit] ** 2
        variance = 1 + _LEVELS[:, None] ** 2 * cuts.strengths[lit]
        cost = (np.minimum(squares / variance, _OUTLIER) + np.log(variance)).sum(axis=1)
        # An error runs on over a star's width, so the rows in that count as one.
        logs = np.log(_LEVELS * _CAUTION * np.sqrt(rows))
        cost = cost / rows + (logs - np.log(USUAL_LEVEL)) ** 2
        level = np.exp(np.average(logs, weights=np.exp((cost.min() - cost) / 2)))
        return float(np.clip(level, 1, HIGHEST_LEVEL if self.setting.bounded else np.inf))

    def _moved(self, step: Floats) -> "SceneFit":
        sizes = np.cumsum([len(self.shared), *(len(each.values) for each in self.components)])
        shared, *own = np.split(self.values + step, sizes[:-1])
        components = (replace(c, values=v) for c, v in zip(self.components, own, strict=True))
        fit = SceneFit(self.setting, tuple(components), shared)
        vars(fit)["effects"] = self.effects  # which do not depend on the values
        return fit

    def optimised(self, hopeless: Callable[["SceneFit", float], bool] | None = None) -> "SceneFit":
        """The best fit that steps reach, unless a fit and its next step's gain are `hopeless`."""
        fit, settled = self, _TRIAL_SETTLED if hopeless else _SETTLED
        for done in range(_MOST_STEPS):
            step, expected = fit.step[: len(fit.values)], float(fit.step @ fit._here[1])
            if expected < settled or (done and hopeless and hopeless(fit, expected)):
                break
            changes = abs(fit.changes(step)).mean(axis=1).max(axis=0)[:ARGUMENTS]
            changes[CENTRE] /= fit.fwhm
            step = step / max(1, (changes / _LARGEST_STEPS).max())
            trials = (fit._moved(step * share) for share in _SHORTER)
            last, fit = fit, next((each for each in trials if each.cost < fit.cost), fit)
            # What the step fell short by tells how much the next could gain, at no cost.
            left = abs(expected - (last.cost - fit.cost)) + _BENDS * expected
            if min(last.cost - fit.cost, left) < settled or (hopeless and hopeless(fit, left)):
                break
        return fit

    def within(self, **changes: Any) -> "SceneFit":
        """The best fit of this scene in a changed `Setting`."""
        return SceneFit(replace(self.setting, **changes), self.components, self.shared).optimised()


def cached_on_fit(function: Callable[[SceneFit], _Value]) -> Callable[[SceneFit], _Value]:
    """Work a function out once for each fit, and let its value go when the fit does."""

    @wraps(function)
    def kept(fit: SceneFit) -> _Value:
        if function.__name__ not in vars(fit):
            vars(fit)[function.__name__] = function(fit)
        return vars(fit)[function.__name__]

    return kept
