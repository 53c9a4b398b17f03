"""The least-squares fit of one scene to the cuts of a window. It minimises

    cost = rᵀ C⁻¹ r + |own|² + (shared − mean)ᵀ precision (shared − mean)

The residuals r are the cuts minus the components and the sky, and C is their covariance (`cuts`).
The other terms are the priors of each component's own coefficients and of the shared ones
(`components`). The shared prior includes the other windows' constraints on the profile, so a move
needs a fit of its own window only.

The sky and the fluxes are the *linear terms*. They are free in every bin, but no flux may have the
wrong sign. They are solved exactly by non-negative least squares (Lawson & Hanson 1974), between
Gauss-Newton steps in the coefficients.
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

_RIDGE = 1e-9  # This keeps the equations solvable if sources coincide or lie on no good pixel.
# The model is nearly linear within these steps of each argument. The centre's is in FWHM.
_LARGEST_STEPS = np.full(ARGUMENTS, np.inf)
_LARGEST_STEPS[[CENTRE, LOG_WIDTH, SHAPE]], _LARGEST_STEPS[LOG_SIZE:] = (0.5, 0.3, 0.3), 0.8
_MOST_STEPS, _SHORTER = 12, (1, 0.4, 0.16, 0.06)
_SETTLED = 1.5  # A step that gains less than this is the last.
_TRIAL_SETTLED = 0.5  # It is less for a new scene, which may start in a long, curved valley.
_BENDS = 0.05  # After a step that gained all that it expected, the next gains at most this share.
_BOUNDED = [FRAME.index(LOG_WIDTH), FRAME.index(SHAPE)]
_SOFTNESS = 0.01  # Passing the bound on the log width or the shape by this much costs 1.
_WIDEST = 1.2  # While the fit is bounded, its width is at most this times the first seeing.
HIGHEST_LEVEL = 20.0  # While the fit is bounded, its level is at most this.
_LEVELS = np.geomspace(0.25, 32, 29)
_CAUTION = 1.3  # The measured level is raised by this, since the fit absorbs some of the misfit.
_OUTLIER = 16.0  # One residual adds at most this χ² to the measurement of the level.
_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class SceneFit(SceneProfiles):
    """A scene at fixed values of its coefficients, with the best linear terms for those.

    It never changes: `optimised` and `within` return new fits.
    """

    @cached_property
    def shapes(self) -> Floats:
        """The design X (bin, term, row) of the linear terms: the sky's, then the components'."""
        return np.concatenate([self.setting.sky[0], self.profiles.swapaxes(0, 1)], axis=1)

    @cached_property
    def weighted_shapes(self) -> Floats:
        """C⁻¹ X (bin, row, bin × term). Each term has light in its own bin only."""
        weighted = self.setting.precision_by_bins[:, :, None] * self.shapes
        return weighted.reshape(len(weighted), -1, weighted.shape[3]).swapaxes(1, 2)

    @cached_property
    def _normal(self) -> Floats:
        """The normal matrix Xᵀ C⁻¹ X (bin × term, bin × term), with the sky's priors added."""
        sky = self.setting.sky[1]
        normal = (self.shapes @ self.weighted_shapes).reshape(len(sky) * self.shapes.shape[1], -1)
        diagonal = np.einsum("ii->i", normal)
        diagonal += _RIDGE * (diagonal + _RIDGE * diagonal.max())
        diagonal += np.hstack([sky, np.zeros((len(sky), len(self.components)))]).ravel()
        return normal

    @cached_property
    def _linear(self) -> tuple[Floats, Bools]:
        """The best linear terms (bin, term), and which (bin × term,) are not held at 0."""
        setting, bins = self.setting, len(self.shapes)
        signs = [0] * setting.sky[1].shape[1] + [each.sign for each in self.components]
        signed = np.tile(signs, bins) != 0
        order, free = np.argsort(signed, kind="stable"), np.count_nonzero(~signed)
        pull = (self.shapes @ setting.weighted(setting.cuts.light)[..., None]).ravel()
        # The terms of either sign come first, so the lower right block of the Cholesky factor is
        # the problem for the non-negative terms alone.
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
        """Which linear terms (bin × term,) are not held at 0 by the limit on their sign."""
        return self._linear[1]

    @cached_property
    def flux(self) -> Floats:
        """The fluxes F (component, bin). A negative trace has its sign in its profile."""
        return self._linear[0][:, self.setting.sky[1].shape[1] :].T

    @cached_property
    def peaks(self) -> Floats:
        """Each component's row. A galaxy may be lopsided, so its brightest row is used."""
        rows = self.rows.copy()
        for k in self.having(Kind.GALAXY):
            if self.flux[k].any():
                rows[k] = peak_of(self.setting.cuts.rows, abs(self.flux[k] @ self.profiles[k]))
        return rows

    @cached_property
    def residual(self) -> Floats:
        """The residuals r (bin, row)."""
        return self.setting.cuts.light - (self._linear[0][:, None] @ self.shapes)[:, 0]

    @cached_property
    def chi2(self) -> float:
        """The χ² of the cuts alone, rᵀ C⁻¹ r."""
        return float(np.sum(self.residual * self.setting.weighted(self.residual)))

    @property
    def excess(self) -> float:
        """The reduced χ², but at least 1."""
        freedom = self.setting.cuts.count - int(self.used.sum())
        return max(self.chi2 / max(freedom, 1), 1.0)

    @cached_property
    def beyond(self) -> Floats:
        """How far the frame's width and shape (2,) exceed their bounds, in units of `_SOFTNESS`."""
        values = self.shared[_BOUNDED] * FRAME.sigmas[_BOUNDED]
        widest = np.log(_WIDEST) if self.setting.bounded else np.inf
        allowed = values.clip([-np.inf, -TYPICAL_SHAPE], [widest, 1 - TYPICAL_SHAPE])
        return (values - allowed) / _SOFTNESS

    @cached_property
    def cost(self) -> float:
        """χ² plus the priors and the penalty for exceeding the bounds."""
        (precision, mean, elsewhere), sky = self.setting.prior, self.setting.sky[1]
        offset, own = self.shared - mean, self.values[len(mean) :]
        priors = offset @ precision @ offset + own @ own + self.beyond @ self.beyond
        priors += np.sum(sky * self._linear[0][:, : sky.shape[1]] ** 2)
        return float(self.chi2 + priors + elsewhere)

    @cached_property
    def _jacobian(self) -> Floats:
        """The model's derivatives J (row, bin, coefficient)."""
        return np.ascontiguousarray(self.slopes(self.flux).transpose(2, 0, 1))

    @cached_property
    def weighted_jacobian(self) -> Floats:
        """C⁻¹ J (row, bin, coefficient)."""
        return self.setting.precision @ self._jacobian

    @cached_property
    def _of_data(self) -> tuple[Floats, Floats]:
        """The curvature and negative gradient of χ² / 2, in the coefficients and `used` terms."""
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
        """Return the Cholesky factor R and negative gradient of cost / 2, under a `prior`."""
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
        """The `_parabola` under this scene's own prior."""
        return self._parabola(self.setting.prior)

    @cached_property
    def step(self) -> Floats:
        """The Gauss-Newton step in the coefficients, followed by that in the `used` terms."""
        root, downhill = self._here
        return cho_solve((root, False), downhill, check_finite=False)

    def absorbed(self, overlaps: Floats) -> Floats:
        """Return R⁻ᵀ `overlaps`, where `overlaps` (parameter, pattern) is Jᵀ C⁻¹ T.

        A column's sum of squares is the part of the pattern T's χ² that refitting this scene would
        absorb. The parameters are those of `step`.
        """
        return solve_triangular(self._here[0], overlaps, "T", check_finite=False)

    def gain_within(self, **changes: Any) -> float:
        """Estimate the fall in cost under the prior of a changed `Setting`, without a refit."""

        def least(prior: tuple[Floats, Floats, float], root: Floats, downhill: Floats) -> float:
            offset, taken = self.shared - prior[1], solve_triangular(root, downhill, "T")
            return float(offset @ prior[0] @ offset + prior[2] - taken @ taken)

        prior = replace(self.setting, **changes).prior
        return least(self.setting.prior, *self._here) - least(prior, *self._parabola(prior))

    def losses(self) -> Floats:
        """Estimate the rise in cost (component,) from dropping each one, as Fᵀ cov(F)⁻¹ F."""
        terms = self.shapes.shape[1]
        owner = np.flatnonzero(self.used) % terms - (terms - len(self.components))
        values, losses = self._linear[0].ravel()[self.used], []
        roots = self.absorbed(np.eye(len(self.step))[:, len(self.values) :][:, owner >= 0])
        for k in range(len(self.components)):
            root, flux = roots[:, owner[owner >= 0] == k], values[owner == k]
            losses.append(flux @ np.linalg.solve(root.T @ root, flux))
        return np.array(losses)

    def power(self, source: int) -> Floats:
        """Return a component's (S/N)² (bin,), from the noise alone and as if it were isolated."""
        weight = (self.profiles[source] ** 2 / self.setting.cuts.variance).sum(axis=1)
        return self.flux[source] ** 2 * weight

    def constraint(self) -> ProfileConstraint:
        """Return this window's constraint on the frame's coefficients, with all else free."""
        frame, skew = len(FRAME), FRAME.index(SKEW)
        roots = self.absorbed(np.eye(len(self.step), frame))
        precision = np.linalg.inv(roots.T @ roots)
        pull = precision @ (self.shared + self.step[: len(self.shared)])[:frame]
        curvature = precision - self.setting.prior[0][:frame, :frame]
        # The bounds are removed, since only the data should constrain the other windows.
        stiffness = (self.beyond != 0) * FRAME.sigmas[_BOUNDED] / _SOFTNESS
        curvature[_BOUNDED, _BOUNDED] -= stiffness**2
        pull[_BOUNDED] -= stiffness * (stiffness * self.shared[_BOUNDED] - self.beyond)
        # The level counts only if a star is so bright that the data constrain its skew.
        level = self.level if curvature[skew, skew] > 1 else np.inf
        return ProfileConstraint(curvature, pull - self.setting.others.pull, level)

    @cached_property
    def level(self) -> float:
        """The level of the profile's error that the residuals show.

        It is the posterior's geometric mean, on a grid, under a log-normal prior about
        `USUAL_LEVEL`.
        """
        cuts, rows = self.setting.cuts, max(self.setting.seeing, 1)
        lit = cuts.strengths * HIGHEST_LEVEL**2 > 1
        squares = (cuts.rotation @ self.residual.T[..., None])[..., 0][lit] ** 2
        variance = 1 + _LEVELS[:, None] ** 2 * cuts.strengths[lit]
        cost = (np.minimum(squares / variance, _OUTLIER) + np.log(variance)).sum(axis=1)
        # An error is correlated over a star's width, so that many rows count as one.
        logs = np.log(_LEVELS * _CAUTION * np.sqrt(rows))
        cost = cost / rows + (logs - np.log(USUAL_LEVEL)) ** 2
        level = np.exp(np.average(logs, weights=np.exp((cost.min() - cost) / 2)))
        return float(np.clip(level, 1, HIGHEST_LEVEL if self.setting.bounded else np.inf))

    def _moved(self, step: Floats) -> "SceneFit":
        """Return the fit whose coefficients differ from these by a `step`."""
        sizes = np.cumsum([len(self.shared), *(len(each.values) for each in self.components)])
        shared, *own = np.split(self.values + step, sizes[:-1])
        components = (replace(c, values=v) for c, v in zip(self.components, own, strict=True))
        fit = SceneFit(self.setting, tuple(components), shared)
        # The effects do not depend on the values, so the cached ones are reused.
        vars(fit)["effects"] = self.effects
        return fit

    def optimised(self, hopeless: Callable[["SceneFit", float], bool] | None = None) -> "SceneFit":
        """Return the best fit that Gauss-Newton steps reach from here.

        The steps stop early if ``hopeless(fit, expected gain of the next step)`` is true.
        """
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
            # This step's departure from its expected gain estimates the next one's, with no new
            # Jacobian.
            left = abs(expected - (last.cost - fit.cost)) + _BENDS * expected
            if min(last.cost - fit.cost, left) < settled or (hopeless and hopeless(fit, left)):
                break
        return fit

    def within(self, **changes: Any) -> "SceneFit":
        """Return the best fit of this scene after some `changes` to its `Setting`."""
        return SceneFit(replace(self.setting, **changes), self.components, self.shared).optimised()


def cached_on_fit(function: Callable[[SceneFit], _Value]) -> Callable[[SceneFit], _Value]:
    """Cache a function's value on the fit itself, so that it is freed together with the fit."""

    @wraps(function)
    def kept(fit: SceneFit) -> _Value:
        if function.__name__ not in vars(fit):
            vars(fit)[function.__name__] = function(fit)
        return vars(fit)[function.__name__]

    return kept
