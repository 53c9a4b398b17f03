"""The test of a move, and the greedy search that makes moves until none passes.

A new scene replaces the present one if

    gain = (fall in cost) / excess − (rise in charge)  >  2

The cost is χ² plus the priors (`scene_fit`), and the charge is the penalty for unlisted sources
(`charges`). The excess is the smaller of the two reduced χ², or 1 if that is more. The number of
`violations` comes before the gain: a scene with fewer always wins, and one with more never does.

χ² depends on the level of the profile's error, so both scenes are fitted at the lower of their two
levels. A move that leaves almost no misfit is therefore measured against small errors, and gains
much. A move that only fits a part of a real star's irregularities leaves the errors large, and
gains little.

The package's docstring, in ``selection/__init__.py``, defines *scene*, *move* and *level*.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..fit.minima import NEAR_TIE
from .charges import CHARGE, GOOD_LEVEL, SHOWS_PROFILE, charge, violations
from .components import Kind
from .proposers import POOR_LEVEL, Proposers, tidied
from .scene_fit import HIGHEST_LEVEL, SceneFit
from .setting import USUAL_LEVEL, ProfileConstraint

_LEAST_GAIN = 2.0  # Two fits of one scene can differ by this much, so a smaller gain means nothing.
_MOST_MOVES = 12  # A window gets this many moves, plus one for each component that it starts with.
_SAME_LEVEL = 1.25  # Two levels within this ratio are close enough to need no new fit.
_OPTIMISM = 3.0  # All further steps of a fit gain at most this many times what the next expects.
# A window is searched again if the other windows move its profile by more than this χ².
_SAME_PROFILE = 4.0


@dataclass(frozen=True)
class Trial:
    """A fitted scene, with the result of its test against the present one."""

    fit: SceneFit
    gain: float
    fewer_violations: int  # The present scene's count of `violations` minus this one's.

    @property
    def merit(self) -> tuple[int, float]:
        """The key by which trials are ranked: violations first, and then the gain."""
        return self.fewer_violations, self.gain

    @property
    def passes(self) -> bool:
        """Whether the new scene should replace the present one."""
        return self.merit > (0, _LEAST_GAIN)


@dataclass(frozen=True)
class Choice:
    """The best scene of a window, and the trials that lost to it at the end of the search."""

    fit: SceneFit
    rivals: list[Trial]


def compare(old: SceneFit, new: SceneFit) -> Trial:
    """Test a `new` scene against an `old` one, at the lower of their two levels."""
    if new.cost < old.cost or new.setting.level != old.setting.level:
        new = _at_own_level(new) if new.level < new.setting.level else new
        level = min(old.setting.level, new.setting.level)
        old, new = (f if f.setting.level == level else f.within(level=level) for f in (old, new))
    gain = (old.cost - new.cost) / min(old.excess, new.excess) - charge(new) + charge(old)
    return Trial(new, gain, violations(old) - violations(new))


def choose(starts: Sequence[SceneFit]) -> list[Choice]:
    """Return the best scene of each window, searching from the `starts`.

    The windows share one profile, so each is fitted with the others' constraints on it as a prior.
    The first window should have a bright star, since it is fitted before any such constraint
    exists.
    """
    fits, constraints = list(starts), [ProfileConstraint()] * len(starts)

    def in_context(k: int) -> SceneFit:
        """Refit a window's scene, with the profile that all the other windows now show."""
        others = sum((each for j, each in enumerate(constraints) if j != k), ProfileConstraint())
        setting = replace(fits[k].setting, others=others)
        shared = fits[k].shared if fits[k].shared.any() else setting.prior[1]
        return _at_own_level(SceneFit(setting, fits[k].components, shared).optimised())

    for k in range(len(fits)):
        fits[k] = in_context(k)
        constraints[k] = (
            fits[k].constraint() if fits[k].level < SHOWS_PROFILE else ProfileConstraint()
        )
    # A window that lacks a source gives the others too wide a profile, so poor fits are searched
    # first, and the widest of them first of all.
    order = sorted(range(len(fits)), key=lambda k: (fits[k].level < POOR_LEVEL, -fits[k].fwhm))
    choices, changed = {}, 0
    for done, k in enumerate(order):
        start = fits[k] if k == len(fits) - 1 and not changed else in_context(k)
        choices[k] = _whole_stars(_best_scene(start))
        fits[k], constraints[k] = choices[k].fit, choices[k].fit.constraint()
        changed = done + 1 if fits[k] is not start else changed
    # Windows that were searched before the last change are searched again if it affects them.
    for k in order[: max(changed - 1, 0)]:
        start = in_context(k)
        moved = (start.shared - fits[k].shared)[: len(constraints[k].pull)]
        now_shown = start.setting.others.level < SHOWS_PROFILE < fits[k].setting.others.level
        if now_shown or moved @ constraints[k].curvature @ moved > _SAME_PROFILE:
            choices[k] = _whole_stars(_best_scene(start))
            fits[k], constraints[k] = choices[k].fit, choices[k].fit.constraint()
    return [choices[k] for k in range(len(fits))]


def _whole_stars(choice: Choice) -> Choice:
    """Put a star together again if the profile is too poorly known to show that it has parts.

    That is so if the parts still fit very poorly, or if they need an irregular profile and the
    stars of the other windows fit very poorly.
    """
    setting = choice.fit.setting
    is_irregular = setting.irregular and SHOWS_PROFILE < setting.others.level < float("inf")
    while (is_irregular or choice.fit.level > SHOWS_PROFILE) and (
        start := Proposers(choice.fit).join()
    ):
        choice = Choice(_at_own_level(start.optimised()), [])
    return choice


