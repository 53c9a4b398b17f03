"""Which rows each group of sources is fitted in, and what else those rows hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from ..base.inputs import Role, Settings, Source
from ..base.slit import Slit
from .slit_ends import Edge, SlitEnds, ends_about
from .tracer import View, view_along

# In FWHM.
_HALF_WINDOW = 10.0
_SHARED_WINDOW = 9.0  # sources closer than this are fitted together
_MARGIN = 2.5  # a star this far outside a window still lights it
_GLARE = 4.5  # and a bright one this far

_BRIGHT = 300.0  # sigma, for a star whose wings reach far
_LEAST_HALF_WINDOW = 30.0  # rows, so that the sky adds little noise


@dataclass(frozen=True)
class Window:
    """Rows from `low` to `high` at the middle column, moving with the trace."""

    frame: int
    low: float
    high: float
    ends: SlitEnds
    nodded: bool = False  # it has a negative trace, as a difference of nodded frames does

    def holds(self, source: Source) -> bool:
        return source.frame == self.frame and self.low <= source.row < self.high

    def limits(self, trace_offset: Floats) -> tuple[Floats, Floats]:
        """Return its lower and upper rows (column,) along a trace, cut off at the slit's ends."""
        lower, upper = self.ends.rows(trace_offset)
        return np.maximum(self.low + trace_offset, lower), np.minimum(
            self.high + trace_offset, upper
        )

    def contains(self, rows: Ints, trace_offset: Floats) -> Bools:
        """Which pixels (column, row) are inside."""
        return between(rows, *self.limits(trace_offset))

    def rows(self, trace_offset: Floats) -> tuple[int, int]:
        """The first detector row that the window touches, and the one after its last."""
        lower, upper = self.limits(trace_offset)
        return int(np.ceil(lower.min())), int(np.ceil(upper.max()))


def between(rows: Ints, lower: Floats, upper: Floats) -> Bools:
    """The pixels (column, row) whose centres lie from `lower` to before `upper` (column,)."""
    return (rows >= lower[:, None]) & (rows < upper[:, None])


def half_window(fwhm: float, settings: Settings) -> float:
    """Return the number of rows that a window extends on either side of a star."""
    return settings.window or max(_HALF_WINDOW * fwhm, _LEAST_HALF_WINDOW)


def lay_out(
    frames: Sequence[Slit],
    sources: Sequence[Source],
    trace_offset: Floats,
    fwhm: float,
    settings: Settings,
    edges: Sequence[Edge] | None = None,
) -> tuple[list[Window], list[Source]]:
    """Lay out windows that do not overlap, and find the other obvious peaks in or beside them.

    The peaks are only candidates for neighbours, and ``selection`` decides which of them are real.
    The `edges` of the sky are looked for, unless they are given.
    """
    windows, neighbours = [], []
    for frame, slit in enumerate(frames):
        own = [s for s in sources if s.frame == frame]
        if own:
            found, stars = _lay_out_frame(slit, own, trace_offset, fwhm, settings, edges)
            windows += [replace(w, frame=frame) for w in found]
            neighbours += [Source(row, Role.NEIGHBOUR, frame=frame) for row in stars]
    return windows, neighbours


def _lay_out_frame(
    slit: Slit,
    sources: Sequence[Source],
    trace_offset: Floats,
    fwhm: float,
    settings: Settings,
    edges: Sequence[Edge] | None,
) -> tuple[list[Window], list[float]]:
    """A window about each cluster of sources, and the rows of other stars in or beside them."""
    rows = np.sort([s.row for s in sources])
    half = half_window(fwhm, settings)
    # A host galaxy's wings need sky beyond them.
    sizes = [s.extent.size or fwhm for s in sources if s.extent]
    half += 0 if settings.window else 4 * max(sizes, default=0)
    # Those wings would run on into the next window, so the two windows are joined.
    hosts = [s.row for s in sources if s.extent]
    on_host = (abs(np.subtract.outer(rows, hosts)) < _MARGIN * fwhm).any(axis=1)
    link = np.where(on_host[1:] | on_host[:-1], 2 * half, min(_SHARED_WINDOW * fwhm, 2 * half))
    # Only what the user listed is sure to lie on a slit.
    unlisted = [s.row for s in sources if s.role is Role.NEIGHBOUR]
    clusters, views, slit_ends = [], [], []
    reach = half + (_GLARE + _MARGIN) * fwhm
    for near in np.split(rows, np.flatnonzero(np.diff(rows) > link) + 1):
        view = view_along(slit, near[0] - reach, near[-1] + reach, trace_offset)
        its_edges = view.edges if edges is None else edges
        sure = near[~np.isin(near, unlisted)]
        sure = sure if sure.size else near
        # Sources on two slits have two skies.
        cuts = [edge.row for edge in its_edges if sure[0] < edge.row < sure[-1]]
        for cluster in np.split(near, np.searchsorted(near, cuts)):
            if (own := np.intersect1d(cluster, sure)).size:
                clusters.append(cluster)
                views.append(view)
                slit_ends.append(ends_about(its_edges, own, fwhm, slit.shape[0]))

    divides = [-np.inf, *((a[-1] + b[0]) / 2 for a, b in pairwise(clusters)), np.inf]
    windows, stars = [], []
    for cluster, view, ends, (below, above) in zip(
        clusters, views, slit_ends, pairwise(divides), strict=True
    ):
        low, high = max(cluster[0] - half, below), min(cluster[-1] + half, above)
        lower, upper = ends.middle_rows
        nodded = _is_nodded(view, max(low, lower), min(high, upper), fwhm)
        windows.append(Window(0, low, high, ends, nodded))
        others = [*view.stars(fwhm), *view.negative_traces(fwhm)]
        for star in others if settings.find_neighbours else ():
            margin = (_GLARE if star.snr > _BRIGHT else _MARGIN) * fwhm
            inside = max(low - margin, below, lower) <= star.row < min(high + margin, above, upper)
            if inside and abs(rows - star.row).min() > max(0.9 * fwhm, 2.5):
                stars.append(star.row)
    return _make_room(windows, clusters, np.sort([*rows, *stars]), fwhm), stars


def _is_nodded(view: View, low: float, high: float, fwhm: float) -> bool:
    """Whether some rows have a trough that is deeper than the sky is bright, as no flaw can be."""
    # The depth counts from the median row, which is far above the sky if sources fill the rows.
    sky = max(view.frame.sky, 2 * view.frame.level.mean())
    troughs = view.negative_traces(fwhm)
    return any(low + fwhm < each.row < high - fwhm and -each.height > sky for each in troughs)


def _make_room(
    windows: list[Window], clusters: list[Floats], everything: Floats, fwhm: float
) -> list[Window]:
    """Widen windows to include stars on their edges, and divide overlaps at the widest gap."""
    lows, highs = [], []
    for window in windows:
        reach = _GLARE * fwhm
        near = everything[(everything > window.low - reach) & (everything < window.high + reach)]
        lows.append(min(window.low, near.min() - _MARGIN * fwhm))
        highs.append(max(window.high, near.max() + _MARGIN * fwhm))
    for i in range(len(windows) - 1):
        if highs[i] >= lows[i + 1]:
            rows = everything[(everything >= clusters[i][-1]) & (everything <= clusters[i + 1][0])]
            gap = np.diff(rows).argmax()
            highs[i] = lows[i + 1] = rows[gap : gap + 2].mean()
    return [replace(w, low=a, high=b) for w, a, b in zip(windows, lows, highs, strict=True)]
