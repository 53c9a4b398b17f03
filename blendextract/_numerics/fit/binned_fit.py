"""Solve the fluxes and sky in one window's bins, and linearise the model in its other parameters.

The fluxes and the sky are linear, so they can be eliminated from the fit of the non-linear
parameters θ. This is variable projection (Golub & Pereyra 1973), with Kaufman's (1975) Jacobian.
For design X and weights w, the linear fit leaves (1 − H) of any pattern, where H = Xᵀ (X w Xᵀ)⁻¹ X
w. So

    J = √w (1 − H) Σ_k F_k ∂P_k/∂θ

is the rate at which the weighted residuals fall with θ, while the fluxes and sky are refitted. In
J, a flux that is only noise counts as 0.

In the arrays' shapes, *own* counts the parameters that this window's members depend on, and *free*
the polynomial coefficients that are being fitted in the whole frame.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ..base.arrays import Bools, Floats, Ints, ratio
from ..base.bins import Bins
from ..base.inputs import Role
from ..columns.least_squares import ColumnFit, design_matrix, held_at_zero, solve
from ..columns.model_error import ROUGH_PROFILE, Residuals
from ..profile.arguments import FIRST_CURVE, FIRST_MODE
from ..sky.curvature import CURVES
from ..sky.model import free_terms
from ..sky.steps import step_shape
from .binned_strip import BinnedStrip
from .model import Model
from .profiles import Profiles

_NEAR = 4.0  # FWHM: no light leaks between sources that are further apart
_OWN_LINE = 5.0  # times a member's median contrast: a bin above this holds a line of its own
_NO_SAY = 0.02  # of the brightest member's flux: a fainter neighbour does not fit the correction
_DETECTED = 6.0  # sigma


@dataclass(frozen=True, eq=False)
class BinnedFit:
    """The linear fit of one window's bins for given profiles, with its derivatives by θ."""

    profiles: Profiles
    binned: BinnedStrip
    design: Floats  # (bin, component, row)
    wanted: Bools  # (parameter, term): the coefficients whose derivatives may be asked for

    @property
    def model(self) -> Model:
        return self.profiles.model

    @property
    def bins(self) -> Bins:
        return self.binned.bins

    @property
    def members(self) -> list[int]:
        """The sources. A *slot* is an index into this list."""
        return self.binned.members

    @cached_property
    def data(self) -> Floats:
        """The bins (bin, row), without the sky's curvature."""
        return self.bins.data - self.binned.curved(self.model)

    @cached_property
    def linear(self) -> ColumnFit:
        return solve(self.design, self.data, self.binned.weight)

    @property
    def shares(self) -> Floats:
        """P_k (bin, member, row)."""
        return self.design[:, : len(self.members)]

    @property
    def flux(self) -> Floats:
        """F_k (bin, member)."""
        return self.linear.solution[:, : len(self.members)]

    @property
    def drivers(self) -> Floats:
        """What multiplies each derivative (bin, member + 2): the fluxes, and then 1 and S."""
        return np.column_stack([self.flux, np.ones(len(self.flux)), self.binned.sky])

    @cached_property
    def flux_precision(self) -> Floats:
        return ratio(1, np.einsum("bii->bi", self.linear.covariance)[:, : len(self.members)])

    @property
    def mean_flux(self) -> Floats:
        """Each member's flux (member,), as an inverse-variance mean over the bins."""
        return ratio((self.flux * self.flux_precision).sum(axis=0), self.flux_precision.sum(axis=0))

    @cached_property
    def residual(self) -> Floats:
        return self.data - self.linear.fitted

    @cached_property
    def deviations(self) -> Floats:
        """√w r (bin, row)."""
        return self.residual * np.sqrt(self.binned.weight)

    @cached_property
    def chi2(self) -> float:
        return float(np.sum(self.deviations**2))

    def light(self, unlisted: bool | None = None) -> Floats:
        """Return Σ |F_k P_k| (bin, row) over all members.

        If `unlisted` is True, only the unlisted stars count, and if it is False, only the others.
        """
        chosen = [unlisted in (None, self.model.sources[i].is_unlisted_star) for i in self.members]
        return np.einsum("bs,bsr->br", abs(self.flux) * chosen, abs(self.shares))

    def reweighted(self, least_error: float) -> "BinnedFit":
        """Measure the model's error from the residuals, and refit with weights that allow for it.

        `least_error` is the smallest fractional error of the profile that the weights assume.
        """
        binned, fwhm, precision = self.binned, self.model.fwhm, self.bins.precision
        good = precision > 0
        known = self.light(unlisted=False)
        bins = Residuals(self.residual, known, 1 / np.where(good, precision, 1), good)
        # An unlisted neighbour may be a galaxy or a double, so the light near it is uncertain.
        beside = maximum_filter1d(self.light(unlisted=True), 2 * round(fwhm * 0.7) + 1)
        unknown = ROUGH_PROFILE * beside
        uneven = binned.uneven(fwhm)
        error, each = binned.measured_error(bins, unknown, fwhm)
        weight = (
            binned.say
            * good
            / replace(error, profile=least_error).bin_variance(bins, each, unknown, uneven)
        )
        return replace(self, binned=replace(binned, weight=weight, error=error))

    def significance(self) -> Floats:
        """Return the significance (member,) of each detection, in sigma.

        It is the larger of |Σ F p| / √Σ p, which detects a continuum, and (Σ F² p − n) / √2n, which
        detects bins that stand out, such as emission lines. Here p is the precision of the flux in
        each of n bins.
        """
        precision = self.flux_precision
        continuum = ratio(abs((self.flux * precision).sum(axis=0)), np.sqrt(precision.sum(axis=0)))
        count = len(precision)
        power = ((self.flux**2 * precision).sum(axis=0) - count) / np.sqrt(2 * count)
        return np.maximum(continuum, power)

    def contrast(self, slot: int) -> float:
        """Return the ratio of a member's light to that of the others, within its own core.

        This is Σ F_k P_k P_k² / Σ_j |Σ F_j P_j P_k²|, for the other members j. It is taken over all
        bins together, or in the best single bin where the member is clearly detected, whichever is
        larger.
        """
        overlap = (self.shares @ self.shares[:, slot, :, None] ** 2)[..., 0]
        seen = overlap * self.flux
        own, others = seen[:, slot], abs(np.delete(seen, slot, axis=1)).sum(axis=1)
        others += 1e-30 * (self.binned.weight.max() or 1.0) ** -0.5
        precision = self.flux_precision[:, slot]
        lines = self.flux[:, slot] ** 2 * precision > _DETECTED**2
        overall = ratio(abs(own @ precision), others @ precision)
        each = abs(own) / others
        # An error in the profile would follow the others' light, and give a similar contrast in
        # every bin. So a bin counts only half, unless it stands out as a line does.
        each /= np.where(each > _OWN_LINE * np.median(each), 1, 2)
        return float(max(overall, each[lines].max(initial=0)))

    @cached_property
    def parameters(self) -> Ints:
        """The model's rows (own,) for the wanted parameters that the members depend on."""
        return np.flatnonzero((self.model.layout.used_by(self.members) & self.wanted).any(axis=1))

    @cached_property
    def _slopes(self) -> list[tuple[Ints, Floats]]:
        """For each of the `drivers`, the own parameters that act, and ∂P/∂θ (bin, acting, row).

        An unlisted star that is far fainter than the brightest member gets no derivatives by the
        correction, so it cannot influence it.
        """
        model, own = self.model, self.parameters
        found: list[tuple[Ints, Floats]] = []
        arguments, light = model.layout.arguments[own], abs(self.flux).sum(axis=0)
        for member, its in zip(self.members, light, strict=True):
            factors = model.layout.factors[member, own] * (arguments < FIRST_CURVE)
            if model.sources[member].is_unlisted_star and its < _NO_SAY * light.max():
                factors = factors * (arguments < FIRST_MODE)
            acting = np.flatnonzero(factors)
            modes = bool((arguments[acting] >= FIRST_MODE).any())
            slopes = self.profiles.slopes(member, self.bins.edges, self.binned.flaws, modes)
            slopes = slopes.take(arguments[acting], axis=1)
            scaled = np.flatnonzero(factors[acting] != 1)
            slopes[:, scaled] *= factors[acting[scaled], None]
            found.append((acting, slopes))
        kind, curve = np.divmod(arguments - FIRST_CURVE, CURVES)
        for k, unit in enumerate([self.binned.strip.typical_noise, 1.0]):
            acting = np.flatnonzero(kind == k)
            found.append((acting, unit * self.binned.curves[:, curve[acting]]))
        return found

    def responses(self) -> Floats:
        """Return the response (bin, component, driver, own) of the linear fit to each ∂P_k/∂θ.

        This is (X w Xᵀ)⁻¹ X w ∂P_k/∂θ: the change of the solution per unit of each of the
        `drivers`, apart from its sign.
        """
        estimator = self._estimator
        found = np.zeros((*estimator.shape[:2], len(self._slopes), len(self.parameters)))
        for slot, (acting, slopes) in enumerate(self._slopes):
            found[:, :, slot, acting] = estimator @ slopes.transpose(0, 2, 1)
        return found

    def by_coefficient(self, values: Floats, free: Bools) -> Floats:
        """Convert derivatives by each bin's parameters into ones by the `free` coefficients.

        `values` is (bin, ..., own), and the result is (bin, ..., free).
        """
        inside, own, term = self.among(free)
        spread = np.zeros((*values.shape[:-1], np.count_nonzero(free)))
        basis = self.bins.basis[:, term].reshape(len(values), *[1] * (values.ndim - 2), -1)
        spread[..., inside] = values[..., own] * basis
        return spread

    def among(self, free: Bools) -> tuple[Ints, Ints, Ints]:
        """Return which `free` coefficients act here, and the own parameter and term of each."""
        parameter, term = np.nonzero(free)
        inside = np.flatnonzero(np.bincount(self.parameters, minlength=len(free))[parameter])
        return inside, np.searchsorted(self.parameters, parameter[inside]), term[inside]

    @cached_property
    def _estimator(self) -> Floats:
        """(X w Xᵀ)⁻¹ X w (bin, component, row)."""
        return self.linear.covariance @ (self.design * self.binned.weight[:, None])

    def unabsorbed(self, patterns: Floats) -> Floats:
        """Return √w (1 − H) `patterns`: the part of each that the fluxes and sky cannot absorb.

        Both `patterns` and the result are (bin, k, row).
        """
        left = patterns - patterns @ self._estimator.transpose(0, 2, 1) @ self.design
        left *= np.sqrt(self.binned.weight)[:, None]
        return left

    def _lit(self) -> Bools:
        """Mark the fluxes (bin, member) that count in the Jacobian.

        A source that is clearly detected elsewhere is left out of the bins where it has no light.
        Its flux there is noise, which the fit would mistake for information about its position.
        """
        sigmas = self.flux * np.sqrt(self.flux_precision)
        nearby = abs(uniform_filter1d(np.clip(sigmas, -3, 3), 5, axis=0)) * np.sqrt(5)
        return (nearby > 3) | (abs(sigmas) > 3.5) | (abs(sigmas).max(axis=0) < 8)

    @cached_property
    def jacobian(self) -> Floats:
        """J (bin, own, row), the derivatives by each parameter's value in that bin.

        It needs double precision, because successive steps along a narrow valley of χ² magnify its
        rounding errors.
        """
        flux = self.drivers
        flux[:, : len(self.members)] *= self._lit()
        total = np.zeros((len(flux), len(self.parameters), len(self.bins.rows)))
        for its, (acting, slopes) in zip(flux.T, self._slopes, strict=True):
            light = its[:, None, None] * slopes
            starts = np.flatnonzero(np.diff(acting, prepend=-2) > 1)
            for start, stop in pairwise([*starts, len(acting)]):  # slices are far quicker
                total[:, acting[start] : acting[stop - 1] + 1] += light[:, start:stop]
        return self.unabsorbed(total)

    @cached_property
    def normal_equations(self) -> tuple[Floats, Floats]:
        """The curvature JᵀJ (bin, own, own), and slope Jᵀ√w r (bin, own)."""
        jacobian, scaled = self.jacobian, self.deviations
        return jacobian @ jacobian.transpose(0, 2, 1), (jacobian @ scaled[..., None])[..., 0]

    @cached_property
    def by_terms(self) -> tuple[Floats, Ints]:
        """The sums Σ_bins JᵀJ b_m b_n (pair, own × own), for each pair of basis polynomials b.

        The second array (term, term) gives the index of the pair for each m and n.
        """
        local = self.normal_equations[0]
        terms = np.flatnonzero(self.wanted[self.parameters].any(axis=0)).max(initial=0) + 1
        m, n = np.triu_indices(terms)
        place = np.zeros((terms, terms), np.intp)
        place[m, n] = place[n, m] = np.arange(len(m))
        pairs = self.bins.basis[:, m] * self.bins.basis[:, n]
        return pairs.T @ local.reshape(len(local), -1), place


