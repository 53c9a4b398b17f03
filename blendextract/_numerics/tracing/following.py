"""Follow a blend along the dispersion, as a whole.

Each bin's cut is cross-correlated with a pattern that holds the star and everything beside it. A
trace that followed one peak would hop to the next where their brightness crosses.

The trace is a polynomial with a Gaussian prior. Going outward from where the star was seen, the
bins so far predict its row in the next one, and how far off that may be. So the search is narrow
where the trace is known, and widens across a dark stretch.
"""

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter1d

from ..base.arrays import Bools, Floats, ratio
from ..base.bins import Bins
from ..base.polynomials import TERMS
from ..base.robust import RobustFit, robust_fit
from ..profile.cores import FWHM_PER_SIGMA
from .peaks import Peak, sharpen

DETECTED = 6.0  # sigma, for a star to be there
_FOLLOWED = 4.0  # sigma, for it to be placed in one step along its trace
_BLEND = 2.0  # FWHM: the σ of the Gaussian that fades the pattern away from the star
_LEAST_ERROR = 0.03  # of the star's σ; a pattern from one place fits no other any better
_LEAST_STEPS = 6  # along the dispersion, however faint the star
_SEARCH = 3.0  # sigma of the prediction
# The prior of each term, from the slope on, as a share of the trace's whole size. Optics bend a
# trace smoothly, so each order is a few times smaller than the last.
_TERM_SHARES = np.array([1, 0.5, 0.06, 0.015, 0.004, 0.001, 0, 0])
_SIZES = np.geomspace(0.3, 300, 10)  # rows
_ANYWHERE = 1e3  # rows: the prior of the constant term


