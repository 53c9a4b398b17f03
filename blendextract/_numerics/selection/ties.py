"""Turn the lists that nearly won the search into systematic errors and warnings.

A `Rival` holds the change that another list would make to the wanted fluxes, and becomes an error
mode. A `Doubt` becomes a warning.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..base.arrays import ratio
from ..fit.minima import NEAR_TIE
from ..fit.solution import Doubt, OtherScene, Rival, Suspect, Unfinished
from .choice import Alternative
from .chosen import Chosen, sources_of
from .neighbours import contamination
from .selection import Selection

_MATTERS = 0.03  # A change of a wanted star's flux by this share gets a warning.
# A shoulder gets a warning from the first share of its star's light. The second applies if the
# profile fits it better, or if another window was there to compare it with.
_LARGE = 0.06, 0.2
_MOST_RIVALS = 2  # This many other lists of each choice go into the errors.
_NEAR = 2.5  # Within this many FWHM, a star can take another's light.
_SAME_PLACE = 0.3  # Sources of two lists are the same if they lie within this many FWHM.


def near_ties(
    selection: Selection, wanted: Sequence[Chosen]
) -> tuple[tuple[Doubt, ...], tuple[Rival, ...]]:
    """Return the warnings, and the changes of the `wanted` fluxes, from the lists that lost."""
    doubts: list[Doubt] = []
    rivals: list[Rival] = []
    for choice in selection.choices:
        own = sources_of(choice.trial)
        close = sorted((e for e in choice.losers if e.gain > -NEAR_TIE), key=lambda e: -e.gain)
        found = (doubt for each in close for doubt in _doubts(each, own, wanted))
        doubts += filter(None, [next(found, None)])
        changed = (rival for each in close if each.allowed for rival in _rivals(each, own, wanted))
        rivals += [each for each in changed if each.changes][:_MOST_RIVALS]
        if not choice.finished and (rows := [each.row for each in own if each in wanted]):
            doubts.append(Unfinished(tuple(rows)))
    return tuple(doubts), tuple(rivals)


def unfitted_traces(selection: Selection, wanted: Sequence[Chosen]) -> tuple[Rival, ...]:
    """Return how much of each `wanted` flux is lost if the negative traces are not fitted."""
    rivals = []
    for i, star in enumerate(wanted):
        traces = [e for e in selection.sources if e.strip is star.strip and e.flux < 0]
        cuts, share = star.trial.cuts(star.index), sum(contamination(e, [star]) for e in traces)
        if star.flux > 0 and (continuum := ~cuts.in_line).any():
            rivals.append(
                Rival(cuts.bins.columns[continuum], {i: share * star.spectrum[continuum]})
            )
    return tuple(rivals)


def _counterparts(
    own: list[Chosen], other: list[Chosen], wanted: Sequence[Chosen]
) -> Iterator[tuple[Chosen, Chosen]]:
    """Yield each wanted star near which two lists differ, with its match in the `other`."""
    unlike = [*_unmatched(own, other), *_unmatched(other, own)]
    for star in (each for each in own if each in wanted and not each.size):
        near = [abs(e.row - star.row) < _NEAR * star.fwhm + 2 * e.size for e in unlike]
        alike = [e for e in other if e.given == star.given and e.strip is star.strip and not e.size]
        same = min(alike, key=lambda each: abs(each.row - star.row), default=None)
        if any(near) and same and abs(same.row - star.row) < star.fwhm:
            yield star, same


def _unmatched(sources: list[Chosen], others: list[Chosen]) -> Iterator[Chosen]:
    """Yield the `sources` that have no counterpart among the `others`."""
    for each in sources:
        reach = _SAME_PLACE * (each.fwhm + each.size)
        if not any(
            bool(e.size) == bool(each.size) and abs(e.row - each.row) < reach for e in others
        ):
            yield each


def _rivals(loser: Alternative, own: list[Chosen], wanted: Sequence[Chosen]) -> Iterator[Rival]:
    """Yield the changes that another list would make to the wanted fluxes of each window.

    They count in full for a tie, and fade to nothing as the list's loss reaches `NEAR_TIE`.
    """
    weight = np.sqrt(min(1 + loser.gain / NEAR_TIE, 1))
    pairs = list(_counterparts(own, sources_of(loser.trial), wanted))
    for cuts in loser.trial.draft.windows:
        continuum = np.flatnonzero(~cuts.in_line)
        changes = {
            wanted.index(star): weight * (same.spectrum - star.spectrum)[continuum]
            for star, same in pairs
            if continuum.size and star.strip is cuts.strip
        }
        yield Rival(cuts.bins.columns[continuum], changes)


def _doubts(loser: Alternative, own: list[Chosen], wanted: Sequence[Chosen]) -> Iterator[Doubt]:
    """Yield a warning for each wanted star whose flux is very different in another list."""
    other = sources_of(loser.trial)
    unlisted = [e for e in _unmatched(other, own) if e.given is None and not e.size]
    for star, same in _counterparts(own, other, wanted):
        change = float(ratio(same.flux, star.flux)) - 1
        if abs(change) < _MATTERS or abs(change) * star.snr < 1:
            continue
        added = next((each for each in unlisted if each != same), None)
        if not added or len(other) <= len(own) or abs(added.row - star.row) > _NEAR * star.fwhm:
            if loser.allowed:
                yield OtherScene(wanted.index(star), change)
        elif abs(added.row - same.row) > _SAME_PLACE * star.fwhm:
            primary, companion = sorted([same, added], key=lambda each: -abs(each.flux))
            share, given = float(ratio(companion.flux, primary.flux)), star.given is not None
            if share > _LARGE[bool(loser.gain < 0 or len(loser.trial.fits) > 1)]:
                yield Suspect(wanted.index(star), companion.row, share, primary.row, given)