def fit_bins(
    model: Model, binned: BinnedStrip, wanted: Bools | None = None, offsets: Floats | float = 0.0
) -> BinnedFit:
    """Solve the fluxes and sky of each bin. By default all free coefficients are `wanted`.

    `offsets` are as for `Profiles`. A source is left out of the bins in which its flux would not
    have its `sign`.
    """
    bins = binned.bins
    profiles = Profiles(model, bins.basis, offsets + binned.offsets)
    shares = [profiles.shares(i, bins.edges, binned.flaws) for i in binned.members]
    steps = [step_shape(rows, len(bins.rows)) for rows in binned.steps]
    terms = np.full(len(bins.data), free_terms(binned.strip.settings))
    design = design_matrix(shares + steps, terms, len(bins.rows))
    fit = BinnedFit(profiles, binned, design, model.free if wanted is None else wanted)
    signs = np.array([model.sources[i].sign for i in binned.members])
    if signs.any() and (held := held_at_zero(fit.linear, signs)).any():
        return replace(fit, design=design * ~held[..., None])
    return fit


def coefficient_equations(fits: Sequence[BinnedFit], free: Bools) -> tuple[Floats, Floats]:
    """The curvature (free, free) and slope (free,) of χ²/2 in the polynomials' coefficients.

    With b the basis, they are Σ_bins (JᵀJ)_pq b_m b_n and Σ_bins (Jᵀ√w r)_p b_m. The slope points
    downhill, and `free` is (parameter, term).
    """
    count = np.count_nonzero(free)
    curvature = np.zeros((count, count))
    for fit in fits:
        inside, own, term = fit.among(free)
        sums, place = fit.by_terms
        # One look-up serves, as each pair of coefficients has one place among the sums.
        size = len(fit.parameters)
        at = place[term[:, None], term] * size**2 + (own[:, None] * size + own)
        curvature[np.ix_(inside, inside)] += sums.take(at)
    return curvature, coefficient_slope(fits, free)


