"""The moves that might improve a scene. Each gives the starting point of a fit.

A proposer never decides whether a source is real; `choice.compare` does. It only keeps the trials
few, by skipping a move whose gain, estimated from the linearised fit, is far below its charge.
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

_WORTH_A_FIT = 0.55 * CHARGE  # A move is fitted if its estimated gain is above this.
POOR_LEVEL = 4.0  # A fit above this level may lack a source.
# The linear estimate of a close companion's gain may be this many times too low.
_UNDERESTIMATE = 3.0
_MISSED = 4 * CHARGE  # Dropping a source is not tried if the estimated loss is above this.
_MOST_TRIED = 2  # This many moves of one kind are tried.
_PEAKED = 0.85  # A crossing trace has this share of its (S/N)² in a third of the bins.
_BRIGHT = 0.2  # A star needs this share of the brightest one's flux to be blamed for a poor fit.
_A_PART = 0.1  # A star with a lower contrast is only an error in a galaxy's model.
# These are the trial sizes and Sérsic indices of a new galaxy, in units of their priors' σ.
_SHAPES = (-1, 0), (0, 0), (1, 0), (0.3, 2)
_SHARP = -1.0  # A new step starts at this log width over a star's, since seeing does not blur it.
_A_STAR = 0.15  # A galaxy with less broadening than this is a star.
# A galaxy that is really one, two or three stars has a broadening in these ranges.
_BROADENINGS = (-1, 0.4), (0.1, 0.7), (0.3, 0.8)

# The next five are in FWHM.
_SHOULDER = 1.0  # A fainter star this close to another has no peak of its own.
_STEP = 0.3  # The spacing of the rows at which a star is tried.
_REACH = 1.5  # A misfit this close to a star is attributed to that star.
_SPLITS = (-0.3, 0.3), (-0.12, 0.8), (-0.8, 0.12)  # The trial offsets of a star's two parts.
_LEAST_SLIT = 9.0  # On a shorter slit, a galaxy cannot be told from the sky.
# A trial's width starts at this share of the present one, if no other window shows it.
_NARROWER = 0.8


def _flux_equations(fit: SceneFit, shapes: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the normal equations for the fluxes of trial `shapes` (bin, place, row).

    Let T be a trial shape in each bin, and J the Jacobian of all that is already fitted, both
    weighted. If those parameters are refitted, the trial's fluxes have the curvature

        A = TᵀT − TᵀJ (JᵀJ)⁻¹ JᵀT

    and the right-hand side, or *pull*, b. A spectrum s at its best scale then lowers the cost by
    (s·b)² / sᵀAs. The result is A (place, bin, bin), b (place, bin) and TᵀT (place, bin, bin).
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
    """Estimate how far the cost would fall with one more star, at each of a grid of rows.

    The result is the rows (place,) and the gains (2, place), for a star and for a negative trace.
    """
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
    """Return the row at which a step in the sky would lower the cost most, and that gain."""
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
    """The moves from one fitted scene. Each public method gives starts for new fits."""

    fit: SceneFit

    def richer(self) -> Iterator[SceneFit]:
        """Yield the scenes with more sources or a freer profile, the simplest moves first."""
        fit = self.fit
        if self._irregular_gain > _WORTH_A_FIT:
            yield self.other_profile()
        yield from self.make_order()
        yield from self.add_star()
        for star in self._poorly_fitted:
            # In a good fit, adding a star beside this one was the same move as splitting it.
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
            # If a new star would gain much, `add_background` has already tried a galaxy under the
            # given one.
            for star in (unlisted or worth * bool(linear_gains(self.fit)[1][0].max() <= CHARGE))[
                :1
            ]:
                yield self.make_galaxy(star)
            yield from self.part_star_and_host()

    def simpler(self) -> Iterator[SceneFit]:
        """Yield the scenes with fewer sources or a regular profile, or with stars for a galaxy."""
        yield from self.drop()
        yield from self.make_stars()
        for star, each in enumerate(self.fit.components):
            # A star on a galaxy may be only that galaxy's cusp.
            if each.is_unlisted(Kind.STAR) and self._galaxies_beside(star):
                yield self.make_galaxy(star)
        if self.fit.setting.irregular and self.fit.gain_within(irregular=False) > -_WORTH_A_FIT:
            yield self.other_profile()

    @property
    def lacks_nothing(self) -> bool:
        """Whether the fit is good, and no further star would be worth a trial."""
        return self.fit.level < POOR_LEVEL and self._best_new_star is None

    @property
    def _least_gain_near_star(self) -> float:
        """The least estimated gain for which a companion close to a star is worth a fit.

        It is usually lowered, because the estimate is far too small if the companion has raised the
        level, or if the profile has distorted to absorb it.
        """
        usual = GOOD_LEVEL < self.fit.setting.level < POOR_LEVEL and len(self.fit.rows) == 1
        return _WORTH_A_FIT / (1 if usual else _UNDERESTIMATE)

    @cached_property
    def _irregular_gain(self) -> float:
        """The estimated gain from an irregular profile, which is large if a source is hidden."""
        return 0.0 if self.fit.setting.irregular else self.fit.gain_within(irregular=True)

    @cached_property
    def _poorly_fitted(self) -> dict[int, float]:
        """The stars that may be doubles or galaxies, the likeliest first, and the gain of each."""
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
        """The new star that would gain the most, or None if it is not worth a fit."""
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
        """Add a star where it gains the most. In a difference of nods it may be negative."""
        fit = self.fit
        if self._best_new_star:
            start = _with_plain_galaxies(_with(fit, (), self._best_new_star))
            near = (
                abs(fit.rows[fit.having(Kind.STAR)] - self._best_new_star.row) < _REACH * fit.fwhm
            )
            yield _with_profile_reset(start) if near.any() else start

    def add_background(self) -> Iterator[SceneFit]:
        """Add a galaxy where a star would gain much, and try a step if that would gain more."""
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
        """Replace a star by two narrower ones. If it was given, the nearer one stays given."""
        fit, own, starts = self.fit, self.fit.components[star], []
        for offsets in _SPLITS:
            rows = fit.rows[star] + np.multiply(offsets, fit.fwhm)
            near, far = rows[np.argsort(abs(rows - own.row))]
            first, second = (Component.at(row, sign=own.sign or 1) for row in (near, far))
            first = first if own.given is None else _given_at(own, near)
            starts.append(_with_profile_reset(_with(fit, (star,), first, second)))
        return min(starts, key=lambda start: start.cost)

    def make_galaxy(self, star: int) -> SceneFit:
        """Put a galaxy under a given star, or in place of an unlisted one and galaxies near it."""
        fit, own = self.fit, self.fit.components[star]
        without = (star, *self._galaxies_beside(star)) if own.given is None else ()
        return _with_galaxy(fit, without, fit.rows[star], own.sign or 1)

    def _galaxies_beside(self, star: int) -> list[int]:
        """Return the indices of the unlisted galaxies that peak near a star."""
        fit = self.fit
        near = np.flatnonzero(abs(fit.peaks - fit.rows[star]) < _REACH * fit.fwhm)
        return [int(k) for k in near if fit.components[k].is_unlisted(Kind.GALAXY)]

    def make_order(self) -> Iterator[SceneFit]:
        """Replace an unlisted star whose light is in a few bins by a trace of another order."""
        fit = self.fit
        for star in self._poorly_fitted:
            power = np.sort(fit.power(star))
            peaked = power[-len(power) // 3 :].sum() > _PEAKED * power.sum()
            if peaked and fit.components[star].given is None:
                yield _with(fit, (star,), Component.at(fit.rows[star], Kind.ORDER))

    def part_star_and_host(self) -> Iterator[SceneFit]:
        """Replace a galaxy that is far from Sérsic by a star at its peak and a galaxy beside it."""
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
        """Keep the sources, and switch between the regular and the irregular profile."""
        setting = replace(self.fit.setting, irregular=not self.fit.setting.irregular)
        return SceneFit(setting, self.fit.components, self.fit.shared)

    def drop_faint(self) -> Iterator[SceneFit]:
        """Drop at once all the unlisted components that noise alone could have made."""
        fit = self.fit
        unlisted = [k for k, each in enumerate(fit.components) if each.given is None]
        if faint := tuple(k for k in unlisted if fit.power(k).sum() < CHARGE):
            yield _with(fit, faint)

    def drop(self) -> Iterator[SceneFit]:
        """Drop one unlisted component whose loss would raise the cost little.

        This also merges a pair, since the other star then moves to take up the light.
        """
        fit = self.fit
        unlisted = [k for k, each in enumerate(fit.components) if each.given is None]
        if unlisted:
            on_top = [any(lies_on(fit, k, j) for j in range(len(fit.rows))) for k in unlisted]
            losses = np.minimum(fit.losses()[unlisted], np.where(on_top, _MISSED / 2, np.inf))
            order = np.argsort(losses)[:_MOST_TRIED]
            yield from (_with(fit, (unlisted[k],)) for k in order if losses[k] < _MISSED)

    def join(self) -> SceneFit | None:
        """Drop an unlisted star that is only a shoulder of a brighter or a given one."""
        fit, stars = self.fit, self.fit.having(Kind.STAR)
        light = abs(fit.flux.sum(axis=1))
        for k in sorted(stars, key=lambda k: light[k]):
            near = stars[abs(fit.rows[stars] - fit.rows[k]) < _SHOULDER * fit.fwhm]
            leaders = (light[j] > light[k] or fit.components[j].given is not None for j in near)
            if fit.components[k].given is None and any(leaders):
                return _with(fit, (int(k),))
        return None

    def make_stars(self) -> Iterator[SceneFit]:
        """Replace an unlisted galaxy by one, two or three stars, as its broadening allows.

        The stars start at the rows that divide the galaxy's light equally.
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
        """Exchange a given source with an unlisted one that lies nearer to its given row."""
        fit = self.fit
        for k, own in enumerate(fit.components):
            misses = abs(fit.rows - own.row)
            for j in np.flatnonzero(misses < misses[k]) if own.given is not None else ():
                if (other := fit.components[j]).is_unlisted(own.kind):
                    moved = Component.at(fit.rows[k], own.kind, other.sign)
                    yield _with(fit, (k, int(j)), _given_at(own, fit.rows[j]), moved)


