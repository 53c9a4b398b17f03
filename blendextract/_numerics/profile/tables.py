"""Evaluate the profile of a point source, integrated over pixels, and its derivatives.

    p(u) = core(u; shape) + Σ_m a_m Q_m(u),     u = (y − centre) / FWHM
    P(y) = C(u at y + ½) − C(u at y − ½),       C(u) = ∫ p up to u

The core is a Chebyshev series in its shape, so p is a weighted sum of fixed functions of u. Their
integrals are tabulated once, and interpolated linearly.

If the user gave a profile, p has the further terms Σ_j b_j(x) D_j(u). They are that profile's
difference from the typical core, expanded in the polynomials b_j along the dispersion. So p equals
the given profile when every fitted coefficient is at its prior's mean.
"""

from collections.abc import Callable
from copy import copy
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy.sparse import csr_array

from ..base.arrays import Floats, Ints, ratio
from ..base.knowledge import PROFILE_COLUMNS, PROFILE_OFFSETS, SampledProfile
from ..base.polynomials import TERMS, polynomial_basis
from .arguments import AMPLITUDES, CENTRE, FIRST_MODE, LOG_WIDTH, POINT_ARGUMENTS, SHAPE
from .cores import CORES, SPAN, TYPICAL_SHAPE
from .correction import MODES, REACH, correction_modes

_CORE_TERMS = 8  # of the Chebyshev series
_CELLS = 1024
_KNEE = 2.0  # the grid is even in u / (|u| + knee): fine in the core, and reaching infinity
_SUBCELLS = 4
_TABLES_ALONG_DISPERSION = 128
_KEPT_TABLES = 12
_GIVEN_TERMS = 5  # of the polynomials that follow a given profile along the dispersion
_GAUSSIAN_PEAK = 0.94  # at unit FWHM and unit sum


