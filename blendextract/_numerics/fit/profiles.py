"""Compute each source's profile P_k(y; x) from a model. Every step of the fit gets it from here."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Floats
from ..base.knowledge import PROFILE_OFFSETS, SampledProfile
from ..base.polynomials import polynomial_basis
from ..profile.arguments import (
    AMPLITUDES,
    CENTRE,
    CHIPS,
    DIMMING,
    ECHOES,
    EXTENT,
    FIRST_CHIP,
    FIRST_CURVE,
    FIRST_ECHO,
    GEOMETRY,
    LOG_SCALE,
    LOG_WIDTH,
    SHAPE_AMPLITUDES,
)
from ..profile.cores import SPAN
from ..profile.extended import ExtendedShape, blurred, blurred_slopes
from .model import LOG_FWHM_RANGE, Model

_LOG_EXTENT_RANGE = np.log([[0.05, 0.25], [300.0, 8.0]])  # least and most of size and index
_WIDTH_SAMPLES = 33  # columns; the correction changes slowly


@dataclass(frozen=True, eq=False)
class Profiles:
    """A model's profiles at some columns, or at the middles of some bins."""

    model: Model
    basis: Floats  # (column, term): the basis polynomials at those columns
    offsets: Floats | float = 0.0  # (column, 3), added to every centre, log width and shape

    @cached_property
    def _beyond_gaps(self) -> Floats:
        """1 (column, gap) where a gap lies between a column and the middle one, and else 0."""
        scene = self.model.scene
        gaps = polynomial_basis(np.array(scene.gaps) - 0.25, scene.columns)[:, 1]
        return 1.0 * ((self.basis[:, 1, None] - gaps) * gaps > 0)

    def geometry(self, source: int) -> tuple[Floats, Floats, Floats]:
        """The centre, FWHM and shape (column,) of a source's core."""
        values = self.basis @ self.model.arguments[source, GEOMETRY].T + self.offsets
        centre, log_width, shape = values.T
        if gaps := len(self.model.scene.gaps):
            shifts = self.basis @ self.model.arguments[source, CHIPS][:gaps].T
            centre = centre + (shifts * self._beyond_gaps).sum(axis=1)
        return centre, np.exp(np.clip(log_width, *LOG_FWHM_RANGE)), shape

    def centre(self, source: int) -> Floats:
        """A source's row (column,)."""
        return self.geometry(source)[0]

    def amplitudes(self, source: int) -> Floats:
        """The amplitudes (column, mode) of a source's correction."""
        own = self.basis @ self.model.arguments[source, AMPLITUDES].T
        return self.model.tables.with_given(own, self.basis)

    def extent(self, source: int) -> tuple[float, float]:
        """An extended source's half-light radius and Sérsic index (NaN for a cut from an image)."""
        shape = self._host_shape(source)
        if shape.cut:
            return shape.scale * shape.cut.half_light_radius, np.nan
        return shape.size, shape.index

    def _host_shape(self, source: int) -> ExtendedShape:
        arguments, extent = self.model.arguments[source], self.model.sources[source].extent
        size, index = np.exp(np.clip(arguments[EXTENT, 0], *_LOG_EXTENT_RANGE))
        amplitudes, cut = self.basis @ arguments[SHAPE_AMPLITUDES].T, extent.cut if extent else None
        scale = float(np.exp(arguments[LOG_SCALE, 0]))
        return ExtendedShape(size, index, amplitudes, self.model.scene.fwhm, cut, scale)

    def sampled(self, source: int) -> SampledProfile:
        """A point source's whole profile at each column, so that another fit can start from it."""
        _, fwhm, shape = self.geometry(source)
        tables, amplitudes = self.model.tables, self.amplitudes(source)
        whole = tables.full_width(shape, amplitudes)
        heights = tables.heights(whole[:, None] * PROFILE_OFFSETS, shape, amplitudes)
        return SampledProfile(fwhm * whole, heights.astype(np.float32))

    def full_width(self, source: int) -> Floats:
        """The FWHM (column,) of a point source's whole profile, correction included."""
        _, fwhm, shape = self.geometry(source)
        sampled = np.linspace(0, len(fwhm) - 1, _WIDTH_SAMPLES).round().astype(int)
        factor = self.model.tables.full_width(shape[sampled], self.amplitudes(source)[sampled])
        return fwhm * np.interp(np.arange(len(fwhm)), sampled, factor)

    def _echoes(self, source: int, edges: Floats) -> Iterator[tuple[Floats, Floats, Floats, float]]:
        """Yield each echo's share (column, 1), u (column, edge), FWHM (column,) and part in a flux.

        A flux is the light within `SPAN`, so an echo in there takes its share from the star's.
        """
        scene = self.model.scene
        for k, echo in enumerate(scene.echoes if scene.points[source] else ()):
            centre, fwhm, _ = self.geometry(source)
            own = self.model.arguments[source, ECHOES][3 * k : 3 * k + 3]
            share, offset, log_width = own @ self.basis.T
            width = fwhm * np.exp(log_width)
            inside = np.clip(0.5 + (SPAN - abs(echo.offset) / scene.fwhm) / (2 * echo.width), 0, 1)
            u = (edges - (centre + offset)[:, None]) / width[:, None]
            yield share[:, None], u, width, float(inside)

    def shares(self, source: int, edges: Floats, flaws: Floats | None = None) -> Floats:
        """Return P_k (column, row), the fraction of a source's light in each pixel.

        `edges` (row + 1,) are the pixels' edges. `flaws` (column, row) are I − 1, where I is the
        illumination of an uneven slit.
        """
        centre, fwhm, shape = self.geometry(source)
        u = edges - centre[:, None]
        u /= fwhm[:, None]
        tables, amplitudes = self.model.tables, self.amplitudes(source)
        shares = star = tables.shares(u, shape, amplitudes)
        for share, at_echo, _, inside in self._echoes(source, edges):
            shares = shares + share * (tables.shares(at_echo, shape, amplitudes) - inside * star)
        if self.model.sources[source].extent:
            shares = blurred(shares, self._host_shape(source))
        if flaws is not None:
            shares *= 1 + self.model.arguments[source, DIMMING, 0] * flaws
        return shares

    def slopes(
        self, source: int, edges: Floats, flaws: Floats | None = None, modes: bool = True
    ) -> Floats:
        """Return the derivatives (bin, argument, row) of `shares` by the profile's arguments.

        If `modes` is False, a point source's array stops before the amplitudes of the correction.
        """
        centre, fwhm, shape = self.geometry(source)
        u = (edges - centre[:, None]) / fwhm[:, None]
        tables, amplitudes = self.model.tables, self.amplitudes(source)
        extended = self.model.sources[source].extent is not None
        slopes = tables.slopes(u, fwhm, shape, amplitudes, modes and not extended)
        if extended:
            point = tables.shares(u, shape, amplitudes)
            slopes = blurred_slopes(point, slopes, self._host_shape(source))
        for k, (share, at_echo, width, inside) in enumerate(self._echoes(source, edges)):
            if not k:
                star, own = tables.shares(u, shape, amplitudes), slopes[:, GEOMETRY].copy()
                slopes = np.pad(slopes, ((0, 0), (0, FIRST_CURVE - slopes.shape[1]), (0, 0)))
            its = tables.slopes(at_echo, width, shape, amplitudes, modes=False)[:, GEOMETRY]
            slopes[:, GEOMETRY] += share[:, None] * (its - inside * own)
            first = FIRST_ECHO + 3 * k
            slopes[:, first] = tables.shares(at_echo, shape, amplitudes) - inside * star
            slopes[:, first + 1 : first + 3] = share[:, None] * its[:, [CENTRE, LOG_WIDTH]]
        for gap, beyond in enumerate(self._beyond_gaps.T if self.model.scene.gaps else ()):
            slopes[:, FIRST_CHIP + gap] = slopes[:, CENTRE] * beyond[:, None]
        if flaws is not None:
            slopes *= (1 + self.model.arguments[source, DIMMING, 0] * flaws)[:, None]
            slopes[:, DIMMING] = self.shares(source, edges) * flaws
        return slopes

    def shifted(self, source: int, edges: Floats, shifts: Floats) -> Floats:
        """The profiles (column, shift, row) of stars that lie `shifts` rows from a source."""
        centre, fwhm, shape = self.geometry(source)
        u = (edges - (centre[:, None] + shifts)[..., None]) / fwhm[:, None, None]
        # The shifted profiles are laid end to end, so that one look-up serves them all. The false
        # pixel between each and the next is dropped.
        shares = self.model.tables.shares(u.reshape(len(u), -1), shape, self.amplitudes(source))
        return np.pad(shares, ((0, 0), (0, 1))).reshape(u.shape)[..., :-1]
