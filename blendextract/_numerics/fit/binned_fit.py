"""The model on one strip's bins: fluxes and sky solved, and the rest linearised about them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ..base.arrays import Bools, Floats, Ints, quantile, ratio, robust_sigma
from ..base.bins import Bins
from ..base.inputs import Role
from ..columns.solve import design_matrix, solve
from ..profile.tables import MODES
from .model import Model

_NEIGHBOUR_ERROR = 0.1  # a neighbour may be a galaxy or a double, so it must not teach the profile
_OUTLIER = 4.0
_MOST_ERROR = 0.08  # more would leave the fit to the wings, where unknown neighbours lie
_BULK = 0.7
_TRIAL_ERRORS = np.r_[0, np.geomspace(2e-4, 0.3, 24)]


@dataclass
class BinnedStrip:
    bins: Bins
    members: list[int]
    sky_terms: Ints
    weight: Floats
    spill: Floats | float = 0.0  # light from other windows, already taken off the bins
    misfit: float = 0.0  # profile error, as a share of the source light, that noise cannot explain


class BinnedFit:
    """Variable projection: the linear amplitudes are eliminated from the non-linear problem."""

    def __init__(self, model: Model, strip: BinnedStrip, values: Floats | None = None) -> None:
        self.model, self.strip, self.coefficients = model, strip, model.coefficients.copy()
        bins = strip.bins
        self.values = model.values(bins.basis) if values is None else values
        self.slopes = [model.slopes(i, self.values, bins.edges) for i in strip.members]
        profiles = [slopes.value for slopes in self.slopes]
        self.design = design_matrix(profiles, strip.sky_terms, len(bins.rows))
        self._solve()

    def _solve(self) -> None:
        self.fit = solve(self.design, self.strip.bins.data, self.strip.weight)
        count = len(self.slopes)
        self.flux = self.fit.amplitudes[:, :count]
        self.flux_precision = ratio(1, np.einsum("bii->bi", self.fit.covariance)[:, :count])
        self.residual = self.strip.bins.data - self.fit.fitted
        self.chi2 = float(np.sum(self.strip.weight * self.residual**2))
        for name in "jacobian", "normal_equations":
            self.__dict__.pop(name, None)

    def source_light(self, *roles: Role) -> Floats:
        chosen = [self.model.sources[i].role in roles for i in self.strip.members]
        return np.einsum("bs,bsr->br", abs(self.flux) * chosen, abs(self.design[:, : len(chosen)]))

    def reweigh(self, least_error: float) -> None:
        """Widen the errors by the misfit that the residuals show, and discount outliers.

        Without this, a very bright star's flat-field errors would count as knowledge.
        """
        precision = self.strip.bins.precision
        light = self.source_light(Role.TEMPLATE, Role.LISTED)
        blank = (precision > 0) & (light**2 * precision < 25)
        # Differences between bins show the noise, free of any lasting error in the wings.
        blank = blank[1:] & blank[:-1]
        scale = robust_sigma(np.diff(self.residual * np.sqrt(precision / 2), axis=0)[blank])
        if blank.sum() > 50 and not 0.6 < scale < 1.15:
            precision = precision / max(scale, 0.1) ** 2
        precision = self._allow_for_ripples(precision, light)
        reach = 2 * round(self.model.fwhm * 0.7) + 1
        doubt = maximum_filter1d(self.source_light(Role.NEIGHBOUR), reach) * _NEIGHBOUR_ERROR
        # Wings from another window are not fitted here, so they must not steer the fit.
        precision = precision / (1 + precision * (doubt**2 + self.strip.spill**2))
        self.strip.misfit, errors = relative_misfit(self.residual, precision, light)
        errors = np.clip(errors, least_error, max(_MOST_ERROR, least_error))[:, None]
        weight = precision / (1 + precision * (errors * light) ** 2)
        self.strip.weight = weight / np.maximum(weight * (self.residual / _OUTLIER) ** 2, 1)
        self._solve()

    def _allow_for_ripples(self, precision: Floats, light: Floats) -> Floats:
        """Trust the far wings less where faint stars or the slit's flaws ripple the sky.

        A ripple is the same in every bin, so no number of bins averages it away.
        """
        weight = precision * (self.source_light(*Role) ** 2 * precision < 9)
        total = weight.sum(axis=0)
        seen = total > 0.2 * precision.sum(axis=0).max()
        if seen.sum() < 10:
            return precision
        mean = (weight * self.residual).sum(axis=0)[seen] / total[seen]
        ripple = robust_sigma(mean) ** 2 - 2 * np.median(1 / total[seen])
        if ripple <= 0:
            return precision
        faint = 1 / (1 + light**2 / (25 * ripple)) ** 2
        return precision / (1 + precision * len(precision) * ripple * faint)

    def significance(self) -> Floats:
        """Of each member's detection, in sigma: by its continuum, or by any bins that stand out."""
        precision = self.flux_precision
        continuum = ratio(abs((self.flux * precision).sum(axis=0)), np.sqrt(precision.sum(axis=0)))
        count = len(precision)
        power = ((self.flux**2 * precision).sum(axis=0) - count) / np.sqrt(2 * count)
        return np.maximum(continuum, power)

    def contrast(self, member: int) -> float:
        """A member's light over the others' in its own core: overall, or in a line if higher."""
        profiles = self.design[:, : len(self.slopes)]
        overlap = (profiles @ profiles[:, member, :, None] ** 2)[..., 0]
        seen = overlap * self.flux
        own, others = seen[:, member], abs(np.delete(seen, member, axis=1)).sum(axis=1) + 1e-30
        precision = self.flux_precision[:, member]
        lines = self.flux[:, member] ** 2 * precision > 36
        overall = ratio(abs(own @ precision), others @ precision)
        return float(max(overall, (abs(own) / others)[lines].max(initial=0) / 2))

    def source_jacobian(self, member: int) -> Floats:
        """Derivatives (bin, row, parameter) of one member's profile."""
        slopes = self.slopes[member]
        mix = self.model.mix[self.strip.members[member], : slopes.by_geometry.shape[2], :-MODES]
        return np.concatenate([slopes.by_geometry @ mix, slopes.by_mode], axis=2)

    def absorbed(self, pixels: Floats) -> Floats:
        """The amplitudes (bin, term, k) that the fit would give to patterns (bin, row, k)."""
        return self.fit.covariance @ (self.design * self.strip.weight[:, None]) @ pixels

    def unabsorbed(self, pixels: Floats) -> Floats:
        """What the fit leaves of those patterns, in units of the noise."""
        left = pixels - self.design.transpose(0, 2, 1) @ self.absorbed(pixels)
        left *= np.sqrt(self.strip.weight)[..., None]
        return left

    def _lit(self) -> Bools:
        """Not the bins where a source that is clear elsewhere is dark.

        Its flux there is noise, which would pass for knowledge of where it lies.
        """
        sigmas = self.flux * np.sqrt(self.flux_precision)
        nearby = abs(uniform_filter1d(np.clip(sigmas, -3, 3), 5, axis=0)) * np.sqrt(5)
        return (nearby > 3) | (abs(sigmas) > 3.5) | (abs(sigmas).max(axis=0) < 8)

    @cached_property
    def jacobian(self) -> Floats:
        flux = self.flux * self._lit()
        total = self.source_jacobian(0) * flux[:, 0, None, None]
        for member in range(1, len(self.slopes)):
            total += self.source_jacobian(member) * flux[:, member, None, None]
        return self.unabsorbed(total)

    @cached_property
    def normal_equations(self) -> tuple[Floats, Floats]:
        """Curvature (bin, parameter, parameter) and downhill slope (bin, parameter)."""
        transposed = self.jacobian.transpose(0, 2, 1)
        scaled = self.residual * np.sqrt(self.strip.weight)
        return transposed @ self.jacobian, (transposed @ scaled[..., None])[..., 0]


