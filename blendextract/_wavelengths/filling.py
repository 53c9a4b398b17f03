"""Continue a pipeline's wavelength image over the pixels that lie off the slit."""

from typing import Any

import numpy as np
from astropy.nddata import NDData

_END_COLUMNS = 10  # enough to average out rounding, and few enough to follow a prism


def of_one_slit(solution: Any, on_slit: np.ndarray, disp_axis: int) -> Any:
    """Continue one slit's part of a wavelength image over the whole frame.

    The pixels `on_slit` are oriented like the image. Any other form of `solution` is left as it is.
    """
    values = solution.data if isinstance(solution, NDData) else solution
    if not isinstance(values, np.ndarray) or values.shape != on_slit.shape:
        return solution
    values = np.asarray(values, float)
    mask: Any = getattr(solution, "mask", None)
    known = on_slit & (values > 0) & np.logical_not(mask)
    values = np.where(known, values, np.nan)
    values = filled(values) if disp_axis else filled(values.T).T
    return NDData(values, unit=getattr(solution, "unit", None))


def filled(image: np.ndarray) -> np.ndarray:
    """Fill the NaN in a wavelength image (row, column), so that its rows stay smooth off the slit.

    A missing pixel takes the nearest known one in its column, moved along that column's tilt.
    Columns with no known pixel are interpolated between the others, or extrapolated at the ends.
    """
    known = np.isfinite(image)
    columns = np.flatnonzero(known.any(axis=0))
    if len(columns) < 2:
        raise ValueError("it has wavelengths in fewer than two columns")
    if known.all():
        return image
    values, known = image[:, columns], known[:, columns]
    rows = np.arange(len(image))[:, None]
    below = np.maximum.accumulate(np.where(known, rows, -len(rows)))
    above = np.minimum.accumulate(np.where(known, rows, 2 * len(rows))[::-1])[::-1]
    nearest = np.where(rows - below <= above - rows, below, above)

    pairs = (known[1:] & known[:-1]).sum(axis=0)
    tilt = np.zeros(len(columns))
    if pairs.any():
        rises = np.nansum(np.diff(values, axis=0), axis=0)
        tilt = np.interp(columns, columns[pairs > 0], rises[pairs > 0] / pairs[pairs > 0])
    values = np.take_along_axis(values, nearest, axis=0) + (rows - nearest) * tilt
    if len(columns) == image.shape[1]:
        return values

    every = np.arange(image.shape[1])
    right = np.searchsorted(columns, every).clip(1, len(columns) - 1)
    left, reach = right - 1, min(_END_COLUMNS, len(columns) - 1)
    right[every < columns[0]] = reach
    left[every > columns[-1]] = len(columns) - 1 - reach
    share = (every - columns[left]) / (columns[right] - columns[left])
    return values[:, left] * (1 - share) + values[:, right] * share
