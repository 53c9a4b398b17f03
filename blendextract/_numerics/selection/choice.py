"""The one test of a move, and the loop that makes moves until none passes."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from . import proposers
from .components import Kind
from .proposers import CHARGE, NEAREST
from .scene_fit import SceneFit, Shown

DEBUG = os.environ.get("BXDEBUG")
NEAR_TIE = 10.0
_COMPACT = 0.6
_MOST_MOVES = 12
_LEAST_SLIT = 9.0  # FWHM; on a shorter one, a galaxy is no different from the sky
_SWEEPS = 2
_SAME_LEVEL = 1.25
_BROAD = 1.0  # FWHM: the least size of a galaxy that has a star at its middle
_FORBIDDEN = 1e3 * CHARGE


@dataclass(frozen=True)
class Trial:
    fit: SceneFit
    gain: float
    score: float


@dataclass(frozen=True)
class Choice:
    fit: SceneFit
    rivals: list[Trial]


def describe(fit):
    return " ".join(f"{c.kind.name[0]}{'*' * (c.given is not None)}{r:.1f}:{c.sign * f.mean():.3g}" + (f"/{fit.size(k):.1f}" if c.kind is Kind.GALAXY else "") for k, (c, r, f) in enumerate(zip(fit.components, fit.rows, fit.flux))) + f" w{fit.fwhm:.2f} lev {fit.setting.level:.1f}>{fit.level:.1f} cost {fit.cost:.0f} pri {fit.prior_costs.sum():.0f}"


def charge(fit: SceneFit) -> float:
    total = 0.0
    for k, each in enumerate(fit.components):
        if each.given is None and each.kind is Kind.STAR:
            total += CHARGE * (1 + (_LEAST_CONTRAST / _contrast(fit, k)) ** 4 + (_CLOSE / _distance(fit, k)) ** 4)
        elif each.given is None:
            total += CHARGE * (1 if each.kind is Kind.STEP else 1.7)
    return total


_LEAST_CONTRAST, _CLOSE = 0.18, 0.5


def _distance(fit: SceneFit, source: int) -> float:
    others = [k for k, c in enumerate(fit.components) if k != source and c.kind is Kind.STAR]
    return max(abs(fit.rows[others] - fit.rows[source]).min(initial=np.inf) / fit.fwhm, _CLOSE / 2)


def _contrast(fit: SceneFit, source: int) -> float:
    """A star's light over that of the other stars in its core: Σ F_k P_k³ over Σ F_j P_j P_k²."""
    counts = np.array([{Kind.STAR: 1, Kind.GALAXY: 0.5}.get(c.kind, 0) for c in fit.components])
    light = abs(fit.flux * (fit.profiles * fit.profiles[source] ** 2).sum(axis=2))  # (source, bin)
    own, others = light[source], counts @ light - light[source]
    return float(np.clip((own @ own) / (own @ others + 1e-300), _LEAST_CONTRAST / 2, 1e3))


def faults(fit: SceneFit) -> int:
    count, fwhm = 0, fit.fwhm
    for k, own in enumerate(fit.components):
        if own.given is not None:
            count += abs(fit.rows[k] - own.row) > max(0.9 * fwhm, 2.5)
            continue
        if own.kind is Kind.ORDER:
            count += np.ptp(fit.arguments[1 + k, :, 0]) < 2 * fwhm
        for j, other in enumerate(fit.components):
            galaxies = [i for i in (j, k) if fit.components[i].kind is Kind.GALAXY]
            on_host = other.given is not None and galaxies == [k] and fit.size(k) > _BROAD * fwhm
            count += Kind.STEP not in (own.kind, other.kind) and j != k and abs(fit.rows[j] - fit.rows[k]) < NEAREST * fwhm and not on_host
    return count


def at_own_level(fit: SceneFit, lower_only: bool = False) -> SceneFit:
    for _ in range(2):
        change = fit.level / fit.setting.level
        if change > 1 / _SAME_LEVEL and (lower_only or change < _SAME_LEVEL):
            break
        fit = fit.within(level=fit.level)
    return fit


