"""Long cosmic-ray tracks that graze the traces, which no one column shows plainly.

A fit takes much of such a track for a star's light. What it leaves is a ridge, narrower than any
star, that runs on for some columns and then ends.
"""

import numpy as np
from scipy.ndimage import grey_opening, maximum_filter1d, uniform_filter1d

from ..base.arrays import Bools, Floats

_RUN, _SHORTEST = 7, 5  # columns
_SIDE = 2  # rows from a ridge to where it has ended
_MOST_IN_COLUMN = 0.65  # of the threshold, so that a short hit is no track
_SHOULDERS = 0.3  # of a ridge's height, at most; a star's emission line has more
_ENDED, _ENDED_SIGMAS = 0.3, 2.0  # a column this far under that share of a track is beyond it
_LONGEST = 129  # columns; what lasts longer is a flaw in the model, or a hot row


def find_tracks(
    residual: Floats, variance: Floats, lasting: Floats, good: Bools, threshold: float
) -> Bools:
    """The pixels on and beside tracks of over `threshold` sigma. All the arrays are (column, row).

    `lasting` is the variance of the model's own errors, which a run does not average down.
    """
    tracks = np.zeros(good.shape, bool)
    if len(good) < 2 * _RUN or good.shape[1] <= 2 * _SIDE:
        return tracks
    # Single precision is quicker, but cannot hold the square of every unit.
    unit = float(np.sqrt(variance.min()))
    values = (residual / unit).astype(np.float32) * good
    inner = slice(_SIDE, -_SIDE)
    top, sides = values[:, inner], (values[:, : -2 * _SIDE] + values[:, 2 * _SIDE :]) / 2
    noise = variance[:, : -2 * _SIDE] + variance[:, 2 * _SIDE :]
    noise /= 4
    noise += variance[:, inner] + _RUN * lasting[:, inner]
    noise = (np.sqrt(noise, out=noise) / unit).astype(np.float32)
    ridge = np.clip((top - sides) / (threshold * noise), -_MOST_IN_COLUMN, _MOST_IN_COLUMN)
    total = sum(ridge[k : len(ridge) - _RUN + 1 + k] for k in range(_RUN))
    rows = np.flatnonzero(np.max(total, axis=0) > np.sqrt(_RUN))
    if not rows.size:
        return tracks

    def mean(image: Floats, run: int = _RUN) -> Floats:
        return uniform_filter1d(image[:, rows], run, axis=0)

    usual = np.maximum(mean(ridge, _LONGEST), 0)
    strength = (mean(ridge) - 2 * usual * (usual > _MOST_IN_COLUMN / 3)) * np.sqrt(_RUN)
    height = mean(top)
    found = (strength > 1) & (mean(sides) < _SHOULDERS * height)
    near = np.zeros(good.shape, bool)
    height = maximum_filter1d(height * found, _RUN + 2, axis=0)
    goes_on = top[:, rows] + _ENDED_SIGMAS * noise[:, rows] > _ENDED * height
    near[:, rows + _SIDE] = grey_opening((height > 0) & goes_on, (_SHORTEST, 1))
    # In each column the track is its highest pixel there, and one to either side.
    highest = maximum_filter1d(np.where(near, values, -np.inf), 2 * _SIDE + 1, axis=1)
    return maximum_filter1d(near & (values == highest), 3, axis=1) & good
