"""Why a frame in which no clear trace was found may have none."""

import numpy as np
from scipy.ndimage import find_objects, label

from .._numerics.base.robust import masked_median, median_of_three
from .._numerics.base.slit import PIECE, Slit
from .._numerics.tracing.paths import STEEPEST_IN_LINES
from .._numerics.tracing.slit_ends import has_lines
from .candidates import Candidates

_BY_CHANCE = 15.0  # The wings of a few stars in a row can make a ridge of up to this many sigma.
_FIELD_STARS = 4  # A direct image has at least this many stars.
_BRIGHT, _OVAL = 4.0, 1.5  # They are this many sigma high, and at most this much longer than wide.


def is_direct_image(slit: Slit, slits: list[Candidates]) -> bool:
    """Whether a frame has no trace and no sky lines, and has round stars scattered over it."""
    if any(each.guide.snr > _BY_CHANCE for each in slits):
        return False
    cutout = slit.cut(*np.clip(slit.shape[0] // 2 + np.array([-PIECE, PIECE]), 0, slit.shape[0]))
    sky = masked_median(cutout.data, cutout.good)
    # Medians along both axes remove cosmic rays.
    light = median_of_three(median_of_three((cutout.data - sky[:, None]) * cutout.good).T).T
    patches = find_objects(label(light > _BRIGHT * np.sqrt(np.median(cutout.variance)))[0])
    stars = [box for box in patches if 3 <= min(light[box].shape) > max(light[box].shape) / _OVAL]
    if has_lines(sky) or len(stars) < _FIELD_STARS:
        return False
    # Emission lines share a trace or a wavelength with one another, and an image's stars do not.
    columns, rows = np.array([[each.start + each.stop for each in box] for box in stars]).T / 2
    is_scattered = len(np.unique(columns // 3)) > len(stars) ** 0.5 + 1
    return bool(is_scattered and np.ptp(rows) > STEEPEST_IN_LINES * np.ptp(columns))
