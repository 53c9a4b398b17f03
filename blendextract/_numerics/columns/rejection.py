"""Cosmic rays: a first estimate that they cannot spoil, then clipping one pixel at a time."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, Ints, masked_median, ratio
from .solve import ColumnFit, fitted_variance, solve
from .variance import PixelNoise

_MOST_PER_COLUMN = 30
_DEFICIT_HANDICAP = 0.75  # cosmic rays add charge, so blame an excess before a like deficit
_BESIDE_A_HIT = 0.6  # share of the threshold that condemns an excess next to a rejected pixel
_LINE_SHIFT = 0.1  # columns by which a tilted line may lie off its place in the model


def line_tolerance(expected: Floats) -> Floats:
    """Variance to allow on the slopes of lines, where a slight tilt makes large residuals."""
    tolerance = np.zeros(expected.shape)
    np.subtract(expected[2:], expected[:-2], out=tolerance[1:-1])
    tolerance *= _LINE_SHIFT / 2
    return np.square(tolerance, out=tolerance)


def median_ratio_estimate(
    profiles: Floats, data: Floats, good: Bools, with_sky: bool
) -> tuple[Floats, Floats]:
    """Source light and sky (column, row), from medians of single-pixel flux estimates.

    This is the paper's Section 5 for any number of sources. Each source owns the pixels of its
    core where its profile is the highest. They are taken from the brightest down, in an order
    settled column by column, and each is subtracted before the next.
    """
    count, sources, rows = profiles.shape
    column = np.arange(count)
    sky: Floats = np.zeros((count, 1))
    if with_sky:
        wings = profiles.sum(axis=1)
        blank = good & (wings <= masked_median(wings, good)[:, None])
        sky = masked_median(data, blank)[:, None]
    if not sources:
        return np.zeros_like(data), sky

    # Only the few rows about each peak matter.
    peak = profiles.max(axis=2)
    half = int(np.clip(np.ceil(1 / max(np.median(peak), 1e-3)), 2, rows // 2))
    near = np.clip(profiles.argmax(axis=2)[..., None] + np.arange(-half, half + 1), 0, rows - 1)
    at = (column[:, None, None], near)
    shares = profiles.transpose(0, 2, 1)[at]  # (column, source, pixel, source)
    own = np.einsum("xsps->xsp", shares)
    owned = good[at] & (own > 0.1 * peak[..., None]) & (own >= 0.7 * shares.max(axis=3))
    above_sky = data[at] - sky[..., None]

    order = np.argsort(-abs(masked_median(ratio(above_sky, own), owned)), axis=1)
    flux = np.zeros((count, sources))
    for source in np.tile(order.T, (2, 1)):
        pick = (column, source)
        left = above_sky[pick] - np.einsum("xps,xs->xp", shares[pick], flux)
        flux[pick] += masked_median(ratio(left, own[pick]), owned[pick])
    return (flux[:, None] @ profiles)[:, 0], sky


@dataclass
class Clipper:
    """Fits all columns, and rejects the pixels that the rest of their column contradicts."""

    design: Floats
    data: Floats
    background: Floats  # light that is known, and already taken out of `data`
    good: Bools
    noise: PixelNoise
    variance: Floats  # updated wherever a column is fitted again
    tolerance: Floats  # variance that the model's own errors add to the test
    threshold: float

    def run(self, suspects: Bools, thorough: bool = True) -> tuple[ColumnFit, Bools]:
        """Start without `suspects`, and take back those that prove innocent."""
        self.rejected = suspects & self.good
        everything = slice(None)
        self.fit = solve(self.design, self.data, self._weight(everything))
        self.deviation = self._deviation(everything)
        limit = np.full(self.data.shape, self.threshold)
        self._acquit(limit)
        self._clip(limit)
        if thorough:
            self._retry(limit)

        hits = self.rejected & (self.deviation > self.threshold)
        beside = np.zeros_like(hits)
        beside[1:] |= hits[:-1]
        beside[:-1] |= hits[1:]
        beside[:, 1:] |= hits[:, :-1]
        beside[:, :-1] |= hits[:, 1:]
        limit[beside & (self.deviation > 0)] *= _BESIDE_A_HIT
        self._acquit(limit)
        self._clip(limit)
        return self.fit, self.rejected

    def _retry(self, limit: Floats) -> None:
        """Where a track along the slit may have passed for a star, let nearby columns advise.

        Such a fit rejects the good pixels beside the track, as deficits.
        """
        doubtful = (self.rejected & (self.deviation < 0)).any(axis=1)
        columns = np.flatnonzero(doubtful | (self.rejected.sum(axis=1) > 1))
        if not columns.size:
            return
        nearby = np.clip(columns[:, None] + np.array([-2, -1, 1, 2]), 0, len(self.data) - 1)
        usual = np.median(self.fit.fitted[nearby], axis=1)
        variance = self.noise.variance(usual + self.background[columns], columns)
        high = self.good[columns] & (self.data[columns] - usual > 3 * np.sqrt(variance))
        differs = (high & ~self.rejected[columns]).any(axis=1)
        columns, high = columns[differs], high[differs]
        if not columns.size:
            return
        first, first_cost = self.rejected[columns], self._cost(columns)
        self.rejected[columns], self.variance[columns] = high, variance[differs]
        self._refit(columns)
        self._acquit(limit)
        self._clip(limit)
        if (worse := self._cost(columns) > first_cost).any():
            self.rejected[columns[worse]] = first[worse]
            self._refit(columns[worse])

    def _cost(self, columns: Ints) -> Floats:
        """Chi-squared, with a price for each rejected pixel that is double for a deficit."""
        residual = self.data[columns] - self.fit.fitted[columns]
        chi2 = residual**2 / (self.variance[columns] + self.tolerance[columns]) * self.good[columns]
        price = self.threshold**2 * np.where(residual < 0, 2, 1)
        return np.where(self.rejected[columns], price, chi2).sum(axis=1)

    def _weight(self, columns: Ints | slice) -> Floats:
        return (self.good[columns] & ~self.rejected[columns]) / self.variance[columns]

    def _deviation(self, columns: Ints | slice) -> Floats:
        """Each pixel's distance, in sigma, from the fit to the other pixels of its column."""
        variance = self.variance[columns]
        spread = fitted_variance(self.design[columns], self.fit.covariance[columns])
        freedom = np.maximum(1 - spread * self._weight(columns), 1e-6)
        residual = (self.data[columns] - self.fit.fitted[columns]) / freedom
        # Photon counts have a longer upper tail than a Gaussian: the Cornish-Fisher term.
        skew = (self.threshold**2 - 1) / 6 * self.noise.above[columns]
        residual -= np.clip(residual, 0, skew)
        residual /= np.sqrt(variance + abs(spread) / freedom + self.tolerance[columns])
        residual *= self.good[columns]
        return residual

    def _refit(self, columns: Ints) -> None:
        for _ in range(2):
            fit = solve(self.design[columns], self.data[columns], self._weight(columns))
            signal = fit.fitted + self.background[columns]
            self.variance[columns] = self.noise.variance(signal, columns)
        self.fit.update(columns, fit)
        self.deviation[columns] = self._deviation(columns)

    def _acquit(self, limit: Floats) -> None:
        innocent = self.rejected & (abs(self.deviation) < limit)
        self.rejected &= ~innocent
        columns = np.flatnonzero(innocent.any(axis=1))
        if columns.size:
            self._refit(columns)

    def _clip(self, limit: Floats) -> None:
        columns = np.flatnonzero(((abs(self.deviation) > limit) & ~self.rejected).any(axis=1))
        for _ in range(_MOST_PER_COLUMN):
            deviation = self.deviation[columns]
            guilty = (abs(deviation) > limit[columns]) & ~self.rejected[columns]
            blame = guilty * np.maximum(deviation, -_DEFICIT_HANDICAP * deviation)
            busy = guilty.any(axis=1)
            columns = columns[busy]
            if not columns.size:
                return
            self.rejected[columns, blame[busy].argmax(axis=1)] = True
            self._refit(columns)
