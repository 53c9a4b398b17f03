"""Residuals that persist over many columns. They are errors of the profile, not cosmic rays."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..base.arrays import Bools, Floats, ratio
from ..base.bins import between_runs
from ..base.robust import masked_median

_RUN = 64  # columns; few cosmic rays follow a row for half as many
_STRIDE = 2  # every second column is enough to show a misfit that matters
_OVER_TYPICAL = 10.0  # times the typical error; more is a detector flaw or a long track
_MOST = (0.03, 0.3)  # the range of that limit, as a fraction of the light
_CLEAR = 2.0  # sigma; a run's median is shrunk by this much, so that noise is not subtracted
_DOUBT = 0.5  # the fraction by which the misfit may change within a run


def persistent_misfit(
    residual: Floats, light: Floats, variance: Floats, good: Bools, typical: float
) -> tuple[Floats, Floats]:
    """Estimate the persistent misfit (column, row) and its variance from a fit's `residual`.

    The misfit is the median residual of each row in each run of columns, as a fraction of the
    sources' `light`. It is limited to a multiple of `typical`, the profile's usual fractional
    error.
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
