"""Choose a list of sources in two steps, as in forward and backward selection.

1. **Grow** the list while the residuals ask for more. The profile is stiff here, so that it cannot
   hide a source.
2. **Prune** it. The profile is free here, so that a source which only stood for an odd profile is
   not needed. A source stays if it pays its charge and has one of the `reasons`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..fit.minima import NEAR_TIE
from ..fit.strip import Strip
from .appearance import breadth, is_no_galaxy, is_seen_whole, shrunk_galaxies, too_near
from .estimates import loss
from .moves import (
    as_galaxy,
    as_points,
    as_stars,
    fits_poorly,
    is_amiss,
    merged,
    odd_profile,
    richer,
    swapped,
)
from .reasons import has_peak, has_reason, is_patch, is_plain, shared_parts
from .trial import CHARGE, Draft, Trial

MOST_MOVES = 12  # This many, and one for each source that the list starts with, end the growth.
_LEAST_GAIN = 2.0  # Two fits of one list can differ by this much, so a smaller gain means nothing.
_UPHEAVAL = 5 * CHARGE  # After a move that gains this much, every window is searched again.
_PLAIN = 0.25  # A ridge that is plain to the eye was not found by chance, and pays this share.


@dataclass(frozen=True)
class Alternative:
    """Another list than the present one."""

    trial: Trial
    gain: float  # over the present one
    allowed: bool = True  # False if it has a source with no reason


@dataclass(frozen=True)
class Choice:
    """The best list for some windows, and those that lost to it."""

    trial: Trial
    losers: Sequence[Alternative] = ()
    finished: bool = True  # False if the limit of moves was reached


def choose(draft: Draft, others: Sequence[Trial] = ()) -> Choice | None:
    """Search from a `draft`, and return None if no source is left.

    The `others` are the lists that were already chosen for other rows of the frame.
    """
    trial = draft.settled()
    worth = (
        i < draft.given or is_plain(trial, i) or is_seen_whole(trial, i) for i in trial.members
    )
    return _pruned(_grown(trial, others), others) if not others or any(worth) else None


def _grown(trial: Trial, others: Sequence[Trial]) -> Choice:
    """Make the move that gains the most, and repeat until none gains.

    The windows share one profile, so a source that is missing in one makes the other fit poorly too.
    """
    done: list[Strip] = []
    for _ in range(MOST_MOVES + len(trial.members)):
        tried = list(_tried(trial, odd_profile(trial), others))
        for fit in sorted(trial.fits, key=lambda each: -each.binned.error.profile):
            if fit.binned.strip not in done and not (tried and _mends_all(tried[-1])):
                own = list(_tried(trial, richer(trial, fit), others))
                done += [] if any(map(_passes, own)) else [fit.binned.strip]
                tried += own
        if not (passing := list(filter(_passes, tried))):
            return Choice(trial, tried)
        best = max(passing, key=lambda each: each.gain)
        trial, done = _settled(best.trial), done if best.gain < _UPHEAVAL else []
    return Choice(trial, finished=False)


def _passes(move: Alternative) -> bool:
    """Whether a move is worth making.

    A missing source widens the errors that it is judged by. So one that narrowly fails is taken if
    it narrows them again, and the pruning then judges it with those.
    """
    return move.gain > _LEAST_GAIN or (move.gain > -NEAR_TIE and move.trial.is_underweighted)


def _mends_all(move: Alternative) -> bool:
    """Whether a move clearly wins and leaves nothing amiss, so that no other need be tried."""
    return move.gain > CHARGE and not is_amiss(move.trial)


def _tried(old: Trial, drafts: Iterator[Draft], others: Sequence[Trial]) -> Iterator[Alternative]:
    """Fit the `drafts` in turn, until one clearly wins and leaves nothing amiss."""
    for draft in drafts:
        new = draft.fitted(against=old)
        if is_patch(new, old, others) or any(is_no_galaxy(new, i) for i in new.unlisted):
            continue
        if old.draft.stiff and not new.draft.stiff and fits_poorly(new):
            continue
        if shrunk := shrunk_galaxies(new):
            # A galaxy that is no broader than a star would only be a star with a free profile.
            if sum(new.model.scene.points == 0) > sum(old.model.scene.points == 0):
                continue
            new = as_points(new, shrunk).fitted(against=old)
        yield (move := Alternative(new, new.gain_over(old)))
        if _mends_all(move):
            return


def _settled(trial: Trial) -> Trial:
    return (swapped(trial) or trial.again()).settled()


def _pruned(grown: Choice, others: Sequence[Trial]) -> Choice | None:
    """Take each simpler list that is better, or that is needed since a source has no reason."""
    trial, beaten = grown.trial, list(grown.losers)
    while True:
        sure = (
            has_peak(trial, i) and (trial.is_star(i) or breadth(trial, i) > 1.8)
            for i in trial.unlisted
        )
        if trial.draft.stiff and not all(sure):
            trial = replace(trial.again(), stiff=False).settled()
        if trial.unlisted == trial.members[:1] == trial.members and not _stands(
            trial, trial.members[0], others
        ):
            return None
        losers = []
        for new, gain, needed in _simpler(trial, others):
            if needed or gain > 0:
                beaten = [each for each in beaten if not each.allowed]
                beaten += (
                    [Alternative(trial, -gain, allowed=not needed)] if np.isfinite(gain) else []
                )
                trial = _settled(new)
                break
            losers.append(Alternative(new, gain))
        else:
            return Choice(trial, [*beaten, *losers], grown.finished)


def _stands(trial: Trial, source: int, others: Sequence[Trial]) -> bool:
    """Whether a source with a peak of its own pays its charge, and has a reason."""
    charge = CHARGE * (_PLAIN if is_plain(trial, source) else 1)
    return loss(trial, source) > charge and has_reason(trial, source, None, others)


def _simpler(trial: Trial, others: Sequence[Trial]) -> Iterator[tuple[Trial, float, bool]]:
    """Yield each list with a source less or with stars for a galaxy, the weakest source first.

    Each comes with its gain, and whether it is needed whatever that is.
    """
    if len(parts := shared_parts(trial)) > 1:
        yield merged(trial, parts).settled(), -np.inf, True
    for i in sorted(trial.unlisted if len(trial.members) > 1 else (), key=lambda i: loss(trial, i)):
        peaked = has_peak(trial, i)
        if peaked and _stands(trial, i, others):
            continue
        without = merged(trial, [i]).fitted()
        # A window that is left empty is no longer fitted, so the two costs cannot be compared.
        emptied = len(without.fits) < len(trial.fits)
        gain = CHARGE - loss(trial, i) if emptied else without.gain_over(trial)
        if (
            not (peaked or others)
            and len(without.unlisted) == len(without.members) == 1
            and without.is_star(without.members[0])
        ):
            # With no other star to show the seeing, a star and its shoulder may be one galaxy.
            galaxy = as_galaxy(without, without.members[0]).fitted()
            if not shrunk_galaxies(galaxy) and galaxy.gain_over(without) > 0:
                yield galaxy, galaxy.gain_over(trial), False
        yield without, gain, not has_reason(trial, i, None if peaked else without, others)
    for i in (i for i in trial.unlisted if not trial.is_star(i)):
        for new in (draft.fitted(against=trial) for draft in as_stars(trial, i)):
            if not any(too_near(new, k) for k in new.unlisted):
                yield new, new.gain_over(trial), False
