"""The path of a ridge along the dispersion, found with no guide star.

1. Each place in the frame is scored by how far it stands above *both* its sides, at a few widths.
   A slit's end, a step and a star's wing then score nothing.
2. Dynamic programming (Viterbi) finds the stiff route through the bins that collects the most,

       Σ_b score(b, y_b) − stiffness Σ_b |s_b − s_{b−1}|,        s_b = y_{b+1} − y_b

   It needs no light in any one column, and a faint ridge need show in no single bin.
3. A polynomial is fitted to that route, under a prior that is true of spectrographs.
4. Each bin is matched to the mean cut of the whole blend, and the polynomial is fitted again.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.special import ndtr

from ..base.arrays import Floats, Ints, ratio
from ..base.polynomials import AT_MIDDLE, TERMS
from ..base.robust import RobustFit, robust_fit
from ..profile.cores import FWHM_PER_SIGMA
from .ridges import DETECTED, SURE, WIDTHS, Ridge
from .straightened import Straightened, sampled, sharpen, smoothed

_SIDE = 3.0  # times a filter's σ: the distance of the rows that a ridge must stand above
_PLAIN = 5.0  # sigma in one bin. A brighter ridge scores no more, so it draws no route off another.
_STEEPEST = 0.6  # rows per column, as at the end of a cross-dispersed order
_FINEST_SLOPE, _SLOPE_STEP = 0.12, 0.15  # trial slopes differ by these rows per bin, or this share
_STIFFNESS = 0.5  # the score of a plain ridge's bin that changing the slope by a row per bin costs
# A route through a few emission lines must be straighter, or it could join up any cosmic rays.
STEEPEST_IN_LINES = 0.06
_IN_LINES = STEEPEST_IN_LINES, 3 * _STIFFNESS
_CHANCE = 0.12  # the score that a route collects in a bin of pure noise
_USUAL = 5  # bins in a running median, of which a cosmic ray spoils at most two
_HOP_ROWS, _HOP_BINS = 20.0, (0.5, 2.5)  # the σ of a hop's height, and of its extent
_HOP_EVIDENCE = 10.0  # allows for the hundred steps that are tried
_BLEND = 5.0  # FWHM; a star further off may not run quite parallel
_MATCHES = 3  # rounds of step 4, each of which can move a bin by the σ of a star
_LEAST_ERROR = 0.15  # of the star's σ; the peak of a blend is no better a guide than this
_GIVEN_ERROR = 1.0  # rows, of a position that the user read off a picture
# The prior of each term, from the slope on, as a share of the trace's whole size. Optics bend a
# trace smoothly, so each order is a few times smaller than the last.
_TERM_SHARES = np.array([1, 0.5, 0.05, 0.01, 0.002, 0.0005, 0, 0])
_SIZES = np.geomspace(0.3, 3000, 13)  # rows: the sizes among which the evidence chooses
_ANYWHERE = 1e3  # rows: the prior of the constant term
_PRIORS = np.column_stack([np.full(len(_SIZES), _ANYWHERE), np.outer(_SIZES, _TERM_SHARES)])
_OUTLIER = 3.0  # sigma


def ridge_scores(frame: Straightened, sign: int = 1) -> Floats:
    """Score each place (bin, row) from 0 to 1, which a bright ridge's crest has."""
    total = np.zeros(frame.light.shape)
    for blur in WIDTHS:
        light, noise = smoothed(sign * frame.light, frame.noise, blur)
        side = round(_SIDE * blur)
        padded = np.pad(light, ((0, 0), (side, side)), "edge")
        height = (light - np.maximum(padded[:, : -2 * side], padded[:, 2 * side :])).clip(0)
        # A star's own noise is greatest at its crest, and must not move the best score off that.
        total += height / maximum_filter1d(np.hypot(height, _PLAIN * noise), 2 * side + 1)
    return total * frame.seen / len(WIDTHS)


def pattern_scores(frame: Straightened, score: Floats, guesses: Sequence[float]) -> Floats:
    """Return the `score` of all the `guesses` together, at the row of the first."""
    index = np.arange(len(frame.rows)) + np.zeros((len(score), 1))
    each = [sampled(score, index + guess - guesses[0]) for guess in guesses]
    return np.sum(each, axis=0) / np.sqrt(len(guesses))


