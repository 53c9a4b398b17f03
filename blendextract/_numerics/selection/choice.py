"""Choose a list of sources in two steps, as in forward and backward selection.

1. **Grow** the list while the residuals ask for more. The profile is stiff here, so that it cannot
   hide a source.
2. **Prune** it. The profile is free here, so that a source which only stood for an odd profile is
   not needed. A source stays if it pays its charge and has one of the `reasons`.

The `others` are the lists that were already chosen for other rows of the frame.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from ..fit.minima import NEAR_TIE
from ..fit.strip import Strip
from . import moves
from .appearance import is_compact, is_no_galaxy, is_plain, is_seen_whole, shrunk_galaxies, too_near
from .estimates import loss
from .reasons import has_peak, has_reason, is_patch, is_within_focus, shared_parts
from .trial import CHARGE, Draft, Trial

MOST_MOVES = 12  # Each step makes at most this many, and one more for each source that it is given.
_LEAST_GAIN = 2.0  # Two fits of one list can differ by this much, so a smaller gain means nothing.
_UPHEAVAL = 5 * CHARGE  # After a move that gains this much, every window is searched again.
_PARTIAL = 0.5  # This share of its gain counts for a freed profile that still fits poorly.
_PLAIN = 0.25  # A ridge that is plain to the eye was not found by chance, and pays this share.


@dataclass(frozen=True)
class Alternative:
    """Another list than the present one."""

    trial: Trial
    gain: float  # over the present one
    allowed: bool = True  # False if it has a source with no reason
    needed: bool = False  # True if the present one has

    @property
    def passes(self) -> bool:
        """Whether it is worth growing to.

        A missing source widens the errors that it is judged by. So one that narrowly fails is taken
        if it narrows them again, and the pruning then judges it with those.
        """
        return self.gain > _LEAST_GAIN or (self.gain > -NEAR_TIE and self.trial.is_underweighted)

    @cached_property
    def mends_all(self) -> bool:
        """Whether it clearly wins and leaves nothing amiss, so that no other need be tried."""
        return self.gain > CHARGE and not moves.is_amiss(self.trial)


@dataclass(frozen=True)
class Choice:
    """The best list for some windows, and those that lost to it."""

    trial: Trial
    losers: Sequence[Alternative] = ()
    finished: bool = True  # False if the limit of moves was reached


def choose(draft: Draft, others: Sequence[Trial] = ()) -> Choice | None:
    """Search from a `draft`, and return None if no source is left."""
    trial = draft.settled()
    trial = moves.defocused(draft, trial) or trial
    whole = (
        i < draft.given or is_plain(trial, i) or is_seen_whole(trial, i) for i in trial.members
    )
    return _pruned(_grown(trial, others), others) if any(whole) or not others else None


def _grown(trial: Trial, others: Sequence[Trial]) -> Choice:
    """Make the move that gains the most, and repeat until none gains.

    The windows share one profile, so a source that one lacks makes the other fit poorly too. The
    moves of both therefore compete.
    """
    done: list[Strip] = []
    for _ in range(MOST_MOVES + len(trial.members)):
        tried = list(_tried(trial, moves.odd_profile(trial), others))
        for fit in sorted(trial.fits, key=lambda each: -each.binned.error.profile):
            if fit.binned.strip not in done and not (tried and tried[-1].mends_all):
                tried += (own := list(_tried(trial, moves.richer(trial, fit), others)))
                if not any(each.passes for each in own):
                    done.append(fit.binned.strip)
        best = max((each for each in tried if each.passes), key=lambda e: e.gain, default=None)
        if best is None:
            return Choice(trial, tried)
        trial, done = _settled(best.trial), done if best.gain < _UPHEAVAL else []
    return Choice(trial, finished=False)


def _tried(old: Trial, drafts: Iterable[Draft], others: Sequence[Trial]) -> Iterator[Alternative]:
    """Fit the `drafts` in turn, until one mends all. Those that could not last are left out."""
    for draft in drafts:
        new = draft.fitted(against=old)
        if is_patch(new, old, others) or any(is_no_galaxy(new, i) for i in new.unlisted):
            continue
        if shrunk := shrunk_galaxies(new):
            # In a star's place, such a galaxy would only be that star with a free profile.
            if len(new.galaxies) > len(old.galaxies) and len(new.members) == len(old.members):
                continue
            new = moves.as_points(new, shrunk).fitted(against=old)
        # A freed profile that still fits poorly may only have absorbed a part of a missing source.
        is_partial = old.draft.stiff and not draft.stiff and moves.fits_poorly(new)
        gain = new.gain_over(old) * (_PARTIAL if is_partial else 1)
        allowed = not any(too_near(new, i) or is_within_focus(new, i) for i in new.unlisted)
        yield (move := Alternative(new, gain, allowed))
        if move.mends_all:
            return


def _settled(trial: Trial) -> Trial:
    return (moves.swapped(trial) or trial.again()).settled()


def _pruned(grown: Choice, others: Sequence[Trial]) -> Choice | None:
    """Take each simpler list that is better or is needed, until there is none."""
    trial, beaten = grown.trial, list(grown.losers)
    for _ in range(MOST_MOVES + len(trial.members)):
        doubtful = (not has_peak(trial, i) or is_compact(trial, i) for i in trial.unlisted)
        if trial.draft.stiff and any(doubtful):
            trial = replace(trial.again(), stiff=False).settled()
        if len(parts := shared_parts(trial)) > 1:
            trial, beaten = moves.merged(trial, parts).settled(), []
            continue
        if len(trial.members) == 1 and not all(_stands(trial, i, others) for i in trial.unlisted):
            return None
        losers = []
        for simpler in _simpler(trial, others):
            if simpler.needed or simpler.gain > 0:
                beaten = [each for each in beaten if not each.allowed]
                beaten.append(Alternative(trial, -simpler.gain, allowed=not simpler.needed))
                trial = _settled(simpler.trial)
                break
            losers.append(simpler)
        else:
            return Choice(trial, [*beaten, *losers], grown.finished)
    return Choice(trial, beaten, finished=False)


def _stands(trial: Trial, source: int, others: Sequence[Trial]) -> bool:
    """Whether a source with a peak of its own pays its charge, and has a reason.

    The ridge that the windows follow always does, if it is plain.
    """
    if (
        is_plain(trial, source)
        and source == trial.model.scene.reference
        and trial.flux(source).any()
    ):
        return True
    charge = CHARGE * (_PLAIN if is_plain(trial, source) else 1)
    return loss(trial, source) > charge and has_reason(trial, source, None, others)


def _simpler(trial: Trial, others: Sequence[Trial]) -> Iterator[Alternative]:
    """Yield each list with a source less, the weakest first, and then with stars for a galaxy."""
    for i in sorted(trial.unlisted if len(trial.members) > 1 else (), key=lambda i: loss(trial, i)):
        peaked = has_peak(trial, i)
        if peaked and _stands(trial, i, others):
            continue
        without = moves.merged(trial, [i]).fitted()
        if not (peaked or others):
            yield from _as_one_galaxy(trial, without)
        # A window that is left empty is no longer fitted, so the two costs cannot be compared.
        emptied = len(without.fits) < len(trial.fits)
        gain = CHARGE - loss(trial, i) if emptied else without.gain_over(trial)
        stays = has_reason(trial, i, None if peaked else without, others)
        yield Alternative(without, gain, needed=not stays)
    for i in (i for i in trial.galaxies if i in trial.unlisted):
        for new in (draft.fitted(against=trial) for draft in moves.as_stars(trial, i)):
            if not any(too_near(new, k) for k in new.unlisted):
                yield Alternative(new, new.gain_over(trial))


def _as_one_galaxy(pair: Trial, lone: Trial) -> Iterator[Alternative]:
    """With no other star to show the seeing, a `lone` star and its shoulder may be one galaxy."""
    if len(lone.members) == len(lone.unlisted) == 1 and not lone.galaxies:
        galaxy = moves.as_galaxy(lone, lone.members[0]).fitted()
        if not shrunk_galaxies(galaxy) and galaxy.gain_over(lone) > 0:
            yield Alternative(galaxy, galaxy.gain_over(pair))
