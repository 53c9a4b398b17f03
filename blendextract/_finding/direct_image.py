"""Tell a direct image from a spectrum, so that it can be refused before any search."""

import numpy as np
from scipy.ndimage import find_objects, label, median_filter

from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Cutout
from .._numerics.base.robust import masked_median, median_of_three
from .._numerics.base.slit import PIECE, Slit

STEEPEST = 0.06  # A trace through emission lines has at most this slope, in rows per column.
_EVEN_SKY = 0.2  # A sky with no lines varies by less than this share of its level.
_BAD_COLUMNS = 2  # This many bad columns may lie side by side; a sky line is wider.
_FIELD_STARS = 3  # An image has at least this many patches that share no row or column.
# Among more patches than the first number, some share a row or column by chance.
_MANY_PATCHES, _MOST_PATCHES = 12, 60
_BRIGHT = 4.0  # A patch's pixels are this many sigma above the sky.


def is_direct_image(slit: Slit) -> bool:
    """Whether a frame has no sky lines, and has round stars scattered over it."""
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
    """Return the column and row (patch, 2) of each bright patch that is roughly round."""
    light: Floats = (cutout.data - masked_median(cutout.data, cutout.good)[:, None]) * cutout.good
    # Medians along both axes remove cosmic rays.
    light = median_of_three(median_of_three(light).T).T
    found = []
    for box in find_objects(label(light > _BRIGHT * np.sqrt(np.median(cutout.variance)))[0]):
        short, long = sorted(light[box].shape)
        if short >= 3 and long < 1.5 * short:
            found.append([(each.start + each.stop) / 2 for each in box])
    return np.reshape(found, (-1, 2)) + np.array([0, cutout.first])
