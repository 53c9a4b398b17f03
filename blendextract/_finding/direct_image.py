"""Tell a direct image from a spectrum, so that it is refused at once."""

import numpy as np
from scipy.ndimage import find_objects, label, median_filter

from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Cutout
from .._numerics.base.robust import masked_median, median_of_three
from .._numerics.base.slit import PIECE, Slit

STEEPEST = 0.06  # rows a column, for a trace through spots
_EVEN_SKY = 0.2  # of its level
_BAD_COLUMNS = 2  # side by side; a line of the sky is wider
_FIELD_STARS = 3  # spots that share neither rows nor columns
_MANY_PATCHES, _MOST_PATCHES = 12, 60  # beyond the first, some share by chance
_BRIGHT = 4.0  # sigma


def is_direct_image(slit: Slit) -> bool:
    """Whether a frame has no line of the sky, but round stars all over."""
    columns = slit.shape[1]
    first = max(slit.shape[0] - PIECE, 0) // 2
    middle = slit.cut(first, min(first + PIECE, slit.shape[0]))
    sky = masked_median(middle.data, middle.good)[columns // 20 : columns - columns // 20]
    sky = median_filter(sky, 2 * _BAD_COLUMNS + 1)
    if np.ptp(sky - median_filter(sky, 31)) > _EVEN_SKY * abs(np.median(sky)) + 3 * np.sqrt(
        np.median(middle.variance)
    ):
        return False
    # Emission lines share a trace or a column with one another, and an image's stars do not.
    starts = range(0, slit.shape[0], PIECE)
    places = np.vstack([_round_patches(slit.cut(s, min(s + PIECE, slit.shape[0]))) for s in starts])
    places = places[:_MOST_PATCHES]
    if len(places) and np.ptp(places[:, 1]) < STEEPEST * np.ptp(places[:, 0]):
        return False
    alone = (abs(places[:, None] - places) < 1.5).any(axis=2).sum(axis=1) == 1
    return int(np.count_nonzero(alone)) >= max(_FIELD_STARS, min(len(places), _MANY_PATCHES) / 2)


def _round_patches(cutout: Cutout) -> Floats:
    """The column and row (spot, 2) of each bright patch that is about as long as it is wide."""
    light: Floats = (cutout.data - masked_median(cutout.data, cutout.good)[:, None]) * cutout.good
    light = median_of_three(median_of_three(light).T).T  # without cosmic rays
    found = []
    for box in find_objects(label(light > _BRIGHT * np.sqrt(np.median(cutout.variance)))[0]):
        short, long = sorted(light[box].shape)
        if short >= 3 and long < 1.5 * short:
            found.append([(each.start + each.stop) / 2 for each in box])
    return np.reshape(found, (-1, 2)) + np.array([0, cutout.first])