def relative_misfit(residual: Floats, precision: Floats, light: Floats) -> tuple[float, Floats]:
    """The least share of the light that, added to the errors, explains the residuals (bin, row).

    A few bins may need more than the rest, as in a line that is extended or tilted, so it returns
    the share that the bulk certainly needs, and the likeliest for each bin.
    """
    signal = light**2 * precision
    bright = signal > max(25, 1e-3 * quantile(signal, 0.99))
    counts = bright.sum(axis=1)
    if counts.sum() < 10:
        return 0.0, np.zeros(len(signal))
    chi2 = (residual**2 * precision)[bright] / (1 + _TRIAL_ERRORS[:, None] ** 2 * signal[bright])
    running = np.pad(np.minimum(chi2, _OUTLIER**2).cumsum(axis=1), ((0, 0), (1, 0)))
    sums = np.diff(running[:, np.r_[0, counts.cumsum()]], axis=1)
    fits = sums <= counts + _OUTLIER * np.sqrt(2 * counts)
    kept = fits @ counts
    excess = ((sums * fits).sum(axis=1) - kept) / np.sqrt(2 * np.maximum(kept, 1))
    excess[kept < _BULK * counts.sum()], excess[-1] = np.inf, 0
    bulk, certain = int(np.argmax(excess <= 1)), int(np.argmax(excess <= _OUTLIER))
    explained = sums <= counts
    explained[-1] = True
    each = np.where(fits[bulk], bulk, np.maximum(explained.argmax(axis=0), bulk))
    return float(_TRIAL_ERRORS[certain]), _TRIAL_ERRORS[each]
