"""Find every slit of a frame, with its ends, its path and its ridges.

There is no guide star, and an end that is wrong cannot lose a trace, since the ridges beyond it get
a slit of their own. These steps are repeated until no ridge is left:

1. Take the clearest ridge that no slit has yet, along the best route or a path already known.
2. Follow it, and straighten the whole frame along its path.
3. Its slit is the rows between the nearest edges, with all the ridges there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.polynomials import TERMS
from ..base.slit import Slit
from .paths import best_route, collected, path_of_route, ridge_scores
from .ridges import Ridge
from .slits import Located, bounded, is_ghost, joined, slit_of, without_ridges
from .straightened import sampled
from .tracer import BETTER, USUAL_FWHM, View, follow, view_along

MOST_SLITS = 200  # A mask seldom has over 150.
# The search ends after this many routes that show no ridge, as along a cosmic ray, or this many
# ridges that give no new slit.
_MOST_MISSES, _MOST_REPEATS = 2, 12
_SAME_PATH = 0.5  # rows, by which two paths may differ and show the same ridges
_OWN = 2.0  # FWHM about a ridge, in which all light is taken to be its own
_LIT = 0.25  # A ridge is lit where it scores this share of its best.


@dataclass(frozen=True)
class _Look:
    """The whole frame, seen along one path."""

    path: Floats
    view: View


def locate(slit: Slit) -> list[Located]:
    """Return the slits of a frame, the one with the clearest ridge first. There is always one."""
    slit.keep_all()
    search, misses, repeats = _Search(slit), 0, 0
    while misses < _MOST_MISSES and repeats < _MOST_REPEATS and len(search.slits) <= MOST_SLITS:
        count = len(search.slits)
        if seed := search.next_ridge():
            search.add(*seed)
            repeats += len(search.slits) == count
        else:
            misses += 1
    slits = search.finished()
    known = search.known
    empty = without_ridges(slits, known.path, known.view.edges, slit.shape[0])
    return [*slits, *empty] or [Located(known.path, (), None, None)]


class _Search:
    """The slits that were found so far, and the light that they have taken."""

    def __init__(self, slit: Slit) -> None:
        self.slit, level = slit, np.zeros(TERMS)
        # This is level at first, and then along the best slit, which most others run parallel to.
        self.known = _Look(level, view_along(slit, 0, slit.shape[0], slit.trace_offset(level)))
        self.whole = self.known.view.frame
        self.basis, self.score = self.whole.bins.basis, ridge_scores(self.whole)
        self.taken = np.zeros(self.score.shape, bool)
        self.slits: list[Located] = []

    def next_ridge(self) -> tuple[Ridge, _Look] | None:
        """Return the clearest ridge that no slit has, and the look that shows it best."""
        free = self.score * ~self.taken
        route = best_route(self.whole, free, None)
        look, ridges = self.known, self._free(self.known)
        usual = collected(free, self._tracks(ridges, look.path)).max(initial=-np.inf)
        if collected(free, route[:, None])[0] > usual + BETTER:
            path = path_of_route(self.whole, free, route, np.zeros(TERMS), None)[1]
            other = self._along(path, look)
            look, ridges = (other, found) if (found := self._free(other)) else (look, ridges)
        if not ridges:
            self.taken |= abs(self.whole.rows - route[:, None]) < _OWN * USUAL_FWHM
        return (ridges[0], look) if ridges else None

    def add(self, seed: Ridge, start: _Look) -> None:
        """Follow a ridge, and put it on a slit with the others that run beside it."""
        found = follow(self.slit, [seed.row], np.zeros(TERMS), start.path)
        ridge, path = found or (seed, start.path)
        look = self._along(path, start)
        ridges = self._free(look)
        if any(abs(each.row - ridge.row) < ridge.leeway for each in ridges):
            self.known = self.known if self.slits else look
            new = slit_of(ridge, path, look.view.edges, ridges)
            self._place(new)
            self.taken |= self._zone(new.ridges, path)
        self.taken |= self._zone([seed], start.path)

    def finished(self) -> list[Located]:
        """Return the slits, the clearest first, each clear of the others."""
        slits, zones = [], [self._slit_zone(each) for each in self.slits]
        count = np.sum(zones, axis=0)
        for k, own in enumerate(self.slits):
            others = [each for each in self.slits if each is not own]
            # Light that is mostly another slit's was only seen along a wrong path.
            theirs = count > zones[k]
            ridges = self._outside(theirs, own.ridges[1:], own.path)
            own = replace(own, ridges=(own.ridges[0], *ridges))
            slits.append(bounded(own, others, self.basis))
        return sorted(slits, key=lambda each: -each.ridges[0].contrast)

    def _place(self, new: Located) -> None:
        scores = sampled(self.score, self._tracks(new.ridges[:1], new.path))[:, 0]
        lit = scores >= _LIT * scores.max()
        for k, slit in enumerate(self.slits):
            if both := joined(slit, new, self.basis[lit]):
                self.slits[k] = both
                return
        if not is_ghost(new, self.slits, self.basis[lit], lit.mean()):
            self.slits.append(new)

    def _along(self, path: Floats, old: _Look) -> _Look:
        """Look along a `path`, unless an `old` look is as good."""
        if abs(self.basis @ (path - old.path)).max() < _SAME_PATH:
            return old
        return _Look(
            path, view_along(self.slit, 0, self.slit.shape[0], self.slit.trace_offset(path))
        )

    def _free(self, look: _Look) -> list[Ridge]:
        """The ridges of a `look` whose light no slit has taken."""
        return self._outside(self.taken, look.view.ridges, look.path)

    def _outside(self, zone: Bools, ridges: Sequence[Ridge], path: Floats) -> list[Ridge]:
        """The `ridges` that collect most of their score outside a `zone` (bin, row)."""
        tracks = self._tracks(ridges, path)
        mostly = collected(self.score * ~zone, tracks) > collected(self.score, tracks) / 2
        return list(compress(ridges, mostly))

    def _tracks(self, ridges: Sequence[Ridge], path: Floats) -> Floats:
        """The rows (bin, ridge) of some `ridges` along a `path`."""
        return (self.basis @ path)[:, None] + np.array([each.row for each in ridges])

    def _zone(self, ridges: Sequence[Ridge], path: Floats) -> Bools:
        """The places (bin, row) that some `ridges` light."""
        reach = _OWN * np.array([max(each.fwhm, USUAL_FWHM / 2) for each in ridges])
        distance = abs(self.whole.rows[:, None] - self._tracks(ridges, path)[:, None])
        return (distance < reach).any(axis=2)

    def _slit_zone(self, slit: Located) -> Bools:
        """The places (bin, row) that a slit lights: those of its ridges, and of its sky."""
        zone = self._zone(slit.ridges[:1], slit.path)
        if slit.below and slit.above and not slit.is_dark:
            rows = self.whole.rows - (self.basis @ slit.path)[:, None]
            zone |= (rows > slit.below.row) & (rows < slit.above.row)
        return zone
