"""The one test of a move, and the loop that makes moves until none passes it.

A scene is better than another if

    gain = (fall in cost) / excess − (rise in charge)  >  2

Both are fitted at the lower of their two levels of the profile's error. So a move that leaves next
to no misfit is judged strictly, and one that only mends a part of a real star's flaws gains little.
The excess is the better reduced χ², if that is over 1. A scene with more `violations` never wins.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from .charges import CHARGE, GOOD_LEVEL, SHOWS_PROFILE, charge, violations
from .components import Kind
from .proposers import POOR_LEVEL, Proposers, tidied
from .scene_fit import HIGHEST_LEVEL, SceneFit
from .setting import USUAL_LEVEL, ProfileConstraint

#: A scene that loses by less than this may be the true one.
NEAR_TIE = 22.0
_LEAST_GAIN = 2.0  # two fits of one scene differ by this much, so a smaller gain is none
_MOST_MOVES = 12  # in one window, beyond one for each component that it starts with
_SAME_LEVEL = 1.25  # a ratio of levels that needs no new fit
_OPTIMISM = 3.0  # times what a step expects to gain, is the most that all further steps might
_SAME_PROFILE = 4.0  # χ² by which the other windows may move a fit, and its choice still stand


@dataclass(frozen=True)
class Trial:
    """A scene, as the test finds it against another."""

    fit: SceneFit
    gain: float
    fewer_violations: int  # how many fewer faults it has

    @property
    def merit(self) -> tuple[int, float]:
        """What trials are ranked by."""
        return self.fewer_violations, self.gain

    @property
    def passes(self) -> bool:
        return self.merit > (0, _LEAST_GAIN)


@dataclass(frozen=True)
class Choice:
    """The best scene of a window, and the last ones that lost to it."""

    fit: SceneFit
    rivals: list[Trial]


def compare(old: SceneFit, new: SceneFit) -> Trial:
    """The test of a `new` scene against an `old` one."""
    if new.cost < old.cost or new.setting.level != old.setting.level:
        new = _at_own_level(new) if new.level < new.setting.level else new
        level = min(old.setting.level, new.setting.level)
        old, new = (f if f.setting.level == level else f.within(level=level) for f in (old, new))
    gain = (old.cost - new.cost) / min(old.excess, new.excess) - charge(new) + charge(old)
    return Trial(new, gain, violations(old) - violations(new))


def choose(starts: Sequence[SceneFit]) -> list[Choice]:
    """The best scene of each window, from these `starts`. The first should have a bright star."""
    fits, constraints = list(starts), [ProfileConstraint()] * len(starts)

    def in_context(k: int) -> SceneFit:
        """A window's scene, with the profile that all the other windows now show."""
        others = sum((each for j, each in enumerate(constraints) if j != k), ProfileConstraint())
        setting = replace(fits[k].setting, others=others)
        shared = fits[k].shared if fits[k].shared.any() else setting.prior[1]
        return _at_own_level(SceneFit(setting, fits[k].components, shared).optimised())

    for k in range(len(fits)):
        fits[k] = in_context(k)
        constraints[k] = (
            fits[k].constraint() if fits[k].level < SHOWS_PROFILE else ProfileConstraint()
        )
    # A window that lacks a source misleads the others, so the widest poor fit comes first.
    order = sorted(range(len(fits)), key=lambda k: (fits[k].level < POOR_LEVEL, -fits[k].fwhm))
    choices, changed = {}, 0
    for done, k in enumerate(order):
        start = fits[k] if k == len(fits) - 1 and not changed else in_context(k)
        choices[k] = _best_scene(start)
        fits[k], constraints[k] = choices[k].fit, choices[k].fit.constraint()
        changed = done + 1 if fits[k] is not start else changed
    for k in order[: max(changed - 1, 0)]:
        start = in_context(k)
        moved = (start.shared - fits[k].shared)[: len(constraints[k].pull)]
        now_shown = start.setting.others.level < SHOWS_PROFILE < fits[k].setting.others.level
        if now_shown or moved @ constraints[k].curvature @ moved > _SAME_PROFILE:
            choices[k] = _best_scene(start)
            fits[k], constraints[k] = choices[k].fit, choices[k].fit.constraint()
    return [choices[k] for k in range(len(fits))]


