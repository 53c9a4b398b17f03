"""Turn the scenes that nearly won the search into systematic errors and warnings.

A `Rival` holds the change that another scene would make to the wanted fluxes, and becomes an error
mode. A `Doubt` becomes a warning.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..base.arrays import ratio
from ..fit.minima import NEAR_TIE
from ..fit.solution import Doubt, OtherScene, Rival, Suspect
from .charges import SHOWS_PROFILE
from .choice import Trial
from .components import Kind
from .neighbours import contamination
from .selection import Chosen, Selection, sources_of

_MATTERS = 0.03  # A change of a wanted star's flux by this share gets a warning.
_MOST_RIVALS = 2  # This many rival scenes of each window go into the errors.
_NEAR = 2.5  # Within this many FWHM, a star can take another's light.
_SAME_PLACE = 0.3  # Sources of two scenes are the same if they lie within this many FWHM.


def near_ties(
    selection: Selection, wanted: Sequence[Chosen]
) -> tuple[tuple[Doubt, ...], tuple[Rival, ...]]:
    """Return the warnings, and the changes of the `wanted` fluxes, from each window's rivals."""
    doubts: list[Doubt] = []
    rivals: list[Rival] = []
    for strip, choice in zip(selection.strips, selection.choices, strict=True):
        own = [each for each in selection.sources if each.strip is strip]
        trials = sorted((t for t in choice.rivals if t.gain > -NEAR_TIE), key=lambda t: -t.gain)
        scenes = [(trial, sources_of(trial.fit, strip)) for trial in trials]
        found = (d for trial, other in scenes for d in _doubts(trial, own, other, wanted))
        doubts += filter(None, [next(found, None)])
        changed = (
            _rival(trial, own, other, wanted)
            for trial, other in scenes
            if trial.fewer_violations >= 0
        )
        rivals += [each for each in changed if each.changes][:_MOST_RIVALS]
    return tuple(doubts), tuple(rivals)


def unfitted_companions(selection: Selection, wanted: Sequence[Chosen]) -> tuple[Doubt, ...]:
    """Return a warning for each close companion, for a fit with ``find_neighbours=False``."""
    doubts = []
    for each in selection.sources:
        primary = min(wanted, key=lambda star: abs(star.row - each.row))
        share = float(ratio(each.flux, primary.flux))
        near = abs(primary.row - each.row) < _NEAR * primary.fwhm
        if each not in wanted and each.kind is Kind.STAR and near and share > 0:
            doubts.append(Suspect(wanted.index(primary), each.row, share, certain=True))
    return tuple(doubts)


def unfitted_traces(selection: Selection, wanted: Sequence[Chosen]) -> tuple[Rival, ...]:
    """Return how much of each `wanted` flux is lost if the negative traces are not fitted."""
    rivals = []
    for strip, choice in zip(selection.strips, selection.choices, strict=True):
        traces = [each for each in selection.sources if each.strip is strip and each.flux < 0]
        cuts = choice.fit.setting.cuts
        changes = {
            i: sum(contamination(trace, [star]) for trace in traces) * star.spectrum[~cuts.in_line]
            for i, star in enumerate(wanted)
            if star.strip is strip and star.flux > 0 and not cuts.in_line.all()
        }
        rivals.append(Rival(cuts.columns[~cuts.in_line], changes))
    return tuple(rivals)


def _counterparts(
    own: list[Chosen], other: list[Chosen], wanted: Sequence[Chosen]
) -> Iterator[tuple[Chosen, Chosen]]:
    """Yield each wanted star near which two scenes differ, with its match in the `other`."""
    unlike = [*_unmatched(own, other), *_unmatched(other, own)]
    for star in (each for each in own if each in wanted and each.kind is Kind.STAR):
        near = [abs(e.row - star.row) < _NEAR * star.fwhm + 2 * (e.size or 0) for e in unlike]
        alike = [e for e in other if e.given == star.given and e.kind is Kind.STAR]
        same = min(alike, key=lambda each: abs(each.row - star.row), default=None)
        if any(near) and same and abs(same.row - star.row) < star.fwhm:
            yield star, same


def _unmatched(sources: list[Chosen], others: list[Chosen]) -> Iterator[Chosen]:
    """Yield the `sources` that have no counterpart among the `others`."""
    for each in sources:
        reach = _SAME_PLACE * (each.fwhm + (each.size or 0))
        if not any(e.kind is each.kind and abs(e.row - each.row) < reach for e in others):
            yield each


def _rival(trial: Trial, own: list[Chosen], other: list[Chosen], wanted: Sequence[Chosen]) -> Rival:
    """Return the changes that a trial scene would make to the wanted fluxes.

    They count in full for a tie, and fade to nothing as the scene's loss reaches `NEAR_TIE`.
    """
    cuts, weight = trial.fit.setting.cuts, np.sqrt(min(1 + trial.gain / NEAR_TIE, 1))
    continuum = np.flatnonzero(~cuts.in_line)
    changes = {
        wanted.index(star): weight * (same.spectrum - star.spectrum)[continuum]
        for star, same in _counterparts(own, other, wanted)
        if continuum.size
    }
    return Rival(cuts.columns[continuum], changes)


def _doubts(
    trial: Trial, own: list[Chosen], other: list[Chosen], wanted: Sequence[Chosen]
) -> Iterator[Doubt]:
    """Yield a warning for each wanted star whose flux is very different in the `other` scene."""
    level = trial.fit.setting.others.level
    unlisted = [e for e in _unmatched(other, own) if e.given is None and e.kind is Kind.STAR]
    for star, same in _counterparts(own, other, wanted):
        change = float(ratio(same.flux, star.flux)) - 1
        if abs(change) < _MATTERS or abs(change) * star.snr < 1:
            continue
        added = next((each for each in unlisted if each is not same), None)
        if not added or len(other) <= len(own) or abs(added.row - star.row) > _NEAR * star.fwhm:
            yield from [OtherScene(wanted.index(star), change)] * (trial.fewer_violations >= 0)
        # If the other bright stars fit as badly, the cause is the profile and not a companion.
        elif (
            abs(added.row - same.row) > _SAME_PLACE * star.fwhm
            and not SHOWS_PROFILE < level < np.inf
        ):
            primary, companion = sorted([same, added], key=lambda each: -abs(each.flux))
            share, given = float(ratio(companion.flux, primary.flux)), star.given is not None
            certain = trial.gain > 0 and level < np.inf
            yield Suspect(wanted.index(star), companion.row, share, certain, primary.row, given)
