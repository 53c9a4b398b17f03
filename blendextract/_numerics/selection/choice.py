"""The one test of a move, and the loop that makes moves until none passes it.

A scene is better than another if

    gain = (fall in cost) / excess − (rise in charge)  >  0

Both are fitted at the lower of their two levels of the profile's error. So a move that leaves next
to no misfit is judged strictly, and one that only mends a part of a real star's flaws gains little.
The excess is the better reduced χ², if that is over 1. A scene with more `faults` never wins.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from .charges import CHARGE, SHOWS_PROFILE, charge, faults
from .proposers import POOR_LEVEL, Proposers, pruned
from .scene_fit import HIGHEST_LEVEL, SceneFit
from .setting import Shown

#: A scene that loses by less than this may be the true one.
NEAR_TIE = 22.0
_LEAST_GAIN = 2.0  # two fits of one scene differ by this much, so a smaller gain is none
_MOST_MOVES = 12  # in one window, beyond one for each component that it starts with
_MOST_STARS = 4  # that are tried in place of a galaxy
_BLEND = 0.75  # the spread below which a galaxy may be so many stars
_SAME_LEVEL = 1.25  # a ratio of levels that needs no new fit
_HOPE = 3.0  # times what a step expects to gain, is the most that all further steps might
_SAME_PROFILE = 4.0  # χ² by which the other windows may move a fit, and its choice still stand


@dataclass(frozen=True)
class Trial:
    """A scene, as the test finds it against another."""

    fit: SceneFit
    gain: float
    mended: int  # how many fewer faults it has

    @property
    def merit(self) -> tuple[int, float]:
        """What trials are ranked by."""
        return self.mended, self.gain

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
    return Trial(new, gain, faults(old) - faults(new))


def choose(starts: Sequence[SceneFit]) -> list[Choice]:
    """The best scene of each window, from these `starts`. The first should have a bright star."""
    fits, shown = list(starts), [Shown()] * len(starts)

    def in_context(k: int) -> SceneFit:
        """A window's scene, with the profile that all the other windows now show."""
        others = sum((each for j, each in enumerate(shown) if j != k), Shown())
        setting = replace(fits[k].setting, others=others)
        shared = fits[k].shared if fits[k].shared.any() else setting.prior[1]
        return _at_own_level(SceneFit(setting, fits[k].components, shared).optimised())

    for k in range(len(fits)):
        fits[k] = in_context(k)
        shown[k] = fits[k].shown() if fits[k].level < SHOWS_PROFILE else Shown()
    # A window that lacks a source misleads the others, so the widest poor fit comes first.
    order = sorted(range(len(fits)), key=lambda k: (fits[k].level < POOR_LEVEL, -fits[k].fwhm))
    choices, changed = {}, 0
    for done, k in enumerate(order):
        start = fits[k] if k == len(fits) - 1 and not changed else in_context(k)
        choices[k] = _best_scene(start)
        fits[k], shown[k] = choices[k].fit, choices[k].fit.shown()
        changed = done + 1 if fits[k] is not start else changed
    for k in order[: max(changed - 1, 0)]:
        start = in_context(k)
        moved = (start.shared - fits[k].shared)[: len(shown[k].pull)]
        if moved @ shown[k].curvature @ moved > _SAME_PROFILE:
            choices[k] = _best_scene(start)
            fits[k], shown[k] = choices[k].fit, choices[k].fit.shown()
    return [choices[k] for k in range(len(fits))]


def _best_scene(start: SceneFit) -> Choice:
    """That of one window. Single moves cannot lead from a galaxy to a blend, so that is tried."""
    most = _MOST_MOVES + len(start.components)
    choice = _moved_on(start, most)
    fit, added = choice.fit, len(choice.fit.components) > len(start.components)
    if fit.beyond[0] or (added and fit.level == HIGHEST_LEVEL):
        freed = _at_own_level(fit.within(bounded=False))
        choice = _moved_on(freed, most, beaten=choice.rivals)
    for star in Proposers(choice.fit).make_stars(_BLEND):
        choice = _better(choice, _moved_on(star.optimised(), _MOST_STARS, galaxies=False))
    return choice


def _better(first: Choice, second: Choice) -> Choice:
    """The better of the ends of two paths. The other becomes a rival."""
    if (trial := compare(first.fit, second.fit)).passes:
        return Choice(second.fit, [*second.rivals, Trial(first.fit, -trial.gain, -trial.mended)])
    return replace(first, rivals=[*first.rivals, trial])


def _moved_on(
    fit: SceneFit, most: int, galaxies: bool = True, beaten: Sequence[Trial] = (), fork: bool = True
) -> Choice:
    """The scene that the best move leads to, again and again, for at `most` so many moves.

    An irregular profile can hide sources, and sources can mimic it. So where both moves pass the
    test, the path may `fork` once.
    """
    for done in range(most):
        trials = _trials(fit, Proposers(fit, galaxies))
        passing = sorted((t for t in trials if t.passes), key=lambda t: t.merit, reverse=True)
        if not passing:
            return Choice(fit, [*trials, *beaten])
        best = passing[0]
        others = [t for t in passing if t.fit.setting.irregular != best.fit.setting.irregular]
        if fork and others and best.fit.level > POOR_LEVEL:
            starts = (_at_own_level(each.fit) for each in (best, others[0]))
            return _better(*(_moved_on(s, most - done - 1, galaxies, fork=False) for s in starts))
        fit = _at_own_level(best.fit)
        # Two gains can be compared only if they were measured at one level.
        highest = _SAME_LEVEL**2 * best.fit.setting.level
        close = [each for each in trials if each is not best and each.fit.setting.level < highest]
        beaten = [replace(each, gain=each.gain - best.gain) for each in close]
    return Choice(fit, list(beaten))


def _trials(fit: SceneFit, proposers: Proposers) -> list[Trial]:
    """The tests of one kind of move after another, until some move passes."""
    trials: list[Trial] = []
    for starts in proposers.swap(), proposers.drop_faint(), proposers.richer(), proposers.simpler():
        for start in starts:
            trials.append(trial := _tried(fit, start))
            # Where a move has mended a poor fit, the other moves could do no better.
            if trial.passes and trial.fit.level < POOR_LEVEL / 2 < fit.level / 2:
                break
        if any(trial.passes for trial in trials):
            break
    return trials


def _tried(old: SceneFit, start: SceneFit) -> Trial:
    """The test of the best fit from a `start`, which is given up once it cannot come close."""
    allowed = old.cost + charge(old) + NEAR_TIE
    # At a lower level, the same fall in cost would count for more.
    stricter = old.setting.level > POOR_LEVEL

    def hopeless(fit: SceneFit, expected: float) -> bool:
        least = charge(old) if stricter and fit.level < old.level / _SAME_LEVEL else charge(fit)
        return fit.cost - _HOPE * expected + min(least, charge(old) + 2 * CHARGE) > allowed

    new = start.optimised(hopeless)
    trial = compare(old, pruned(new) if new.cost < old.cost else new)
    # At its own level, a galaxy may take over more.
    return compare(old, pruned(trial.fit)) if trial.mended < 0 < trial.gain else trial


def _at_own_level(fit: SceneFit) -> SceneFit:
    for _ in range(2):
        if 1 / _SAME_LEVEL < fit.level / fit.setting.level < _SAME_LEVEL:
            break
        fit = fit.within(level=fit.level)
    return fit