def coefficient_slope(fits: Sequence[BinnedFit], free: Bools) -> Floats:
    """The slope (free,) of `coefficient_equations` alone."""
    slope = np.zeros(np.count_nonzero(free))
    for fit in fits:
        inside, own, term = fit.among(free)
        slope[inside] += (fit.normal_equations[1].T @ fit.bins.basis)[own, term]
    return slope


def undetected_sources(fits: Sequence[BinnedFit]) -> list[int]:
    """Return the sources too faint for their own parameters to be fitted.

    The reference star is never among them.
    """
    return [
        member
        for fit in fits
        for member, sigmas in zip(fit.members, fit.significance(), strict=True)
        if sigmas < _DETECTED and member != fit.model.scene.reference
    ]


def companions_in(fit: BinnedFit) -> list[tuple[int, int]]:
    """Return the (companion, primary) pairs of a window.

    A companion is a listed point source with a brighter known source near it. Its primary is the
    brightest of those.
    """
    model, pairs = fit.model, []
    known = {
        i: abs(f) for i, f in zip(fit.members, fit.mean_flux, strict=True) if i in model.scene.known
    }
    for source in known:
        distance = abs(model.positions - model.positions[source]) / model.fwhm
        near = [i for i in known if distance[i] < _NEAR and known[i] > known[source]]
        if near and model.sources[source].role is Role.LISTED and not model.sources[source].extent:
            pairs.append((source, max(near, key=known.__getitem__)))
    return pairs
