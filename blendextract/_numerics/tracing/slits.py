"""Which ridges share a slit.

Two ridges are on one slit unless there is evidence against that: an edge of the sky between them,
or another path.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..base.arrays import Floats
from .ridges import SURE, Ridge
from .slit_ends import Edge

# Two traces of one slit part by under this many FWHM, plus this share of their distance, by which
# the plate scale may change along the dispersion.
_PARALLEL, _SCALE_CHANGE = 2.0, 0.05
_GHOST = 0.03  # A reflection has at most this share of the brightest ridge's peak, or of the sky.
_WHOLE = 0.6  # It comes into focus in under this share of the columns.


@dataclass(frozen=True, eq=False)
class Located:
    """One slit or order. Rows are those of the middle column."""

    path: Floats  # (term,): of its clearest ridge
    ridges: tuple[Ridge, ...]  # the clearest first; a slit may be lit and have none
    below: Edge | None
    above: Edge | None

    @property
    def rows(self) -> Floats:
        return np.array([ridge.row for ridge in self.ridges])

    @property
    def edges(self) -> list[Edge]:
        return [edge for edge in (self.below, self.above) if edge]

    @property
    def is_dark(self) -> bool:
        """Whether it lies on the dark side of an edge."""
        return any(edge.lit_side * side < 0 for edge, side in self._sides)

    @property
    def has_sky(self) -> bool:
        """Whether it lies on the lit side of an edge."""
        return any(edge.lit_side * side > 0 for edge, side in self._sides)

    @property
    def _sides(self) -> list[tuple[Edge, int]]:
        return [(edge, side) for edge, side in ((self.below, 1), (self.above, -1)) if edge]

    def track_of(self, other: "Located", basis: Floats) -> Floats:
        """The rows (bin,) of another slit's clearest ridge, seen along this one's path."""
        return other.rows[0] + basis @ (other.path - self.path)

    def middle(self, height: int) -> float:
        """The row half way between its edges, on a detector of that `height`."""
        return (
            (self.below.row if self.below else 0) + (self.above.row if self.above else height)
        ) / 2

    def holds(self, row: float) -> bool:
        return (not self.below or self.below.row < row) and (not self.above or row < self.above.row)


def slit_of(ridge: Ridge, path: Floats, edges: Sequence[Edge], ridges: Sequence[Ridge]) -> Located:
    """Return the slit about a `ridge`, with those of the other `ridges` that lie on it."""
    below = next((each for each in edges[::-1] if each.row < ridge.row), None)
    own = Located(path, (), below, next((each for each in edges if each.row > ridge.row), None))
    others = [e for e in ridges if own.holds(e.row) and abs(e.row - ridge.row) > ridge.fwhm / 2]
    return replace(own, ridges=(ridge, *others))


def joined(slit: Located, new: Located, basis: Floats) -> Located | None:
    """Return a `slit` with the ridges of a `new` one, or None if they are not on it.

    `basis` (bin, term) is that of the bins in which the new ridges are lit.
    """
    rows, fwhm = slit.track_of(new, basis), slit.ridges[0].fwhm
    row = float(np.median(rows))
    if not slit.holds(row) or np.ptp(rows) > _PARALLEL * fwhm + _SCALE_CHANGE * abs(
        row - slit.rows[0]
    ):
        return None
    moved = [replace(each, row=each.row + row - new.rows[0]) for each in new.ridges]
    more = [e for e in moved if slit.holds(e.row) and abs(slit.rows - e.row).min() > fwhm]
    return replace(slit, ridges=(*slit.ridges, *more))


def is_ghost(new: Located, slits: Sequence[Located], basis: Floats, lit: float) -> bool:
    """Whether a faint ridge on a path of its own is a reflection, or a pattern of the detector.

    It is not if it has a sky to itself, or a whole spectrum. It is `lit` in that share of the bins,
    and they have that `basis` (bin, term).
    """
    star = new.ridges[0]
    light = [r.height for s in slits for r in s.ridges] + [e.fall for s in slits for e in s.edges]
    is_crossed = any(new.holds(row) for each in slits for row in new.track_of(each, basis))
    is_whole = star.snr > SURE and lit > _WHOLE and np.ptp(basis @ new.path) > 1
    is_faint = star.height < _GHOST * max(light, default=0)
    return is_faint and not is_whole and (is_crossed or new.is_dark or not new.has_sky)


def bounded(slit: Located, others: Sequence[Located], basis: Floats) -> Located:
    """Return a `slit` that ends half way to any of the `others` that it has no end before."""
    for other in others:
        if not (slit.holds(other.rows[0]) or slit.is_dark):
            continue
        track = slit.track_of(other, basis)
        below, above = (slit.rows.min() + other.rows[0]) / 2, (slit.rows.max() + other.rows[0]) / 2
        if track.max() < slit.rows.min() and slit.holds(below):
            slit = replace(slit, below=Edge(float(below), 0, 0.0))
        elif track.min() > slit.rows.max() and slit.holds(above):
            slit = replace(slit, above=Edge(float(above), 0, 0.0))
    return slit


def without_ridges(
    slits: Sequence[Located], path: Floats, edges: Sequence[Edge], height: int
) -> list[Located]:
    """Return the lit slits along a `path` that are none of the `slits`. They may have lines."""
    found = []
    for below, above in pairwise([None, *edges, None]):
        own = Located(path, (), below, above)
        is_known = (s.holds(own.middle(height)) or own.holds(s.rows[0]) for s in slits)
        if not own.is_dark and not any(is_known):
            found.append(own)
    return found
