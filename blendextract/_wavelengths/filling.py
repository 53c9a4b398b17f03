"""Continue a pipeline's wavelength image over the pixels that lie off the slit."""

import numpy as np

_END_COLUMNS = 10  # enough to average out rounding, and few enough to follow a prism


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