def best_route(frame: Straightened, score: Floats, through: tuple[float, float] | None) -> Ints:
    """Return the index of the row (bin,) of the route that collects the most `score` (bin, row).

    If it is given, the route passes `through` that range of rows in the middle bin. A route that
    leaves the detector runs along its edge.
    """
    count, rows = score.shape
    gains = score.astype("f4")
    if through:
        middle = np.clip(np.searchsorted(frame.rows, through), 0, rows - 1)
        gains[count // 2, : middle[0]] = gains[count // 2, middle[1] + 1 :] = -count
    steepest, stiffness = _IN_LINES if frame.keep_lines else (_STEEPEST, _STIFFNESS)
    unit = _FINEST_SLOPE / _SLOPE_STEP
    most = int(np.arcsinh(steepest * frame.slit.shape[1] / count / unit) / _SLOPE_STEP)
    slopes = unit * np.sinh(_SLOPE_STEP * np.arange(-most, most + 1))
    # A slope of part of a row is a whole row in some of the bins.
    moves = np.diff(np.round(np.outer(np.arange(count) - count // 2, slopes)), axis=0).astype(int)
    ramp, index = (stiffness * slopes).astype("f4")[:, None], np.arange(rows)
    starts = rows * np.arange(len(slopes))[:, None]
    totals = [gains[0] - abs(ramp) / 2]  # (slope, row): the best of the routes that end there
    for gain, move in zip(gains[1:], moves, strict=True):
        rising = np.maximum.accumulate(totals[-1] + ramp) - ramp
        best = np.maximum.accumulate((rising - ramp)[::-1])[::-1] + ramp
        totals.append(best.take(starts + (index - move[:, None]).clip(0, rows - 1)) + gain)
    slope, row = np.unravel_index((totals[-1] - abs(ramp) / 2).argmax(), totals[-1].shape)
    route = [row]
    for total, move in zip(totals[-2::-1], moves[::-1], strict=True):
        route.append(min(max(route[-1] - move[slope], 0), rows - 1))
        slope = (total[:, route[-1]] - abs(ramp - ramp[slope])[:, 0]).argmax()
    return np.array(route[::-1])


def collected(score: Floats, rows: Floats | Ints) -> Floats:
    """Return the `score` (bin, row) that each of some tracks collects. `rows` is (bin, track)."""
    return sampled(score, rows).sum(axis=0)


def path_of_route(
    frame: Straightened, score: Floats, route: Ints, bow: Floats, given: float | None
) -> tuple[float, Floats]:
    """Fit a polynomial to a `route` (bin,), and return its middle row and its path (term,).

    Paths here count from the one that was expected, and the `frame` follows the path `bow`.
    """
    gains, basis = score[np.arange(len(route)), route], frame.bins.basis
    if not frame.keep_lines:
        gains = np.minimum(gains, uniform_filter1d(gains, _USUAL))
    rows, weight = frame.rows[route] + basis @ bow, 2 * (gains - _CHANCE).clip(0)
    return _likeliest_path(basis, *_without_hop(basis, rows, weight), given)


def _without_hop(basis: Floats, rows: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Take any hop out of a route's `rows` (bin,), and return them with their new `weight`.

    Where one star fades and its neighbour brightens, a route goes over to the neighbour. A stiff
    trace with a step s is then far likelier than any trace alone. With C the covariance of the rows
    r under a prior, and h that of the step's height,

        2 log evidence = −rᵀC⁻¹r − log det C + (sᵀC⁻¹r)² / q − log(h² q),      q = sᵀC⁻¹s + 1 / h²
    """
    index = np.arange(len(rows))
    steps = np.vstack([ndtr((index - index[:, None] - 0.5) / width) for width in _HOP_BINS])
    steps -= steps[:, len(rows) // 2, None].round()  # The ridge in the middle is kept.
    design = basis * weight[:, None] * _PRIORS[:, None]  # (size, bin, term)
    covariance = design @ design.swapaxes(1, 2) + np.eye(len(rows))
    precision, target = np.linalg.inv(covariance), (rows - np.median(rows)) * weight
    alone = -(precision @ target) @ target - np.linalg.slogdet(covariance)[1]
    solved = (steps * weight) @ precision  # (size, step, bin)
    pull, power = solved @ target, (solved * steps * weight).sum(axis=2) + _HOP_ROWS**-2
    evidence = alone[:, None] + pull**2 / power - np.log(_HOP_ROWS**2 * power)
    if evidence.max() < alone.max() + _HOP_EVIDENCE:
        return rows, weight
    best = np.unravel_index(evidence.argmax(), evidence.shape)
    step = steps[best[1]]
    return rows - step * pull[best] / power[best], weight * (1 - 2 * abs(step - step.round()))


def matched_path(
    frame: Straightened, ridge: Ridge, bow: Floats, given: float | None, is_pair: bool
) -> Floats:
    """Refine the path `bow` (term,) of a `ridge`, by matching each bin to the mean cut.

    With R_b a bin's response to a star-sized filter and T their mean, R_b ≈ a_b (T − δ_b T′) gives
    the bin's shift δ_b. T holds the whole blend, so the path stays put where its spectra cross.
    The light of an unresolved pair shifts with its colour all the same. So if the ridge `is_pair`,
    the path moves by little more than the rounding of the route that followed both stars.
    """
    # A narrower filter resolves close stars, if the signal-to-noise ratio allows it.
    sigma = ridge.fwhm / FWHM_PER_SIGMA
    blur = max(sigma * np.clip(4 * SURE / ridge.snr, 1 / 3, 1), WIDTHS[0])
    response, noise = sharpen(frame.lasting, frame.noise**2, blur, "nearest")
    near = np.flatnonzero(abs(frame.rows - ridge.row) < _BLEND * ridge.fwhm)
    own = abs(frame.rows - ridge.row).argmin()
    response = response * frame.seen / np.median(noise[:, near], axis=1, keepdims=True)
    # The filter correlates the noise over this many rows.
    run = 2 * np.sqrt(np.pi) * blur
    basis, path, lit = frame.bins.basis, bow, frame.seen[:, own]
    for _ in range(_MATCHES):
        cuts = sampled(response, near + (basis @ (path - bow))[:, None])
        mean = cuts.sum(axis=0) / np.sqrt(len(cuts))
        mean *= mean**2 / (mean**2 + (DETECTED / 2) ** 2)  # Rows of noise are left out.
        slope, size = np.gradient(mean), np.linalg.norm(mean)
        sigmas = ratio(cuts @ mean, size * np.sqrt(run))
        # A faint bin's own strength is mostly noise, so that of its neighbours is taken.
        sigmas = np.where(sigmas > DETECTED, sigmas, median_filter(sigmas, _USUAL, mode="mirror"))
        steepness = ratio(
            sigmas * (sigmas > 1 / _ANYWHERE) * lit * np.linalg.norm(slope), size
        )  # 1 / error
        shifts = ratio(-cuts @ slope, steepness * np.linalg.norm(slope) * np.sqrt(run))
        weight = ratio(steepness, np.hypot(1, steepness * _LEAST_ERROR * sigma))
        reach = 1 / 2 + (0 if is_pair else 2 / np.maximum(weight, 1 / _ANYWHERE))
        rows = ridge.row + basis @ bow + (basis @ (path - bow) + shifts).clip(-reach, reach)
        path = _likeliest_path(basis, rows, weight, given)[1]
    return path


def _likeliest_path(
    basis: Floats, rows: Floats, weight: Floats, given: float | None
) -> tuple[float, Floats]:
    """Fit a middle row and a path (term,) to `rows` ± 1 / `weight`, under the likeliest prior.

    With A the weighted `basis` (bin, term) in units of the prior and b = Aᵀ rows,

        2 log evidence = bᵀ (AᵀA + 1)⁻¹ b − log det(AᵀA + 1)

    A row that was `given` for the middle column is then added as one more measurement, which
    matters if the ridge is dark there. It has no say in the prior, so it cannot bend the trace.
    """
    priors, origin = _PRIORS, float(np.median(rows))

    def fit(last: RobustFit[Floats]) -> tuple[Floats, Floats]:
        root = np.sqrt(last.trust) * weight / last.scatter
        design = basis * root[:, None] * priors[:, None]  # (size, bin, term)
        normal = design.swapaxes(1, 2) @ design + np.eye(TERMS)
        pull = ((rows - origin) * root) @ design
        solutions = np.linalg.solve(normal, pull[..., None])[..., 0]
        best = np.argmax((solutions * pull).sum(axis=1) - np.linalg.slogdet(normal)[1])
        mean = solutions[best] * priors[best] + origin * AT_MIDDLE[0]
        misses = (rows - basis @ mean) * weight
        if given is not None:
            lever = np.linalg.inv(normal[best])[0] * priors[best] * _ANYWHERE
            mean += lever * (given - mean[0]) / (lever[0] + _GIVEN_ERROR**2)
        return mean, misses

    start: Floats = np.zeros(TERMS)
    fitted = robust_fit(fit, start, weight > 0, knee=_OUTLIER, rounds=3).solution
    return float(fitted[0]), np.r_[0, fitted[1:]]
