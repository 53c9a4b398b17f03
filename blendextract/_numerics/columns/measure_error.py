"""Measure the coefficients of a `ModelError` from the residuals of pixels or of bins.

Errors that are correlated along the dispersion cancel in the difference of two columns, which
therefore shows the noise alone. Whatever the residuals hold beyond that noise is the correlated
error.
"""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats, Ints, ramp
from ..base.bins import even_bounds, sampled_columns
from ..base.robust import MAD_TO_SIGMA, masked_median, quantile, robust_sigma
from ..base.screening import NO_NOISE
from .correlation import LAGS, Correlation, measure_correlation
from .model_error import OUTLIER, ROUGH_PROFILE, ModelError, Residuals
from .variance import PixelNoise

_RUNS, _RUN = 16, 16  # the sample of a window's pixels: runs, and columns in each
_LEAST_SAMPLES = 200
_LEAST_CHANGE = 0.05  # the stated noise is kept if it is right to within this fraction
_WHOLE = 1.5  # times that tolerance, from which a measured noise counts in full
_BLANK = 4.0  # (light / noise)², at most, in a pixel of blank sky
_FAR_WINGS = 3e-3  # of the peak; fainter light counts as sky, however small the noise
_LIT = 0.25  # the sources' least share of the variance in a pixel that measures their noise
_MOST_LEVERAGE = 0.9  # a pixel that the fit follows more closely shows nothing of its noise
_LITTLE_LEVERAGE = 0.2  # with more, the fit itself makes neighbouring residuals differ
_BULK = 0.7  # the fraction of the bright pixels that a profile error must explain
_BRIGHTEST = 48  # columns sampled in the brightest sky lines, and again over all levels
_ROWS_APART = 3  # for two pixels to share no noise
_MEDIAN_EFFICIENCY = 0.37  # statistical efficiency of a median deviation as a measure of variance
_CLEAR_SCATTER = 5.0  # sigma
_CLEAR_FLAT = 8.0  # sigma
_TRIAL_FLATS = np.r_[0, np.geomspace(1e-3, 0.1, 24)]
_TRIAL_ERRORS = np.r_[0, np.geomspace(2e-4, 0.3, 32)]