def tidied(fit: SceneFit) -> SceneFit | None:
    """Return the fit of a simpler scene if the fitted galaxies call for one, or else None.

    Unlisted stars that have become parts of a galaxy are dropped, and a galaxy that has shrunk to a
    point becomes a star.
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
    """Return a given component moved to a `row`, with its prior still at the given row."""
    return replace(given, values=with_values(0 * given.values, 0, (row - given.row) / LEEWAY))


def _with(fit: SceneFit, without: tuple[int, ...], *more: Component) -> SceneFit:
    """Return the scene `without` some components and with `more`.

    The position prior of each unlisted component is centred again on its fitted row.
    """
    kept = [
        each if each.given is not None else replace(each, row=row, values=np.r_[0, each.values[1:]])
        for k, (each, row) in enumerate(zip(fit.components, fit.rows, strict=True))
        if k not in without
    ]
    # Galaxies alone do not constrain the seeing, so their fit of it is discarded.
    shared = fit.shared if fit.having(Kind.STAR).size else fit.setting.prior[1]
    return SceneFit(fit.setting, (*kept, *more), shared)


def _with_galaxy(fit: SceneFit, without: tuple[int, ...], row: float, sign: int) -> SceneFit:
    """Return the scene with a new galaxy, which starts from the best of a few shapes."""
    galaxy = Component.at(row, Kind.GALAXY, sign)
    extent = [OWN[Kind.GALAXY].index(argument) for argument in (LOG_SIZE, LOG_INDEX)]
    sized = (replace(galaxy, values=with_values(galaxy.values, extent, s)) for s in _SHAPES)
    return min(
        (_with_profile_reset(_with(fit, without, each)) for each in sized),
        key=lambda start: start.cost,
    )


def _with_plain_galaxies(fit: SceneFit) -> SceneFit:
    """Return the scene with each distorted, unlisted galaxy reset to a Sérsic form."""
    for k in reversed(fit.having(Kind.GALAXY).tolist()):
        if _is_far_from_sersic(each := fit.components[k]):
            fit = _with_galaxy(fit, (k,), fit.peaks[k], each.sign)
    return fit


def _is_far_from_sersic(each: Component) -> bool:
    """Whether a component is an unlisted galaxy whose shape is unlikely under its priors."""
    return each.is_unlisted(Kind.GALAXY) and bool(each.values @ each.values > CHARGE / 4)


def _with_profile_reset(fit: SceneFit) -> SceneFit:
    """Return the scene with its profile reset to the one that the other windows show.

    The old profile has distorted to absorb the missing source, and would be a poor start. If no
    other window shows the profile, the start is a plain one that is a little narrower.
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
