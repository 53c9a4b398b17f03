"""Access to the rows of a frame, with a cache of their median bins."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from .arrays import Floats
from .bins import Bins, even_bounds, median_bins, offsets_in_median_bins
from .gaps import find_gaps, measure_jumps
from .inputs import Cutout, Pixels
from .polynomials import trace_offset_of
from .screening import screened

_REACH = 64  # rows either side of a source that most fits stay within
_MOST_KEPT = 512  # rows in one piece
_SAMPLE = 8  # rows on either side of a sample row, in which gaps between chips are looked for
PIECE = 256  # rows, in a search along the whole slit


class Slit:
    """`Pixels`, with a cache of their median bins."""

    def __init__(self, pixels: Pixels, rows: Sequence[float] = (), ceiling: float = np.inf) -> None:
        """Cache the bins near `rows`, which the search, the layout and the first fit all need.

        Pixels at the `ceiling` are saturated.
        """
        self.pixels, self.shape = pixels, pixels.shape
        self.tilt, self._ceiling = pixels.tilt, ceiling
        self._kept: dict[tuple[int, int], Bins | None] = {}
        ordered = np.sort(rows)
        for near in np.split(ordered, np.flatnonzero(np.diff(ordered) > 2 * _REACH) + 1):
            if near.size and np.ptp(near) < _MOST_KEPT:
                first, stop = int(near[0]) - _REACH, int(near[-1]) + _REACH
                self._kept[max(first, 0), min(stop, self.shape[0])] = None

    def keep_all(self) -> None:
        """Cache the bins of the whole slit, for a search along it."""
        height = self.shape[0]
        pieces = [median_bins(self.cut(*rows)) for rows in self._pieces()]
        data, precision = (
            np.hstack(each) for each in zip(*((p.data, p.precision) for p in pieces), strict=True)
        )
        self._kept = {(0, height): Bins(pieces[0].bounds, 0, data, precision)}

    def _pieces(self) -> list[tuple[int, int]]:
        """Divide the slit into ranges of rows of similar size, to limit the memory in use."""
        bounds = even_bounds(self.shape[0], -(-self.shape[0] // PIECE))
        return list(pairwise(bounds.tolist()))

    def cut(self, first: int, stop: int) -> Cutout:
        """Return the detector rows ``first:stop``, with saturated and filled pixels marked bad."""
        return screened(self.pixels.cut(first, stop), self._ceiling)

    @cached_property
    def jumps(self) -> Floats:
        """The offset in rows (column,) of each column's chip from the middle column's chip."""
        height, columns = self.shape
        pieces = [
            rows for rows in self._kept if rows[1] - rows[0] < 2 * _MOST_KEPT
        ] or self._pieces()
        row = sum(pieces[len(pieces) // 2]) // 2
        gaps = find_gaps(self.cut(max(row - _SAMPLE, 0), min(row + _SAMPLE, height)).good)
        if not gaps:
            return np.zeros(columns)
        return measure_jumps([self.cut(*piece) for piece in pieces], gaps)

    def trace_offset(self, path: Floats) -> Floats:
        """Return the trace offset (column,) of a `path` (term,), with the jumps between chips."""
        return trace_offset_of(path, self.shape[1]) + self.jumps

    def median_bins(
        self, first: int, stop: int, keep_lines: bool = False, trace_offset: Floats | None = None
    ) -> Bins:
        """Return the median bins of the detector rows ``first:stop``, from the cache if possible.

        `keep_lines` and `trace_offset` are as for `median_bins`.
        """
        plain = not keep_lines and (
            trace_offset is None or not offsets_in_median_bins(trace_offset).any()
        )
        for (low, high), bins in self._kept.items() if plain else ():
            if low <= first and stop <= high:
                bins = self._kept[low, high] = bins or median_bins(self.cut(low, high))
                rows = slice(first - low, stop - low)
                return Bins(bins.bounds, first, bins.data[:, rows], bins.precision[:, rows])
        return median_bins(self.cut(first, stop), keep_lines, trace_offset)
