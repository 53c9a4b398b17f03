"""The photon transfer curve, variance against level, from a sample of one frame's own pixels.

The line is variance = offset + slope × level, and its slope is 1 / gain. Images are (row, column).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import nnls

from ..base.robust import MAD_TO_SIGMA, middle_value

_SAMPLES = 20_000
_MIN_SAMPLES = 60
_CLIP = 4.5
# A second difference along both axes cancels traces and sky lines alike.
_KERNEL = np.outer([1, -2, 1], [1, -2, 1]).ravel() / 6


@dataclass(frozen=True)
class Scatter:
    """Noise samples: the mean of ``square`` is the variance of a pixel at ``level``."""

    square: np.ndarray
    level: np.ndarray
    rank: np.ndarray  # a level that neither cosmic rays nor the sample's own noise move
    column: np.ndarray
    dark_level: float
    dark_variance: float  # in the darkest tenth of the frame


def sample_scatter(data: np.ndarray, good: np.ndarray, *, bright: bool = False) -> Scatter | None:
    """Sample the noise of a frame, or return None if it is too small or shows none.

    With ``bright``, add samples in the few brightest places, which tell most about the gain.
    """
    rows, columns = data.shape
    if min(rows, columns) < 5:
        return None
    row, column = _places(rows, columns, min(_SAMPLES, data.size // 3))
    if bright:
        more_row, more_column = _places(rows, columns, min(10 * _SAMPLES, data.size // 2))
        # Chosen by a pixel that is not in the sample, so as not to select on its noise.
        brightness = np.where(good[more_row, more_column], data[more_row, more_column + 1], 0)
        top = more_row.size // 30
        brightest = np.argpartition(-np.abs(brightness), top)[:top]
        row, column = np.r_[row, more_row[brightest]], np.r_[column, more_column[brightest]]
    patches = _patches(data, row, column).astype(float, copy=False)
    # Padding and other constant areas have no noise to measure.
    usable = _patches(good, row, column).all(axis=0) & (patches != patches[0]).any(axis=0)
    if np.count_nonzero(usable) < _MIN_SAMPLES:
        return None
    if not usable.all():
        patches = patches.compress(usable, axis=1)
    rank = middle_value(*middle_value(patches[:3], patches[3:6], patches[6:]))
    square, level = (_KERNEL @ patches) ** 2, _KERNEL**2 @ patches

    darkest = np.quantile(np.abs(rank), max(0.1, _MIN_SAMPLES / rank.size))
    dark = np.abs(rank) <= darkest
    dark_level, dark_variance, _ = _clipped_means(level[dark], square[dark])
    if not dark_variance > (1e-6 * np.abs(level).mean()) ** 2:
        return None
    return Scatter(square, level, rank, column[usable], dark_level, dark_variance)


def fit_slope(scatter: Scatter) -> tuple[float, float] | None:
    """Return the growth of variance with level (1/gain) and its error, if the frame shows it."""
    # The first step is wide, so that structure in a bias level is not taken for light.
    height = (np.abs(scatter.rank) - abs(scatter.dark_level)) / np.sqrt(scatter.dark_variance)
    step = np.digitize(height, 10 * 1.6 ** np.arange(20))
    points, start = [], 0
    for stop in range(step.max() + 1):
        chosen = (step >= start) & (step <= stop)
        if np.count_nonzero(chosen) >= _MIN_SAMPLES:
            points.append(_clipped_means(np.abs(scatter.level[chosen]), scatter.square[chosen]))
            start = stop + 1
    points = [point for point in points if point[1] > 0]
    if len(points) < 2:
        return None
    level, variance, count = np.transpose(points)
    level -= level[0]
    error = variance * np.sqrt(2 / count + 0.03**2)
    design = np.vander(level, 3, increasing=True) / error[:, None]
    norms = np.linalg.norm(design, axis=0)
    design /= norms
    line, misfit = nnls(design[:, :2], variance / error)
    terms = 2
    if len(points) > 3:
        # Flat-field errors and sharp features grow as the square of the level.
        curve, curve_misfit = nnls(design, variance / error)
        if misfit**2 - curve_misfit**2 > 4:
            line, misfit, terms = curve, curve_misfit, 3
    spread = np.sqrt(np.linalg.pinv(design[:, :terms].T @ design[:, :terms])[1, 1])
    spread *= max(1, misfit / np.sqrt(max(len(points) - terms, 1)))
    if line[1] < 4 * spread:
        return None
    return float(line[1] / norms[1]), float(spread / norms[1])


def fit_offset(scatter: Scatter, slope: float) -> tuple[float, float]:
    """Return the variance at level zero, and its error. A bias level makes it negative."""
    offset = scatter.dark_variance - slope * scatter.dark_level
    for _ in range(2):
        excess, weight = _excess(scatter, slope, offset)
        offset = float(excess @ weight / weight.sum())
    return offset, float(np.sqrt(2 / weight.sum()))


def fit_column_offsets(scatter: Scatter, slope: float, offset: float, columns: int) -> np.ndarray:
    """Return `fit_offset` for each column, following a bias level that slopes or steps."""
    window = np.ones(max(1, min(columns, round(600 * columns / scatter.column.size))))

    def running_sum(values: np.ndarray) -> np.ndarray:
        return np.convolve(np.bincount(scatter.column, values, columns), window, "same")

    offsets = np.full(columns, offset)
    for _ in range(3):
        excess, weight = _excess(scatter, slope, offsets[scatter.column])
        total = running_sum(weight)
        change = running_sum(weight * (excess - offset)) / np.where(total > 0, total, 1)
        offsets = offset + change
    varies = np.mean(change**2 * total / 2) > 3
    return offsets if varies else np.full(columns, offset)


def scatter_ratio(scatter: Scatter, slope: float, offset: float) -> tuple[float, float]:
    """Return the measured over the predicted variance away from sources, and its relative error."""
    sky = scatter.rank <= np.quantile(scatter.rank, 0.7)
    level = np.maximum(scatter.level[sky], 0)
    predicted = np.maximum(offset + slope * level, 1e-6 * scatter.dark_variance)
    _, ratio, count = _clipped_means(level, scatter.square[sky] / predicted)
    return ratio, float(np.sqrt(2 / count))


@lru_cache(maxsize=4)
def _places(rows: int, columns: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns scattered over a frame, the same every time, clear of its edges."""
    index = np.random.default_rng(0).integers(0, (rows - 4) * (columns - 4), count)
    row, column = np.divmod(np.sort(index), columns - 4)
    return row + 2, column + 2


