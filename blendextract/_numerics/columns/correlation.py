"""Noise that neighbouring pixels share, as they do once a frame has been resampled."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d

from ..base.arrays import Bools, Floats, ratio

LAGS = 3  # pixels; interpolation reaches no further
_LEAST = 0.05  # a smaller correlation changes an error by under 5%
_SIGNIFICANT = 5.0  # sigma
_LEAST_GAIN = 0.25  # guards against a noisy measurement of a negative correlation


@dataclass(frozen=True)
class Correlation:
    """The correlation coefficients ρ of pixels 1, 2 and 3 apart, or none if they are independent.

    Two pixels that are offset along both axes have the correlation ρ(Δx) ρ(Δy).
    """

    along_dispersion: tuple[float, ...] = ()
    along_slit: tuple[float, ...] = ()

    @property
    def gain_along_dispersion(self) -> float:
        """The factor by which the correlation raises the variance of a long sum of columns."""
        return max(1 + 2 * sum(self.along_dispersion), _LEAST_GAIN)

    @property
    def gain_along_slit(self) -> float:
        return max(1 + 2 * sum(self.along_slit), _LEAST_GAIN)


def _correlated(values: Floats, rho: Sequence[float]) -> Floats:
    """Multiply the last axis of `values` by the matrix with 1 on its diagonal and `rho` beside."""
    return correlate1d(values, np.r_[rho[::-1], 1, rho], mode="constant")


def measure_correlation(deviations: Floats, blank: Bools) -> Correlation:
    """Measure the correlation from `blank` residuals (run, column, row), which are in sigma.

    ρ(lag) = 1 − γ(lag) / γ(4), where γ is the mean squared difference of pixels that far apart.
    Differences do not depend on what the fit subtracted from a whole column. A residual that
    persists along a row is not noise, so it is removed before ρ is measured along the slit.
    """
    correlated = ratio((deviations * blank).sum(axis=1), blank.sum(axis=1))[:, None]
    found = []
    for axis, values in (1, deviations), (2, deviations - correlated):
        values, used = np.moveaxis(values, axis, 0), np.moveaxis(blank, axis, 0)
        pairs = [used[lag:] & used[:-lag] for lag in range(1, LAGS + 2)]
        count = np.count_nonzero(pairs[-1])
        gamma = [
            ratio(np.sum((values[lag:] - values[:-lag]) ** 2 * both), np.count_nonzero(both))
            for lag, both in enumerate(pairs, 1)
        ]
        rho = 1 - ratio(np.array(gamma[:-1]), gamma[-1])
        clear = gamma[-1] > 0 and abs(rho[0]) > max(_LEAST, _SIGNIFICANT * np.sqrt(2 / count))
        # In a window of few rows, stripes can give coefficients that are impossible for noise.
        possible = abs(rho).max() < 1 and 1 + 2 * rho.sum() > 0
        found.append(tuple(rho.tolist()) if clear and possible else ())
    return Correlation(*found)


def shared_noise(response: Floats, variance: Floats, rho: Sequence[float]) -> Floats:
    """Return what a correlation `rho` along the slit adds to the fluxes' covariance.

    That is A (R − 1) Aᵀ (column, source, source). R is the correlation matrix of the rows. A is the
    `response` (column, source, row) of the fluxes to the pixels, times the square root of the
    pixels' `variance`.
    """
    response = response * np.sqrt(variance)[:, None]
    return (_correlated(response, rho) - response) @ response.transpose(0, 2, 1)


def mean_covariance(weights: Floats, covariance: Floats, rho: Floats) -> Floats:
    """The noise covariance (source, source) of the means Σ w F, with `weights` (source, column).

    `covariance` is (column, source, source), and `rho` (source, lag) is the correlation between
    columns.
    """
    used = weights.T != 0
    terms = (
        weights.T[:, :, None]
        * weights.T[:, None]
        * np.where(used[:, :, None] & used[:, None], covariance, 0)
    )
    total = terms.sum(axis=0)
    # Nearby columns have much the same covariance, so their geometric mean is good enough.
    for lag, each in enumerate(rho.T if rho.any() else (), 1):
        shared = np.sign(terms[lag:]) * np.sqrt(np.maximum(terms[lag:] * terms[:-lag], 0))
        total += (each + each[:, None]) * shared.sum(axis=0)
    return total
