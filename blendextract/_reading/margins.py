"""Find the dark rows that a pipeline keeps at the ends of a slit.

JWST's wavelength images reach a pixel or two beyond the illuminated rows. If those dark rows were
used, the sky on a short slit would look like a wide source.
"""

import numpy as np
from scipy.ndimage import median

from .._numerics.base.robust import robust_sigma

_MOST_ROWS = 4  # the most that may be dark at each end
_LIT = 0.85  # a row is lit if it has this fraction of the level of the faintest row further in


def dark_margins(data: np.ndarray, good: np.ndarray, on_slit: np.ndarray) -> np.ndarray:
    """Return a mask of the pixels at either end of the slit that are darker than its sky.

    All arrays are (row, column). No pixel is marked if the sky is fainter than the noise, or has
    been subtracted.
    """
    dark, usable = np.zeros(data.shape, bool), good & on_slit
    steps = np.diff(np.where(usable, data, np.nan), axis=1)
    length = int(np.median(on_slit.sum(axis=0)))
    if length <= 3 * _MOST_ROWS or not np.isfinite(steps).any():
        return dark
    noise = robust_sigma(steps[np.isfinite(steps)]) / np.sqrt(2)
    sample = np.s_[:, :: -(-data.shape[1] // 512)]
    for depth in np.cumsum(on_slit, axis=0), np.cumsum(on_slit[::-1], axis=0)[::-1]:
        pixels, rows_in = data[sample][usable[sample]], depth[sample][usable[sample]]
        levels = median(pixels, rows_in, np.arange(1, length - _MOST_ROWS + 1))
        sky = levels[_MOST_ROWS:].min()
        if sky > noise:
            dark |= on_slit & (depth <= np.argmax(levels >= _LIT * sky))
    return dark
