"""The moves that might better a scene. Each gives the start of a fit, and none holds a verdict.

Proposers only keep the trials few. They pass over a move if a linear estimate shows that it would
gain far less than it is charged.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Floats, ratio, with_values
from ..profile.arguments import FIRST_MODE, LOG_INDEX, LOG_SIZE, LOG_WIDTH, SHAPE
from .charges import CHARGE, GOOD_LEVEL, NEAREST, broadening, contrast, lies_on
from .components import FRAME, IRREGULAR, OWN, Component, Kind
from .scene_fit import SceneFit, cached_on_fit
from .scene_profiles import LEEWAY

_WORTH_A_FIT = 0.55 * CHARGE
POOR_LEVEL = 4.0  # a fit that is worse than this may lack a source
_UNDERESTIMATE = 3.0  # times less than its true gain, is what such a source shows
_MISSED = 4 * CHARGE  # the linear estimate of a loss may be this far above the true one
_MOST_TRIED = 2  # of one kind of move
_PEAKED = 0.85  # of a source's light in a third of the bins, for it to be a crossing trace
_BRIGHT = 0.2  # of the brightest star, for another to be the cause of a poor fit
_A_PART = 0.1  # the contrast of a star that is no more than a flaw of a galaxy's model
_SHAPES = (-1, 0), (0, 0), (1, 0), (0.3, 2)  # a new galaxy's size and index, in their priors' σ
_SHARP = -1.0  # the log width of a new step over a star's, since seeing does not blur it
_A_STAR = 0.15  # the spread below which a galaxy is one
_BROADENINGS = (
    (-1, 0.4),
    (0.1, 0.7),
    (0.3, 0.8),
)  # that a galaxy has if it is one, two or three stars

# In FWHM.
_STEP = 0.3  # between the places where a star is tried
_REACH = 1.5  # within which a misfit is a star's own
_SPLITS = (-0.3, 0.3), (-0.12, 0.8), (-0.8, 0.12)  # from a star to its two parts
_LEAST_SLIT = 9.0  # on a shorter one, a galaxy is no different from the sky
_NARROWER = 0.8  # times the width, to start from where no other window shows it


def _flux_equations(fit: SceneFit, shapes: Floats) -> tuple[Floats, Floats, Floats]:
    """A (place, bin, bin), b (place, bin) and TᵀT for the fluxes of new `shapes` (bin, place, row).

    With T a shape in each bin and J the Jacobian, all weighted, a refit leaves its fluxes the
    curvature A = TᵀT − TᵀJ (JᵀJ)⁻¹ JᵀT and a pull b. A spectrum s gains (s·b)² / sᵀAs.
    """
    setting = fit.setting
    weighted = fit.weighted_jacobian.swapaxes(0, 1), fit.weighted_shapes[..., fit.used]
    overlaps = shapes @ np.concatenate(weighted, axis=2)
    pull = ((shapes @ setting.weighted(fit.residual)[..., None])[..., 0] - overlaps @ fit.step).T
    taken = fit.absorbed(overlaps.reshape(-1, len(fit.step)).T).T.reshape(overlaps.shape)
    taken = taken.swapaxes(0, 1)
    own = np.einsum("agr,abr,bgr->gab", shapes, setting.precision_by_bins, shapes)
    ridge = np.eye(len(shapes)) * 1e-6 * (own + 1e-6 * own.max())
    return own + ridge - taken @ taken.swapaxes(1, 2), pull, own


@cached_on_fit
def linear_gains(fit: SceneFit) -> tuple[Floats, Floats]:
    """Rows (place,), and the fall in cost (2, place) from a star or a negative trace there."""
    setting, cuts = fit.setting, fit.setting.cuts
    step = _STEP * max(fit.fwhm, 1)
    count = int(np.ptp(cuts.rows) / 2 / step)
    rows = cuts.rows.mean() + step * np.arange(-count, count + 1)
    curvature, pull, own = _flux_equations(fit, fit.stars_at(rows))
    tried = (
        np.linalg.solve(curvature, pull[..., None])[..., 0],
        pull / (np.einsum("gii->gi", own) + 1e-12 * own.max()),
    )
    spectra = np.maximum(np.multiply.outer([1, -1], tried), 0)  # (sign, spectrum, place, bin)
    power = ((spectra[..., None, :] @ curvature)[..., 0, :] * spectra).sum(axis=3)
    pulled = np.maximum((spectra * pull).sum(axis=3) * [[[1]], [[-1]]], 0)
    return rows, ratio(pulled**2, power).max(axis=1) * [[1], [setting.difference]]


def best_step(fit: SceneFit) -> tuple[float, float]:
    """The row at which a step in the sky would lower the cost the most, and by how much."""
    cuts = fit.setting.cuts
    edges = cuts.edges[2:-2]
    steps = np.broadcast_to(
        1.0 * (cuts.rows > edges[:, None]), (len(cuts.light), len(edges), len(cuts.rows))
    )
    curvature, pull, _ = _flux_equations(fit, steps)
    gains = (pull * np.linalg.solve(curvature, pull[..., None])[..., 0]).sum(axis=1)
    return float(edges[gains.argmax()]), float(gains.max())


@dataclass(frozen=True)
class Proposers:
    """The moves from one `fit`."""

    fit: SceneFit

    def richer(self) -> Iterator[SceneFit]:
        """The scenes with more in them, the simplest moves first."""
        fit = self.fit
        if self._irregular_gain > _WORTH_A_FIT:
            yield self.other_profile()
        yield from self.make_order()
        yield from self.add_star()
        for star in self._poorly_fitted:
            # In a good fit, a star that was added beside it has already split it.
            beside = (
                self._best_new_star
                and abs(self._best_new_star.row - fit.rows[star]) < _REACH * fit.fwhm
            )
            if fit.setting.level > POOR_LEVEL or not beside:
                yield self.split(star)
        if len(fit.setting.cuts.rows) > _LEAST_SLIT * fit.setting.seeing:
            yield from self.add_background()
            worth = [star for star, gain in self._poorly_fitted.items() if gain > _WORTH_A_FIT]
            unlisted = [star for star in worth if fit.components[star].given is None]
            # Where a star would gain much, a galaxy under a given one has just been tried.
            for star in (unlisted or worth * bool(linear_gains(self.fit)[1][0].max() <= CHARGE))[
                :1
            ]:
                yield self.make_galaxy(star)
            yield from self.part_star_and_host()

    def simpler(self) -> Iterator[SceneFit]:
        """The scenes with less in them, and those with stars for a galaxy."""
        yield from self.drop()
        yield from self.make_stars()
        for star, each in enumerate(self.fit.components):
            if each.is_unlisted(Kind.STAR) and self._galaxies_beside(star):  # it may be a cusp
                yield self.make_galaxy(star)
        if self.fit.setting.irregular and self.fit.gain_within(irregular=False) > -_WORTH_A_FIT:
            yield self.other_profile()

    @property
    def lacks_nothing(self) -> bool:
        """Whether the fit is good, and no further star would be worth a trial."""
        return self.fit.level < POOR_LEVEL and self._best_new_star is None

    @property
    def _least_gain_near_star(self) -> float:
        """The least linear gain that is worth a fit beside a star.

        A companion that raises the level, or that has bent the profile to a very good fit, gains
        far more than it shows.
        """
        usual = GOOD_LEVEL < self.fit.setting.level < POOR_LEVEL and len(self.fit.rows) == 1
        return _WORTH_A_FIT / (1 if usual else _UNDERESTIMATE)

    @cached_property
    def _irregular_gain(self) -> float:
        """What wider priors would gain. The profile has then bent to something."""
        return 0.0 if self.fit.setting.irregular else self.fit.gain_within(irregular=True)

    @cached_property
    def _poorly_fitted(self) -> dict[int, float]:
        """The stars that may be something else, the likeliest first, and what that might gain."""
        fit, (rows, gains) = self.fit, linear_gains(self.fit)
        stars = fit.having(Kind.STAR)
        light = abs(fit.flux[stars].sum(axis=1))
        share = ratio(light, light.max(initial=0))
        near = abs(rows - fit.rows[stars, None]) < _REACH * fit.fwhm
        strain = (near * gains.max(axis=0)).max(axis=1) + self._irregular_gain * share
        strain += [fit.components[k].values[1:] @ fit.components[k].values[1:] for k in stars]
        # In a poor fit, the misfit does not show which star is to blame.
        poor = (share > _BRIGHT) & (fit.setting.level > POOR_LEVEL)
        worth = poor | ((strain > self._least_gain_near_star) & (strain == strain.max(initial=0)))
        ranked = [k for k in np.argsort(-strain) if worth[k]][: _MOST_TRIED + 1]
        return {int(stars[k]): np.inf if poor[k] else strain[k] for k in ranked}

    @cached_property
    def _best_new_star(self) -> Component | None:
        """The star that would gain the most, if that is worth a fit."""
        fit, (rows, gains) = self.fit, linear_gains(self.fit)
        distance = abs(rows[:, None] - fit.rows[fit.having(Kind.STAR)]).min(axis=1, initial=np.inf)
        gains = gains * (distance > NEAREST * fit.fwhm)
        negative, best = np.unravel_index(gains.argmax(), gains.shape)
        if gains.max() > (
            self._least_gain_near_star if distance[best] < _REACH * fit.fwhm else _WORTH_A_FIT
        ):
            return Component.at(float(rows[best]), sign=-1 if negative else 1)
        return None

    def add_star(self) -> Iterator[SceneFit]:
        """A new star, or in a difference of frames a negative trace, where it gains the most."""
        fit = self.fit
        if self._best_new_star:
            start = _with_plain_galaxies(_with(fit, (), self._best_new_star))
            near = (
                abs(fit.rows[fit.having(Kind.STAR)] - self._best_new_star.row) < _REACH * fit.fwhm
            )
            yield _with_profile_reset(start) if near.any() else start

    def add_background(self) -> Iterator[SceneFit]:
        """A galaxy where a star would gain much, or a step in the sky that gains as much."""
        fit, (rows, (gains, _)) = self.fit, linear_gains(self.fit)
        if gains.max() > CHARGE:
            best = rows[gains.argmax()]
            yield _with_galaxy(fit, (), best, 1)
            row, gain = best_step(fit)
            if gain > gains.max():
                step = Component.at(row, Kind.STEP, 0)
                sharp = with_values(step.values, OWN[Kind.STEP].index(LOG_WIDTH), _SHARP)
                yield _with(fit, (), replace(step, values=sharp))

    def split(self, star: int) -> SceneFit:
        """Two narrower stars in place of one. A given one keeps to the side of its given row."""
        fit, own, starts = self.fit, self.fit.components[star], []
        for offsets in _SPLITS:
            rows = fit.rows[star] + np.multiply(offsets, fit.fwhm)
            near, far = rows[np.argsort(abs(rows - own.row))]
            first, second = (Component.at(row, sign=own.sign or 1) for row in (near, far))
            first = first if own.given is None else _given_at(own, near)
            starts.append(_with_profile_reset(_with(fit, (star,), first, second)))
        return min(starts, key=lambda start: start.cost)

    def make_galaxy(self, star: int) -> SceneFit:
        """A galaxy under a given star, or in place of another and of any galaxy beside it."""
        fit, own = self.fit, self.fit.components[star]
        without = (star, *self._galaxies_beside(star)) if own.given is None else ()
        return _with_galaxy(fit, without, fit.rows[star], own.sign or 1)

    def _galaxies_beside(self, star: int) -> list[int]:
        fit = self.fit
        near = np.flatnonzero(abs(fit.peaks - fit.rows[star]) < _REACH * fit.fwhm)
        return [int(k) for k in near if fit.components[k].is_unlisted(Kind.GALAXY)]

    def make_order(self) -> Iterator[SceneFit]:
        """A crossing trace in place of an unlisted star that has its light in a few bins."""
        fit = self.fit
        for star in self._poorly_fitted:
            power = np.sort(fit.power(star))
            peaked = power[-len(power) // 3 :].sum() > _PEAKED * power.sum()
            if peaked and fit.components[star].given is None:
                yield _with(fit, (star,), Component.at(fit.rows[star], Kind.ORDER))

    def part_star_and_host(self) -> Iterator[SceneFit]:
        """For a galaxy of an odd shape: a star at its peak, and the galaxy to one side of it."""
        fit = self.fit
        for k, each in enumerate(fit.components):
            if _is_far_from_sersic(each):
                stars = fit.rows[fit.having(Kind.STAR)]
                on_it = stars[abs(stars - fit.peaks[k]) < fit.fwhm]
                row = on_it[0] if on_it.size else fit.peaks[k]
                start = _with(fit, (k,), *[Component.at(row, sign=each.sign)] * (not on_it.size))
                for side in [np.sign(row - fit.rows[k])] if on_it.size else [-1, 1]:
                    yield _with_galaxy(start, (), row + side * fit.fwhm, each.sign)

    def other_profile(self) -> SceneFit:
        """The same sources with an irregular profile, or with a regular one if they have that."""
        setting = replace(self.fit.setting, irregular=not self.fit.setting.irregular)
        return SceneFit(setting, self.fit.components, self.fit.shared)

    def drop_faint(self) -> Iterator[SceneFit]:
        """The scene without all the unlisted components that noise alone could make."""
        fit = self.fit
        unlisted = [k for k, each in enumerate(fit.components) if each.given is None]
        if faint := tuple(k for k in unlisted if fit.power(k).sum() < CHARGE):
            yield _with(fit, faint)

    def drop(self) -> Iterator[SceneFit]:
        """The scene without an unlisted component that would hardly be missed.

        That merges a pair too, as the other star then moves to take up its light.
        """
        fit = self.fit
        unlisted = [k for k, each in enumerate(fit.components) if each.given is None]
        if unlisted:
            on_top = [any(lies_on(fit, k, j) for j in range(len(fit.rows))) for k in unlisted]
            losses = np.minimum(fit.losses()[unlisted], np.where(on_top, _MISSED / 2, np.inf))
            order = np.argsort(losses)[:_MOST_TRIED]
            yield from (_with(fit, (unlisted[k],)) for k in order if losses[k] < _MISSED)

    def make_stars(self) -> Iterator[SceneFit]:
        """One, two or three stars in place of an unlisted galaxy, as far as its spread allows.

        They share its light equally.
        """
        fit = self.fit
        for k in (k for k, each in enumerate(fit.components) if each.is_unlisted(Kind.GALAXY)):
            light = np.cumsum(abs(fit.flux[k] @ fit.profiles[k]))
            for count, (least, most) in enumerate(_BROADENINGS, 1):
                shares = light[-1] * (np.arange(count) + 0.5) / count
                rows = np.interp(shares, light, fit.setting.cuts.edges[1:])
                clear = abs(fit.rows[fit.having(Kind.STAR), None] - rows) > NEAREST * fit.fwhm
                if clear.all() and least <= broadening(fit, k) < most:
                    sign = fit.components[k].sign
                    yield _with(fit, (k,), *(Component.at(row, sign=sign) for row in rows))

    def swap(self) -> Iterator[SceneFit]:
        """A given source changes places with an unlisted one that lies nearer to its given row."""
        fit = self.fit
        for k, own in enumerate(fit.components):
            misses = abs(fit.rows - own.row)
            for j in np.flatnonzero(misses < misses[k]) if own.given is not None else ():
                if (other := fit.components[j]).is_unlisted(own.kind):
                    moved = Component.at(fit.rows[k], own.kind, other.sign)
                    yield _with(fit, (k, int(j)), _given_at(own, fit.rows[j]), moved)


def tidied(fit: SceneFit) -> SceneFit | None:
    """The best fit once its galaxies have settled, if they call for another scene.

    A galaxy may have taken over some unlisted stars as parts of itself, or have shrunk to a star.
    """
    galaxies = fit.having(Kind.GALAXY).tolist()
    shrunk = [
        k for k in galaxies if fit.components[k].given is None and broadening(fit, k) < _A_STAR
    ]
    parts = [
        k
        for k, each in enumerate(fit.components)
        if each.is_unlisted(Kind.STAR) and galaxies
        if contrast(fit, k) < _A_PART or any(lies_on(fit, k, j) for j in galaxies)
    ]
    stars = (Component.at(fit.peaks[k], sign=fit.components[k].sign) for k in shrunk)
    return _with(fit, (*parts, *shrunk), *stars).optimised() if parts or shrunk else None


def _given_at(given: Component, row: float) -> Component:
    return replace(given, values=with_values(0 * given.values, 0, (row - given.row) / LEEWAY))


def _with(fit: SceneFit, without: tuple[int, ...], *more: Component) -> SceneFit:
    """The scene `without` some components and with `more`. Unlisted ones' priors move with them."""
    kept = [
        each if each.given is not None else replace(each, row=row, values=np.r_[0, each.values[1:]])
        for k, (each, row) in enumerate(zip(fit.components, fit.rows, strict=True))
        if k not in without
    ]
    # Galaxies alone do not show the seeing, and may have drawn it anywhere.
    shared = fit.shared if fit.having(Kind.STAR).size else fit.setting.prior[1]
    return SceneFit(fit.setting, (*kept, *more), shared)


