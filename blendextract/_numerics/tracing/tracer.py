"""Follow one ridge from end to end of the frame. A given position picks the ridge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Floats
from ..base.polynomials import TERMS
from ..base.slit import Slit
from .paths import best_route, collected, matched_path, path_of_route, pattern_scores, ridge_scores
from .ridges import LEEWAY, Ridge, distinct, find_ridges, is_rim, without_rings
from .slit_ends import Edge, find_edges
from .straightened import Straightened, straighten

USUAL_FWHM = 4.0  # pixels, where no star shows it
_REACH = 48  # rows either side of a trace that are looked at
_MOST_ROUNDS = 5  # each can follow a bowed trace a further `_REACH`
BETTER = 1.0  # the score by which a route must beat the expected one, as noise seldom makes it
_UNRESOLVED = 1.5  # FWHM
_AS_CLEAR = 0.9  # of a ridge's contrast, which a refined path must keep
_CLEAR = 7.0  # sigma
_NEGATIVE = (0.02, 0.2)  # of the highest peak: depths at which a trough may, or must, be a trace
_WIDTHS_OF_A_STAR = (0.4, 3.0)  # over the FWHM that another star shows


class NoStarError(ValueError):
    """Nothing stands above the noise near a position."""


@dataclass(frozen=True)
class FirstTrace:
    """A star's place, width and trace, good enough to start a fit from."""

    which: int  # the guess that had the clearest star
    row: float
    fwhm: float
    path: Floats  # (term,)
    snr: float = 0.0


@dataclass(frozen=True, eq=False)
class View:
    """What a frame shows along one path: the edges of its sky, and its ridges."""

    frame: Straightened

    @cached_property
    def _falls(self) -> list[Edge]:
        return find_edges(self.frame)

    @cached_property
    def _crests(self) -> list[Ridge]:
        return find_ridges(self.frame, self._falls)

    @cached_property
    def edges(self) -> list[Edge]:
        """The edges by rising row, each with any bright rim in its margin."""
        edges = []
        for edge in self._falls:
            rims = [
                abs(e.row - edge.row) + e.fwhm for e in distinct(self._crests) if is_rim(e, edge)
            ]
            edges.append(replace(edge, margin=max([edge.margin, *rims])))
        return edges

    @cached_property
    def peaks(self) -> list[Ridge]:
        """Each ridge at every width that shows it."""
        return [e for e in self._crests if not any(is_rim(e, edge) for edge in self._falls)]

    @cached_property
    def dips(self) -> list[Ridge]:
        """The same for the troughs that are too deep to be dust, which can only remove the sky."""
        highest = max((ridge.height for ridge in self.peaks), default=0)
        dust = np.clip(self.frame.sky, *np.multiply(_NEGATIVE, highest))
        if np.median(self.frame.cut) - self.frame.cut.min() < dust:
            return []
        return [each for each in find_ridges(self.frame, self._falls, -1) if -each.height > dust]

    @cached_property
    def ridges(self) -> list[Ridge]:
        """The ridges, the clearest first."""
        return distinct(self.peaks)

    def stars(self, fwhm: float) -> list[Ridge]:
        """The clear ridges that could be stars of about that width, and are no rings."""
        least = _WIDTHS_OF_A_STAR[0] * fwhm
        clear = [each for each in self.ridges if each.snr > _CLEAR and each.fwhm > least]
        return without_rings(clear)

    def negative_traces(self, fwhm: float) -> list[Ridge]:
        """The clear troughs that are about as wide as stars, as in a difference of frames."""
        least, most = np.multiply(_WIDTHS_OF_A_STAR, fwhm)
        return [e for e in distinct(self.dips) if e.snr > _CLEAR and least < e.fwhm < most]

    def ridge_at(self, guesses: Sequence[float], sign: int = 1) -> Ridge | None:
        """Return the clearest ridge that lies at one of the `guesses`, if there is one."""
        ridges = self.peaks if sign > 0 else self.dips
        misses = {each: abs(np.subtract(guesses, each.row)).min() for each in ridges}
        # A guess between the two peaks of a defocused star is on neither, but on the whole.
        on = [each for each in ridges if misses[each] <= max(each.fwhm, LEEWAY) / 2]
        near = on or [each for each in ridges if misses[each] <= each.leeway]
        return next(iter(distinct(near)), None)