class ProfileTables:
    """Cumulative tables for one family of cores and the correction that goes with it.

    The methods take a `shape` (column,) and the modes' `amplitudes` (column, mode).
    """

    def __init__(self, core: str, undersampled: bool) -> None:
        u, du = _fine_grid()
        modes = correction_modes(u, du, core == "measured", undersampled)
        self._terms = np.hstack([_core_series(CORES[core], u, du), modes])
        self._derivative = chebyshev.chebder(np.eye(_CORE_TERMS), scl=2)
        self._tabulate()

    def about(self, given: SampledProfile) -> "ProfileTables":
        """Return tables that give the `given` profile at the typical shape, with no correction."""
        (u, du), tables = _fine_grid(), copy(self)
        core = self._terms[:, :_CORE_TERMS] @ self._core_weights(np.array([TYPICAL_SHAPE]))[0][0]
        heights = np.array([np.interp(u, PROFILE_OFFSETS, each) for each in given.heights])
        heights /= (heights @ (du * (abs(u) < SPAN)))[:, None]
        fade = np.clip(4 * (1 - abs(u) / PROFILE_OFFSETS[-1]), 0, 1)
        terms = along_dispersion((heights - core) * fade)[:_GIVEN_TERMS]
        tables._terms = np.hstack([self._terms, terms.T])
        tables._tabulate()
        return tables

    def with_given(self, amplitudes: Floats, basis: Floats) -> Floats:
        """Append the weights of any given profile's terms to `amplitudes` (..., column, mode).

        Those weights are the polynomials' `basis` (column, term). The other methods take the result
        as their amplitudes.
        """
        count = self._terms.shape[1] - _CORE_TERMS - MODES
        if not count:
            return amplitudes
        fixed = np.broadcast_to(basis[:, :count], (*amplitudes.shape[:-1], count))
        return np.concatenate([amplitudes, fixed], axis=-1)

    def _tabulate(self) -> None:
        u, du = _fine_grid()
        densities, modes = self._terms, slice(_CORE_TERMS, _CORE_TERMS + MODES)
        light = (densities * du[:, None]).reshape(_CELLS, _SUBCELLS, -1).sum(axis=1)
        # A last, empty cell catches u = infinity.
        step = np.vstack([light, np.zeros(light.shape[1])])
        cumulative = np.cumsum(step, axis=0) - step
        self._by_term = np.vstack([cumulative, cumulative[-1]]).T.copy()
        self._modes = self._by_term[modes].T.copy()
        self._middles = u.reshape(_CELLS, _SUBCELLS).mean(axis=1)
        self._heights = densities.reshape(_CELLS, _SUBCELLS, -1).mean(axis=1)
        wings = np.flatnonzero((abs(self._middles) > 0.5) & (abs(self._middles) < REACH))[::6]
        self._wings, self.wing_modes = self._heights[wings], self._heights[wings, modes]
        # No telescope has much stronger wings than a Lorentzian.
        far = abs(self._middles[wings])
        self.highest_wings = np.where(far > 1.8, 0.9 / (1 + 4 * far**2), np.inf)
        # The sums are cached, because a profile's slopes need the same table next, and so, often,
        # do the other members of its group.
        self._tables = lru_cache(_KEPT_TABLES)(self._summed_tables)

    def _summed_tables(self, packed: bytes) -> Floats:
        """Return C (column × cell,) for weights (column, term), passed as bytes for the cache."""
        weights = np.frombuffer(packed).reshape(-1, len(self._by_term))
        used = len(self._by_term) if weights[:, _CORE_TERMS:].any() else _CORE_TERMS
        return (weights[:, :used] @ self._by_term[:used]).ravel()

    def _core_weights(self, shape: Floats) -> tuple[Floats, Floats]:
        """Return the Chebyshev weights (column, term) of each `shape`, and their derivatives.

        Outside [0, 1], the weights are extrapolated linearly.
        """
        inside = np.clip(shape, 0, 1)
        terms = np.cos(np.arccos(2 * inside - 1)[:, None] * np.arange(_CORE_TERMS))
        slopes = terms[:, :-1] @ self._derivative
        return terms + (shape - inside)[:, None] * slopes, slopes

    def largest_correction(self, amplitudes: Floats) -> float:
        """max |Σ a_m Q_m(u)| for `amplitudes` (mode,), over the peak of a Gaussian core."""
        modes = self._heights[:, _CORE_TERMS : _CORE_TERMS + MODES]
        return float(abs(modes @ amplitudes).max() / _GAUSSIAN_PEAK)

    def wing_heights(self, shape: Floats, amplitudes: Floats) -> Floats:
        """p(u) (column, place) at the places in the wings that `highest_wings` refers to."""
        return np.hstack([self._core_weights(shape)[0], amplitudes]) @ self._wings.T

    def heights(self, u: Floats, shape: Floats, amplitudes: Floats) -> Floats:
        """p (column, place), at `u` (column, place)."""
        heights = np.hstack([self._core_weights(shape)[0], amplitudes]) @ self._heights.T
        return np.array([np.interp(x, self._middles, p) for x, p in zip(u, heights, strict=True)])

    def full_width(self, shape: Floats, amplitudes: Floats) -> Floats:
        """Return the FWHM (column,) of core and correction together, in units of the core's."""
        heights = np.hstack([self._core_weights(shape)[0], amplitudes]) @ self._heights.T
        excess = heights - heights.max(axis=1, keepdims=True) / 2
        each, edges = np.arange(len(heights)), []
        for side, u in (excess, self._middles), (excess[:, ::-1], self._middles[::-1]):
            inner = np.maximum((side >= 0).argmax(axis=1), 1)
            fall = ratio(side[each, inner], side[each, inner] - side[each, inner - 1])
            edges.append(u[inner] + fall * (u[inner - 1] - u[inner]))
        return edges[1] - edges[0]

    def shares(
        self, u: Floats, shape: Floats, amplitudes: Floats, each_own: bool = False
    ) -> Floats:
        """Return P (column, row), the fraction of the light in each pixel.

        `u` (column, row + 1) is given at the pixels' edges. The shape and the correction change
        slowly along the dispersion, so neighbouring columns share a table. With `each_own`, every
        column has its own, as unrelated profiles need.
        """
        count = len(u)
        stride = 1 if each_own else -(-count // _TABLES_ALONG_DISPERSION)
        sampled = np.minimum(np.arange(0, count, stride) + stride // 2, count - 1)
        weights = np.hstack([self._core_weights(shape[sampled])[0], amplitudes[sampled]])
        cell, fraction = _locate(u)
        cell += (np.arange(count) // stride * (_CELLS + 2))[:, None]
        cumulative = self._tables(weights.tobytes())
        below = cumulative.take(cell)
        fraction *= cumulative[1:].take(cell) - below
        fraction += below
        return np.diff(fraction, axis=1)

    def slopes(
        self, u: Floats, fwhm: Floats, shape: Floats, amplitudes: Floats, modes: bool = True
    ) -> Floats:
        """∂P/∂argument (bin, argument, row) for a few bins, with or without those of the `modes`.

        With Δ the difference between a pixel's edges: ∂P/∂centre = −Δp / FWHM,
        ∂P/∂log FWHM = −Δ(u p), ∂P/∂shape = Δ ∂C/∂shape and ∂P/∂a_m = Δ ∫Q_m.
        """
        core, core_slopes = self._core_weights(shape)
        cell, fraction = _locate(u)
        own = cell + (np.arange(len(u)) * (_CELLS + 2))[:, None]
        cumulative = self._tables(np.hstack([core, amplitudes]).tobytes())
        density = cumulative[1:].take(own) - cumulative.take(own)
        density *= (_CELLS / 2 * _KNEE) / (abs(u) + _KNEE) ** 2
        by_shape = (core_slopes @ self._by_term[:_CORE_TERMS]).ravel()
        below = by_shape.take(own)

        slopes = np.zeros((len(u), POINT_ARGUMENTS if modes else FIRST_MODE, u.shape[1] - 1))
        slopes[:, CENTRE] = np.diff(density) / -fwhm[:, None]
        slopes[:, LOG_WIDTH] = -np.diff(density * u)
        slopes[:, SHAPE] = np.diff(below + fraction * (by_shape[1:].take(own) - below))
        if modes:
            slopes[:, AMPLITUDES] = self._mode_shares(cell, fraction)
        return slopes

    def _mode_shares(self, cell: Ints, fraction: Floats) -> Floats:
        """Return Δ ∫Q_m (bin, mode, row), the integral of each mode over each pixel.

        `cell` and `fraction` (bin, row + 1) locate the pixels' edges in the table. Each pixel is a
        weighted sum of four lines of the table, which one sparse product gathers.
        """
        upper, lower = np.s_[:, 1:], np.s_[:, :-1]
        lines = np.stack([cell[upper], cell[upper] + 1, cell[lower], cell[lower] + 1], axis=2)
        weights = [1 - fraction[upper], fraction[upper], fraction[lower] - 1, -fraction[lower]]
        gather = csr_array(
            (np.stack(weights, axis=2).ravel(), lines.ravel(), np.arange(0, lines.size + 1, 4)),
            shape=(lines.size // 4, len(self._modes)),
        )
        return (gather @ self._modes).reshape(*lines.shape[:2], MODES).swapaxes(1, 2)


def profile_tables(
    core: str, given: SampledProfile | None = None, undersampled: bool = False
) -> ProfileTables:
    """Return the tables for one of `CORES` and any `given` profile, built when first needed."""
    plain = _plain_tables(core, undersampled)
    return plain if given is None else _given_tables(plain, given)


@cache
def _plain_tables(core: str, undersampled: bool) -> ProfileTables:
    return ProfileTables(core, undersampled)


@lru_cache(maxsize=4)
def _given_tables(plain: ProfileTables, given: SampledProfile) -> ProfileTables:
    return plain.about(given)


def along_dispersion(values: Floats) -> Floats:
    """Fit polynomials to `values` (column, ...) at the `PROFILE_COLUMNS`; return (term, ...)."""
    basis = polynomial_basis(PROFILE_COLUMNS, 2)[:, :_GIVEN_TERMS]
    terms = np.linalg.lstsq(basis, values, rcond=None)[0]
    return np.concatenate([terms, np.zeros((TERMS - _GIVEN_TERMS, *values.shape[1:]))])


def width_trend(given: SampledProfile | None) -> Floats:
    """The polynomial (term,) by which a given profile's log FWHM changes from the middle column."""
    if given is None:
        return np.zeros(TERMS)
    return along_dispersion(np.log(given.fwhm)) * (np.arange(TERMS) > 0)


def _fine_grid() -> tuple[Floats, Floats]:
    """u at the middles of the subcells, and their widths."""
    fine = np.linspace(-1, 1, _CELLS * _SUBCELLS + 1)
    z = (fine[1:] + fine[:-1]) / 2
    return _KNEE * z / (1 - abs(z)), _KNEE / (1 - abs(z)) ** 2 * (fine[1] - fine[0])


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
    """Expand a core in Chebyshev polynomials of its shape, with coefficients (point, term).

    The core is first normalised to a sum of 1 within `SPAN`.
    """
    nodes = chebyshev.chebpts1(_CORE_TERMS)
    densities = np.array([core(u, (node + 1) / 2) for node in nodes])
    densities /= (densities @ (du * (abs(u) < SPAN)))[:, None]
    return chebyshev.chebfit(nodes, densities, _CORE_TERMS - 1).T