def _patches(image: np.ndarray, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Return 3 × 3 pixels about each place, two apart because resampling correlates neighbours."""
    down, across = np.mgrid[-2:3:2, -2:3:2].reshape(2, 9, 1)
    if image.flags.f_contiguous:  # indexing it flat in the other order would copy it
        image, row, column, down, across = image.T, column, row, across, down
    width = image.shape[1]
    return image.ravel().take((row * width + column) + (down * width + across))


def _excess(
    scatter: Scatter, slope: float, offset: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's variance beyond its photon noise, and its weight; outliers get none."""
    expected = np.maximum(offset + slope * scatter.rank, scatter.dark_variance)
    ceiling = np.maximum(expected, offset + slope * scatter.level)
    # A cosmic ray raises its sample's level as well as its scatter.
    usual = (scatter.square < _CLIP**2 * expected) & (ceiling < 4 * expected)
    return scatter.square - slope * scatter.level, usual / expected**2


def _clipped_means(level: np.ndarray, square: np.ndarray) -> tuple[float, float, int]:
    """The mean level and variance of samples that are not outliers, and their number."""
    variance = MAD_TO_SIGMA**2 * np.median(square)
    for _ in range(2):
        kept = square <= _CLIP**2 * variance
        variance = square[kept].mean()
    return float(level[kept].mean()), float(variance), int(np.count_nonzero(kept))
