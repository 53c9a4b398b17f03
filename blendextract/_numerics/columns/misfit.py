"""The part of a profile's misfit that lasts over a run of columns, and so is no cosmic ray."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..base.arrays import Bools, Floats, ratio
from ..base.bins import between_runs
from ..base.robust import masked_median

_RUN = 64  # columns; few cosmic rays follow a row for half as many
_STRIDE = 2  # a misfit that matters is plain in half the columns
_OVER_TYPICAL = 10.0  # a misfit larger than this is a flaw of the detector, or a long track
_MOST = (0.03, 0.3)  # of the light: the range of that limit
_CLEAR = 2.0  # sigma, so that a run's noise is not taken off its columns
_DOUBT = 0.5  # of the misfit, by which it may change within a run


def persistent_misfit(
    residual: Floats, light: Floats, variance: Floats, good: Bools, typical: float
) -> tuple[Floats, Floats]:
    """The misfit (column, row) in the `residual` of a fit of all pixels, and its variance.

    It is the median of each run, as a share of the sources' `light`. The profile's `typical` error,
    which is such a share too, sets how large it can be.
    """
    columns, rows = good.shape
    runs = max(columns // _RUN, 1)
    size = columns // runs

    def folded(image: np.ndarray) -> np.ndarray:
        return image[: runs * size].reshape(runs, size, rows)[:, ::_STRIDE].transpose(0, 2, 1)

    light = abs(light)
    count = folded(good).sum(axis=2)
    median = masked_median(folded(residual), folded(good))
    noise = _CLEAR * np.sqrt(
        np.pi / 2 * ratio((folded(variance) * folded(good)).sum(axis=2), count**2)
    )
    median -= np.clip(median, -noise, noise)
    # A steep trace lights a row for only part of a run, so the mean light is weighted by itself.
    level = ratio((folded(light) ** 2).sum(axis=2), folded(light).sum(axis=2))
    most = np.clip(_OVER_TYPICAL * typical, *_MOST)
    share = np.clip(ratio(median, level), -most, most) * (count * _STRIDE > _RUN // 4)
    doubt = _DOUBT * maximum_filter1d(abs(share), 3, axis=0)
    misfit = between_runs(share, size, columns) * light
    return misfit, (doubt[np.minimum(np.arange(columns) // size, runs - 1)] * light) ** 2
