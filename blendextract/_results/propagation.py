"""Linear algebra on the errors of spectra: random draws, and the update for a known ratio.

The true spectra are F + Σ_m z_m M_m + n, for error modes M with z ~ N(0, 1), and noise n.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from .._numerics.base.arrays import Floats, ratio
from .._numerics.columns.correlation import LAGS
from .._numerics.report.outcome import Fluxes
from .bands import band_means


def draw_noise(fluxes: Fluxes, count: int, random: np.random.Generator) -> Floats:
    """Draw `count` samples of the noise n, as (sample, listed, column).

    White noise is filtered along the dispersion to give it the correlation between columns. In each
    column it is then multiplied by a square root of the covariance between the sources.
    """
    listed, columns = fluxes.listed, fluxes.flux.shape[1]
    rho, length = fluxes.correlations[:listed], next_fast_len(columns + LAGS, real=True)
    good = ~fluxes.masked[:listed].T
    covariance = np.where(
        good[:, None] & good[..., None], fluxes.covariance[:, :listed, :listed], 0
    )
    sigma = np.sqrt(np.einsum("xii->xi", covariance))
    # The symmetric root changes smoothly from column to column, as the filter below needs.
    values, vectors = np.linalg.eigh(ratio(covariance, sigma[:, None] * sigma[..., None]))
    root = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.swapaxes(1, 2)
    noise = random.standard_normal((count, listed, length if rho.any() else columns))
    if rho.any():
        waves = np.cos(2 * np.pi * np.outer(np.arange(1, LAGS + 1), rfftfreq(length)))
        noise = irfft(rfft(noise) * np.sqrt((1 + 2 * rho @ waves).clip(0)), length)[..., :columns]
    return np.einsum("xij,njx->nix", sigma[..., None] * root, noise)


def listed_modes(fluxes: Fluxes) -> Floats:
    """Return the listed sources' error modes M (mode, listed, column), with NaN where masked."""
    listed = slice(fluxes.listed)
    return np.where(fluxes.masked[listed], np.nan, fluxes.error_modes[:, listed].astype(float))


@dataclass(frozen=True)
class Update:
    """The fluxes and error modes after a known ratio has been applied.

    `sigmas` is the difference between the known ratio and the measured one, in units of their
    combined error.
    """

    flux: Floats
    error_modes: Floats
    sigmas: float


def given_ratio(
    fluxes: Fluxes, pair: list[int], shares: Floats, value: float, error: float
) -> Update:
    """Update the spectra, given that the flux ratio of a `pair` of sources is `value` ± `error`.

    N and D are the two sources' mean fluxes in a band, whose columns have the weights `shares`
    (2, column). The misfit h = N − value × D should be 0. Its response to the error modes is
    m = ∂h/∂z, and its variance is

        S = |m|² + var(noise in h) + (error × D)²

    Conditioning on h = 0 turns F into F − cov(F, h) h / S, and subtracts m mᵀ / S from the
    covariance of z. That shrinks the one combination of the modes to which h is sensitive, and
    leaves the others as they were.
    """
    mean, noise, _ = band_means(fluxes, pair, shares)
    slope = np.array([1, -value])
    weights = slope[:, None] * shares / shares.sum(axis=1, keepdims=True)  # ∂h/∂F (2, column)
    modes = np.where(fluxes.masked, 0, fluxes.error_modes.astype(float))
    m = np.einsum("msx,sx->m", modes[:, pair], weights)
    misfit, variance = slope @ mean, m @ m + slope @ noise @ slope + (error * mean[1]) ** 2
    with_modes = np.tensordot(m, modes, 1)
    covariance = np.where(weights.T[:, None] != 0, fluxes.covariance[:, :, pair], 0)
    with_noise = np.einsum("xip,px->ix", covariance, weights)
    with_noise *= np.maximum(1 + 2 * fluxes.correlations.sum(axis=1, keepdims=True), 0)
    shorter = 1 / (variance * (1 + np.sqrt(max(1 - m @ m / variance, 0))))
    return Update(
        fluxes.flux - (with_modes + with_noise) * misfit / variance,
        (modes - shorter * m[:, None, None] * with_modes).astype(np.float32),
        float(abs(misfit) / np.sqrt(variance)),
    )
