"""The slit's illumination I(y), from the sky's lines: dust, uneven jaws and weak rows.

A star's light changes slowly along the dispersion, and a sky line does not. So the strength of the
lines in a row measures I there, even under a star. The departures I − 1 are called *flaws*. Their
prior is a Gaussian process, whose amplitude and length scale maximise the Bayesian evidence. A slit
that shows no significant flaws is taken to be even.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from ..base.arrays import Floats, ramp, ratio
from ..base.bins import shift_rows
from ..base.robust import MAD_TO_SIGMA, RobustFit, masked_median, robust_fit
from ..columns.least_squares import sky_basis

_BLOCK = 32  # columns, in which a star's spectrum is taken for a straight line
_LEAST_BLOCKS, _MOST_BLOCKS = 3, 24  # with fewer, one bad column could decide the result
_LEAST_LINE = 1.0  # sigma in one row, for a block's lines to be of use
_STAR_FEATURES = 0.03  # of a star's light: flat-field and telluric features under a sky line
_LINE_WIDTH = 4.0  # columns over which a row's own features are alike
_LINE_SCATTER = 2e-3  # scatter in I between two lines, from their shapes and the flat field
_FEATURE = 5  # rows, within which a star's wing and a speck may cancel
_BRIGHTEST = 0.25  # the most by which a slit passes more light in one place than elsewhere
_STARLIT = 30.0  # sigma; a row's continuum that stands this high is a star's
_RIDGE = 1e-9 * np.eye(2)  # for a window with no usable rows
_FOLLOWS = (0.0, 0.5, 1.0)  # of the trace offset: a weak row stays put, but dust may follow
_SCALES = (0.01, 1.4, 4.0)  # rows over which the flaws are alike
_SIZES = np.geomspace(3e-4, 0.5, 30)
_SIGNIFICANT = 4.0  # sigma
_DOUBTFUL = (3.0, 6.0)  # sigma, between which flaws go from surely noise to surely real
_OUTLIER = 3.0  # sigma


@dataclass(frozen=True, eq=False)
class Illumination:
    """I − 1 in a window's rows at the middle column, about a straight line along the slit."""

    flaws: Floats  # (row,)
    errors: Floats  # (row, mode): independent 1-sigma patterns
    trace_offset: Floats  # (column,): rows by which the flaws have moved from the middle column

    @cached_property
    def image(self) -> Floats:
        """I − 1 (column, row)."""
        return self.in_columns(self.flaws, slice(None))

    def in_columns(self, values: Floats, columns: np.ndarray | slice) -> Floats:
        """Shift `values` (row,) as the flaws move, and return them (column, row) in `columns`."""
        trace_offset = self.trace_offset[columns]
        level = np.broadcast_to(values, (len(trace_offset), len(values)))
        return shift_rows(level, -trace_offset) if trace_offset.any() else level

    def spread(self, fwhm: float) -> Floats:
        """Return the error (row,) of independent rows that would bias a star as `errors` do."""
        run = max(round(fwhm), 1)
        return np.sqrt(run * (uniform_filter1d(self.errors, run, axis=0) ** 2).sum(axis=1))


def measure_illumination(
    data: Floats, sky: Floats, light: Floats, weight: Floats, trace_offset: Floats
) -> Illumination | None:
    """Measure the flaws by comparing `data` with an evenly lit `sky`; None if there are none.

    `light` is a rough estimate of the stars' light. The images are (column, row), and
    `trace_offset` is (column,).
    """
    columns, strength, precision = _line_strengths(data, sky, light, weight)
    if len(columns) < _LEAST_BLOCKS:
        return None
    follows = _FOLLOWS if np.ptp(trace_offset[columns]) > 0.5 else _FOLLOWS[:1]
    rows = [_along_rows(strength, precision, share * trace_offset[columns]) for share in follows]
    best = int(np.argmax(excess := [_excess(*each) for each in rows]))
    if excess[best] < _SIGNIFICANT / 2:
        return None
    trace_offset = follows[best] * trace_offset
    joined = _with_continuum(*rows[best], sky, light, weight, trace_offset)
    chance = ramp(_excess(*joined), *_DOUBTFUL)
    if not chance:
        return None
    # The flaws are real only with that probability, so return the mean and errors of the mixture.
    flaws, errors = _under_prior(*joined)
    errors = np.column_stack([errors, np.sqrt(1 - chance) * flaws])
    return Illumination(chance * flaws, np.sqrt(chance) * errors, trace_offset)


