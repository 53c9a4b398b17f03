"""From the coefficients of a scene to its components' profiles, and to their derivatives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Floats, Ints
from ..fit.blocks import Position
from ..profile.arguments import (
    AMPLITUDES,
    CENTRE,
    EXTENT,
    LOG_SIZE,
    LOG_WIDTH,
    SHAPE,
    SHAPE_AMPLITUDES,
)
from ..profile.cores import FWHM_PER_SIGMA, TYPICAL_SHAPE
from ..profile.extended import ExtendedShape, blurred, blurred_slopes
from ..profile.tables import profile_tables
from .components import (
    DIFFERENCE,
    FIRST_HALO,
    FRAME,
    HALOES,
    OWN,
    Component,
    Kind,
    share_of_difference,
)
from .setting import Setting

LEEWAY = Position.prior.most  # rows: the σ of a position that was given
_LOG_WIDTHS = np.log([0.15, 3.0])  # the least and most width, over the first
_LOG_EXTENTS = np.log([[0.1, 0.3], [10.0, 6.0]])  # and size in FWHM, and Sérsic index
_GEOMETRY = SHAPE + 1  # arguments
_SHARED = np.r_[FRAME.arguments, DIFFERENCE.arguments]


@dataclass(frozen=True, eq=False)
class SceneProfiles:
    """A scene at some values of its coefficients."""

    setting: Setting
    components: tuple[Component, ...]
    shared: Floats  # the coefficients of the frame, and then those of the window

    @cached_property
    def values(self) -> Floats:
        """All coefficients: the shared ones, and then each component's."""
        return np.concatenate([self.shared, *(each.values for each in self.components)])

    def having(self, kind: Kind) -> Ints:
        """The components of one kind."""
        return np.flatnonzero([each.kind is kind for each in self.components])

    @cached_property
    def effects(self) -> list[tuple[Ints, Floats]]:
        """The argument of each coefficient, and ∂argument (bin, coefficient): shared, then own."""
        setting, seeing = self.setting, self.setting.seeing
        orders = np.r_[FRAME.orders, DIFFERENCE.orders]
        groups = [(_SHARED, orders, np.r_[FRAME.sigmas, setting.share * DIFFERENCE.sigmas])]
        for each in self.components:
            terms, share = OWN[each.kind], share_of_difference((each.row - setting.middle) / seeing)
            on_trace = (terms.arguments == CENTRE) & (each.kind is Kind.GALAXY)
            sigmas = terms.sigmas * np.where(on_trace | (each.kind is Kind.STAR), share, 1)
            sigmas[0] = 1 if each.given is None else LEEWAY / seeing
            groups.append((terms.arguments, terms.orders, sigmas))
        basis = setting.cuts.basis
        return [(a, basis[:, n] * (s * np.where(a == CENTRE, seeing, 1))) for a, n, s in groups]

    def changes(self, values: Floats) -> Floats:
        """What coefficients add to the arguments (1 + component, bin, argument) of `arguments`."""
        shape = len(self.effects), FIRST_HALO + len(HALOES), len(self.setting.cuts.light)
        changes, first = np.zeros(shape), 0
        for change, (arguments, effect) in zip(changes, self.effects, strict=True):
            np.add.at(change, arguments, (effect * values[first : first + len(arguments)]).T)
            first += len(arguments)
        changes[1:] += changes[0]
        return changes.swapaxes(1, 2)

    @cached_property
    def arguments(self) -> Floats:
        """(1 + component, bin, argument): those of a plain star at row 0, then each component's."""
        cuts, seeing = self.setting.cuts, self.setting.seeing
        found = self.changes(self.values)
        found[..., CENTRE] += np.array([0, *(each.row for each in self.components)])[:, None]
        found[..., CENTRE] += cuts.shift
        width = seeing * np.exp(found[..., LOG_WIDTH].clip(*_LOG_WIDTHS))
        found[..., LOG_WIDTH] = np.log(width**2 + FWHM_PER_SIGMA**2 * cuts.smear) / 2
        found[..., SHAPE] += TYPICAL_SHAPE
        found[..., EXTENT] = found[..., EXTENT].clip(*_LOG_EXTENTS)
        found[..., LOG_SIZE] += np.log(seeing)
        return found

    @cached_property
    def fwhm(self) -> float:
        """Of a star's core, at the middle column."""
        constants = [FRAME.index(LOG_WIDTH), len(FRAME) + DIFFERENCE.index(LOG_WIDTH)]
        log = self.effects[0][1][0, constants] @ self.shared[constants]
        return float(self.setting.seeing * np.exp(np.clip(log, *_LOG_WIDTHS)))

    @cached_property
    def whole_fwhm(self) -> float:
        """Of a star's whole profile, which in bad focus is not that of its core."""
        middle = self.arguments[0, [abs(self.setting.cuts.basis[:, 1]).argmin()]]
        whole = profile_tables("moffat").full_width(middle[:, SHAPE], middle[:, AMPLITUDES])
        return self.fwhm * float(whole[0])

    @cached_property
    def rows(self) -> Floats:
        """Each component's row at the middle column."""
        own = zip(self.components, self.effects[1:], strict=True)
        return np.array([each.row + effect[0, 0] * each.values[0] for each, (_, effect) in own])

    def size(self, galaxy: int) -> float:
        """A galaxy's half-light radius, in rows."""
        return float(np.exp(self.arguments[1 + galaxy, 0, LOG_SIZE]))

    def stars_at(self, rows: Floats) -> Floats:
        """The profiles (bin, star, row) that plain stars at some `rows` would have."""
        own, edges = self.arguments[0], (self.setting.cuts.edges - rows[:, None]).ravel()
        u = (edges - own[:, CENTRE, None]) / np.exp(own[:, LOG_WIDTH, None])
        # Laid end to end, they share one look-up. Their seams are dropped.
        shares = profile_tables("moffat").shares(u, own[:, SHAPE], own[:, AMPLITUDES])
        return np.pad(shares, ((0, 0), (0, 1))).reshape(len(u), len(rows), -1)[..., :-1]

    @cached_property
    def _stars(self) -> list[tuple[Floats, Floats, Floats, Floats]]:
        """For a star at each component's place: u (bin, edge), the FWHM, shape and amplitudes."""
        found = []
        for each, own in zip(self.components, self.arguments[1:], strict=True):
            fwhm = np.exp(own[:, LOG_WIDTH])
            u = (self.setting.cuts.edges - own[:, CENTRE, None]) / fwhm[:, None]
            found.append((u, fwhm, own[:, SHAPE], own[:, AMPLITUDES] * _is_point(each)))
        return found

    @cached_property
    def points(self) -> list[Floats]:
        """The profile (bin, row) of a star at each component's place."""
        tables = profile_tables("moffat")
        return [tables.shares(u, shape, modes) for u, _, shape, modes in self._stars]

    @cached_property
    def _haloes(self) -> Floats:
        """(component, bin, halo, row): (1 + (y / radius)²)^−3/2, which sums to 1."""
        radii = self.setting.seeing * HALOES[:, None]
        u = (self.setting.cuts.rows - self.arguments[1:, :, None, CENTRE, None]) / radii
        u = 1 + u * u
        return 1 / (2 * radii * u * np.sqrt(u))

    def _galaxy(self, galaxy: int) -> ExtendedShape:
        own = self.arguments[1 + galaxy]
        size, index = np.exp(own[0, EXTENT])
        return ExtendedShape(size, index, own[:, SHAPE_AMPLITUDES], self.setting.seeing)

    @cached_property
    def profiles(self) -> Floats:
        """P (component, bin, row), with the sign of each flux."""
        found = (self.arguments[1:, :, None, FIRST_HALO:] @ self._haloes)[:, :, 0]
        for k, (each, point) in enumerate(zip(self.components, self.points, strict=True)):
            if each.kind is Kind.GALAXY:
                point = blurred(point, self._galaxy(k))
            elif each.kind is Kind.STEP:
                point = _summed(point)
            found[k] = (found[k] + point) * (each.sign or 1)
        return found

    def slopes(self, flux: Floats) -> Floats:
        """∂ Σ F_k P_k / ∂coefficient (bin, coefficient, row), for a `flux` (component, bin)."""
        total, parts = np.zeros((*self.arguments.shape[1:], len(self.setting.cuts.rows))), []
        for k, (each, (own, effect)) in enumerate(
            zip(self.components, self.effects[1:], strict=True)
        ):
            slopes = profile_tables("moffat").slopes(*self._stars[k], _is_point(each))
            common = slopes.shape[1] if _is_point(each) else _GEOMETRY
            if each.kind is Kind.GALAXY:
                slopes = blurred_slopes(self.points[k], slopes[:, :common], self._galaxy(k))
                own = np.where(own < common, own, own - LOG_SIZE + common)
            elif each.kind is Kind.STEP:
                slopes = _summed(slopes)
            signed = (each.sign or 1) * flux[k, :, None, None]
            slopes *= signed
            total[:, :common] += slopes[:, :common]
            total[:, FIRST_HALO:] += self._haloes[k] * signed
            parts.append(slopes[:, own] * effect[..., None])
        return np.concatenate([total[:, _SHARED] * self.effects[0][1][..., None], *parts], axis=1)


def _is_point(component: Component) -> bool:
    """Whether it shows a star's finer shapes, which a galaxy's or a step's own shape hides."""
    return component.kind in (Kind.STAR, Kind.ORDER)


def _summed(profile: Floats) -> Floats:
    """A step (..., row), blurred by a `profile`."""
    return profile.cumsum(axis=-1) - profile / 2
