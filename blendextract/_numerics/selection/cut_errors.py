"""The errors of a window's bins, measured on the frame itself.

The stated noise is not enough to judge a source by, since the bias, gain or read noise may be wrong
and the slit may be uneven. Each error is measured at the scale of a star, because only structure of
that size can mimic a source. Images have the shape (bin, row).
"""

import numpy as np
from scipy.ndimage import convolve1d, gaussian_filter1d, maximum_filter1d, median_filter
from scipy.special import ndtri

from ..base.arrays import Bools, Floats, Ints, ratio
from ..base.robust import masked_median, median_of_three, robust_sigma
from ..base.screening import NO_NOISE
from ..profile.cores import FWHM_PER_SIGMA
from ..tracing.ridges import SLIT_FLAWS
from ..tracing.straightened import sharpen
from ..tracing.tracer import USUAL_FWHM

NOISE_ALONE = 3.0  # Noise alone seldom exceeds this many sigma.
_SHARPEST = 0.7  # A star may be this share of the first FWHM, which may be that of a blend.
_BLANK = 0.05  # A row is blank sky only if this share of the light near it is below the noise.
_LEAST_SAMPLES = 20  # A scatter is measured on at least this many samples.
_LEAST_SKY_RESIDUAL = 0.001  # No slit is more even than this share of the sky.
_LEAST_ROWS = 5  # The sky's residual is measured on at least this many blank rows.
_SIDE = 0.8  # This quantile measures the scatter on one side of zero.
_BROADER = 5.0  # Second differences miss broad residuals, so what they show is scaled by this.
_OWN_ROWS = 2.5  # Rows within this many FWHM of an emission line hold its own light.


def bad_rows(light: Floats, variance: Floats, seen: Bools, fwhm: float) -> Floats:
    """Return the variance (bin, row) to add where the light is sharper than any star.

    Such light is a hot row, or a cosmic ray that runs along the dispersion.
    """
    # This is the share by which the sharpest Gaussian star falls in one row from its peak.
    star = 1 - 2 ** (-4 / (_SHARPEST * min(fwhm, USUAL_FWHM)) ** 2)

    def beyond_a_star(values: Floats, noise: Floats) -> Floats:
        spike = abs(values - median_of_three(values.T).T) - star * abs(values)
        return (NOISE_ALONE * np.maximum(spike - NOISE_ALONE * np.sqrt(noise), 0)) ** 2

    # A faint hot row shows only in all bins together, and its error does not average down.
    count = np.maximum(seen.sum(axis=0), 1)
    usual, noise = masked_median(light.T, seen.T), masked_median(variance.T, seen.T) / count
    return beyond_a_star(light, variance) + count * beyond_a_star(usual, noise)


def noise_factors(
    light: Floats, variance: Floats, seen: Bools, bounds: Ints, fwhm: float
) -> Floats:
    """Return the true noise over the stated noise (bin, 1), for each run of bins in `bounds`.

    It is measured on the change from one bin to the next in blank sky, in which the sources cancel.
    Fringes and resampling raise it, as does a wrong gain.
    """
    response, noise = sharpen(light, variance, fwhm / FWHM_PER_SIGMA)
    sigmas = np.diff(response, axis=0) / np.hypot(noise[1:], noise[:-1])
    blank = seen & _blank(light, variance, fwhm)
    blank = blank[1:] & blank[:-1]
    overall, samples = robust_sigma(sigmas[blank]), blank.sum() / fwhm
    if samples < _LEAST_SAMPLES or overall < NO_NOISE:
        return np.ones((len(light), 1))
    runs = zip(np.split(sigmas, bounds[1:-1]), np.split(blank, bounds[1:-1]), strict=True)
    each = np.array([robust_sigma(run[used]) for run, used in runs])
    # The estimate from one run is noisy, so it is used only as far as it exceeds its own error.
    each = np.maximum(overall, each / (1 + np.sqrt(len(each) / samples)))
    return np.repeat(each, np.diff(bounds))[:, None]


def line_noise_factor(light: Floats, variance: Floats, offsets: Floats, fwhm: float) -> float:
    """Return the true noise over the stated noise, in the bin of an emission line.

    It is measured in the rows at large `offsets` (row,) from the line. Fringes and a nebula's lines
    make similar peaks all along the slit, and so raise it.
    """
    others = _blank(light, variance, fwhm) & (abs(offsets) > _OWN_ROWS * fwhm)
    if others.sum() < _LEAST_SAMPLES:
        return 1.0
    # A running median removes the stars' wings exactly, since they are monotonic.
    smooth = median_filter(light, 2 * round(2 * fwhm) + 1, mode="nearest")
    sigmas = ratio(*sharpen(light - smooth, variance, fwhm / FWHM_PER_SIGMA))
    return max(robust_sigma(sigmas[others]), 1)


def sky_residual_of(
    light: Floats, variance: Floats, seen: Bools, sky: Floats, fwhm: float
) -> Floats:
    """Return the row-to-row sky residual (bin,): the error that a row has in all bins alike.

    It is measured from the scatter of the mean cut in blank rows. Its size in each bin has one part
    in proportion to the `sky`, for dust and uneven jaws, and one to the noise, for the detector's
    flaws.
    """
    noise = np.sqrt(masked_median(variance, seen))
    most = SLIT_FLAWS * sky + noise
    weight = ratio(most, noise**2)
    weight = ratio(weight, weight @ most)
    mean, spread = weight @ (light * seen), weight**2 @ variance
    blank = maximum_filter1d(abs(mean - np.median(mean)), 2 * round(fwhm) + 1) < NOISE_ALONE
    # A flaw is correlated over a star's width, but the rows are treated as independent. So each
    # row's variance is multiplied by that width.
    least = np.sqrt(fwhm) * _LEAST_SKY_RESIDUAL * sky
    if blank.sum() < _LEAST_ROWS:
        return least
    bends = _second_differences(mean, spread, fwhm)[blank]
    # Flaws curve the cut both ways. Wings curve it only upward, and a faint source downward in only
    # a few rows, so the quieter side measures the flaws.
    scatter = max(min(np.quantile(bends, _SIDE), np.quantile(-bends, _SIDE)), 0) / ndtri(_SIDE)
    chance = 1 + np.sqrt(2 * fwhm / blank.sum())
    share = _BROADER * np.sqrt(max(scatter**2 - chance, 0) * np.median(spread))
    return np.hypot(min(share, np.sqrt(fwhm)) * most, least)


def _blank(light: Floats, variance: Floats, fwhm: float) -> Bools:
    """Return the places (bin, row) that are clear of bright stars."""
    return _BLANK * maximum_filter1d(abs(light), 2 * round(fwhm) + 1) < np.sqrt(variance)


def _second_differences(light: Floats, variance: Floats, fwhm: float) -> Floats:
    """Return the second differences of a cut (row,) across a star's width, in sigma."""
    lag = max(round(fwhm / 2), 1)
    smooth = gaussian_filter1d(1.0 * (np.arange(-3 * lag, 3 * lag + 1) == 0), lag / 2)
    kernel = 2 * smooth - np.roll(smooth, lag) - np.roll(smooth, -lag)
    return ratio(convolve1d(light, kernel), np.sqrt(variance * (kernel @ kernel)))