def _best_scene(start: SceneFit) -> Choice:
    """Search one window, at first with the profile's width and the level bounded."""
    choice = _greedy_search(start)
    fit, added = choice.fit, len(choice.fit.components) > len(start.components)
    # If two sources are missing, adding either may leave the fit too poor to pay its charge. So
    # from a poor fit, the search also continues from the best rejected scene with more sources.
    leads = [
        each
        for each in choice.rivals
        if each.fewer_violations >= 0 and _sources(each.fit).total() > _sources(fit).total()
        if each.gain > -CHARGE or each.fit.level < fit.level / _SAME_LEVEL
    ]
    if leads and fit.level > SHOWS_PROFILE:
        lead = min(leads, key=lambda each: (each.fit.level, -each.gain)).fit
        further = _greedy_search(_at_own_level(lead.within(irregular=False)))
        if further.fit.level < USUAL_LEVEL and compare(fit, further.fit).passes:
            return further
    # If the fit still presses against a bound, the star really is that wide or irregular.
    if fit.beyond[0] > 1 or (added and fit.level == HIGHEST_LEVEL):
        return _greedy_search(_at_own_level(fit.within(bounded=False)), choice.rivals)
    return choice


def _greedy_search(fit: SceneFit, beaten: Sequence[Trial] = ()) -> Choice:
    """Make the best move that passes the test, and repeat until none does.

    The trials that were `beaten` earlier stay among the rivals if no move is made.
    """
    richer, irregular = True, None
    for _ in range(_MOST_MOVES + len(fit.components)):
        trials = _trials(fit, richer)
        if irregular and not any(trial.passes for trial in trials):
            held, irregular = compare(fit, irregular), None
            # The irregular profile that was set aside is now tested, unless the added sources fit
            # far better than it did and leave no misfit.
            plain = fit.setting.level <= GOOD_LEVEL and not fit.setting.irregular
            trials += [held] * (not plain or held.fit.cost < fit.cost + CHARGE)
        if not (passing := [trial for trial in trials if trial.passes]):
            return Choice(fit, [*trials, *beaten])
        # An irregular profile can absorb a real source. So it is set aside while the moves that
        # change the sources are followed, unless they have led back to as few as it had.
        best = max(passing, key=lambda trial: trial.merit)
        regular = [trial for trial in passing if not trial.fit.setting.irregular]
        others = [trial for trial in regular if _sources(trial.fit) != _sources(fit)]
        led_back = irregular and len(fit.components) <= len(irregular.components)
        if best.fit.setting.irregular > fit.setting.irregular and others and not led_back:
            irregular, best = irregular or best.fit, max(others, key=lambda trial: trial.merit)
        # After a change of the profile's priors that gains little, adding a source is no use.
        richer = best.fit.setting.irregular == fit.setting.irregular or best.gain > NEAR_TIE
        fit = _at_own_level(best.fit)
        # Two gains can be compared only if they were measured at one level.
        highest = _SAME_LEVEL**2 * best.fit.setting.level
        close = [each for each in trials if each is not best and each.fit.setting.level < highest]
        beaten = [replace(each, gain=each.gain - best.gain) for each in close]
    return Choice(fit, list(beaten))


def _sources(fit: SceneFit) -> Counter[Kind]:
    """Count a scene's sources of each kind."""
    return Counter(each.kind for each in fit.components if each.kind is not Kind.STEP)


def _trials(fit: SceneFit, richer: bool) -> list[Trial]:
    """Test one group of moves after another, and stop at the first group in which one passes.

    Moves that add to the scene are tried only if `richer` is true.
    """
    trials: list[Trial] = []
    moves = Proposers(fit)
    for starts in (
        moves.swap(),
        moves.drop_faint(),
        moves.richer() if richer else (),
        moves.simpler(),
    ):
        for start in starts:
            trials.append(trial := _tried(fit, start))
            # If this move dropped a source, or added one and left no misfit, the rest of the group
            # could do little better.
            added = len(start.components) - len(fit.components)
            best = trial.passes and trial.merit >= max(each.merit for each in trials)
            if best and (added < 0 or (added and Proposers(trial.fit).lacks_nothing)):
                break
        if any(trial.passes for trial in trials):
            break
    return trials


def _tried(old: SceneFit, start: SceneFit) -> Trial:
    """Fit a new scene from its `start`, and test it against the `old` one.

    To save time, the fit is abandoned as soon as it cannot come within `NEAR_TIE` of winning.
    """
    paid = charge(old)

    def hopeless(fit: SceneFit, expected: float) -> bool:
        short = fit.cost - _OPTIMISM * expected - old.cost - NEAR_TIE
        if not -2 * CHARGE < short < 2 * CHARGE * len(old.components):
            return short > 0
        # At a lower level, the same fall in cost would count for more.
        if old.setting.level > POOR_LEVEL and fit.level < old.level / _SAME_LEVEL:
            return short > 0
        return short + charge(fit) - paid > 0

    trial = compare(old, start.optimised(hopeless))
    if trial.fit.setting.level < old.setting.level or trial.fit.cost < old.cost:
        # A galaxy may have absorbed some stars, which should then be dropped.
        fewer = tidied(trial.fit)
        return max(trial, compare(old, fewer), key=lambda each: each.merit) if fewer else trial
    return trial


def _at_own_level(fit: SceneFit) -> SceneFit:
    """Refit a scene until the level that it assumes is the one that its residuals show."""
    for _ in range(2):
        if 1 / _SAME_LEVEL < fit.level / fit.setting.level < _SAME_LEVEL:
            break
        fit = fit.within(level=fit.level)
    return fit
