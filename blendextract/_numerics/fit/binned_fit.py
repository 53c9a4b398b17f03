"""The model on one window's bins: fluxes and sky solved, and the rest linearised about them.

This is variable projection (Golub & Pereyra 1973), with Kaufman's (1975) Jacobian. For design X
and weights w, the linear fit leaves (1 − H) of any pattern, where H = Xᵀ (X w Xᵀ)⁻¹ X w. So

    J = √w (1 − H) Σ_k F_k ∂P_k/∂θ

is how the weighted residuals fall with the parameters θ while fluxes and sky follow. In J, a flux
that is only noise counts as 0.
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
from ..columns.least_squares import ColumnFit, design_matrix, solve
from ..columns.measure_error import error_of_bins
from ..columns.model_error import ROUGH_PROFILE, Residuals
from ..profile.arguments import FIRST_MODE
from ..sky.steps import step_shape
from .binned_strip import BinnedStrip
from .model import Model
from .profiles import Profiles

_NEAR = 4.0  # FWHM; no light leaks further
_OWN_LINE = 5.0  # times a member's usual contrast
_NO_SAY = 0.02  # of the brightest member's flux
_DETECTED = 6.0  # sigma


@dataclass(frozen=True, eq=False)
class BinnedFit:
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

    @property
    def _free(self) -> int:
        """How many components come before those that have priors."""
        curves = self.binned.curves
        return self.design.shape[1] - (0 if curves is None else curves.shape[1])

    @cached_property
    def linear(self) -> ColumnFit:
        priors = self.design.shape[1] - self._free
        return solve(self.design, self.bins.data, self.binned.weight, priors)

    @property
    def shares(self) -> Floats:
        """P_k (bin, member, row)."""
        return self.design[:, : len(self.members)]

    @property
    def flux(self) -> Floats:
        """F_k (bin, member)."""
        return self.linear.solution[:, : len(self.members)]

    @cached_property
    def flux_precision(self) -> Floats:
        return ratio(1, np.einsum("bii->bi", self.linear.covariance)[:, : len(self.members)])

    @property
    def mean_flux(self) -> Floats:
        """Each member's weighted mean."""
        return ratio((self.flux * self.flux_precision).sum(axis=0), self.flux_precision.sum(axis=0))

    @cached_property
    def residual(self) -> Floats:
        return self.bins.data - self.linear.fitted

    @cached_property
    def deviations(self) -> Floats:
        """√w r (bin, row + prior). Each prior counts as one more row, whose value is 0."""
        pixels = self.residual * np.sqrt(self.binned.weight)
        return np.hstack([pixels, -self.linear.solution[:, self._free :]])

    @cached_property
    def chi2(self) -> float:
        return float(np.sum(self.deviations**2))

    def light(self, unlisted: bool | None = None) -> Floats:
        """Σ |F_k P_k| (bin, row), over all members, or those that are `unlisted` or are not."""
        chosen = [unlisted in (None, self.model.sources[i].is_unlisted_star) for i in self.members]
        return np.einsum("bs,bsr->br", abs(self.flux) * chosen, abs(self.shares))

    def reweighted(self, least_error: float) -> "BinnedFit":
        """The fit again, with weights that allow for the error which this one shows."""
        binned, fwhm, precision = self.binned, self.model.fwhm, self.bins.precision
        good = precision > 0
        known = self.light(unlisted=False)
        bins = Residuals(self.residual, known, 1 / np.where(good, precision, 1), good)
        # A neighbour may be a galaxy or a double.
        beside = maximum_filter1d(self.light(unlisted=True), 2 * round(fwhm * 0.7) + 1)
        unknown = ROUGH_PROFILE * beside
        uneven = binned.strip.pattern.uneven(self.bins.bounds, fwhm)
        error, each = error_of_bins(bins, unknown, uneven, binned.error.correlation, fwhm)
        weight = good / replace(error, profile=least_error).bin_variance(
            bins, each, unknown, uneven
        )
        return replace(self, binned=replace(binned, weight=weight, error=error))

    def significance(self) -> Floats:
        """Of each member's detection, in sigma: by its continuum, or by any bins that stand out.

        It is the larger of |Σ F p| / √Σ p and (Σ F² p − n) / √2n, for precisions p in n bins.
        """
        precision = self.flux_precision
        continuum = ratio(abs((self.flux * precision).sum(axis=0)), np.sqrt(precision.sum(axis=0)))
        count = len(precision)
        power = ((self.flux**2 * precision).sum(axis=0) - count) / np.sqrt(2 * count)
        return np.maximum(continuum, power)

    def contrast(self, slot: int) -> float:
        """A member's light over the others' in its own core: Σ F_k P_k P_k² over Σ F_j P_j P_k².

        The sums are over all bins, or else over the best bin with a clear line.
        """
        overlap = (self.shares @ self.shares[:, slot, :, None] ** 2)[..., 0]
        seen = overlap * self.flux
        own, others = seen[:, slot], abs(np.delete(seen, slot, axis=1)).sum(axis=1)
        others += 1e-30 * (self.binned.weight.max() or 1.0) ** -0.5
        precision = self.flux_precision[:, slot]
        lines = self.flux[:, slot] ** 2 * precision > _DETECTED**2
        overall = ratio(abs(own @ precision), others @ precision)
        each = abs(own) / others
        # A flaw in the profile would follow the others' light, and a line of its own does not.
        each /= np.where(each > _OWN_LINE * np.median(each), 1, 2)
        return float(max(overall, each[lines].max(initial=0)))

    @cached_property
    def parameters(self) -> Ints:
        """The wanted rows of the model that the members depend on. In shapes they are `own`."""
        return np.flatnonzero((self.model.layout.used_by(self.members) & self.wanted).any(axis=1))

    @cached_property
    def _slopes(self) -> list[tuple[Ints, Floats]]:
        """For each member, which own parameters act on it, and ∂P_k/∂θ (bin, acting, row).

        A neighbour far fainter than the brightest member has no say in the correction.
        """
        model, own = self.model, self.parameters
        found: list[tuple[Ints, Floats]] = []
        arguments, light = model.layout.arguments[own], abs(self.flux).sum(axis=0)
        for member, its in zip(self.members, light, strict=True):
            factors = model.layout.factors[member, own]
            if model.sources[member].is_unlisted_star and its < _NO_SAY * light.max():
                factors = factors * (arguments < FIRST_MODE)
            acting = np.flatnonzero(factors)
            modes = bool((arguments[acting] >= FIRST_MODE).any())
            slopes = self.profiles.slopes(member, self.bins.edges, self.binned.flaws, modes)
            slopes = slopes.take(arguments[acting], axis=1)
            scaled = np.flatnonzero(factors[acting] != 1)
            slopes[:, scaled] *= factors[acting[scaled], None]
            found.append((acting, slopes))
        return found

    def responses(self) -> Floats:
        """The solution (bin, component, member, own) that the columns give to each ∂P_k/∂θ."""
        columns = self
        if self._free < self.design.shape[1]:  # the columns have no terms with priors
            plain = replace(self.binned, curves=None)
            columns = replace(self, binned=plain, design=self.design[:, : self._free])
        estimator = columns._estimator
        found = np.zeros((*estimator.shape[:2], len(self.members), len(self.parameters)))
        for slot, (acting, slopes) in enumerate(self._slopes):
            found[:, :, slot, acting] = estimator @ slopes.transpose(0, 2, 1)
        return found

    def by_coefficient(self, values: Floats, free: Bools) -> Floats:
        """Derivatives (bin, ..., own) by each bin's values, as (bin, ..., free) by coefficient."""
        inside, own, term = self.among(free)
        spread = np.zeros((*values.shape[:-1], np.count_nonzero(free)))
        basis = self.bins.basis[:, term].reshape(len(values), *[1] * (values.ndim - 2), -1)
        spread[..., inside] = values[..., own] * basis
        return spread

    def among(self, free: Bools) -> tuple[Ints, Ints, Ints]:
        """Which of the `free` coefficients act here, and the own parameter and term of each."""
        parameter, term = np.nonzero(free)
        inside = np.flatnonzero(np.bincount(self.parameters, minlength=len(free))[parameter])
        return inside, np.searchsorted(self.parameters, parameter[inside]), term[inside]

    @cached_property
    def _estimator(self) -> Floats:
        """(X w Xᵀ)⁻¹ X w (bin, component, row)."""
        return self.linear.covariance @ (self.design * self.binned.weight[:, None])

    def unabsorbed(self, patterns: Floats) -> Floats:
        """√w (1 − H) `patterns` (bin, k, row): what the fit leaves of them, as `deviations`."""
        taken, rows = patterns @ self._estimator.transpose(0, 2, 1), patterns.shape[2]
        left = np.empty((*patterns.shape[:2], self.deviations.shape[1]))
        np.subtract(patterns, taken @ self.design, out=left[..., :rows])
        left[..., :rows] *= np.sqrt(self.binned.weight)[:, None]
        left[..., rows:] = -taken[..., self._free :]
        return left

    def _lit(self) -> Bools:
        """Not the bins (bin, member) where a source that is clear elsewhere is dark.

        Its flux there is noise, which would pass for knowledge of where it lies.
        """
        sigmas = self.flux * np.sqrt(self.flux_precision)
        nearby = abs(uniform_filter1d(np.clip(sigmas, -3, 3), 5, axis=0)) * np.sqrt(5)
        return (nearby > 3) | (abs(sigmas) > 3.5) | (abs(sigmas).max(axis=0) < 8)

    @cached_property
    def jacobian(self) -> Floats:
        """J (bin, own, row), by each parameter's value in that bin.

        Single precision will not do: a run of steps along a valley magnifies its rounding.
        """
        flux = self.flux * self._lit()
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
        """Σ_bins JᵀJ b_m b_n (pair, own × own), and which pair (term, term) each m and n are."""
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

    `offsets` are as for `Profiles`.
    """
    bins = binned.bins
    profiles = Profiles(model, bins.basis, offsets)
    shares = [profiles.shares(i, bins.edges, binned.flaws) for i in binned.members]
    steps = [step_shape(rows, len(bins.rows)) for rows in binned.steps]
    design = design_matrix(shares + steps, binned.sky_terms, len(bins.rows))
    if binned.curves is not None:
        design = np.concatenate([design, binned.curves], axis=1)
    return BinnedFit(profiles, binned, design, model.free if wanted is None else wanted)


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
    """The sources too faint for their own parameters to be fitted. Never the reference."""
    return [
        member
        for fit in fits
        for member, sigmas in zip(fit.members, fit.significance(), strict=True)
        if sigmas < _DETECTED and member != fit.model.scene.reference
    ]


def companions_in(fit: BinnedFit) -> list[tuple[int, int]]:
    """Each listed point source that has a brighter known one near it, and the brightest such."""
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