def error_of_pixels(
    last: Residuals, expected: Floats, leverage: Floats, stated: PixelNoise, fwhm: float
) -> ModelError:
    """Measure the whole error model of a window, from a sample of runs of columns.

    `expected` is the fitted model. It has absorbed the fraction `leverage` of each pixel's
    variance, so the residuals are first scaled up to make good that loss.
    """
    last = replace(last, values=last.values / np.sqrt(1 - np.clip(leverage, 0, _MOST_LEVERAGE)))
    count = len(last.values)
    run = min(_RUN, count)
    bounds = even_bounds(count, min(_RUNS, count // run))
    starts = (bounds[1:] + bounds[:-1] - run) // 2
    runs = starts[:, None] + np.arange(run)
    sample = _columns(last, runs.ravel())
    photons = sample.variance - stated.of_sky(sample.variance, sample.light, runs.ravel())
    sky_flat, scale = _flat_of_sky(last, expected)
    uneven = (sky_flat * (expected[runs.ravel()] - sample.light)) ** 2
    sample = replace(sample, variance=sample.variance + uneven / scale**2)

    # The columns of a pair are too far apart to share noise, but near enough to share other errors.
    index = np.arange(runs.size).reshape(runs.shape)
    left, right = index[:, : -LAGS - 1].ravel(), index[:, LAGS + 1 :].ravel()
    change = _difference(_columns(sample, left), _columns(sample, right))
    own = (photons[left] + photons[right]) / 2
    sky, source = _noise_factors(change, own)
    if sky < NO_NOISE:
        return ModelError(noiseless=True)
    variance = sky**2 * (change.variance - own) + source**2 * own
    certain, each = relative_misfit(change.values, change.good / variance, change.light)
    flat = float(each.min()) if certain else 0.0

    variance = (
        sky**2 * (sample.variance - photons) + source**2 * photons + (flat * sample.light) ** 2
    )
    sky_residual = _sky_residual(replace(sample, variance=variance), fwhm)
    profile = relative_misfit(
        sample.values, sample.good / (variance + sky_residual**2), sample.light
    )[1]
    deviation = sample.values / np.sqrt(variance)
    blank = sample.good & (sample.light**2 < _BLANK * variance) & (abs(deviation) < OUTLIER)
    blank &= leverage[runs.ravel()] < _LITTLE_LEVERAGE
    correlation = measure_correlation(deviation[index], blank[index])
    return ModelError(sky, source, flat, float(profile.min()), sky_residual, correlation, sky_flat)


def _flat_of_sky(last: Residuals, expected: Floats) -> tuple[float, float]:
    """Measure the flat-field error ε from the sky, and the factor on the rest of its noise.

    In a column with sky S and stated variance V, the variance from row to row is factor² V + ε² S².
    So only ε makes the sky lines noisier than the continuum, relative to V. Both are found by
    maximum likelihood. Returns (0, 1) unless ε is clearly detected.
    """
    level = expected[:, :: max(expected.shape[1] // 5, 1)].min(axis=1)
    order = np.argsort(level)
    columns = np.union1d(order[-_BRIGHTEST:], order[:: max(len(order) // _BRIGHTEST, 1)])
    sample = _columns(last, columns)
    blank = sample.good & (sample.light**2 < _BLANK * sample.variance)
    blank = blank[:, _ROWS_APART:] & blank[:, :-_ROWS_APART]
    change = sample.values[:, _ROWS_APART:] - sample.values[:, :-_ROWS_APART]
    counts = blank.sum(axis=1)
    if counts.sum() < _LEAST_SAMPLES:
        return 0.0, 1.0
    variance = masked_median(sample.variance[:, _ROWS_APART:], blank, 1)
    scatter = (MAD_TO_SIGMA * masked_median(abs(change), blank)) ** 2 / 2
    used = (counts > 0) & (scatter > 0)
    if not used.any():
        return 0.0, 1.0
    shapes = variance + (_TRIAL_FLATS[:, None] * level[columns]) ** 2  # (trial, column)
    excess = (scatter / shapes)[:, used]
    scales = np.maximum(np.median(excess, axis=1), NO_NOISE**2)
    excess /= scales[:, None]
    deviance = (excess - 1 - np.log(excess)) * counts[used] * _MEDIAN_EFFICIENCY
    cost = np.minimum(deviance, OUTLIER**2).sum(axis=1)  # so that a few bad columns cannot decide
    best = int(cost.argmin())
    if cost[0] - cost[best] < _CLEAR_FLAT**2:
        return 0.0, 1.0
    return float(_TRIAL_FLATS[best] * np.sqrt(scales[best])), float(np.sqrt(scales[best]))


def noisy_columns(last: Residuals) -> Floats:
    """Return a factor (column, 1) on the variance, which is 1 except in very noisy columns.

    The noise is measured from second differences along the slit, which cancel smooth light. Their
    median ignores cosmic rays and stars.
    """
    seen = last.good[:, 2:] & last.good[:, 1:-1] & last.good[:, :-2]
    deviation = MAD_TO_SIGMA * abs(np.diff(last.values / np.sqrt(6 * last.variance), 2)) * seen
    count, factor = np.count_nonzero(seen, axis=1), np.ones((len(seen), 1))
    chance = 1 + _CLEAR_SCATTER / np.sqrt(_MEDIAN_EFFICIENCY * np.maximum(count, 1))
    noisy = np.count_nonzero(deviation > chance[:, None], axis=1) > count / 2
    factor[noisy, 0] += masked_median(deviation[noisy], seen[noisy]) ** 2 - chance[noisy] ** 2
    return factor


def sky_noise_factor(last: Residuals) -> float:
    """Measure only `ModelError.sky`, for a fit that is too rough to show the other errors."""
    left = np.arange(len(last.values) - LAGS - 1)[sampled_columns(len(last.values))]
    return _sky_factor(_difference(_columns(last, left), _columns(last, left + LAGS + 1)))


def _columns(last: Residuals, columns: Ints) -> Residuals:
    return Residuals(
        last.values[columns], last.light[columns], last.variance[columns], last.good[columns]
    )


def _difference(left: Residuals, right: Residuals) -> Residuals:
    """Return (left − right) / √2, which has the noise of one column and no correlated error."""
    return Residuals(
        (left.values - right.values) / np.sqrt(2),
        np.sqrt((left.light**2 + right.light**2) / 2),
        (left.variance + right.variance) / 2,
        left.good & right.good,
    )


def _sky_factor(change: Residuals) -> float:
    """Return the scatter of blank pixels over their stated noise, or 1 if the two agree."""
    blank = change.good & (change.light**2 < _BLANK * change.variance)
    count = np.count_nonzero(blank)
    if count < _LEAST_SAMPLES:
        return 1.0
    deviations = change.values[blank] / np.sqrt(change.variance[blank])
    rms = _clipped_rms(deviations)
    # If most pixels have no counts at all, their scatter says nothing about those that have.
    if robust_sigma(deviations) < rms / 2 and deviations.std() > NO_NOISE:
        return 1.0
    least = max(_LEAST_CHANGE, OUTLIER / np.sqrt(count))
    return _shrunk(rms, 1 - least, 1 + least)


def _shrunk(factor: float, low: float, high: float) -> float:
    """Return 1 for a noise `factor` from `low` to `high`, and rise steadily to it beyond those."""
    beyond = (factor - 1) / ((high if factor > 1 else low) - 1)
    return 1 + (factor - 1) * ramp(beyond, 1, _WHOLE)


def _noise_factors(change: Residuals, photons: Floats) -> tuple[float, float]:
    """Return the factors on the noise of the sky, and on the photon noise of the sources.

    `photons` (column, row) is the sources' part of the variance. A wrong gain affects both factors,
    but a wrong read noise or sky level affects only the sky's. The sources' pixels show which case
    holds. If there are too few of them, the larger factor is used.
    """
    sky, share = _sky_factor(change), photons / change.variance
    lit = change.good & (share > _LIT)
    if sky == 1 or sky < NO_NOISE or np.count_nonzero(lit) < _LEAST_SAMPLES:
        return sky, max(sky, 1)

    def miss(source: float) -> float:
        variance = change.variance * (sky**2 * (1 - share) + source**2 * share)
        return abs(np.log(_clipped_rms(change.values[lit] / np.sqrt(variance[lit])) + 1e-9))

    return sky, min((sky, 1.0), key=miss)


def error_of_bins(
    bins: Residuals, unknown: Floats, uneven: Floats, correlation: Correlation, fwhm: float
) -> tuple[ModelError, Floats]:
    """Measure the error model of some bins, and each bin's own fractional profile error (bin,).

    `unknown` (bin, row) is the error from light that does not belong to the known sources. `uneven`
    is the error of the sky from the slit's illumination.
    """
    blank = bins.good & (bins.light**2 < 25 * bins.variance)
    deviation = np.diff(bins.values / np.sqrt(2 * bins.variance), axis=0)[blank[1:] & blank[:-1]]
    sky = robust_sigma(deviation)
    # The errors of bins are less well known than those of pixels, so only a large mismatch rescales
    # them. A few bins that scatter little by chance must not gain weight.
    # Medians of pixels that are mostly empty do not scatter at all, and say nothing of the noise.
    sky = _shrunk(sky, 0.6, 1.15) if deviation.size > 50 and sky > NO_NOISE else 1.0
    variance = sky**2 * bins.variance
    sky_residual = _sky_residual(
        replace(bins, variance=variance, light=bins.light + unknown / ROUGH_PROFILE), fwhm
    )
    sky_residual = float(np.sqrt(max(sky_residual**2 - float(np.median(uneven**2)), 0)))
    variance = variance + sky_residual**2 + unknown**2 + uneven**2
    profile, each = relative_misfit(bins.values, bins.good / variance, bins.light)
    return ModelError(sky, sky, 0.0, profile, sky_residual, correlation), each


def _clipped_rms(values: Floats) -> float:
    """Return the rms of the values within 4 sigma. Unlike a median, it suits integer counts too."""
    rms = quantile(abs(values), 0.8) / 1.28
    for _ in range(2):
        kept = values[abs(values) <= OUTLIER * rms]
        rms = float(np.sqrt(kept @ kept / kept.size))
    return rms


def _sky_residual(last: Residuals, fwhm: float) -> float:
    """Measure the row-to-row sky residual, which comes from dust, faint stars or faint rings.

    It is the scatter, beyond noise, of the mean residuals of the blank rows. It is measured in runs
    of rows as wide as a star, since that is the scale that biases a flux. The result is the scatter
    of independent rows that would have the same effect.
    """
    light = abs(last.light)
    blank = (light**2 < 9 * last.variance) | (light < _FAR_WINGS * light.max(axis=1, keepdims=True))
    weight = (last.good & blank) / last.variance
    total = weight.sum(axis=0)
    seen = total > 0.2 * (last.good / last.variance).sum(axis=0).max()
    run = max(min(round(fwhm), seen.sum() // 8), 1)
    if seen.sum() < 10:
        return 0.0
    limit = OUTLIER * np.sqrt(last.variance) + light
    mean = (weight * np.clip(last.values, -limit, limit)).sum(axis=0)[seen] / total[seen]
    in_runs = np.convolve(mean, np.full(run, run**-0.5), "valid")
    noise = np.median(1 / total[seen]) * (1 + np.sqrt(2 * run / seen.sum()))
    return float(np.sqrt(max(_clipped_rms(in_runs) ** 2 - noise, 0)))


def relative_misfit(residual: Floats, precision: Floats, light: Floats) -> tuple[float, Floats]:
    """Find the least fractional error ε at which r² / (V + (ε L)²) averages 1 in bright pixels.

    Here r is the residual, V the variance and L the light. A few bins may need a larger ε than the
    rest, as in a line that is extended or tilted. So this returns a lower limit on the ε of most
    bins, and also the best estimate (bin,) for each bin.
    """
    signal = light**2 * precision
    # Measured against a typical column's peak, so that a few wild columns do not set it.
    bright = signal > max(25, 1e-3 * quantile(signal.max(axis=1), 0.75) if signal.size else 0)
    counts = bright.sum(axis=1)
    if counts.sum() < 10:
        return 0.0, np.zeros(len(signal))
    chi2 = (residual**2 * precision)[bright] / (1 + _TRIAL_ERRORS[:, None] ** 2 * signal[bright])
    sums, lit = np.zeros((len(chi2), len(counts))), counts > 0
    starts = (counts.cumsum() - counts)[lit]
    sums[:, lit] = np.add.reduceat(np.minimum(chi2, OUTLIER**2, out=chi2), starts, axis=1)
    fits = sums <= counts + OUTLIER * np.sqrt(2 * counts)
    kept = fits @ counts
    excess = ((sums * fits).sum(axis=1) - kept) / np.sqrt(2 * np.maximum(kept, 1))
    excess[kept < _BULK * counts.sum()], excess[-1] = np.inf, 0
    bulk, certain = int(np.argmax(excess <= 1)), int(np.argmax(excess <= OUTLIER))
    explained = sums <= counts
    explained[-1] = True
    each = np.where(fits[bulk], bulk, np.maximum(explained.argmax(axis=0), bulk))
    return float(_TRIAL_ERRORS[certain]), _TRIAL_ERRORS[each]
