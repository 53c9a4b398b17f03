"""The best fit of one scene to the cuts of a window.

    cost = rᵀ C⁻¹ r + |own|² + |window|² + (frame − mean)ᵀ precision (frame − mean)

r are the cuts less the sources and the sky, and C is their covariance (`cuts`). The other terms are
the priors of the coefficients (`components`). That of the frame's profile includes what the other
windows have shown, so a move needs a fit of its own window only.

The sky and the fluxes are free in every bin, but no flux may have the wrong sign (Lawson & Hanson
1974). They are solved exactly, between Gauss-Newton steps in the coefficients.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from ..base.arrays import Bools, Floats, ratio
from ..base.bins import pixel_edges
from ..columns.least_squares import sky_basis
from ..profile.arguments import (
    AMPLITUDES,
    CENTRE,
    EXTENT,
    FIRST_ABERRATION,
    LOG_SIZE,
    LOG_WIDTH,
    SHAPE,
    SHAPE_AMPLITUDES,
)
from ..profile.cores import FWHM_PER_SIGMA, TYPICAL_SHAPE
from ..profile.extended import ExtendedShape, blurred, blurred_slopes
from ..profile.tables import profile_tables
from .components import DIFFERENCE, FIRST_HALO, FRAME, HALOES, IRREGULAR, OWN, Component, Kind, share_of_difference
from .cuts import Cuts

_POINTS = Kind.STAR, Kind.ORDER
_SKY_SCALE = 8.0  # FWHM of slit for each term of the sky beyond a straight line
_CURVED_SKY = 0.02  # of the sky: the σ of each such term
_RIDGE = 1e-9  # keeps sources that coincide, or lie on no good pixel, solvable
_LARGEST_STEPS = {CENTRE: 0.5, LOG_WIDTH: 0.3, SHAPE: 0.3, LOG_SIZE: 0.7, **dict.fromkeys(range(LOG_SIZE + 1, FIRST_HALO), 0.8)}  # FWHM for the first
_MOST_STEPS, _HALVINGS = 12, 4
_BRIEF, _NEARLY_ALL = 2, 0.9
_RINGS, _RING_HEIGHT = 2.0, 0.004
_SIDE = 0.3  # of a source's peak
_MOST_CONTRAST = 1e3
_HOPE = 3.0  # times the gain that a step expects: the most that all further steps might make
_SETTLED = 1.5  # a step that gains less is the last
_LOG_WIDTHS = np.log([0.15, 3.0])  # over the first FWHM
_LOG_EXTENTS = np.log([[0.1, 0.3], [10.0, 6.0]])  # least and most of size in FWHM, and of index
_BOUNDED, _LEEWAY = [FRAME.index(LOG_WIDTH), FRAME.index(SHAPE)], 0.01
_LEVELS = np.geomspace(0.25, 32, 29)
_USUAL_LEVEL = 3.0
_CAUTION = 1.3


@dataclass(frozen=True, eq=False)
class Shown:
    """What some windows show of the frame's profile: a cost of xᵀ `curvature` x − 2 `pull` x."""

    curvature: Floats
    pull: Floats
    level: float = np.inf  # of the best-fitted window that has a bright star

    @classmethod
    def nothing(cls) -> "Shown":
        return cls(np.zeros((len(FRAME), len(FRAME))), np.zeros(len(FRAME)))

    def __add__(self, other: "Shown") -> "Shown":
        return Shown(self.curvature + other.curvature, self.pull + other.pull, min(self.level, other.level))