def compare(old: SceneFit, new: SceneFit) -> Trial:
    if new.cost < old.cost or new.setting.level != old.setting.level:
        new = at_own_level(new, lower_only=True)
        level = min(old.setting.level, new.setting.level)
        old, new = (each if each.setting.level == level else each.within(level=level) for each in (old, new))
    gain = (old.cost - new.cost) / min(old.excess, new.excess) - charge(new) + charge(old)
    trial = Trial(new, gain, gain + _FORBIDDEN * (faults(old) - faults(new)) if faults(old) >= faults(new) else -np.inf)
    if DEBUG:
        print(f"     {gain:7.0f} {trial.score:7.0f}", describe(new))
    return trial


def _moves(fit: SceneFit, extended: bool) -> Iterator[list[SceneFit]]:
    yield list(proposers.swaps(fit))
    rows, gains = proposers.linear_gains(fit)
    extended &= len(fit.setting.cuts.rows) > _LEAST_SLIT * max(fit.fwhm, fit.setting.first_fwhm)
    moves = list(proposers.additions(fit, rows, gains, extended))
    suspects = proposers.least_starlike(fit, rows, gains)
    moves += [start for star in suspects for start in proposers.splits(fit, star)]
    moves += [start for star in suspects[:extended] for start in proposers.galaxies(fit, star)]
    yield [*moves, *(proposers.supernovae(fit) if extended else ())]
    yield [*proposers.drops(fit), *proposers.stars(fit, _COMPACT)]


def _tried(old: SceneFit, start: SceneFit) -> Trial:
    new = start.optimised(goal=old.cost + max(charge(old) - CHARGE * sum(c.given is None for c in start.components), 0) + NEAR_TIE)
    if new.cost < old.cost - CHARGE:
        new = proposers.without_nucleus(new)
    return compare(old, new)


def _climb(fit: SceneFit, extended: bool = True, most: int = _MOST_MOVES) -> Choice:
    trials: list[Trial] = []
    for _ in range(most):
        trials = []
        if DEBUG:
            print("  at", describe(fit))
        for starts in _moves(fit, extended):
            trials += [_tried(fit, start) for start in starts]
            if any(trial.score > 0 for trial in trials):
                break
        else:
            break
        fit, trials = at_own_level(max(trials, key=lambda trial: trial.score).fit), []
    return Choice(fit, trials)


def choose_in_window(start: SceneFit) -> Choice:
    choice = _climb(start)
    if choice.fit.beyond[0]:
        choice = _climb(choice.fit.within(widest=np.inf))
    fit = choice.fit
    others = [_climb(each.optimised(), False, 4) for each in proposers.stars(fit, 0.25) if each.setting.level > 0]
    if sum(fit.is_brief(k) for k in range(len(fit.components))) > 1:
        for star in proposers.least_starlike(start, *proposers.linear_gains(start))[:1]:
            others += [_climb(each.optimised(), most=2) for each in proposers.orders(start, star)]
    for other in others:
        trial = compare(fit, other.fit)
        if trial.score > 0:
            return Choice(other.fit, [*other.rivals, Trial(fit, -trial.gain, -trial.score)])
        choice = replace(choice, rivals=[*choice.rivals, trial])
    return choice


def choose(starts: Sequence[SceneFit], move: bool = True) -> list[Choice]:
    """The best scene of each window, from these `starts`."""
    fits, shown = list(starts), [Shown.nothing()] * len(starts)

    def refitted(k: int) -> SceneFit:
        others = sum((each for j, each in enumerate(shown) if j != k), Shown.nothing())
        fit = fits[k]
        if others.pull.any() and not fit.setting.others.pull.any() and not fit.shared.any():
            fit = replace(fit, shared=np.r_[others.mean, fit.shared[len(others.mean) :]])
        fit = at_own_level(fit.within(others=others))
        return fit

    for k in range(len(fits)):
        fits[k] = refitted(k)
        shown[k] = fits[k].shown()
    choices = [Choice(fit, []) for fit in fits]
    pending = sorted(range(len(fits)), key=lambda k: (-round(np.log(fits[k].level) / 0.3), -fits[k].fwhm))
    for _ in range(_SWEEPS):
        stale: list[int] = []
        for done, k in enumerate(pending):
            start = refitted(k) if len(fits) > 1 else fits[k]
            choices[k] = choose_in_window(start)
            fits[k] = choices[k].fit
            before, shown[k] = shown[k], fits[k].shown()
            if fits[k] is not start:
                stale += [j for j in pending[:done] if j not in stale]
        pending = stale
    return choices