def follow(
    bins: Bins, cut: Floats, variance: Floats, used: Bools, peak: Peak, path: Floats
) -> tuple[float, Floats]:
    """The row and the path (term,) of the star whose `peak` lies in a `cut` (row,).

    The `bins` have been straightened along a first `path`. The cut, with its `variance`, is the
    mean of those that are `used` (bin,).
    """
    sigma, start = max(peak.fwhm / FWHM_PER_SIGMA, 0.8), peak.row - bins.first
    pattern = _pattern(peak.sign * cut, variance, start, sigma)
    light = peak.sign * (bins.data - np.median(bins.data, axis=1, keepdims=True))
    weight = np.median(bins.precision, axis=1, keepdims=True)

    # A faint star needs several bins for each step.
    wanted = used.sum() * (DETECTED / peak.snr) ** 2
    starts = np.arange(0, len(light), int(np.clip(wanted, 1, max(len(light) // _LEAST_STEPS, 1))))

    def summed(values: Floats) -> Floats:
        return np.add.reduceat(weight * values, starts)

    response = correlate1d(summed(light), pattern, mode="constant")
    spread = correlate1d(summed(ratio(weight, bins.precision)), pattern**2, mode="nearest")
    basis = ratio(summed(bins.basis), summed(np.ones(1)))
    away = abs(basis[:, 1] - bins.basis[used, 1].mean())

    # The unknown is the trace less the first path, and less the row where the star was seen.
    mean, covariance = np.zeros(TERMS), np.diag(_prior(_SIZES[-1]) ** 2)
    mean, covariance = _updated(mean, covariance, bins.basis[used].mean(axis=0), 0.0, sigma)
    found: list[tuple[int, float, float]] = []
    for step in np.argsort(away):
        terms = basis[step]
        reach = max(2.0, 0.6 * peak.fwhm, _SEARCH * np.sqrt(terms @ covariance @ terms))
        noise = np.sqrt(spread[step])
        if seen := _highest_peak(response[step], noise, round(start) + terms @ mean, reach):
            shift, error = seen[0] - round(start), sigma * max(2 / seen[1], _LEAST_ERROR)
            # No one step may lead the next astray.
            mean, covariance = _updated(mean, covariance, terms, shift, max(error, sigma / 3))
            found.append((step, shift, error))
    if not found:
        return peak.row, path
    steps, shifts, errors = map(np.array, zip(*found, strict=True))
    fitted = _likeliest_path(basis[steps], shifts + basis[steps] @ path, errors)
    return peak.row + _off_centre(pattern, sigma, start) + fitted[0], np.r_[0, fitted[1:]]


def _pattern(cut: Floats, variance: Floats, row: float, sigma: float) -> Floats:
    """The peaks of a `cut` about a `row`, less their local mean so that the sky has no effect."""
    response, noise = sharpen(cut, variance, max(sigma / 2, 0.5))
    half = int(np.ceil(3 * _BLEND * FWHM_PER_SIGMA * sigma))
    offsets = np.arange(-half, half + 1)
    peaks = np.interp(round(row) + offsets, np.arange(len(cut)), response - 2 * noise, 0, 0)
    peaks = np.maximum(peaks, 0) * np.exp(-0.5 * (offsets / (_BLEND * FWHM_PER_SIGMA * sigma)) ** 2)
    # The star is there, even where it is too faint to show its shape.
    peaks += np.interp(row, np.arange(len(cut)), noise) * _star(offsets + round(row) - row, sigma)
    return peaks - gaussian_filter1d(peaks, 3 * sigma)


def _star(offsets: Floats, sigma: float) -> Floats:
    return np.exp(-0.5 * (offsets / sigma) ** 2)


def _off_centre(pattern: Floats, sigma: float, row: float) -> float:
    """The rows by which the star's top in a `pattern` lies above the whole `row` that it is near."""
    half = len(pattern) // 2
    top = _highest_peak(gaussian_filter1d(pattern, sigma / 2), 0 * pattern, half, max(sigma / 2, 1))
    return top[0] - half + round(row) - row if top else 0.0


def _highest_peak(
    response: Floats, noise: Floats, centre: float, reach: float
) -> tuple[float, float] | None:
    """Row and signal-to-noise of the highest point within reach, if that is a clear peak."""
    first = max(round(centre - reach), 1)
    stop = min(round(centre + reach) + 1, len(response) - 1)
    if first >= stop:
        return None
    row = first + int(response[first:stop].argmax())
    left, top, right = response[row - 1 : row + 2].tolist()
    if top <= max(left, right, _FOLLOWED * noise[row]):
        return None
    return row + (right - left) / (2 * (2 * top - left - right)), top / (noise[row] or top)


def _prior(size: float) -> Floats:
    return np.r_[_ANYWHERE, size * _TERM_SHARES]


def _updated(
    mean: Floats, covariance: Floats, terms: Floats, value: float, error: float
) -> tuple[Floats, Floats]:
    """The posterior of the coefficients, given that `terms` · coefficients = `value` ± `error`."""
    lever = covariance @ terms
    gain = lever / (terms @ lever + error**2)
    return mean + gain * (value - terms @ mean), covariance - np.outer(gain, lever)


def _likeliest_path(basis: Floats, rows: Floats, errors: Floats) -> Floats:
    """The coefficients (term,) for `rows` ± `errors` (point,), under the prior that fits best.

    With A the weighted `basis` (point, term) in units of the prior and b = Aᵀ rows,

        2 log evidence = bᵀ (AᵀA + 1)⁻¹ b − log det(AᵀA + 1)
    """
    priors = np.array([_prior(size) for size in _SIZES])

    def fit(last: RobustFit[Floats]) -> tuple[Floats, Floats]:
        root = np.sqrt(last.trust) / (errors * last.scatter)
        design = basis * root[:, None] * priors[:, None]  # (size, point, term)
        normal, pull = design.swapaxes(1, 2) @ design + np.eye(TERMS), (rows * root) @ design
        solutions = np.linalg.solve(normal, pull[..., None])[..., 0]
        best = np.argmax((solutions * pull).sum(axis=1) - np.linalg.slogdet(normal)[1])
        coefficients = solutions[best] * priors[best]
        return coefficients, (rows - basis @ coefficients) / errors

    return robust_fit(fit, np.zeros(TERMS), errors > 0, knee=_SEARCH, rounds=5).solution
