"""Follow a blend along the dispersion, as a whole.

In each bin, R(y) is the response of a star-sized filter, in sigma. The blend's stars lie d_k rows
from the one that is traced, and so the blend lies at a peak of

    Q(y) = Σ_k a_k max(R(y + d_k), 0) / √Σ a_k²

The weights a_k are the square roots of the stars' light where they were first seen. So a faint star
counts too, and Q keeps its peak whichever star is the brightest elsewhere. A trace that followed a
peak of R itself would hop from one star to the next where their spectra cross.

The trace is a polynomial with a Gaussian prior, and is measured in *steps* of one or more bins. A
*walk* goes outward from where the star was seen, like a Kalman filter: the steps so far predict the
row in the next one, and its error. So the search is narrow where the trace is known, and widens
across a dark stretch.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter, minimum_filter1d

from ..base.arrays import Bools, Floats, Ints, ratio
from ..base.bins import Bins, shift_rows
from ..base.polynomials import AT_MIDDLE, TERMS
from ..base.robust import RobustFit, robust_fit
from ..profile.cores import FWHM_PER_SIGMA
from .peaks import SURE, Peak, sharpen

DETECTED = 6.0  # sigma, to detect a star
_FOLLOWED = 4.0  # sigma, to measure its position in one step along its trace
_BLEND = 5.0  # FWHM; a star further off may not run quite parallel
_SIDE = 10.0  # σ from a star, within which the light falls again even in a blend
_PEAKED = 0.2  # the least part of Q from a true peak; a star on the slope of a galaxy has more
_LEAST_SHARE = 0.05  # of the brightest star's light; a fainter one may be the brightest elsewhere
_LEAST_SIGMA = 0.6  # rows, for the filter to be more than one pixel
_LEAST_ERROR = 0.15  # of the star's σ; the peak of a blend is no better a guide than this
_GIVEN_ERROR = 1.0  # rows, of a position that the user read off a picture
_LEAST_STEPS = 6  # along the dispersion, however faint the star
_SEARCH = 3.0  # sigma of the prediction
# The prior of each term, from the slope on, as a share of the trace's whole size. Optics bend a
# trace smoothly, so each order is a few times smaller than the last.
_TERM_SHARES = np.array([1, 0.5, 0.05, 0.01, 0.002, 0.0005, 0, 0])
_SIZES = np.geomspace(0.3, 300, 10)  # rows: the sizes among which the evidence chooses
_WALK_SIZES = (3.0, 30.0, 300.0)  # rows: a long slit, a prism, a cross-dispersed order
_ENOUGH = 0.995  # of the best possible score, above which no further walk is tried
_OUTVOTED = 5  # steps in a running median; a cosmic ray spoils no more than two
_HEIGHT = 12.0  # the extra χ² allowed to a peak that is e times as high as another
_ANYWHERE = 1e3  # rows: the prior of the constant term


_Peaks = list[tuple[Floats, Floats]]  # each step's shifts (peak,), and their signal-to-noise
_Found = list[tuple[int, float, float]]


def follow(
    bins: Bins, used: Bools, peak: Peak, offsets: Floats, path: Floats, given: float
) -> tuple[float, Floats]:
    """Trace the star that has a `peak` in the `used` bins, and return its row and path (term,).

    The `bins` have been straightened along a first `path`. The blend's members lie about `offsets`
    rows from this star. If the star is dark in the middle column, the trace is drawn through its
    `given` row there.
    """
    offsets = offsets[abs(offsets) < _BLEND * peak.fwhm]
    # A narrower filter resolves close stars, if the signal-to-noise allows it.
    nearest = np.diff(np.sort(offsets)).min(initial=np.inf)
    fwhm = np.clip(nearest / 3, peak.fwhm * np.clip(SURE / peak.snr, 1 / 4, 1), peak.fwhm)
    sigma = max(fwhm / FWHM_PER_SIGMA, _LEAST_SIGMA)
    light = peak.sign * (bins.data - np.median(bins.data, axis=1, keepdims=True))
    weight = np.median(bins.precision, axis=1)

    # A faint star needs several bins for each step. The last row is for the bins that were used.
    count = len(light)
    run = int(np.clip(used.sum() * (DETECTED / peak.snr) ** 2, 1, max(count // _LEAST_STEPS, 1)))
    shares = np.vstack([np.arange(count) // run == np.arange(-(-count // run))[:, None], used])
    shares = ratio(shares * weight, (shares @ weight)[:, None])
    light, variance = shares @ light, shares**2 @ ratio(1, bins.precision)
    start = peak.row - bins.first
    stars = dict.fromkeys(offsets, 1.0)
    # A peak of two stars together may lie on either, so the blend is first placed as a whole.
    for cuts in slice(-1, None), slice(None):
        *peaks, (rows, sigmas) = map(
            _peaks, blend_response(light[cuts], variance[cuts], sigma, stars)
        )
        near = abs(rows - start) < peak.fwhm / 2
        near |= abs(rows + bins.first - given) < min(nearest, peak.fwhm) / 2
        if near.any():
            start = rows[near][sigmas[near].argmax()]
        heights = np.interp(start + offsets, np.arange(light.shape[1]), light[-1])
        strengths = np.sqrt(np.maximum(ratio(heights, abs(heights).max()), _LEAST_SHARE))
        stars = dict(zip(offsets, strengths, strict=True))
    basis = shares[:-1] @ bins.basis
    seen_at = bins.basis[used].mean(axis=0)
    peaks = [(rows - start, sigmas) for rows, sigmas in peaks]
    sigma = max(min(peak.fwhm, nearest) / FWHM_PER_SIGMA, sigma)
    found = _best_walk(peaks, basis, seen_at, sigma)
    if not found:
        return peak.row, path
    steps, shifts, sigmas = map(np.array, zip(*found, strict=True))
    errors = sigma * np.maximum(2 / sigmas, _LEAST_ERROR)
    row = bins.first + start
    fitted = _likeliest_path(basis[steps], shifts + basis[steps] @ path, errors, given - row)
    return row + fitted[0], np.r_[0, fitted[1:]]


def blend_response(
    light: Floats, variance: Floats, sigma: float, stars: Mapping[float, float]
) -> Floats:
    """Compute Q (cut, row) from the `light` above the sky, for `stars` {d: a} of width `sigma`.

    The filter also responds just inside an end of the slit, where the light falls on one side only.
    So Q is 0 unless a good part of it comes from a star that stands above both its sides.
    """
    response, noise = sharpen(light, variance, sigma)
    smoothed, side = gaussian_filter1d(light, sigma), int(np.ceil(_SIDE * sigma / 2))
    lowest = (
        minimum_filter1d(smoothed, 2 * side + 1, mode="constant", origin=o) for o in (side, -side)
    )
    height = smoothed - np.maximum(*lowest)
    both = np.vstack([ratio(response, noise), ratio(np.minimum(response, height), noise)])
    shifted = [a * shift_rows(np.maximum(both, 0), np.full(len(both), d)) for d, a in stars.items()]
    whole, peaked = np.split(np.sum(shifted, axis=0) / np.linalg.norm(list(stars.values())), 2)
    return whole * np.clip(
        ratio(maximum_filter1d(peaked, 5), _PEAKED * maximum_filter1d(whole, 5)) - 1, 0, 1
    )


def _best_walk(peaks: _Peaks, basis: Floats, seen_at: Floats, sigma: float) -> _Found:
    """Return the steps in which the star is found, each with its shift and signal-to-noise.

    Each step has some `peaks`, and a row of the `basis` (step, term). The shift is 0 where the
    basis equals `seen_at`. A cosmic ray in a dark stretch can lead a walk astray, so walks are
    tried in both directions and with priors from narrow to wide. A later walk is preferred only if
    it collects clearly more light.
    """
    along = basis[:, 1] - seen_at[1]
    # The cap keeps a bright cosmic ray from counting for more than the star.
    heights = np.array([sigmas.max(initial=1) for _, sigmas in peaks])
    caps = np.maximum(median_filter(heights, _OUTVOTED, mode="mirror"), _FOLLOWED)
    found: _Found = []
    best, most = -np.inf, np.log(np.minimum(heights, caps)).sum()
    for size, side in product(_WALK_SIZES, (1, -1)):
        order = np.lexsort([abs(along), side * along < 0])
        walked = _walk(peaks, basis, order, seen_at, sigma, size)
        light = sum(np.log(min(sigmas, caps[step])) for step, _, sigmas in walked)
        if light > best + np.log(DETECTED):
            found, best = walked, light
        if best >= _ENOUGH * most:
            break
    return found


def _walk(
    peaks: _Peaks, basis: Floats, order: Ints, seen_at: Floats, sigma: float, size: float
) -> _Found:
    """One walk through the steps in that `order`, for a trace whose prior has that `size`."""
    mean, covariance = _updated(np.zeros(TERMS), np.diag(_prior(size) ** 2), seen_at, 0, sigma / 2)
    found = []
    for step in order:
        (shifts, sigmas), terms = peaks[step], basis[step]
        # The errors have a floor, so that no single step can lead the next one astray.
        errors = sigma * np.maximum(2 / sigmas, 2 * _LEAST_ERROR)
        misses = (shifts - terms @ mean) ** 2 / (terms @ covariance @ terms + errors**2)
        if (near := np.flatnonzero(misses < _SEARCH**2)).size:
            # Where the prediction is loose, the peak that matches the whole pattern is the highest.
            k = near[np.argmax(_HEIGHT * np.log(sigmas[near]) - misses[near])]
            mean, covariance = _updated(mean, covariance, terms, shifts[k], errors[k])
            found.append((step, shifts[k], sigmas[k]))
    # If most detections are in adjacent steps, the isolated ones are taken for cosmic rays.
    steps = {step for step, *_ in found}
    joined = [each for each in found if steps & {each[0] - 1, each[0] + 1}]
    return joined if 2 * len(joined) > len(found) else found


def _peaks(response: Floats) -> tuple[Floats, Floats]:
    """The rows and heights of the clear peaks in a `response` (row,), which is in sigma."""
    left, top, right = response[:-2], response[1:-1], response[2:]
    rows = np.flatnonzero((top > left) & (top >= right) & (top > _FOLLOWED))
    left, top, right = left[rows], top[rows], right[rows]
    return rows + 1 + (right - left) / (2 * (2 * top - left - right)), top


def _prior(size: float) -> Floats:
    return np.r_[_ANYWHERE, size * _TERM_SHARES]


def _updated(
    mean: Floats, covariance: Floats, terms: Floats, value: float, error: float
) -> tuple[Floats, Floats]:
    """The posterior of the coefficients, given that `terms` · coefficients = `value` ± `error`."""
    lever = covariance @ terms
    gain = lever / (terms @ lever + error**2)
    return mean + gain * (value - terms @ mean), covariance - np.outer(gain, lever)


def _likeliest_path(basis: Floats, rows: Floats, errors: Floats, given: float) -> Floats:
    """Fit the coefficients (term,) to `rows` ± `errors` (point,), under the likeliest prior.

    With A the weighted `basis` (point, term) in units of the prior and b = Aᵀ rows,

        2 log evidence = bᵀ (AᵀA + 1)⁻¹ b − log det(AᵀA + 1)

    The row that was `given` for the middle column is then added as one more measurement. It does
    not affect the choice of prior, so that a wrong position cannot bend the trace.
    """
    priors = np.array([_prior(size) for size in _SIZES])

    def fit(last: RobustFit[Floats]) -> tuple[Floats, Floats]:
        root = np.sqrt(last.trust) / (errors * last.scatter)
        design = basis * root[:, None] * priors[:, None]  # (size, point, term)
        normal, pull = design.swapaxes(1, 2) @ design + np.eye(TERMS), (rows * root) @ design
        solutions = np.linalg.solve(normal, pull[..., None])[..., 0]
        best = np.argmax((solutions * pull).sum(axis=1) - np.linalg.slogdet(normal)[1])
        mean, scale = solutions[best] * priors[best], priors[best]
        covariance = np.linalg.inv(normal[best]) * scale * scale[:, None]
        anchored = _updated(mean, covariance, AT_MIDDLE[0], given, _GIVEN_ERROR)[0]
        return anchored, (rows - basis @ mean) / errors

    start: Floats = np.zeros(TERMS)
    return robust_fit(fit, start, errors > 0, knee=_SEARCH, rounds=5).solution
