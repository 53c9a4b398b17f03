"""Measure the bias level of a raw frame in the overscan that ``BIASSEC`` names."""

import re

import numpy as np

from .._numerics.base.robust import MAD_TO_SIGMA
from .stored_image import StoredImage

_SECTION = re.compile(r"\[\s*(\d+)\s*:\s*(\d+)\s*,\s*(\d+)\s*:\s*(\d+)\s*\]")
_LONG = 0.9  # an overscan covers at least this fraction of one side of the image
_NARROW = 0.25  # and at most this fraction of the other side
_DARKEST = 0.1  # the share of the pixels that may lie below the bias, in bad columns or by noise
_NOISE = 2.0  # sigma by which the overscan's level may exceed that quantile of the frame


def overscan_level(image: StoredImage) -> float | None:
    """Return the bias level in ``BIASSEC``, or None if there is no usable overscan.

    Binning, trimming or processing may leave the keyword out of date. So the image must still hold
    integers, and the section must be a long, narrow and dark strip within it.
    """
    shape, header = image.data.shape, image.header
    keywords = [name for name in ("BIASSEC", "DATASEC", "TRIMSEC") if name in header]
    sections = [_section(header[name], shape) for name in keywords]
    if image.ceiling is None or "BIASSEC" not in header or None in sections:
        return None
    overscan = sections[0] or ()
    pixels, good = image.data[overscan], ~image.mask[overscan]
    narrow, long = sorted(np.divide(pixels.shape, shape))
    if long < _LONG or narrow > _NARROW or not good.any():
        return None
    level = np.median(pixels[good])
    noise = max(MAD_TO_SIGMA * np.median(abs(pixels[good] - level)), 1.0)
    near = pixels[good][abs(pixels[good] - level) <= 4 * noise]
    # A section that holds light is brighter than the darkest part of the frame.
    darkest = np.quantile(image.data[::4, ::4][~image.mask[::4, ::4]], _DARKEST)
    return float(near.mean()) if level - _NOISE * noise <= darkest else None


def _section(text: object, shape: tuple[int, ...]) -> tuple[slice, slice] | None:
    """Return the rows and columns of an IRAF section, ``[x1:x2,y1:y2]``, if it fits in `shape`."""
    if not (match := _SECTION.fullmatch(str(text).strip())):
        return None
    numbers = [int(each) for each in match.groups()]
    (x1, x2), (y1, y2) = sorted(numbers[:2]), sorted(numbers[2:])
    if min(numbers) < 1 or x2 > shape[1] or y2 > shape[0]:
        return None
    return slice(y1 - 1, y2), slice(x1 - 1, x2)
