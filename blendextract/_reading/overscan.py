"""The parts of a frame that saw no light: the bias level in them, and their mask."""

import re
from itertools import product

import numpy as np
from scipy.ndimage import median_filter

from .._numerics.base.robust import MAD_TO_SIGMA, masked_median, robust_sigma
from .notes import Notes
from .stored_image import StoredImage

_SECTION = re.compile(r"\[\s*(\d+)\s*:\s*(\d+)\s*,\s*(\d+)\s*:\s*(\d+)\s*\]")
_LONG = 0.9  # an overscan covers at least this fraction of one side of the image
_NARROW = 0.25  # and at most this fraction of the other side
_DARKEST = 0.1  # the share of the pixels that may lie below the bias, in bad columns or by noise
_NOISE = 2.0  # sigma by which the overscan's level may exceed that quantile of the frame
_BESIDE = 16  # pixels on either side of a section's boundary that are compared
_BAD_LINES = 5  # a running median of so many is blind to a hot line that runs into the overscan
# The bias has patterns too, which run through the overscan. Traces and sky lines are narrower than
# so many pixels, and higher than so many sigma.
_BROAD, _CLEAR = 41, 10.0


def overscan_level(image: StoredImage) -> float | None:
    """Return the bias level in ``BIASSEC``, or None if there is no usable overscan.

    Binning, trimming or processing may leave the keyword out of date. So the image must still hold
    integers, and the section must be a long, narrow and dark strip within it.
    """
    shape, sections = image.data.shape, _sections(image)
    if "BIASSEC" not in sections or not _is_as_read_out(image, sections):
        return None
    overscan = sections["BIASSEC"]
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


def unexposed(image: StoredImage, disp_axis: int, notes: Notes) -> np.ndarray:
    """Mask the strips that lie outside ``DATASEC`` or ``TRIMSEC``, or inside ``BIASSEC``.

    These keywords may be out of date too. So a strip is kept if the traces or sky lines beside it
    run on through it. If there are none to tell by, it is masked unless it is part of the slit in a
    processed frame, whose rows are often cropped.
    """
    sections, mask = _sections(image), np.zeros(image.data.shape, bool)
    is_raw, names = _is_as_read_out(image, sections), []
    for (name, section), axis in product(sections.items(), (0, 1)):
        data, bad, own = (np.moveaxis(a, axis, 0) for a in (image.data, image.mask, mask))
        first, stop, length = section[axis].start, section[axis].stop, len(data)
        strips = [(first, stop)] if name == "BIASSEC" else [(0, first), (stop, length)]
        for low, high in strips if stop <= length else ():
            if not 0 < high - low < length / 2 or own[low:high].all():
                continue
            inward = np.s_[high : high + _BESIDE], np.s_[max(high - _BESIDE, low) : high]
            if low > length - high:
                inward = np.s_[max(low - _BESIDE, 0) : low], np.s_[low : min(low + _BESIDE, high)]
            share = _share_of_light(*(masked_median(data[s].T, ~bad[s].T) for s in inward))
            if is_raw or axis == disp_axis if share is None else share < 1 / 2:
                own[low:high] = True
                names.append(name)
    if names:
        notes.lines["unexposed"] = (
            f"{mask.sum()} pixels masked, by {' and '.join(dict.fromkeys(names))}"
        )
    return mask


def _share_of_light(lit: np.ndarray, strip: np.ndarray) -> float | None:
    """Return the share of the peaks of one cut that the `strip` has, or None if it has none."""
    noise = max(robust_sigma(np.diff(lit)), np.mean(abs(np.diff(lit))) / 2)
    lit, strip = (median_filter(c, _BAD_LINES) - median_filter(c, _BROAD) for c in (lit, strip))
    clear = lit > _CLEAR * noise
    return float(np.median(strip[clear] / lit[clear])) if clear.any() else None


def _is_as_read_out(image: StoredImage, sections: dict[str, tuple[slice, slice]]) -> bool:
    """Whether the image still holds integers, and has room for all its `sections`."""
    return image.ceiling is not None and all(
        part.stop <= length
        for section in sections.values()
        for part, length in zip(section, image.data.shape, strict=True)
    )


def _sections(image: StoredImage) -> dict[str, tuple[slice, slice]]:
    """Return the rows and columns of each IRAF section, ``[x1:x2,y1:y2]``, that can be read."""
    sections = {}
    for name in "DATASEC", "TRIMSEC", "BIASSEC":
        match = _SECTION.fullmatch(str(image.header.get(name)).strip())
        if match and min(numbers := [int(each) for each in match.groups()]) > 0:
            (x1, x2), (y1, y2) = sorted(numbers[:2]), sorted(numbers[2:])
            sections[name] = slice(y1 - 1, y2), slice(x1 - 1, x2)
    return sections