def _with_galaxy(fit: SceneFit, without: tuple[int, ...], row: float, sign: int) -> SceneFit:
    """The scene with a galaxy of the best of a few shapes."""
    galaxy = Component.at(row, Kind.GALAXY, sign)
    extent = [OWN[Kind.GALAXY].index(argument) for argument in (LOG_SIZE, LOG_INDEX)]
    sized = (replace(galaxy, values=with_values(galaxy.values, extent, s)) for s in _SHAPES)
    return min(
        (_with_profile_reset(_with(fit, without, each)) for each in sized),
        key=lambda start: start.cost,
    )


def _with_plain_galaxies(fit: SceneFit) -> SceneFit:
    """The scene with a Sérsic form for each unlisted galaxy that has bent far from one."""
    for k in reversed(fit.having(Kind.GALAXY).tolist()):
        if _is_far_from_sersic(each := fit.components[k]):
            fit = _with_galaxy(fit, (k,), fit.peaks[k], each.sign)
    return fit


def _is_far_from_sersic(each: Component) -> bool:
    return each.is_unlisted(Kind.GALAXY) and bool(each.values @ each.values > CHARGE / 4)


def _with_profile_reset(fit: SceneFit) -> SceneFit:
    """The scene with the profile that the other windows show, since its own has bent to a misfit.

    If they show none, it starts from a plain profile that is a little narrower.
    """
    (precision, mean, _), width = fit.setting.prior, FRAME.index(LOG_WIDTH)
    bent = (FRAME.arguments >= FIRST_MODE) | (FRAME.arguments == SHAPE)
    start = np.zeros(len(mean))
    start[: len(FRAME)] = np.where(bent, 0, fit.shared[: len(FRAME)])
    start[width] = min(start[width] + np.log(_NARROWER) / FRAME.sigmas[width], 0)
    return replace(
        fit,
        shared=mean
        + np.linalg.solve(precision, start * IRREGULAR ** (-2.0 * fit.setting.irregular)),
    )
