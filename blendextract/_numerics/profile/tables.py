"""The spatial profile of a point source, as tables of its cumulative distribution.

The profile is a weighted sum of tabulated functions of u, the distance from the centre in
FWHM: a Chebyshev series for the analytic core in its shape parameter, then the modes of the
numerical correction. A pixel's share of the light is the difference between its two edges.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import voigt_profile

from ..base.arrays import FWHM_PER_SIGMA, Floats, Ints, ratio

SPAN = 6.0  # every profile sums to 1 within this many FWHM of its centre
REACH = 8.0  # the correction ends here
MODES = 32

_CORE_TERMS = 8
_CELLS = 1024
_KNEE = 2.0  # the grid is even in u / (|u| + knee): fine in the core, and reaching infinity
_SUBCELLS = 4
_TABLES_ALONG_DISPERSION = 128


def _moffat(u: Floats, shape: float) -> Floats:
    """Shape is 1 / beta."""
    return np.exp(-np.log1p(4 * np.expm1(shape * np.log(2)) * u**2) / shape)


def _voigt(u: Floats, shape: float) -> Floats:
    """Shape is the Lorentzian's share of the FWHM."""
    return voigt_profile(u, _voigt_gaussian_fwhm(shape) / FWHM_PER_SIGMA, shape / 2)


def _voigt_gaussian_fwhm(shape: float) -> float:
    # Olivero & Longbothum's (1977) width formula, solved for a total FWHM of 1.
    return float(np.sqrt(max((1 - 0.5346 * shape) ** 2 - 0.2166 * shape**2, 0)))


def _gaussian(u: Floats, shape: float) -> Floats:
    return np.exp(-0.5 * (FWHM_PER_SIGMA * u) ** 2)


# Each has a FWHM of 1. Shape runs from 0, a Gaussian, to 1, a Lorentzian.
CORES: dict[str, Callable[[Floats, float], Floats]] = {
    "moffat": _moffat,
    "voigt": _voigt,
    "gaussian": _gaussian,
    "measured": _moffat,
}


@dataclass(frozen=True)
class ProfileSlopes:
    """Pixel shares (bin, row) and their derivatives by centre, log width, shape and mode."""

    value: Floats
    by_geometry: Floats  # (bin, row, 3)
    by_mode: Floats  # (bin, row, mode)


