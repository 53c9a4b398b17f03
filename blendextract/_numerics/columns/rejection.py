"""Cosmic rays: reject, one at a time, the pixels that the rest of their column contradicts."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from .least_squares import ColumnFit, fitted_variance, solve
from .model_error import Tolerance
from .tracks import find_tracks
from .variance import PixelNoise

_MOST_PER_COLUMN = 30
_TRACK_ROUNDS = 3
_DEFICIT_HANDICAP = 0.75  # cosmic rays add charge, so reject an excess before a like deficit
_BESIDE_A_HIT = 0.6  # share of the threshold that rejects an excess next to a rejected pixel


@dataclass(frozen=True)
class ColumnProblem:
    """What is to be fitted. `design` is (column, component, row), and the images (column, row)."""

    design: Floats
    data: Floats
    background: Floats  # light that is known, and already taken out of `data`
    good: Bools
    noise: PixelNoise


@dataclass(frozen=True)
class ClippedFit:
    fit: ColumnFit
    rejected: Bools  # (column, row)
    variance: Floats  # (column, row), which follows the new fit wherever a pixel's fate changed


def fit_with_rejection(
    problem: ColumnProblem,
    variance: Floats,
    tolerance: Tolerance,
    suspects: Bools,
    threshold: float,
    *,
    thorough: bool = True,
) -> ClippedFit:
    """Fit every column without the pixels that lie over `threshold` sigma from the others' fit.

    It starts without the `suspects`, and takes back those that prove good. They and the `variance`
    are (column, row). A `thorough` fit also looks across columns, for tracks.
    """
    return _Clipper(problem, variance, tolerance, suspects, threshold).run(thorough)


class _Clipper:
    """Working copies of the fit, in which only the columns that change are solved again."""

    def __init__(
        self,
        problem: ColumnProblem,
        variance: Floats,
        tolerance: Tolerance,
        suspects: Bools,
        threshold: float,
    ) -> None:
        self.design, self.data, self.good = problem.design, problem.data, problem.good
        self.background, self.noise = problem.background, problem.noise
        self.variance, self.tolerance, self.threshold = variance.copy(), tolerance.pixel, threshold
        self.lasting = tolerance.track
        self.rejected = suspects & self.good
        everything = slice(None)
        self.fit = solve(self.design, self.data, self._weight(everything))
        self.deviation = self._deviation(everything)

    def run(self, thorough: bool) -> ClippedFit:
        limit = np.full(self.data.shape, self.threshold)
        if thorough and self.lasting is not None:
            # First, since the tolerance for a lasting misfit would take a level track back.
            self._remove_tracks(limit, self.lasting)
        self._restore(limit)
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
        self._restore(limit)
        self._clip(limit)
        return ClippedFit(self.fit, self.rejected, self.variance)

    def _remove_tracks(self, limit: Floats, lasting: Floats) -> None:
        """Reject whole tracks. A fit without their plainest parts shows the rest."""
        for _ in range(_TRACK_ROUNDS):
            tracks = find_tracks(
                self.data - self.fit.fitted, self.variance, lasting, self.good, self.threshold
            )
            columns = np.flatnonzero((tracks & (limit > 0)).any(axis=1))
            if not columns.size:
                return
            limit[tracks] = 0
            # The deficits beside a track were the fit's doing.
            self.rejected[columns] &= self.deviation[columns] > 0
            self.rejected |= tracks
            self._refit(columns)
            self._restore(limit)
            self._clip(limit)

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
        self._restore(limit)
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
        """Each pixel's distance, in sigma, from the fit to the other pixels of its column.

        With s the variance of its fitted value and h = s w its leverage, that is
        (r / (1 − h)) / √(V + s / (1 − h) + tolerance).
        """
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
        """Solve some columns again, twice, so that their variances follow the new fit."""
        for _ in range(2):
            fit = solve(self.design[columns], self.data[columns], self._weight(columns))
            signal = fit.fitted + self.background[columns]
            self.variance[columns] = self.noise.variance(signal, columns)
        self.fit.solution[columns] = fit.solution
        self.fit.covariance[columns] = fit.covariance
        self.fit.fitted[columns] = fit.fitted
        self.deviation[columns] = self._deviation(columns)

    def _restore(self, limit: Floats) -> None:
        """Take back the rejected pixels that lie within their `limit` (column, row)."""
        within = self.rejected & (abs(self.deviation) < limit)
        self.rejected &= ~within
        columns = np.flatnonzero(within.any(axis=1))
        if columns.size:
            self._refit(columns)

    def _clip(self, limit: Floats) -> None:
        """Reject the worst pixel of each column and fit again, until none is beyond its `limit`."""
        columns = np.flatnonzero(((abs(self.deviation) > limit) & ~self.rejected).any(axis=1))
        for _ in range(_MOST_PER_COLUMN):
            deviation = self.deviation[columns]
            beyond = (abs(deviation) > limit[columns]) & ~self.rejected[columns]
            excess = beyond * np.maximum(deviation, -_DEFICIT_HANDICAP * deviation)
            busy = beyond.any(axis=1)
            columns = columns[busy]
            if not columns.size:
                return
            self.rejected[columns, excess[busy].argmax(axis=1)] = True
            self._refit(columns)
