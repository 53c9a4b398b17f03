"""The detector's own pattern along the slit: steps where two amplifiers meet, and hot rows.

Each is an offset of some rows that persists along the dispersion. It is solved together with the
fluxes and a smooth sky, on the means of a few blocks of columns.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats, ramp, ratio, weighted_mean
from ..base.bins import even_bounds
from ..columns.least_squares import sky_basis, solve

_MOST_STEPS = 5
_BLOCKS = 16  # of columns; amplifiers may divide the detector that way too
_SMOOTH_TERMS = 5  # of a polynomial fitted too, so that only a sharp change counts as a step
# Between these multiples of the rows' scatter, a step goes from surely noise to surely real.
_DOUBTFUL = (8.0, 12.0)
_LEAST_ROWS, _MARGIN = 24, 3  # in the window, and to either side of a step
_LEFT_AT_EDGE = 0.4  # of the step; a larger jump in the residual means that the change is gradual
_NEAR = 8  # the rows beside a step are those within 1/8 of the window's height
_CLEARLY = 4.0  # sigma


@dataclass(frozen=True)
class Step:
    rows: range  # of the window: all from some row on, or a hot one alone
    height: Floats  # (column,)
    error: float  # of its mean height


def step_shape(offset: range, rows: int) -> Floats:
    """Return an array (row,) that is 1 in the rows of `offset`, and 0 in the others."""
    return 1.0 * ((np.arange(rows) >= offset.start) & (np.arange(rows) < offset.stop))


def step_image(steps: tuple[Step, ...], rows: int) -> Floats | float:
    """Return the sum (column, row) of the `steps`, or 0 if there are none."""
    return sum((each.height[:, None] * step_shape(each.rows, rows) for each in steps), 0.0)


def find_steps(
    sky: Floats, weight: Floats, profiles: Floats, light: Floats, error: float
) -> tuple[Step, ...]:
    """Find the steps in a `sky` (column, row), from its weighted mean along the dispersion.

    A step biases the fitted fluxes, so the sources' `profiles` (column, source, row) are fitted
    again here. Their light has been subtracted from `sky`. Its rms is `light` (row,), and it may be
    wrong by the fraction `error`.
    """
    columns, rows = sky.shape
    if rows < _LEAST_ROWS or columns < 2 * _BLOCKS:
        return ()
    bounds = even_bounds(columns, _BLOCKS)
    middles = (bounds[1:] + bounds[:-1]) // 2
    blocks = (
        np.searchsorted(bounds, np.arange(columns), "right") == np.arange(1, len(bounds))[:, None]
    ) * 1.0
    # Rows differ in the columns that they cover, so each column's level comes off first.
    level = weighted_mean(sky, weight)
    precision = blocks @ weight  # (block, row)
    means = ratio(blocks @ (weight * sky) - (blocks * level) @ weight, precision)
    precision /= 1 + precision * len(middles) * (error * light) ** 2
    smooth = np.broadcast_to(sky_basis(rows, _SMOOTH_TERMS), (len(middles), _SMOOTH_TERMS, rows))
    design = np.concatenate([profiles[middles], smooth], axis=1)

    found: list[int] = []
    chances = []
    trials = [range(row, stop or row + 1) for stop in (rows, 0) for row in range(rows)]
    shapes = np.vstack([np.tri(rows).T, np.eye(rows)])  # (trial, row)
    while len(found) < _MOST_STEPS:
        best, height, real = _best_step(_with(design, shapes[found]), means, precision, shapes)
        # Beside a bright star, a wing that is stronger on one side would look the same.
        row, reach = trials[best].start, rows // _NEAR
        if not height or abs(height) < light[max(row - reach, 0) : row + reach].min():
            break
        found.append(best)
        chances.append(real)
    if not found:
        return ()
    # A straight sky constrains a step far better than a curved one, so it is used if it fits.
    straight, free = (
        solve(_with(each, shapes[found]), means, precision)
        for each in (design[:, : 2 - _SMOOTH_TERMS], design)
    )
    gain = np.sum(precision * ((means - straight.fitted) ** 2 - (means - free.fitted) ** 2))
    chance = len(middles) * (_SMOOTH_TERMS - 2)
    fit = free if gain > chance + _CLEARLY * np.sqrt(2 * chance) else straight
    steps = []
    for k, (best, real) in enumerate(zip(found, chances, strict=True)):
        heights, spread = fit.solution[:, k], fit.covariance[:, k, k]
        mean = np.average(heights, weights=1 / spread)
        own = (heights - mean) ** 2 > _CLEARLY**2 * spread
        heights = heights if own.any() else np.full(len(heights), mean)
        # The step is real only with some probability, so these are the moments of the mixture.
        error = np.sqrt(real * (1 / np.sum(1 / spread) + (1 - real) * mean**2))
        steps.append(Step(trials[best], real * heights @ blocks, float(error)))
    return tuple(steps)


def _with(design: Floats, steps: Floats) -> Floats:
    """Prepend some `steps` (step, row) to a `design` (block, component, row)."""
    return np.concatenate([np.broadcast_to(steps, (len(design), *steps.shape)), design], axis=1)


def _best_step(
    design: Floats, means: Floats, precision: Floats, shapes: Floats
) -> tuple[int, float, float]:
    """Return the index, height and probability of the trial shape that lowers χ² most.

    A trial t lowers χ² by (t·r)² / t·t, where r are the residuals, and the `design` has been
    projected out of both. The height is 0 unless the step is significant and sharp.
    """
    fit = solve(design, means, precision)
    weighted = design * precision[:, None]
    normal = np.diag(precision.sum(axis=0))
    normal -= np.einsum("bir,bis->rs", fit.covariance @ weighted, weighted, optimize=True)
    pull, total = (precision * (means - fit.fitted)).sum(axis=0), precision.sum(axis=0)
    seen = np.cumsum(total > 0)
    inside = np.r_[(seen > _MARGIN) & (seen <= seen[-1] - _MARGIN) & (total > 0), total > 0]
    power = np.einsum("sr,sr->s", shapes @ normal, shapes)
    height = ratio(shapes @ pull, power) * inside * (power > 0)
    best = int(np.argmax(height**2 * power))
    left = ratio(pull - height[best] * normal @ shapes[best], total)
    scatter = max(total @ left**2 / max(seen[-1] - design.shape[1], 1), 1)
    if not (real := ramp(np.sqrt(height[best] ** 2 * abs(power[best]) / scatter), *_DOUBTFUL)):
        return best, 0.0, 0.0
    # The step is sharp only if the remaining residual does not jump at its edges.
    edges = np.flatnonzero(np.diff(shapes[best]))
    noise = np.sqrt(ratio(1, total[edges]) + ratio(1, total[edges + 1]))
    sharp = abs(np.diff(left)[edges]) < _LEFT_AT_EDGE * abs(height[best]) + 2 * noise
    return best, float(height[best] * sharp.all()), real