def view_along(slit: Slit, low: float, high: float, trace_offset: Floats, **kept: bool) -> View:
    """Look along a `trace_offset` (column,), at the rows from `low` to before `high`."""
    return View(straighten(slit, low, high, trace_offset, **kept))


def trace_star(
    slit: Slit, guesses: Sequence[float], guide: Floats | None = None, lines: bool = True
) -> FirstTrace:
    """Follow the clearest star near any of `guesses`. `guide` (term,) is the path to expect.

    If there is no star, a negative trace will do. So will a hot row, which the fit then warns of,
    and with `lines` a source that has only emission lines.
    """
    guide = np.zeros(TERMS) if guide is None else guide
    kinds = [(1, {}), (-1, {}), (1, {"keep_hot_rows": True})]
    if lines:
        kinds.append((1, {"keep_lines": True}))
    for sign, kept in kinds:
        if found := follow(slit, guesses, guide, None, sign, **kept):
            ridge, path = found
            which = int(abs(np.subtract(guesses, ridge.row)).argmin())
            # A line that is one pixel wide is a hot pixel.
            if ridge.fwhm > 1 or "keep_lines" not in kept:
                return FirstTrace(which, ridge.row, ridge.fwhm, path, ridge.snr)
    raise NoStarError


def follow(
    slit: Slit,
    guesses: Sequence[float],
    guide: Floats,
    start: Floats | None = None,
    sign: int = 1,
    **kept: bool,
) -> tuple[Ridge, Floats] | None:
    """Return the clearest ridge at any of the `guesses` and its path (term,), if there is one.

    The `guide` is the path to expect. The guesses are the user's, unless they are ridges that were
    seen along the path `start`. The keywords are those of `straighten`.
    """

    def along(bow: Floats) -> View:
        low, high = min(guesses) - _REACH, max(guesses) + _REACH + 1
        return view_along(slit, low, high, slit.trace_offset(guide + bow), **kept)

    bow, row = 0 * guide if start is None else start - guide, guesses[0]
    view = along(bow)
    # Bins that were straightened along a wrong path are blurred, and a bowed trace leaves the rows
    # in view. So the search is repeated until the path changes too little for either.
    for _ in range(1 if view.frame.keep_lines else _MOST_ROUNDS):
        frame = view.frame
        score = pattern_scores(frame, ridge_scores(frame, sign), guesses)
        route = best_route(frame, score, (row - LEEWAY, row + LEEWAY))
        found = path_of_route(frame, score, route, bow, row if start is None else None)[1]
        change = frame.bins.basis @ (found - bow)
        near = row - frame.rows[0] + np.linspace(-LEEWAY, LEEWAY, 13)
        expected = collected(score, near + np.zeros((len(route), 1))).max()
        if collected(score, route[:, None])[0] < expected + BETTER:
            break
        bow, view = found, along(found)
        if abs(change).max() < _REACH / 2 and abs(np.diff(change)).max(initial=0) < 1:
            break
    if not (ridge := view.ridge_at(guesses, sign)):
        return None
    given = min(guesses, key=lambda guess: abs(guess - ridge.row)) if start is None else None
    is_pair = np.sum(abs(np.subtract(guesses, ridge.row)) < _UNRESOLVED * ridge.fwhm) > 1
    matched = matched_path(view.frame, ridge, bow, given, bool(is_pair))
    better = along(matched).ridge_at(guesses, sign)
    if better and better.contrast > _AS_CLEAR * ridge.contrast:
        return better, guide + matched
    return ridge, guide + bow