@dataclass(frozen=True, eq=False)
class Setting:
    """All that is the same for every scene of one window, at one level of the profile's error."""

    cuts: Cuts
    first_fwhm: float
    middle: float  # the row of the window's brightest source
    share: float  # of a `DIFFERENCE`, between there and the frame's reference star
    others: Shown
    difference: bool  # whether the frame is one, and so may have negative traces
    level: float = _USUAL_LEVEL
    widest: float = np.inf  # the most that a star's FWHM may be, over the first
    highest_level: float = 20.0
    irregular: bool = False  # whether the profile has the wider priors of `IRREGULAR`

    @cached_property
    def prior(self) -> tuple[Floats, Floats, float]:
        """The precision and mean of the shared coefficients, and the others' cost at that mean."""
        precision, frame = np.diag(1 / IRREGULAR ** (2.0 * self.irregular)), slice(len(FRAME))
        precision[frame, frame] += self.others.curvature
        pull = np.pad(self.others.pull, (0, len(DIFFERENCE)))
        mean = np.linalg.solve(precision, pull)
        return precision, mean, -float(pull @ mean)

    @cached_property
    def whitening(self) -> Floats:
        return self.cuts.whitening(self.level)

    def white(self, images: Floats) -> Floats:
        """`images` (row, bin, any) over their errors, as (row × bin, any)."""
        return (self.whitening @ images).reshape(-1, images.shape[2])

    def white_in_each_bin(self, shapes: Floats) -> Floats:
        """The same, as (row × bin, shape × bin), of `shapes` (shape, bin, row) in one bin each."""
        spread = self.whitening[:, :, None] * shapes.transpose(2, 0, 1)[:, None]
        return spread.reshape(spread.shape[0] * spread.shape[1], -1)

    @cached_property
    def sky(self) -> tuple[Floats, Floats]:
        """The sky's white design, and the precision of each term's prior."""
        cuts = self.cuts
        bins, rows = cuts.light.shape
        terms = 2 + int(rows / self.first_fwhm / _SKY_SCALE)
        shapes = np.broadcast_to(sky_basis(rows, terms)[:, None], (terms, bins, rows))
        design = self.white_in_each_bin(shapes)
        noise = (design[:, :bins] ** 2).sum(axis=0) ** -0.5
        curved = np.hypot(_CURVED_SKY * cuts.sky, 3 * noise) ** -2.0
        return design, np.r_[np.zeros(2 * bins), np.tile(curved, terms - 2)]

    @cached_property
    def data(self) -> Floats:
        return self.white(self.cuts.light.T[..., None])[:, 0]