def _line_strengths(
    data: Floats, sky: Floats, light: Floats, weight: Floats
) -> tuple[np.ndarray, Floats, Floats]:
    """Measure I − 1 in the blocks of columns that have the strongest sky lines.

    Each row of a block is fitted as I × sky + a straight line. Returns the blocks' middle columns
    (block,), and I − 1 (block, row) with its precision.
    """
    count, rows = len(data) // _BLOCK, data.shape[1]

    def folded(image: Floats) -> Floats:
        return image[: count * _BLOCK].reshape(count, _BLOCK, rows)

    middle, straight = folded(sky)[:, :, rows // 2], sky_basis(_BLOCK, 2)
    lines = middle - middle @ np.linalg.pinv(straight) @ straight
    typical = np.median(folded(weight)[:, :, :: max(rows // 5, 1)], axis=2)
    power = (lines**2 * typical).sum(axis=1)
    best = np.argsort(-power)[: min(np.count_nonzero(power > _BLOCK * _LEAST_LINE), _MOST_BLOCKS)]
    if best.size < _LEAST_BLOCKS:
        return best, data[:0], data[:0]
    w, model, values = folded(weight)[best], folded(sky)[best], folded(data)[best]
    values = values - model
    total = w.sum(axis=1, keepdims=True)
    slope = straight[1, :, None] - ratio(straight[1] @ w, total[:, 0])[:, None]

    def dot(a: Floats, b: Floats) -> Floats:
        return np.einsum("bxr,bxr->br", a, b)

    levers = w * slope
    for image in model, values:
        image -= ratio(dot(w, image)[:, None], total)
        image -= ratio(dot(levers, image), dot(levers, slope))[:, None] * slope
    weighted = w * model
    power, overlap = dot(weighted, model), dot(weighted, values)
    strength = ratio(overlap, power)

    # A cosmic ray, or a star's own line, spoils the fit of its block.
    chi2 = (dot(w * values, values) - strength * overlap) / (_BLOCK - 3)
    scatter = 1 + _LINE_WIDTH * np.maximum(chi2 - 1 - 2 * np.sqrt(2 / _BLOCK), 0)
    # Where the sky has an absorption band, the stars have it too.
    continuum = median_filter(np.median(middle, axis=1), 5, mode="nearest")[best]
    dips = np.clip(1 - ratio(middle[best].min(axis=1), continuum), 0, 1)
    shared = ratio(_STAR_FEATURES + dips, np.ptp(lines[best], axis=1))[:, None]
    correlated = (shared * folded(light)[best, _BLOCK // 2]) ** 2 + _LINE_SCATTER**2
    # Flaws take light away. A row with much more than the rest has a source's own line in it.
    correlated += maximum_filter1d(np.maximum(strength / _BRIGHTEST - 1, 0), _FEATURE) ** 2
    precision = power / (scatter + power * correlated)
    # A line that most rows have at half its height or less is a cosmic ray across a short slit.
    precision *= np.clip(1 + 2 * masked_median(strength, power > 0), 0, 1)[:, None]
    most = _LEAST_BLOCKS * np.sort(precision, axis=0)[-_LEAST_BLOCKS]
    return best * _BLOCK + _BLOCK // 2, np.clip(strength, -1, 1), np.minimum(precision, most)


def _along_rows(strength: Floats, precision: Floats, trace_offset: Floats) -> tuple[Floats, Floats]:
    """Return the robust mean (row,) of the blocks, minus a straight line, and its precision."""
    if trace_offset.any():
        total, precision = (
            shift_rows(each, trace_offset) for each in (strength * precision, precision)
        )
        strength = ratio(total, precision)

    def fit(last: RobustFit[Floats]) -> tuple[Floats, Floats]:
        trusted = precision * last.trust
        mean = ratio((trusted * strength).sum(axis=0), trusted.sum(axis=0))
        return mean, (strength - mean) * np.sqrt(precision)

    # A line with fringes disagrees with the others over runs of rows, so it loses weight.
    usual = masked_median(strength.T, precision.T > 0)
    in_runs = uniform_filter1d((strength - usual) * np.sqrt(precision), _FEATURE, axis=1)
    spread = MAD_TO_SIGMA * masked_median(abs(in_runs), precision > 0) * np.sqrt(_FEATURE)
    precision = precision / np.maximum(spread, 1)[:, None] ** 2
    robust = robust_fit(fit, usual, precision > 0, knee=_OUTLIER, rounds=3)
    total = (precision * robust.trust).sum(axis=0) / robust.scatter**2
    return _off_line(robust.solution, total), total


def _off_line(values: Floats, precision: Floats) -> Floats:
    """Subtract a robustly fitted straight line from `values` (row,)."""
    straight, root = sky_basis(len(values), 2), np.sqrt(precision)

    def fit(last: RobustFit[Floats]) -> tuple[Floats, Floats]:
        weighted = straight * precision * last.trust
        left = (
            values - np.linalg.solve(weighted @ straight.T + _RIDGE, weighted @ values) @ straight
        )
        return left, left * root

    return robust_fit(fit, values, precision > 0, knee=_OUTLIER / 2, rounds=4).solution


def _with_continuum(
    flaws: Floats,
    precision: Floats,
    sky: Floats,
    light: Floats,
    weight: Floats,
    trace_offset: Floats,
) -> tuple[Floats, Floats]:
    """Combine the `flaws` (row,) and their `precision` with those of the sky's continuum.

    Any feature in the continuum may be a star, so it gets an error as large as itself. But where
    the continuum is even, so is the slit, and this constrains I far better than weak lines can.
    """
    sampled = slice(_BLOCK // 2, None, _BLOCK)
    weighted = weight[sampled] * sky[sampled] * (_BLOCK * 2 / np.pi)
    overlap, power = (
        shift_rows(weighted * each[sampled], trace_offset[sampled]).sum(axis=0)
        for each in (light, sky)
    )
    continuum = _off_line(
        ratio(overlap, power), power / (1 + ratio(overlap**2, power) / _STARLIT**2)
    )
    trusted = power / (1 + power * maximum_filter1d(continuum**2, _FEATURE))
    return ratio(flaws * precision + continuum * trusted, precision + trusted), precision + trusted


def _excess(flaws: Floats, precision: Floats) -> float:
    """Return the significance of the flaws, in sigma.

    It is the highest of several tests: the total χ² and the largest single χ², for runs of 1, 3 and
    9 rows.
    """
    found = []
    for run in 1, 3, 9:
        chi2 = ratio(
            run * uniform_filter1d(flaws * precision, run) ** 2, uniform_filter1d(precision, run)
        )
        count = max(int(np.count_nonzero(precision)), 1) / run
        # Wilson and Hilferty's cube root makes χ² normal.
        together = (np.cbrt(chi2.sum() / run / count) - 1) * np.sqrt(4.5 * count)
        found += [together, np.sqrt(max(chi2.max() - 2 * np.log(len(chi2)), 0))]
    return max(found)


def _under_prior(measured: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """The posterior mean (row,) and error patterns (row, mode) under the likeliest prior.

    The prior's covariance is size² K, for a Gaussian kernel K. With λ and V the eigenvalues and
    eigenvectors of √p K √p, and β = Vᵀ √p measured,

        log evidence = ½ Σ (β² size² λ / (1 + size² λ) − log(1 + size² λ))

    A speck or a weak row far beyond that size widens the prior in its own rows.
    """
    root, rows = np.sqrt(precision), np.arange(len(measured))
    best, prior = -np.inf, np.zeros(0)
    kernels = [np.exp(-0.5 * ((rows - rows[:, None]) / scale) ** 2) for scale in _SCALES]
    for kernel in kernels:
        strengths, directions = np.linalg.eigh(kernel * root * root[:, None])
        signal = _SIZES[:, None] ** 2 * np.maximum(strengths, 0)
        pulls = (measured * root @ directions) ** 2
        evidence = (pulls * signal / (1 + signal) - np.log1p(signal)).sum(axis=1)
        if evidence.max() > best:
            best, prior = evidence.max(), _SIZES[evidence.argmax()] ** 2 * kernel
    for last in False, True:
        response = (
            root[:, None] * np.linalg.inv(prior * root * root[:, None] + np.eye(len(rows))) * root
        )
        if not last:
            shapes = np.vstack(kernels[:2])  # a row or a speck, at each row
            pull, power = shapes @ response @ measured, (shapes @ response * shapes).sum(axis=1)
            odd = np.clip(ratio(pull**2 - _SIGNIFICANT**2 * power, power**2), 0, 1)
            prior = prior + shapes.T * odd @ shapes
    strengths, directions = np.linalg.eigh(prior - prior @ response @ prior)
    return prior @ response @ measured, directions * np.sqrt(np.maximum(strengths, 0))
