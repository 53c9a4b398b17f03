"""What the user must be told of a selection: scenes that nearly won, and sources left out."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..base.arrays import ratio
from ..fit.solution import Doubt, LeftOut, OtherScene, Suspect
from .charges import SHOWS_PROFILE
from .choice import NEAR_TIE, Trial
from .components import Kind
from .neighbours import harm
from .selection import Chosen, Selection, sources_of

_MATTERS = 0.03  # of a wanted source's flux
_NEAREST = 0.3
_NEAR = 2.5  # FWHM


def near_ties(
    selection: Selection, wanted: Sequence[Chosen], fitted: bool, left_out: Sequence[Chosen]
) -> tuple[Doubt, ...]:
    """The doubts about the `wanted` sources. Unless neighbours are `fitted`, close ones are named."""
    doubts: list[Doubt] = []
    for strip, choice in zip(selection.strips, selection.choices, strict=True):
        own = sources_of(choice.fit, strip)
        rivals = sorted(choice.rivals, key=lambda trial: -trial.gain)
        found = (
            doubt
            for trial in rivals
            if trial.gain > -NEAR_TIE
            for doubt in _of_rival(trial, own, sources_of(trial.fit, strip), wanted)
        )
        doubts += filter(None, [next(found, None)])
        for each in () if fitted else (e for e in own if e not in wanted and e.kind is Kind.STAR):
            host = min(wanted, key=lambda star: abs(star.row - each.row))
            share = float(ratio(each.flux, host.flux))
            if abs(host.row - each.row) < _NEAR * host.fwhm and share > 0:
                doubts.append(Suspect(wanted.index(host), each.row, share, certain=True))
    if harmful := tuple(each.row for each in left_out if harm(each, wanted) > _MATTERS / 3):
        doubts.append(LeftOut(harmful))
    return tuple(doubts)


def _of_rival(
    trial: Trial, own: list[Chosen], rival: list[Chosen], wanted: Sequence[Chosen]
) -> Iterator[Doubt]:
    """A doubt for each wanted star to which the `rival` sources give another flux."""
    unlike = [*_unmatched(own, rival), *_unmatched(rival, own)]
    for star in (each for each in own if each in wanted and each.kind is Kind.STAR):
        if all(abs(e.row - star.row) > _NEAR * star.fwhm + 2 * (e.size or 0) for e in unlike):
            continue
        alike = [e for e in rival if e.given == star.given and abs(e.row - star.row) < star.fwhm]
        same = min(alike, key=lambda each: abs(each.row - star.row), default=None)
        if same is None or same.kind is not Kind.STAR:
            continue
        change = float(ratio(same.flux, star.flux)) - 1
        if abs(change) < _MATTERS or abs(change) * star.snr < 1:
            continue
        new = [e for e in rival if e is not same and e.given is None and e.kind is Kind.STAR]
        added = max(new, key=lambda e: min(abs(e.row - o.row) for o in own), default=None)
        if added and len(rival) > len(own) and abs(added.row - star.row) < _NEAR * star.fwhm:
            same, added = sorted([same, added], key=lambda each: -abs(each.flux))
            share = float(ratio(added.flux, same.flux))
            if abs(added.row - same.row) < _NEAREST * star.fwhm:
                continue
            others = trial.fit.setting.others.level
            if others < SHOWS_PROFILE or np.isinf(others):
                certain = trial.gain > 0 and others < SHOWS_PROFILE
                yield Suspect(wanted.index(star), added.row, share, certain, same.row)
        else:
            yield OtherScene(wanted.index(star), change)


def _unmatched(sources: list[Chosen], others: list[Chosen]) -> list[Chosen]:
    """Those that have no counterpart among the `others`."""
    return [
        each
        for each in sources
        if not any(o.kind is each.kind and abs(o.row - each.row) < _NEAREST * (each.fwhm + (each.size or 0)) for o in others)
    ]