class ProfileTables:
    """Cumulative tables for one family of cores and the correction that goes with it."""

    def __init__(self, core: str) -> None:
        fine = np.linspace(-1, 1, _CELLS * _SUBCELLS + 1)
        z = (fine[1:] + fine[:-1]) / 2
        u = _KNEE * z / (1 - abs(z))
        du = _KNEE / (1 - abs(z)) ** 2 * (fine[1] - fine[0])
        densities = np.hstack(
            [_core_series(CORES[core], u, du), _correction_modes(u, du, core == "measured")]
        )
        light = (densities * du[:, None]).reshape(_CELLS, _SUBCELLS, -1).sum(axis=1)
        # A last, empty cell catches u = infinity.
        self._step = np.vstack([light, np.zeros(light.shape[1])])
        self._cumulative = np.cumsum(self._step, axis=0) - self._step
        self._by_term = np.vstack([self._cumulative, self._cumulative[-1]]).T.copy()
        self._middles = u.reshape(_CELLS, _SUBCELLS).mean(axis=1)
        self._heights = densities.reshape(_CELLS, _SUBCELLS, -1).mean(axis=1)
        wings = np.flatnonzero((abs(self._middles) > 0.5) & (abs(self._middles) < REACH))[::6]
        self._wings, self.wing_modes = self._heights[wings], self._heights[wings, _CORE_TERMS:]
        # No telescope has much stronger wings than a Lorentzian.
        far = abs(self._middles[wings])
        self.highest_wings = np.where(far > 1.8, 0.9 / (1 + 4 * far**2), np.inf)
        self._derivative = chebyshev.chebder(np.eye(_CORE_TERMS), scl=2)

    def _core_weights(self, shape: Floats) -> tuple[Floats, Floats]:
        """Series weights and their slopes. Shapes outside [0, 1] continue along the tangent."""
        inside = np.clip(shape, 0, 1)
        terms = np.cos(np.arccos(2 * inside - 1)[:, None] * np.arange(_CORE_TERMS))
        slopes = terms[:, :-1] @ self._derivative
        return terms + (shape - inside)[:, None] * slopes, slopes

    def largest_correction(self, modes: Floats) -> float:
        """The correction's greatest height, over that of a Gaussian core."""
        return float(abs(self._heights[:, _CORE_TERMS:] @ modes).max() / 0.94)

    def wing_heights(self, shape: Floats, modes: Floats) -> Floats:
        return np.hstack([self._core_weights(shape)[0], modes]) @ self._wings.T

    def full_width(self, shape: Floats, modes: Floats) -> Floats:
        """The FWHM of core and correction together, over that of the core."""
        heights = np.hstack([self._core_weights(shape)[0], modes]) @ self._heights.T
        excess = heights - heights.max(axis=1, keepdims=True) / 2
        each, edges = np.arange(len(heights)), []
        for side, u in (excess, self._middles), (excess[:, ::-1], self._middles[::-1]):
            inner = np.maximum((side >= 0).argmax(axis=1), 1)
            fall = ratio(side[each, inner], side[each, inner] - side[each, inner - 1])
            edges.append(u[inner] + fall * (u[inner - 1] - u[inner]))
        return edges[1] - edges[0]

    def shares(self, u: Floats, shape: Floats, modes: Floats) -> Floats:
        """Share of the light in each pixel, from the pixels' edges `u` (column, row + 1)."""
        # Shape and correction change slowly, so neighbouring columns share a table.
        count = len(u)
        stride = -(-count // _TABLES_ALONG_DISPERSION)
        sampled = np.minimum(np.arange(0, count, stride) + stride // 2, count - 1)
        weights = np.hstack([self._core_weights(shape[sampled])[0], modes[sampled]])
        cell, fraction = _locate(u)
        cell += (np.arange(count) // stride * (_CELLS + 2))[:, None]
        cumulative = (weights @ self._by_term).ravel()
        below = cumulative.take(cell)
        fraction *= cumulative[1:].take(cell) - below
        fraction += below
        return np.diff(fraction, axis=1)

    def slopes(self, u: Floats, fwhm: Floats, shape: Floats, modes: Floats) -> ProfileSlopes:
        """As `shares`, with analytic derivatives. Meant for a few bins, not for every column."""
        core, core_slopes = self._core_weights(shape)
        weights = np.hstack([core, modes])[:, :, None]
        cell, fraction = _locate(u)
        cumulative = self._step.take(cell, axis=0)
        density = (cumulative @ weights)[..., 0] * (_CELLS / 2 * _KNEE) / (abs(u) + _KNEE) ** 2
        cumulative *= fraction[..., None]
        cumulative += self._cumulative.take(cell, axis=0)
        shares = cumulative[:, 1:] - cumulative[:, :-1]
        by_geometry = np.stack(
            [
                -np.diff(density, axis=1) / fwhm[:, None],
                -np.diff(density * u, axis=1),
                (shares[..., :_CORE_TERMS] @ core_slopes[:, :, None])[..., 0],
            ],
            axis=-1,
        )
        return ProfileSlopes((shares @ weights)[..., 0], by_geometry, shares[..., _CORE_TERMS:])


@cache
def profile_tables(core: str) -> ProfileTables:
    return ProfileTables(core)


def _locate(u: Floats) -> tuple[Ints, Floats]:
    """The table cell of each u, and how far into the cell it lies."""
    place = np.abs(u)
    place += _KNEE
    np.divide(u, place, out=place)
    place += 1
    place *= _CELLS / 2
    cell = place.astype(np.intp)
    place -= cell
    return cell, place


def _core_series(core: Callable[[Floats, float], Floats], u: Floats, du: Floats) -> Floats:
    nodes = chebyshev.chebpts1(_CORE_TERMS)
    densities = np.array([core(u, (node + 1) / 2) for node in nodes])
    densities /= (densities @ (du * (abs(u) < SPAN)))[:, None]
    return chebyshev.chebfit(nodes, densities, _CORE_TERMS - 1).T


def _correction_modes(u: Floats, du: Floats, sharp: bool) -> Floats:
    """Ripples of rising frequency, alternately even and odd, that widen and fade in the wings.

    None of them moves, widens or brightens a typical profile: those are other parameters' jobs.
    `sharp` ripples crowd about the half-maximum points, where a defocused star has its edges.
    """
    inside = np.clip(u, -REACH, REACH)
    warped = np.arcsinh(inside / 0.6) / np.arcsinh(REACH / 0.6)
    if sharp:
        warped = 0.35 * warped + 0.65 * np.tanh(inside / 0.7)
    ripples = np.sin(np.pi / 2 * (warped[:, None] + 1) * np.arange(1, MODES + 1))
    modes = ripples * ((1 + (u / 0.8) ** 2) ** (-1.3 if sharp else -0.9))[:, None]

    typical = _moffat(u, 0.3)
    slope = np.gradient(typical, u)
    motions = np.column_stack([typical, slope, typical + u * slope])
    measures = motions / (typical + 0.1)[:, None]
    measures[:, 0] = abs(u) < SPAN
    measures *= du[:, None]
    return modes - motions @ np.linalg.solve(measures.T @ motions, measures.T @ modes)
