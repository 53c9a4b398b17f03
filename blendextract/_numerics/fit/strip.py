"""The pixels of one window at full resolution, and the extraction of fluxes from them."""

from functools import cached_property

import numpy as np

from ..base.arrays import Floats, masked_median, quantile, ratio, robust_sigma
from ..base.bins import Bins, choose_bounds, even_bounds
from ..base.inputs import Cutout, Role, Settings
from ..base.slit import Slit
from ..columns.rejection import Clipper, line_tolerance, median_ratio_estimate
from ..columns.solve import design_matrix, light, solve
from ..columns.variance import learn_noise
from ..sky.blank_rows import review_rows
from ..sky.order import LEAST_TERMS, choose_sky_terms
from ..sky.tilted_lines import follow_sky_lines
from ..tracing.windows import Window
from .binned_fit import BinnedStrip, relative_misfit
from .model import Model

# Errors of the model, as shares of the source light, that the rejection test allows for.
_ROUGH_ERROR = 0.08
_FIRST_ESTIMATE_ERROR = 0.15
_LEAST_ERROR = 0.01
_PERSISTENT = 16  # columns; a residual that lasts this long is no cosmic ray
_SAMPLED_COLUMNS = 128
_LEAST_COVERAGE = 0.02


class Strip:
    # From the latest pass, each (column, row).
    variance: Floats
    weight: Floats
    scatter: float  # in the sky, over the stated noise

    def __init__(self, slit: Slit, window: Window, path: Floats, settings: Settings) -> None:
        self.window, self.path, self.settings = window, path, settings
        self.slit = slit
        first, stop = window.rows(path)
        self.rows = np.arange(first, stop)
        self.edges = np.arange(first, stop + 1) - 0.5
        self.inside = window.contains(self.rows, path)
        terms = LEAST_TERMS if settings.sky_order is None else settings.sky_order + 1
        self.sky_terms = np.full(len(path), terms if settings.fit_sky else 0)
        self.members: list[int] = []
        self.passes = 0
        self.spill: Floats | float = 0.0  # wings of the sources in other windows
        self.spill_share = 1.0
        self.sky_lines: Floats | float = 0.0
        self._sample = slice(None, None, max(len(path) // _SAMPLED_COLUMNS, 1))

    @cached_property
    def cutout(self) -> Cutout:
        return self.slit.cut(*self.window.rows(self.path))

    @cached_property
    def typical_noise(self) -> float:
        return quantile(self.cutout.variance[self._sample], 0.5) ** 0.5

    def enrol(self, model: Model) -> None:
        self.members = [i for i, source in enumerate(model.sources) if self.window.holds(source)]

    def median_bins(self) -> BinnedStrip:
        bins = self.slit.median_bins(*self.window.rows(self.path))
        bins.precision *= self.inside[bins.columns.astype(int)]
        terms = np.full(len(bins.data), self.sky_terms.max())
        return BinnedStrip(bins, self.members, terms, bins.precision)

    def extract(self, model: Model, values: Floats, clip: bool = True) -> None:
        """Fit the fluxes and sky of every column. Each pass weights by the model of the last.

        Without `clip`, the last pass's weights and rejected pixels stand.
        """
        profiles = [model.profile(i, values, self.edges) for i in self.members]
        if not self.passes:
            tolerance, self.rejected = self._first_estimate(np.stack(profiles, axis=1))
        elif clip:
            tolerance = self._review(model.fwhm)
        self.design = design_matrix(profiles, self.sky_terms, len(self.rows))
        background = np.broadcast_to(
            self.spill_share * self.spill + self.sky_lines, self.good.shape
        )
        data = self.cutout.data - background
        if clip:
            threshold = self.settings.clip * max(self.scatter, 1)
            self.fit, self.rejected = Clipper(
                self.design,
                data,
                background,
                self.usable,
                self.noise,
                self.variance,
                tolerance,
                threshold,
            ).run(self.rejected, thorough=self.passes > 0)
        else:
            self.fit = solve(self.design, data, self.weight)

        sources = slice(len(self.members))
        self.flux = self.fit.amplitudes[:, sources]
        self.flux_covariance = self.fit.covariance[:, sources, sources]
        self.light = light(self.fit.amplitudes, self.design, sources)
        self.residual = data - self.fit.fitted
        self.weight = (self.usable & ~self.rejected) / self.variance
        self.coverage = (self.design[:, sources] @ (self.weight > 0)[..., None].astype(float))[
            ..., 0
        ]
        self._measure_scatter()
        self.passes += 1

    @property
    def sky(self) -> Floats:
        return self.fit.fitted - self.light + self.sky_lines

    @property
    def flux_variance(self) -> Floats:
        return np.einsum("xii->xi", self.flux_covariance)

    @property
    def measured_flux(self) -> Floats:
        """The fluxes, with 0 for those that rest on next to no pixels and are mere noise."""
        return np.where(self.coverage > _LEAST_COVERAGE, self.flux, 0)

    def _first_estimate(self, profiles: Floats) -> tuple[Floats, np.ndarray]:
        self.good = self.usable = self.cutout.good & self.inside
        self.noise = learn_noise(self.cutout)
        rows = self.window.rows(self.path)
        self.tilted = self.slit.tilted_columns(*rows) if self.settings.fit_sky else None
        data = self.cutout.data - self.spill
        self.light, sky = median_ratio_estimate(profiles, data, self.good, self.settings.fit_sky)
        if self.tilted is not None:
            weight = self.good / (self.cutout.variance + self.light**2)
            sky = self.sky_lines = follow_sky_lines(self.tilted, data - self.light, weight, 4)
            self.light, rest = median_ratio_estimate(profiles, data - sky, self.good, True)
            sky = sky + rest
        expected = self.light + sky + self.spill
        self.variance = self.noise.variance(expected)
        self.residual = self.cutout.data - expected
        self._measure_scatter()
        tolerance = line_tolerance(expected)
        doubt = self.variance * max(self.scatter, 1) ** 2 + tolerance
        doubt += (_FIRST_ESTIMATE_ERROR * self.light) ** 2
        suspects = self.residual**2 > self.settings.clip**2 * doubt
        return tolerance + (_ROUGH_ERROR * self.light) ** 2, suspects

    def _review(self, fwhm: float) -> Floats:
        """Learn from the last pass: variances, the sky's needs, and how far to trust the model."""
        expected = self.cutout.data - self.residual
        self.variance = self.noise.variance(expected)
        if self.settings.fit_sky:
            self._review_sky(fwhm)

        sample = self._sample
        precision = self.weight[sample] / max(self.scatter, 1) ** 2
        misfit = relative_misfit(self.residual[sample], precision, self.light[sample])[1].min()
        size = abs(self.light)
        error = np.minimum(self._persistent_residual(), 0.3 * size)
        error += max(1.5 * misfit, _LEAST_ERROR) * size
        return error**2 + line_tolerance(expected)

    def _review_sky(self, fwhm: float) -> None:
        doubt = self.variance * max(self.scatter, 1) ** 2 + (0.1 * self.light) ** 2
        weight = (self.good & ~self.rejected) / doubt
        sky = self.cutout.data - self.light
        blank = self.light**2 < self.variance
        self.spill_share, odd = review_rows(sky - self.sky_lines, self.spill, weight * blank)
        self.usable = self.good & ~(odd & blank)
        sky -= self.spill_share * self.spill
        weight *= self.usable
        if self.tilted is not None:
            self.sky_lines = follow_sky_lines(self.tilted, sky, weight, 2)
        if self.settings.sky_order is None:
            rows = np.median((self.good & blank)[self._sample].sum(axis=1))
            most = int(np.clip(rows / fwhm / 3, 3, 7))
            self.sky_terms = choose_sky_terms(sky - self.sky_lines, weight, most)

    def _persistent_residual(self) -> Floats:
        columns, rows = self.good.shape
        blocks = max(columns // _PERSISTENT, 1)
        size = columns // blocks

        def folded(image: np.ndarray) -> np.ndarray:
            return image[: blocks * size].reshape(blocks, size, rows).transpose(0, 2, 1).copy()

        medians = abs(masked_median(folded(self.residual), folded(self.good)))
        medians = np.maximum(medians - np.sqrt(self.variance[::size][:blocks] * 2 / size), 0)
        return medians[np.minimum(np.arange(columns) // size, blocks - 1)]

    def _measure_scatter(self) -> None:
        """The scatter in the sky over the stated noise."""
        sample = self._sample
        variance = self.variance[sample]
        blank = self.good[sample] & (self.light[sample] ** 2 < 4 * variance)
        deviations = (self.residual[sample] / np.sqrt(variance))[blank]
        self.scatter = robust_sigma(deviations) if deviations.size > 200 else 1.0

    def residual_bins(self, model: Model, bin_size: int | None) -> BinnedStrip:
        """Bins that hold the model at their middle column plus their mean residual.

        A plain mean would be smeared by a tilted trace, and dented by rejected pixels.
        """
        precision = ratio(1, self.flux_variance)
        columns = len(precision)
        if bin_size:
            bounds = even_bounds(columns, round(columns / bin_size))
        else:
            wanted = [model.sources[i].role is not Role.NEIGHBOUR for i in self.members]
            climb = abs(np.diff(self.path)).sum() / model.fwhm
            bounds = choose_bounds(self.flux, precision, wanted, climb)

        def total(image: Floats) -> Floats:
            return np.add.reduceat(image, bounds[:-1])

        weight = total(self.weight)
        bins = Bins(bounds, self.rows[0], ratio(total(self.weight * self.residual), weight), weight)
        flux = ratio(total(self.flux * precision), total(precision))
        values = model.values(bins.basis)
        for member, level in zip(self.members, flux.T, strict=True):
            bins.data += level[:, None] * model.slopes(member, values, bins.edges).value
        # The residuals lack whatever any of their columns took for sky.
        terms = np.maximum.reduceat(self.sky_terms, bounds[:-1])
        spill = np.broadcast_to(self.spill, self.weight.shape)[bins.columns.astype(int)]
        return BinnedStrip(bins, self.members, terms, weight, spill)