def _best_scene(start: SceneFit) -> Choice:
    """That of one window, at first with the width and the level bounded."""
    choice = _greedy_search(start)
    fit, added = choice.fit, len(choice.fit.components) > len(start.components)
    # Each of two missing sources may keep the fit too poor for the other to pay its charge.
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
    if fit.beyond[0] > 1 or (added and fit.level == HIGHEST_LEVEL):
        return _greedy_search(_at_own_level(fit.within(bounded=False)), choice.rivals)
    return choice


def _greedy_search(fit: SceneFit, beaten: Sequence[Trial] = ()) -> Choice:
    """The scene that the best move leads to, again and again."""
    richer, irregular = True, None
    for _ in range(_MOST_MOVES + len(fit.components)):
        trials = _trials(fit, richer)
        if irregular and not any(trial.passes for trial in trials):
            held, irregular = compare(fit, irregular), None
            # Sources that leave no misfit, and fit far better, need no irregular profile.
            plain = fit.setting.level <= GOOD_LEVEL and not fit.setting.irregular
            trials += [held] * (not plain or held.fit.cost < fit.cost + CHARGE)
        if not (passing := [trial for trial in trials if trial.passes]):
            return Choice(fit, [*trials, *beaten])
        # An irregular profile would hide sources, so they go first, and it is compared with
        # where they lead, unless that is back to the start.
        best = max(passing, key=lambda trial: trial.merit)
        regular = [trial for trial in passing if not trial.fit.setting.irregular]
        others = [trial for trial in regular if _sources(trial.fit) != _sources(fit)]
        led_back = irregular and len(fit.components) <= len(irregular.components)
        if best.fit.setting.irregular > fit.setting.irregular and others and not led_back:
            irregular, best = irregular or best.fit, max(others, key=lambda trial: trial.merit)
        # A change of priors that gains little cannot make room for another source.
        richer = best.fit.setting.irregular == fit.setting.irregular or best.gain > NEAR_TIE
        fit = _at_own_level(best.fit)
        # Two gains can be compared only if they were measured at one level.
        highest = _SAME_LEVEL**2 * best.fit.setting.level
        close = [each for each in trials if each is not best and each.fit.setting.level < highest]
        beaten = [replace(each, gain=each.gain - best.gain) for each in close]
    return Choice(fit, list(beaten))


def _sources(fit: SceneFit) -> Counter[Kind]:
    """How many sources of each kind a scene has."""
    return Counter(each.kind for each in fit.components if each.kind is not Kind.STEP)


def _trials(fit: SceneFit, richer: bool) -> list[Trial]:
    """The tests of one kind of move after another, until some move passes."""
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
            # Where a source has gone, or has left no misfit, the others could do little better.
            added = len(start.components) - len(fit.components)
            best = trial.passes and trial.merit >= max(each.merit for each in trials)
            if best and (added < 0 or (added and Proposers(trial.fit).lacks_nothing)):
                break
        if any(trial.passes for trial in trials):
            break
    return trials


def _tried(old: SceneFit, start: SceneFit) -> Trial:
    """The test of the best fit from a `start`, which is given up once it cannot come close."""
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
        # A galaxy may have taken over some stars.
        fewer = tidied(trial.fit)
        return max(trial, compare(old, fewer), key=lambda each: each.merit) if fewer else trial
    return trial


def _at_own_level(fit: SceneFit) -> SceneFit:
    for _ in range(2):
        if 1 / _SAME_LEVEL < fit.level / fit.setting.level < _SAME_LEVEL:
            break
        fit = fit.within(level=fit.level)
    return fit
