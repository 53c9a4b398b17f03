"""The profiles of a scene's components, and their derivatives, from its coefficients."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats, Ints
from ..fit.blocks import Position
from ..profile.arguments import (
    AMPLITUDES,
    CENTRE,
    EXTENT,
    GEOMETRY,
    LOG_SCALE,
    LOG_SIZE,
    LOG_WIDTH,
    POINT_ARGUMENTS,
    SHAPE,
    SHAPE_AMPLITUDES,
)
from ..profile.cores import FWHM_PER_SIGMA, TYPICAL_SHAPE
from ..profile.correction import HALOES, halo
from ..profile.extended import GAUSSIAN_INDEX, ExtendedShape, blurred, blurred_slopes
from .components import (
    DIFFERENCE,
    FIRST_FIXED_HALO,
    FRAME,
    OWN,
    Component,
    Kind,
    share_of_difference,
)
from .setting import Setting

LEEWAY = Position.prior.most  # The prior σ of a given position, in rows.
_LOG_WIDTHS = np.log([0.15, 3.0])  # The limits on the width, over the first seeing.
# The lower and upper limits on a galaxy's size in FWHM and on its Sérsic index.
_LOG_EXTENTS = np.log([[0.1, 0.3], [10.0, 6.0]])
_POINTS = Kind.STAR, Kind.ORDER
# These are the indices of the width's constant terms among the shared coefficients.
_WIDTHS = [FRAME.index(LOG_WIDTH), len(FRAME) + DIFFERENCE.index(LOG_WIDTH)]


class _Effects(NamedTuple):
    """The component and argument that each coefficient acts on. Shared ones come first."""

    owners: Ints  # (coefficient,): 0 if it is shared, or else 1 + the index of its component.
    arguments: Ints  # (coefficient,)
    sizes: Floats  # ∂argument/∂coefficient (bin, coefficient)


@dataclass(frozen=True, eq=False)
class SceneProfiles:
    """The profiles of a scene at fixed values of its coefficients."""

    setting: Setting
    components: tuple[Component, ...]
    shared: Floats  # The `FRAME` coefficients, followed by the window's `DIFFERENCE`.

    @cached_property
    def values(self) -> Floats:
        """All coefficients: the shared ones, and then each component's."""
        return np.concatenate([self.shared, *(each.values for each in self.components)])

    def having(self, kind: Kind) -> Ints:
        """Return the indices of the components of one kind."""
        return np.flatnonzero([each.kind is kind for each in self.components])

    @cached_property
    def effects(self) -> "_Effects":
        """The linear map from the coefficients to the profiles' arguments."""
        setting, seeing = self.setting, self.setting.seeing
        terms, sigmas = [FRAME, DIFFERENCE], [FRAME.sigmas, setting.share * DIFFERENCE.sigmas]
        for each in self.components:
            own, share = OWN[each.kind], share_of_difference((each.row - setting.middle) / seeing)
            on_trace = (own.arguments == CENTRE) & (each.kind is Kind.GALAXY)
            terms.append(own)
            sigmas.append(own.sigmas * np.where(on_trace | (each.kind is Kind.STAR), share, 1))
            sigmas[-1][0] = 1 if each.given is None else LEEWAY / seeing
        arguments = np.concatenate([each.arguments for each in terms])
        sizes = np.concatenate(sigmas) * np.where(arguments == CENTRE, seeing, 1)
        basis = setting.cuts.basis[:, np.concatenate([each.orders for each in terms])]
        owners = np.repeat(np.arange(-1, len(terms) - 1).clip(0), [len(each) for each in terms])
        return _Effects(owners, arguments, basis * sizes)

    def changes(self, values: Floats) -> Floats:
        """Return what the coefficients `values` add to `arguments`, in the same shape."""
        owners, arguments, sizes = self.effects
        shape = 1 + len(self.components), len(sizes), FIRST_FIXED_HALO + len(HALOES)
        places = (owners * shape[1] + np.arange(shape[1])[:, None]) * shape[2] + arguments
        totals = np.bincount(places.ravel(), (sizes * values).ravel(), prod(shape))
        changes = np.asarray(totals, float).reshape(shape)
        changes[1:] += changes[0]
        return changes

    @cached_property
    def arguments(self) -> Floats:
        """The profiles' arguments (1 + component, bin, argument).

        The first entry is for a star at row 0 that has only the shared coefficients.
        """
        cuts, seeing = self.setting.cuts, self.setting.seeing
        found = self.changes(self.values)
        found[..., CENTRE] += np.array([0, *(each.row for each in self.components)])[:, None]
        found[..., CENTRE] += cuts.shift
        width = seeing * np.exp(found[..., LOG_WIDTH].clip(*_LOG_WIDTHS)) * self.setting.widening
        found[..., LOG_WIDTH] = np.log(width**2 + FWHM_PER_SIGMA**2 * cuts.smear) / 2
        found[..., SHAPE] += TYPICAL_SHAPE
        found[..., EXTENT] = found[..., EXTENT].clip(*_LOG_EXTENTS)
        found[..., LOG_SIZE] += np.log(seeing)
        return found

    @cached_property
    def fwhm(self) -> float:
        """The FWHM of a star's analytic core, at the middle column."""
        log = self.effects.sizes[0, _WIDTHS] @ self.shared[_WIDTHS]
        return float(self.setting.seeing * np.exp(np.clip(log, *_LOG_WIDTHS)))

    @cached_property
    def whole_fwhm(self) -> float:
        """The FWHM of core and correction together, which in bad focus is not the core's."""
        middle = [abs(self.setting.cuts.basis[:, 1]).argmin()]
        own, modes = self.arguments[0, middle], self._amplitudes(self.arguments[0])[middle]
        whole = self.setting.tables.full_width(own[:, SHAPE], modes)
        return self.fwhm * float(whole[0])

    @cached_property
    def rows(self) -> Floats:
        """Each component's row at the middle column."""
        firsts = np.flatnonzero(np.diff(self.effects.owners)) + 1
        moved = self.effects.sizes[0, firsts] * self.values[firsts]
        return np.array([each.row for each in self.components]) + moved

    def _amplitudes(self, arguments: Floats, share: Floats | float = 1.0) -> Floats:
        """Return the tables' amplitudes (..., bin, mode), with a `share` of the correction."""
        modes = arguments[..., AMPLITUDES] * share
        return self.setting.tables.with_given(modes, self.setting.cuts.basis)

    def size(self, galaxy: int) -> float:
        """Return a galaxy's half-light radius, in rows."""
        cut = self.components[galaxy].cut
        return (
            cut.half_light_radius if cut else float(np.exp(self.arguments[1 + galaxy, 0, LOG_SIZE]))
        )

    def stars_at(self, rows: Floats) -> Floats:
        """Return the profiles (bin, star, row) of stars at some `rows`, with the shared shape."""
        own, edges = self.arguments[0], (self.setting.cuts.edges - rows[:, None]).ravel()
        u = (edges - own[:, CENTRE, None]) / np.exp(own[:, LOG_WIDTH, None])
        # The stars are laid end to end to share one look-up, and the joins are then dropped.
        shares = self.setting.tables.shares(u, own[:, SHAPE], self._amplitudes(own))
        return np.pad(shares, ((0, 0), (0, 1))).reshape(len(u), len(rows), -1)[..., :-1]

    @cached_property
    def _is_point(self) -> Floats:
        """1 (component, 1, 1) for point sources, which alone have the profile's correction."""
        return np.reshape([1.0 * (c.kind in _POINTS) for c in self.components], (-1, 1, 1))

    @cached_property
    def _stars(self) -> tuple[Floats, Floats, Floats, Floats]:
        """The offsets u, FWHM, shape and amplitudes (component × bin, ...) of each as a star."""
        own = self.arguments[1:].reshape(-1, self.arguments.shape[2])
        fwhm = np.exp(own[:, LOG_WIDTH])
        u = (self.setting.cuts.edges - own[:, CENTRE, None]) / fwhm[:, None]
        modes = self._amplitudes(self.arguments[1:], self._is_point)
        return u, fwhm, own[:, SHAPE], modes.reshape(-1, modes.shape[2])

    @cached_property
    def points(self) -> Floats:
        """The profile (component, bin, row) of a star at each component's place."""
        u, _, shape, modes = self._stars
        shares = self.setting.tables.shares(u, shape, modes, each_own=True)
        return shares.reshape(-1, *self.setting.cuts.light.shape)

    @cached_property
    def _haloes(self) -> Floats:
        """The haloes (component, bin, halo, row), each with a sum of 1."""
        offsets = self.setting.cuts.rows - self.arguments[1:, :, None, CENTRE, None]
        return halo(offsets, self.setting.seeing * HALOES[:, None])

    def _galaxy(self, galaxy: int) -> ExtendedShape:
        """Return the shape with which a star's profile is blurred to give a galaxy's."""
        own = self.arguments[1 + galaxy]
        cut = self.components[galaxy].cut
        size, index = (cut.seeing / 2, GAUSSIAN_INDEX) if cut else np.exp(own[0, EXTENT])
        scale = float(np.exp(own[0, LOG_SCALE]))
        return ExtendedShape(size, index, own[:, SHAPE_AMPLITUDES], self.setting.seeing, cut, scale)

    @cached_property
    def profiles(self) -> Floats:
        """The profiles P (component, bin, row), which are negative for a negative trace."""
        found = (self.arguments[1:, :, None, FIRST_FIXED_HALO:] @ self._haloes)[:, :, 0]
        for k, (each, point) in enumerate(zip(self.components, self.points, strict=True)):
            if each.kind is Kind.GALAXY:
                point = blurred(point, self._galaxy(k))
            elif each.kind is Kind.STEP:
                point = _summed(point)
            found[k] = (found[k] + point) * (each.sign or 1)
        return found

    def slopes(self, flux: Floats) -> Floats:
        """Return ∂(Σ F_k P_k)/∂coefficient (bin, coefficient, row), for `flux` (component, bin)."""
        owners, arguments, sizes = self.effects
        signed = (flux.T * [each.sign or 1 for each in self.components]).T[..., None]
        stars = self.setting.tables.slopes(*self._stars)
        stars = stars.reshape(*flux.shape, *stars.shape[1:])  # (component, bin, argument, row)
        found = np.empty((len(sizes), len(owners), stars.shape[3]))
        for k, each in enumerate(self.components):
            slopes, own = stars[k], owners == k + 1
            if each.kind is Kind.GALAXY:
                slopes = blurred_slopes(self.points[k], slopes, self._galaxy(k))
                slopes[:, EXTENT] *= each.cut is None
                stars[k] = slopes[:, :POINT_ARGUMENTS]
            elif each.kind is Kind.STEP:
                slopes[:, GEOMETRY], slopes[:, AMPLITUDES] = _summed(slopes[:, GEOMETRY]), 0
            found[:, own] = slopes[:, arguments[own]] * signed[k, :, None]
        for slopes, first in (stars, 0), (self._haloes, FIRST_FIXED_HALO):
            shared = (owners == 0) & (arguments >= first) & (arguments < first + slopes.shape[2])
            flat = slopes.reshape(*flux.shape, prod(slopes.shape[2:])).swapaxes(0, 1)
            total = signed.transpose(1, 2, 0) @ flat
            found[:, shared] = total.reshape(slopes.shape[1:])[:, arguments[shared] - first]
        found *= sizes[..., None]
        return found


def _summed(profile: Floats) -> Floats:
    """Return a unit step (..., row) that is blurred by a `profile`."""
    return profile.cumsum(axis=-1) - profile / 2