@dataclass(frozen=True, eq=False)
class SceneFit:
    """A scene at some values of its coefficients, with the fluxes and the sky that suit them."""

    setting: Setting
    components: tuple[Component, ...]
    shared: Floats  # the coefficients of the frame, and then those of the window

    @cached_property
    def values(self) -> Floats:
        """All coefficients."""
        return np.concatenate([self.shared, *(each.values for each in self.components)])

    @cached_property
    def _effects(self) -> list[tuple[np.ndarray, Floats]]:
        """For the shared coefficients and each source's: the argument, and ∂argument (bin, any)."""
        setting, fwhm = self.setting, self.setting.first_fwhm
        groups = [(FRAME, np.ones(len(FRAME))), (DIFFERENCE, np.full(len(DIFFERENCE), setting.share))]
        for each in self.components:
            terms = OWN[each.kind]
            share = share_of_difference((each.row - setting.middle) / fwhm)
            scale = np.full(len(terms), share if each.kind is Kind.STAR else 1.0)
            scale[terms.arguments == CENTRE] = share if each.kind in (Kind.STAR, Kind.GALAXY) else 1
            scale[0] = 1 if each.given is None else each.leeway / fwhm
            groups.append((terms, scale))
        effects = [
            (t.arguments, setting.cuts.basis[:, t.orders] * (s * t.sigmas * np.where(t.arguments == CENTRE, fwhm, 1)))
            for t, s in groups
        ]
        return [(np.r_[effects[0][0], effects[1][0]], np.hstack([effects[0][1], effects[1][1]])), *effects[2:]]

    def _changes(self, values: Floats) -> Floats:
        """What coefficients add to the arguments (1 + source, bin, argument): shared, then own."""
        changes, first = np.zeros((len(self._effects), len(self.setting.cuts.light), FIRST_HALO + len(HALOES))), 0
        for change, (arguments, effect) in zip(changes, self._effects, strict=True):
            np.add.at(change.T, arguments, (effect * values[first : first + len(arguments)]).T)
            first += len(arguments)
        changes[1:] += changes[0]
        return changes

    @cached_property
    def arguments(self) -> Floats:
        """Of the profile (1 + source, bin, argument): a plain star's at row 0, then each source's."""
        cuts, fwhm = self.setting.cuts, self.setting.first_fwhm
        found = self._changes(self.values)
        found[..., CENTRE] += np.array([0, *(each.row for each in self.components)])[:, None]
        found[..., CENTRE] += cuts.shift
        width = fwhm * np.exp(found[..., LOG_WIDTH].clip(*_LOG_WIDTHS))
        found[..., LOG_WIDTH] = np.log(width**2 + FWHM_PER_SIGMA**2 * cuts.smear) / 2
        found[..., SHAPE] += TYPICAL_SHAPE
        found[..., EXTENT] = found[..., EXTENT].clip(*_LOG_EXTENTS) + [np.log(fwhm), 0]
        return found

    @cached_property
    def fwhm(self) -> float:
        """Of a star's core, at the middle column."""
        own = self.shared[len(FRAME) + DIFFERENCE.index(LOG_WIDTH)] * self.setting.share
        log = self.shared[FRAME.index(LOG_WIDTH)] * FRAME.sigmas[FRAME.index(LOG_WIDTH)]
        log += own * DIFFERENCE.sigmas[DIFFERENCE.index(LOG_WIDTH)]
        return float(self.setting.first_fwhm * np.exp(np.clip(log, *_LOG_WIDTHS)))

    @cached_property
    def whole_fwhm(self) -> float:
        """Of a star's whole profile, which in bad focus is not that of its core."""
        middle = self.arguments[0, [abs(self.setting.cuts.basis[:, 1]).argmin()]]
        whole = profile_tables("moffat").full_width(middle[:, SHAPE], middle[:, AMPLITUDES])
        return self.fwhm * float(whole[0])

    @cached_property
    def rows(self) -> Floats:
        """Each source's, at the middle column."""
        moves = [effect[0, 0] for _, effect in self._effects[1:]]
        return np.array([c.row + m * c.values[0] for c, m in zip(self.components, moves, strict=True)])

    def size(self, source: int) -> float:
        """A galaxy's half-light radius, in rows."""
        return float(np.exp(self.arguments[1 + source, 0, LOG_SIZE]))

    def _star(self, index: int, shifts: Floats | float = 0.0) -> tuple[Floats, Floats, Floats, Floats]:
        """u (bin, edge), and the FWHM, shape and amplitudes, for one entry of the `arguments`."""
        own = self.arguments[index]
        fwhm, edges = np.exp(own[:, LOG_WIDTH]), pixel_edges(self.setting.cuts.rows.astype(int))
        offsets = (edges - np.reshape(shifts, (-1, 1))).ravel() - own[:, CENTRE, None]
        # A galaxy's own shape hides the finer ones of a star.
        fine = not index or self.components[index - 1].kind in _POINTS
        return offsets / fwhm[:, None], fwhm, own[:, SHAPE], own[:, AMPLITUDES] * fine

    def _galaxy(self, source: int) -> ExtendedShape:
        own = self.arguments[1 + source]
        size, index = np.exp(own[0, EXTENT])
        return ExtendedShape(size, index, own[:, SHAPE_AMPLITUDES], self.setting.first_fwhm)

    def stars_at(self, rows: Floats) -> Floats:
        """The profiles (star, bin, row) that plain stars at some `rows` would have."""
        u, _, shape, amplitudes = self._star(0, rows)
        # Laid end to end, they share one look-up. Their seams are dropped.
        shares = np.pad(profile_tables("moffat").shares(u, shape, amplitudes), ((0, 0), (0, 1)))
        return shares.reshape(len(u), len(rows), -1)[..., :-1].swapaxes(0, 1)

    @cached_property
    def _points(self) -> list[Floats]:
        stars = (self._star(1 + k) for k in range(len(self.components)))
        return [profile_tables("moffat").shares(u, shape, modes) for u, _, shape, modes in stars]

    @cached_property
    def profiles(self) -> Floats:
        """P (source, bin, row), with the sign of each source's flux."""
        found = np.zeros((len(self.components), *self.setting.cuts.light.shape))
        for k, (each, point) in enumerate(zip(self.components, self._points, strict=True)):
            found[k] = blurred(point, self._galaxy(k)) if each.kind is Kind.GALAXY else point
            found[k] = point.cumsum(axis=1) - point / 2 if each.kind is Kind.STEP else found[k]
            found[k] += (self.arguments[1 + k, :, None, FIRST_HALO:] @ self._haloes[k])[:, 0]
            found[k] *= each.sign or 1
        return found

    @cached_property
    def _haloes(self) -> Floats:
        """(source, bin, halo, row), each of which sums to 1."""
        radii = self.setting.first_fwhm * HALOES[:, None]
        u = (self.setting.cuts.rows - self.arguments[1:, :, None, CENTRE, None]) / radii
        u = 1 + u * u
        return 1 / (2 * radii * u * np.sqrt(u))

    @cached_property
    def _linear(self) -> tuple[Floats, Floats, Floats, Bools]:
        """The white design, the normal matrix, the solution, and the terms not held at 0.

        The sky's terms come first, and then the fluxes.
        """
        (sky, precision), bins = self.setting.sky, len(self.setting.cuts.light)
        design = np.hstack([sky, self.setting.white_in_each_bin(self.profiles)])
        normal = design.T @ design
        diagonal = np.einsum("ii->i", normal)
        diagonal += _RIDGE * (diagonal + _RIDGE * diagonal.max())
        diagonal[: len(precision)] += precision
        signed = np.r_[0 * precision, np.repeat([c.sign for c in self.components], bins)] != 0
        order, free = np.argsort(signed, kind="stable"), np.count_nonzero(~signed)
        # With the free terms first, the rest of the triangle is the problem that is left.
        root = cholesky(normal[np.ix_(order, order)], check_finite=False)
        target = solve_triangular(root, (self.setting.data @ design)[order], "T", check_finite=False)
        solution = solve_triangular(root, target, check_finite=False)
        if (solution[free:] < 0).any():
            scale = np.linalg.norm(root[free:, free:], axis=0)
            solution[free:] = nnls(root[free:, free:] / scale, target[free:], maxiter=30 * len(scale))[0] / scale
            rest = target[:free] - root[:free, free:] @ solution[free:]
            solution[:free] = solve_triangular(root[:free, :free], rest, check_finite=False)
        solution = solution[np.argsort(order)]
        return design, normal, solution, ~signed | (solution > 0)

    @property
    def flux(self) -> Floats:
        """F (source, bin), which is positive for a negative trace too."""
        return self._linear[2][len(self.setting.sky[1]) :].reshape(-1, len(self.setting.cuts.light))

    @cached_property
    def residual(self) -> Floats:
        """W r (row × bin,)."""
        return self.setting.data - self._linear[0] @ self._linear[2]

    @cached_property
    def _downhill_of_priors(self) -> Floats:
        (precision, mean, _), downhill = self.setting.prior, -self.values
        downhill[: len(mean)] = precision @ (mean - self.shared)
        return downhill

    @cached_property
    def beyond(self) -> Floats:
        """By how many `_LEEWAY` the frame's width and shape (2,) lie beyond their bounds."""
        values = self.shared[_BOUNDED] * FRAME.sigmas[_BOUNDED]
        allowed = values.clip([-np.inf, -TYPICAL_SHAPE], [np.log(self.setting.widest), 1 - TYPICAL_SHAPE])
        return (values - allowed) / _LEEWAY

    @cached_property
    def prior_costs(self) -> Floats:
        """That of the shared coefficients, and then that of each source's own."""
        shared = (self.setting.prior[1] - self.shared) @ self._downhill_of_priors[: len(self.shared)]
        return np.array([shared, *(each.values @ each.values for each in self.components)])

    @cached_property
    def cost(self) -> float:
        precision = self.setting.sky[1]
        sky = precision @ self._linear[2][: len(precision)] ** 2
        return float(self.residual @ self.residual + sky + self.prior_costs.sum() + self.beyond @ self.beyond + self.setting.prior[2])

    @cached_property
    def jacobian(self) -> Floats:
        """The white model's derivatives (row × bin, any) by the coefficients and the linear terms."""
        (common, common_effect), *effects = self._effects
        shared, parts = np.zeros((*self.arguments.shape[1:], len(self.setting.cuts.rows))), []
        for k, (each, (arguments, effect)) in enumerate(zip(self.components, effects, strict=True)):
            point = slopes = profile_tables("moffat").slopes(*self._star(1 + k), each.kind in _POINTS)
            flux = (each.sign or 1) * self.flux[k, :, None]
            if each.kind is Kind.GALAXY:
                slopes = blurred_slopes(self._points[k], point[:, : SHAPE + 1], self._galaxy(k))
                point, arguments = slopes[:, : SHAPE + 1], np.where(arguments > SHAPE, arguments - LOG_SIZE + SHAPE + 1, arguments)
            if each.kind is Kind.STEP:
                point = slopes = slopes.cumsum(axis=2) - slopes / 2
            shared[:, : point.shape[1]] += point * flux[..., None]
            shared[:, FIRST_HALO:] += self._haloes[k] * flux[..., None]
            parts.append(slopes[:, arguments] * (flux * effect)[..., None])
        parts.insert(0, shared[:, common] * common_effect[..., None])
        white = self.setting.white(np.ascontiguousarray(np.concatenate(parts, axis=1).transpose(2, 0, 1)))
        return np.hstack([white, self._linear[0][:, self._linear[3]]])

    @cached_property
    def curvature(self) -> Floats:
        """Of half the cost, by all that the `jacobian` has."""
        (_, normal, _, used), count, frame = self._linear, len(self.values), len(self.shared)
        curvature = self.jacobian.T @ self.jacobian
        curvature[count:, count:] = normal[np.ix_(used, used)]
        curvature[:frame, :frame] += self.setting.prior[0]
        curvature[range(frame, count), range(frame, count)] += 1
        curvature[_BOUNDED, _BOUNDED] += (self.beyond != 0) * (FRAME.sigmas[_BOUNDED] / _LEEWAY) ** 2
        return curvature

    @cached_property
    def _factor(self) -> tuple[Floats, bool]:
        return cho_factor(self.curvature, check_finite=False)

    @cached_property
    def _downhill(self) -> Floats:
        downhill, count = np.zeros(len(self.curvature)), len(self.values)
        downhill[:count] = self.residual @ self.jacobian[:, :count] + self._downhill_of_priors
        downhill[_BOUNDED] -= self.beyond * FRAME.sigmas[_BOUNDED] / _LEEWAY
        return downhill

    @cached_property
    def step(self) -> Floats:
        """The Gauss-Newton step of all that the `jacobian` has."""
        return cho_solve(self._factor, self._downhill, check_finite=False)

    def absorbed(self, overlaps: Floats) -> Floats:
        """Patterns' `overlaps` (term, any) with the `jacobian`, scaled to what a refit would take."""
        return solve_triangular(self._factor[0], overlaps, "T", check_finite=False)

    def losses(self) -> Floats:
        """A linear estimate (source,) of the rise in cost without each source: Fᵀ cov(F)⁻¹ F."""
        used, first = self._linear[3], len(self.setting.sky[1])
        lit = used[first:].reshape(self.flux.shape)
        unit = np.eye(len(self.curvature))[:, len(self.curvature) - lit.sum() :]
        roots = np.split(self.absorbed(unit), lit.sum(axis=1).cumsum()[:-1], axis=1)
        each = zip(self.flux, lit, roots, strict=False)
        return np.array([f[own] @ np.linalg.solve(root.T @ root, f[own]) for f, own, root in each])

    @property
    def excess(self) -> float:
        """The reduced χ², or 1 if that is less."""
        return max(self.residual @ self.residual / max(self.setting.cuts.count - self._linear[3].sum(), 1), 1.0)

    def contrast(self, source: int) -> float:
        """A source's light over that of the others, on whichever of its sides that is highest."""
        counts = np.array([{Kind.STAR: 1, Kind.GALAXY: 0.5}.get(c.kind, 0) for c in self.components])
        counts[source] = 0
        light = np.einsum("b,sb,sbr->sr", self.flux[source], self.flux, self.profiles)
        own, others = abs(light[source]), counts @ abs(light)
        # A profile that is fitted poorly may have rings, where its model has next to no light.
        u = (self.setting.cuts.rows - self.rows[:, None]) / (_RINGS * self.fwhm)
        others += _RING_HEIGHT * self.setting.level * ((counts == 1) * abs(light).max(axis=1)) @ (1 / (1 + u**2))
        return float((ratio(own, others + own / _MOST_CONTRAST) * (own >= _SIDE * own.max())).max())

    def spread(self, source: int) -> float:
        """The share by which a galaxy's peak is lower than that of a star of the same flux."""
        galaxy, star = blurred(self._points[source], self._galaxy(source)), self._points[source]
        return float(1 - ratio(*(self.flux[source] @ each.max(axis=1) for each in (galaxy, star))))

    def power(self, source: int) -> Floats:
        """A source's signal-to-noise squared (bin,), from the noise alone."""
        return self.flux[source] ** 2 * (self.profiles[source] ** 2 / self.setting.cuts.variance).sum(axis=1)

    def is_brief(self, source: int) -> bool:
        """Whether a source has nearly all its light in a few bins, and they hold no line."""
        power = self.power(source)
        in_lines = power[self.setting.cuts.in_line].sum() > power.sum() / 2
        best = np.sort(power)[-_BRIEF:].sum()
        return bool(power.sum() - best < min(best / 2, (1 - _NEARLY_ALL) * best + 2 * len(power)) and not in_lines)

    def shown(self) -> Shown:
        """What this window shows of the frame's profile, whatever its other coefficients are."""
        frame, others = len(FRAME), self.setting.others
        unit = np.eye(len(self.curvature), frame)
        precision = np.linalg.inv(cho_solve(self._factor, unit, check_finite=False)[:frame])
        best = self.shared[:frame] + self.step[:frame]
        curvature = precision - self.setting.prior[0][:frame, :frame]
        skew = FRAME.index(FIRST_ABERRATION + 1)
        level = self.level if curvature[skew, skew] > 1 else np.inf
        return Shown(curvature, precision @ best - others.pull, level)

    @cached_property
    def level(self) -> float:
        """The level of the profile's error that the residuals show."""
        cuts = self.setting.cuts
        squares = self.residual**2 * (1 + self.setting.level**2 * cuts.strengths.ravel())
        lit = cuts.strengths.ravel() * _LEVELS[-5] ** 2 > 0.5
        variance = 1 + _LEVELS[:, None] ** 2 * cuts.strengths.ravel()[lit]
        cost = (np.minimum(squares[lit] / variance, 16) + np.log(variance)).sum(axis=1)
        # Errors run on over a star's width, so the rows in it count as one.
        rows = max(self.setting.first_fwhm, 1)
        levels = _LEVELS * _CAUTION * np.sqrt(rows)
        weight = np.exp(-0.5 * (cost - cost.min()) / rows - 0.5 * np.log(levels / _USUAL_LEVEL) ** 2)
        return float(np.clip(np.exp(np.average(np.log(levels), weights=weight)), 1, self.setting.highest_level))

    def moved(self, step: Floats) -> "SceneFit":
        """With a `step` added to the coefficients."""
        sizes = np.cumsum([len(self.shared), *(len(each.values) for each in self.components)])
        shared, *own = np.split(self.values + step, sizes[:-1])
        components = (replace(c, values=v) for c, v in zip(self.components, own, strict=True))
        fit = SceneFit(self.setting, tuple(components), shared)
        vars(fit)["_effects"] = self._effects
        return fit

    def optimised(self, goal: float = np.inf) -> "SceneFit":
        """The best fit that Gauss-Newton steps reach. They end once a `goal` is out of reach."""
        fit = self
        for done in range(_MOST_STEPS):
            step = fit.step[: len(fit.values)]
            expected = fit.step @ fit._downhill
            if expected < _SETTLED or (done and fit.cost - _HOPE * expected > goal):
                break
            changes = abs(fit._changes(step)).mean(axis=1).max(axis=0)
            changes[CENTRE] /= fit.fwhm
            step = step / max(1, *(changes[k] / most for k, most in _LARGEST_STEPS.items()))
            trials = (fit.moved(step / 2.5**k) for k in range(_HALVINGS))
            last, fit = fit, next((each for each in trials if each.cost < fit.cost), fit)
            if last.cost - fit.cost < _SETTLED:
                break
        return fit

    def within(self, **changes: object) -> "SceneFit":
        """The best fit of this scene in a changed `Setting`."""
        return SceneFit(replace(self.setting, **changes), self.components, self.shared).optimised()  # type: ignore[arg-type]
