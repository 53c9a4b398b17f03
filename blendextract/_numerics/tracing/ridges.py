"""The ridges of a straightened frame: the peaks of its mean cut, at any width.

This is the package's one peak finder. A ridge's *height* is how far it stands above both its sides,
and above the running median of the cut. So a step, a star's wing, and the sky between two negative
traces have none.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import find_peaks, peak_prominences

from ..base.arrays import Floats, ratio
from ..profile.cores import FWHM_PER_SIGMA
from .slit_ends import Edge
from .straightened import Straightened, smoothed

WIDTHS = (0.6, 1.2, 2.4, 4.8)  # rows: the σ of the filters, for stars from 1 to about 30 rows wide
DETECTED = 6.0  # sigma; noise reaches about 5 along the best of all paths through a frame
SURE = 25.0  # sigma, above which a ridge is certain, and its shape can be measured
SLIT_FLAWS = 0.015  # share by which the sky may vary along a slit that has no flat field
LEEWAY = 3.0  # rows by which a given position may miss even a sharp ridge
_SURROUNDINGS = 81  # rows in which the sky beside a ridge is looked for
_FLAW_ROWS = 4.0  # the width of such a flaw; wider ones are higher, as in a random walk
_RIM = 4.0  # rows from a slit's end, within which it may be wider
# Within so many FWHM, a ring has up to this share of a star's peak over its squared distance.
_RINGS, _RING = 5.0, 0.2
_PIXELS = 1.0  # rows²: what pixels, and interpolating between them, add to a squared FWHM
_LOPSIDED = 2.0  # a side that is wider than this many times the other has a neighbour's light


@dataclass(frozen=True)
class Ridge:
    """Light that runs along a path, at `row` in the middle column."""

    row: float
    fwhm: float
    height: float  # negative for a trough
    snr: float
    contrast: float  # its height over the sky's noise and the slit's flaws together
    blur: float  # the σ of the filter that found it

    @property
    def leeway(self) -> float:
        """How far from it a given position may lie."""
        return max(LEEWAY, 0.6 * self.fwhm)


def find_ridges(frame: Straightened, edges: Sequence[Edge], sign: int = 1) -> list[Ridge]:
    """Return the peaks at every width, or with a `sign` of −1 the troughs, best measured first.

    The rows between two `edges` have a sky of their own, and so are searched by themselves.
    """
    bounds = np.searchsorted(frame.rows, [-np.inf, *(edge.row for edge in edges), np.inf])
    found = [each for rows in pairwise(bounds) for each in _peaks(frame, slice(*rows), sign)]
    # The finest filter measures a ridge best, unless it leaves too much noise.
    return sorted(found, key=lambda ridge: -min(ridge.snr, SURE) / np.sqrt(ridge.blur))


def distinct(ridges: Sequence[Ridge]) -> list[Ridge]:
    """Keep one of the `ridges` that are the same light at several widths, the clearest first."""
    kept: list[Ridge] = []
    for ridge in ridges:
        same = [
            k
            for k, other in enumerate(kept)
            if abs(ridge.row - other.row) < max(ridge.blur + other.blur, ridge.fwhm / 2)
        ]
        if not same:
            kept.append(ridge)
        elif len(same) == 1 and ridge.contrast > (other := kept[same[0]]).contrast:
            kept[same[0]] = replace(other, snr=max(ridge.snr, other.snr), contrast=ridge.contrast)
    return sorted(kept, key=lambda ridge: -ridge.contrast)


def without_rings(ridges: Sequence[Ridge]) -> list[Ridge]:
    """Leave out the diffraction rings: faint ridges with a twin on the other side of a star."""

    def is_ring(ridge: Ridge, star: Ridge) -> bool:
        twins = (abs(each.row + ridge.row - 2 * star.row) < star.fwhm / 2 for each in ridges)
        return may_be_ring(ridge, star) and any(twins)

    return [each for each in ridges if not any(is_ring(each, star) for star in ridges)]


def may_be_ring(ridge: Ridge, star: Ridge) -> bool:
    """Whether a ridge is near and faint enough to be a diffraction ring of a `star`."""
    distance = abs(ridge.row - star.row) / star.fwhm
    return distance < _RINGS and ridge.height < _RING * star.height / max(distance, 1) ** 2


def _peaks(frame: Straightened, part: slice, sign: int) -> Iterator[Ridge]:
    """Yield the significant peaks in one `part` of the rows, for each width of filter."""
    cut, rows = sign * frame.cut[part], frame.rows[part]
    if len(rows) < 3:
        return
    sky = median_filter(cut, _SURROUNDINGS, mode="reflect")
    flaws = SLIT_FLAWS * max(frame.sky + sign * np.median(sky), 0)
    for blur in WIDTHS:
        light, noise = smoothed(cut, frame.cut_noise[part], blur)
        least = np.maximum(DETECTED * noise, flaws / 2)
        tops = find_peaks(light, height=sky + least, plateau_size=(1, _SURROUNDINGS / 2))[0]
        rises = peak_prominences(light, tops, _SURROUNDINGS)
        for top, rise, *feet in zip(tops, *rises, strict=True):
            if (height := min(rise, light[top] - sky[top])) < least[top]:
                continue
            width = _width(light - max(sky[top], light[feet].min()), top)
            fwhm = float(np.sqrt(max(width**2 - (FWHM_PER_SIGMA * blur) ** 2 - _PIXELS, 1)))
            flaw = flaws * np.sqrt(max(fwhm / _FLAW_ROWS, 1))
            left, middle, right = light[top - 1 : top + 2]
            if height > flaw / 2:
                yield Ridge(
                    row=float(rows[top] + ratio(right - left, 2 * (2 * middle - left - right))),
                    fwhm=fwhm,
                    height=float(sign * height),
                    snr=float(height / noise[top]),
                    contrast=float(height / np.hypot(np.median(noise), flaw / DETECTED)),
                    blur=blur,
                )


def _width(light: Floats, top: int) -> float:
    """Measure the FWHM of the peak at `top`. The light falls to half on one side at least."""
    half, runs = light[top] / 2, []
    for side in light[top:], light[top::-1]:
        i = int(np.argmax(side < half))
        runs.append(i - (half - side[i]) / (side[i - 1] - side[i]) if i else np.inf)
    return min(sum(runs), (1 + _LOPSIDED) * min(runs))


def is_rim(ridge: Ridge, edge: Edge) -> bool:
    """Whether a ridge is the sky itself, brighter where the slit widens at its end."""
    return abs(ridge.row - edge.row) < _RIM and abs(ridge.height) < edge.fall
