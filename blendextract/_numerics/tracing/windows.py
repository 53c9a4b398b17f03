"""Which rows each group of sources is fitted in, and what else those rows hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import median_filter

from ..base.arrays import Bools, Floats, Ints, quantile, ratio, robust_sigma
from ..base.bins import Bins, even_bounds
from ..base.inputs import Role, Settings, Source
from ..base.slit import Slit
from .slit_profile import SIGNIFICANT, mean_cut, survey

# In FWHM.
_HALF_WINDOW = 10.0
_SHARED_WINDOW = 9.0  # sources closer than this are fitted together
_MARGIN = 2.5  # a star this far outside a window still lights it
_GLARE = 4.5  # and a bright one this far
_SKY_BEHIND = 8.0

_LEAST_HALF_WINDOW = 30.0


@dataclass(frozen=True)
class Window:
    """Rows from `low` to `high` at the middle column, moving with the trace."""

    frame: int
    low: float
    high: float
    lit: tuple[int, int]  # detector rows that see the sky

    def holds(self, source: Source) -> bool:
        return source.frame == self.frame and self.low <= source.row < self.high

    def contains(self, rows: Ints, path: Floats) -> Bools:
        """Which pixels (column, row) are inside."""
        return (rows >= self.low + path[:, None]) & (rows < self.high + path[:, None])

    def rows(self, path: Floats) -> tuple[int, int]:
        first = int(np.ceil(self.low + path.min()))
        return max(first, self.lit[0]), min(int(np.ceil(self.high + path.max())), self.lit[1])


def lay_out(
    frames: Sequence[Slit],
    sources: Sequence[Source],
    path: Floats,
    fwhm: float,
    settings: Settings,
) -> tuple[list[Window], list[Source]]:
    """Windows that do not overlap, and the unlisted stars that are plain to see in them."""
    windows, neighbours = [], []
    for frame, slit in enumerate(frames):
        own = [s for s in sources if s.frame == frame]
        if own:
            found, stars = _lay_out_frame(slit, own, path, fwhm, settings)
            windows += [replace(w, frame=frame) for w in found]
            neighbours += [Source(row, Role.NEIGHBOUR, frame=frame) for row in stars]
    return windows, neighbours


def _lay_out_frame(
    slit: Slit, sources: Sequence[Source], path: Floats, fwhm: float, settings: Settings
) -> tuple[list[Window], list[float]]:
    rows = np.sort([s.row for s in sources])
    half = settings.window or max(_HALF_WINDOW * fwhm, _LEAST_HALF_WINDOW)
    # A host galaxy's wings need sky beyond them.
    sizes = [s.extent.size or fwhm for s in sources if s.extent]
    half += 0 if settings.window else 4 * max(sizes, default=0)
    link = min(_SHARED_WINDOW * fwhm, 2 * half)
    clusters = np.split(rows, np.flatnonzero(np.diff(rows) > link) + 1)
    divides = [(a[-1] + b[0]) / 2 for a, b in pairwise(clusters)]

    windows, stars = [], []
    for cluster, below, above in zip(
        clusters, [-np.inf, *divides], [*divides, np.inf], strict=True
    ):
        low, high = max(cluster[0] - half, below), min(cluster[-1] + half, above)
        reach = (_GLARE + _MARGIN) * fwhm
        looked_at = Window(0, low - reach, high + reach, (0, slit.shape[0]))
        bins, climb = survey(slit, *looked_at.rows(path), path)
        lit = _lit_rows(bins, cluster, climb, fwhm, slit.shape[0])
        if settings.find_neighbours and (cut := mean_cut(bins, lit, climb, fwhm)):
            for row in cut.stars():
                margin = (_GLARE if cut.is_bright(row) else _MARGIN) * fwhm
                inside = max(low - margin, below) <= row < min(high + margin, above)
                if inside and abs(rows - row).min() > max(0.9 * fwhm, 2.5):
                    stars.append(row)
        windows.append(Window(0, low, high, lit))
    return _make_room(windows, clusters, np.sort([*rows, *stars]), fwhm), stars


def _make_room(
    windows: list[Window], clusters: list[Floats], everything: Floats, fwhm: float
) -> list[Window]:
    """Take in the stars on a window's edge, and part two windows where the slit is emptiest."""
    lows, highs = [], []
    for window in windows:
        reach = _GLARE * fwhm
        near = everything[(everything > window.low - reach) & (everything < window.high + reach)]
        lows.append(min(window.low, near.min() - _MARGIN * fwhm))
        highs.append(max(window.high, near.max() + _MARGIN * fwhm))
    for i in range(len(windows) - 1):
        if highs[i] >= lows[i + 1]:
            between = everything[
                (everything >= clusters[i][-1]) & (everything <= clusters[i + 1][0])
            ]
            gap = np.diff(between).argmax()
            highs[i] = lows[i + 1] = between[gap : gap + 2].mean()
    return [replace(w, low=a, high=b) for w, a, b in zip(windows, lows, highs, strict=True)]


def _lit_rows(
    bins: Bins, cluster: Floats, climb: Floats, fwhm: float, height: int
) -> tuple[int, int]:
    """The detector rows short of a sharp, lasting drop in the sky: the end of the slit."""
    starts = even_bounds(len(climb), 6)[:-1]
    good = bins.precision > 0
    counts = np.add.reduceat(good, starts)
    cuts = ratio(np.add.reduceat(bins.data * good, starts), counts)
    first, stop = 0, height
    for cut, count, shift in zip(cuts, counts, np.split(climb, starts[1:]), strict=True):
        if (count > 0).sum() < 8:
            continue
        cut = np.interp(bins.rows, bins.rows[count > 0], cut[count > 0])
        noise = robust_sigma(np.diff(cut)) / np.sqrt(2)
        level = median_filter(cut, 2 * int(2 * fwhm) + 1, mode="nearest")
        top = int(cluster[-1] + shift.max() + 2 * fwhm) - bins.first
        if (end := _drop(level, top, noise, fwhm)) is not None:
            stop = min(stop, bins.first + end)
        bottom = len(cut) - 1 - (int(cluster[0] + shift.min() - 2 * fwhm) - bins.first)
        if (end := _drop(level[::-1], bottom, noise, fwhm)) is not None:
            first = max(first, bins.first + len(cut) - end)
    return first, stop


def _drop(level: Floats, start: int, noise: float, fwhm: float) -> int | None:
    """Where, from `start` on, the level begins a fall to well below the sky behind it."""
    lag = max(int(2 * fwhm), 6)
    fall = level[:-lag] - level[lag:]
    if not 3 <= start < len(fall):
        return None
    least = max(SIGNIFICANT * noise, 3 * quantile(abs(fall), 0.3))
    sky = quantile(level[: start + 1], 0.3)
    later = np.maximum.accumulate(level[::-1])[::-1][lag:]
    ends = ((fall > least) & (later < sky - np.maximum(least, fall / 2)))[start:]
    if start < _SKY_BEHIND * fwhm:
        # With no sky behind to compare, only a level stretch tells the end from a star's wing.
        ends &= fall[start:] > 4 * np.minimum.accumulate(abs(fall[start:]))
    found = np.flatnonzero(ends)
    return start + int(found[0]) if found.size else None
