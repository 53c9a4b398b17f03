"""The errors of a window's bins, as the frame itself shows them.

No source is judged by the stated noise alone, since the bias, gain or read noise may be wrong.
Each error is measured at the scale of a star, which is the one that can mimic a source. Images are
(bin, row).
"""

import numpy as np
from scipy.ndimage import convolve1d, gaussian_filter1d, maximum_filter1d, median_filter
from scipy.special import ndtri

from ..base.arrays import Bools, Floats, Ints, ratio
from ..base.robust import masked_median, median_of_three, robust_sigma
from ..base.screening import NO_NOISE
from ..profile.cores import FWHM_PER_SIGMA
from ..tracing.first_trace import USUAL_FWHM
from ..tracing.peaks import SLIT_FLAWS, sharpen

NOISE_ALONE = 3.0  # sigma
_SHARPEST = 0.7  # of the first FWHM, which may be that of a blend
_BLANK = 0.05  # of the light: a star's flank is no blank sky while this exceeds the noise
_LEAST_SAMPLES = 20  # to measure a scatter on
_LEAST_SKY_RESIDUAL = 0.001  # of the sky; no slit is more even than this
_LEAST_ROWS = 5  # to measure its ripples on
_SIDE = 0.8  # the quantile that gives the scatter to one side
_BROADER = 5.0  # times those that the second differences show: most ripples are broader than that
_OWN_ROWS = 2.5  # FWHM from a spot


def bad_rows(light: Floats, variance: Floats, seen: Bools, fwhm: float) -> Floats:
    """The variance to add where light is sharper than any star: hot rows, and grazing tracks."""
    star = 1 - 2 ** (-4 / (_SHARPEST * min(fwhm, USUAL_FWHM)) ** 2)  # its own fall in one row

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
    """The true noise (bin, 1) over the stated one, for the bins between each two `bounds`.

    It shows in the change from bin to bin. Fringes and resampling raise it, as does a wrong gain.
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
    # One run's figure is rough, so it counts only as far as it stands out.
    each = np.maximum(overall, each / (1 + np.sqrt(len(each) / samples)))
    return np.repeat(each, np.diff(bounds))[:, None]


def line_noise_factor(light: Floats, variance: Floats, offsets: Floats, fwhm: float) -> float:
    """The same in the bin of a spot, from the rows whose `offsets` from that spot are large.

    Fringes and a nebula's lines make such spots all along the slit.
    """
    others = _blank(light, variance, fwhm) & (abs(offsets) > _OWN_ROWS * fwhm)
    if others.sum() < _LEAST_SAMPLES:
        return 1.0
    # A running median takes out the stars' wings exactly, since they fall all the way.
    smooth = median_filter(light, 2 * round(2 * fwhm) + 1, mode="nearest")
    sigmas = ratio(*sharpen(light - smooth, variance, fwhm / FWHM_PER_SIGMA))
    return max(robust_sigma(sigmas[others]), 1)


def sky_residual_of(
    light: Floats, variance: Floats, seen: Bools, sky: Floats, fwhm: float
) -> Floats:
    """The error (bin,) that each row has in all bins alike, from the scatter of their mean.

    It follows the `sky`, as dust and the slit's jaws do, plus the noise, as a detector's flaws do.
    """
    noise = np.sqrt(masked_median(variance, seen))
    most = SLIT_FLAWS * sky + noise
    weight = ratio(most, noise**2)
    weight = ratio(weight, weight @ most)
    mean, spread = weight @ (light * seen), weight**2 @ variance
    blank = maximum_filter1d(abs(mean - np.median(mean)), 2 * round(fwhm) + 1) < NOISE_ALONE
    # A flaw runs on over a star's width, so each of those rows gets that many times its variance.
    least = np.sqrt(fwhm) * _LEAST_SKY_RESIDUAL * sky
    if blank.sum() < _LEAST_ROWS:
        return least
    bends = _second_differences(mean, spread, fwhm)[blank]
    # Flaws bend the cut both ways. Wings bend it only up, and a faint source down in a few rows.
    scatter = max(min(np.quantile(bends, _SIDE), np.quantile(-bends, _SIDE)), 0) / ndtri(_SIDE)
    chance = 1 + np.sqrt(2 * fwhm / blank.sum())
    share = _BROADER * np.sqrt(max(scatter**2 - chance, 0) * np.median(spread))
    return np.hypot(min(share, np.sqrt(fwhm)) * most, least)


def _blank(light: Floats, variance: Floats, fwhm: float) -> Bools:
    """The places that are clear of bright stars."""
    return _BLANK * maximum_filter1d(abs(light), 2 * round(fwhm) + 1) < np.sqrt(variance)


def _second_differences(light: Floats, variance: Floats, fwhm: float) -> Floats:
    """The second differences of a cut (row,) across a star's width, over their noise."""
    lag = max(round(fwhm / 2), 1)
    smooth = gaussian_filter1d(1.0 * (np.arange(-3 * lag, 3 * lag + 1) == 0), lag / 2)
    kernel = 2 * smooth - np.roll(smooth, lag) - np.roll(smooth, -lag)
    return ratio(convolve1d(light, kernel), np.sqrt(variance * (kernel @ kernel)))
