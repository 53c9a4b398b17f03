"""Replace an uncertainty that is only the scatter of a few stacked frames with a noise model.

Such a variance is right on average, but for three frames it is out by a factor of three from one
pixel to the next. As a weight it adds noise, and the errors come out far too small. Images are
(row, column) here.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.optimize import nnls

from ..base.arrays import Floats, Ints, ratio
from ..base.robust import masked_median, robust_sigma
from .photon_transfer import fit_slope, sample_scatter

_SAMPLES = 6000
_LEAST_SAMPLES = 500
_ERRATIC = 0.3  # scatter of the log ratio of neighbouring variances, as in a stack of 40
_FOLLOWS_DATA = 0.7  # fraction of neighbouring pairs whose brighter pixel has more variance
_REAL = 25.0  # times the model; a higher variance is real, as from a hit in one frame
_MOST_ROWS = 256
_ROUNDS = 5
_SMOOTHING = 41  # columns

Sampler = Callable[[Ints, Ints], tuple[Floats, Floats]]  # data and variance at rows and columns


def is_mere_scatter(sample: Sampler, shape: tuple[int, int]) -> bool:
    """Whether the variance jumps from pixel to pixel, and the pixels' noise does not follow it."""
    rows, columns = shape
    if columns < 8:
        return False
    random = np.random.default_rng(0)
    row, column = random.integers(0, rows, _SAMPLES), random.integers(2, columns - 2, _SAMPLES)
    data, variance = sample(row, column + np.arange(-2, 3)[:, None])
    good = (np.isfinite(data) & (variance > 0) & np.isfinite(variance)).all(axis=0)
    data, variance = data[:, good], variance[:, good]
    if good.sum() < _LEAST_SAMPLES or robust_sigma(np.log(variance[2] / variance[1])) < _ERRATIC:
        return False
    if np.mean((variance[2] > variance[1]) == (abs(data[2]) > abs(data[1]))) > _FOLLOWS_DATA:
        return False
    # A pixel's distance from its neighbours' mean, and what its stated variance predicts for that.
    around = variance[0] + variance[4]
    seen = (data[2] - (data[1] + data[3]) / 2) ** 2 / around
    predicted = (variance[2] + (variance[1] + variance[3]) / 4) / around
    high = variance[2] > np.median(variance[[0, 1, 3, 4]], axis=0)
    seen_gain, predicted_gain = (
        np.log(ratio(np.median(a[high]), np.median(a[~high])) or 1) for a in (seen, predicted)
    )
    return bool(seen_gain < predicted_gain / 2)


def smooth_variance(data: Floats, variance: Floats) -> Floats:
    """Fit base(column) + growth × max(data, 0) to a variance that is only a scatter.

    Changes of seeing and cloud add a variance that goes as the square of a star's light. That is
    not noise, so it is fitted too and then left out. A pixel keeps its own variance if that is
    unusable, or far too high to be chance.
    """
    usable = np.isfinite(data) & np.isfinite(variance) & (variance > 0)
    level = np.where(usable, np.maximum(data, 0), 0)
    rows = slice(None, None, -(-len(data) // _MOST_ROWS))
    good = usable[rows]
    starlight = np.where(usable, data - masked_median(data[rows].T, good.T), 0)
    terms = np.array([level, starlight**2])
    given = np.where(good, variance[rows], 0)
    # The pixels' own noise says how much of the growth can be photons.
    scatter = sample_scatter(data, usable, bright=True)
    measured = fit_slope(scatter) if scatter else None
    steepest = sum(measured) if measured else np.inf
    # The first model is nearly constant in each column. Each model gives the weights for the next.
    model = masked_median(given.T, good.T, empty=1) + 0.01 * terms[1, rows]
    for done in range(_ROUNDS):
        weight = (good & ((given < _REAL * model) | (done < 2))) / model**2
        total = weight.sum(axis=0)
        mean_given = ratio((weight * given).sum(axis=0), total)
        means = ratio((weight * terms[:, rows]).sum(axis=1), total)  # (term, column)
        design = ((terms[:, rows] - means[:, None]) * np.sqrt(weight)).reshape(2, -1)
        norms = np.linalg.norm(design, axis=1)
        slopes = ratio(nnls(ratio(design.T, norms), (given * np.sqrt(weight)).ravel())[0], norms)
        slopes[0] = min(slopes[0], steepest)
        base = _smooth_base(mean_given - slopes @ means, mean_given, good.sum(axis=0))
        floor = 0.2 * np.where(total > 0, mean_given, 1)
        model = np.maximum(base + np.tensordot(slopes, terms[:, rows], 1), floor)
    noise = np.maximum(base + slopes[0] * level, floor)
    return np.where(usable & (variance < _REAL * (noise + slopes[1] * terms[1])), noise, variance)


def _smooth_base(base: Floats, size: Floats, count: Ints) -> Floats:
    """Smooth `base` (column,) with a running mean, except at the lines of a subtracted sky."""
    error = size * np.sqrt(2 / np.maximum(count, 1))
    usual = median_filter(base, _SMOOTHING, mode="mirror")
    ordinary = (abs(base - usual) < 3 * error) & (count > 0)
    mean = ratio(
        uniform_filter1d(base * ordinary, _SMOOTHING), uniform_filter1d(ordinary * 1.0, _SMOOTHING)
    )
    return np.where(ordinary, mean, base)
