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
NEAR_TIE = 18.0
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
    return " ".join(f"{c.kind.name[0]}{'*' * (c.given is not None)}{r:.1f}:{c.sign * f.mean():.3g}" + (f"/{fit.size(k):.1f}" if c.kind is Kind.GALAXY else "") for k, (c, r, f) in enumerate(zip(fit.components, fit.rows, fit.flux))) + f" {fit.setting.irregular * 'I'} w{fit.fwhm:.2f} lev {fit.setting.level:.1f}>{fit.level:.1f} cost {fit.cost:.0f} pri {fit.prior_costs.sum():.0f}"


def charge(fit: SceneFit) -> float:
    total = CHARGE / 2 * fit.setting.irregular
    for k, each in enumerate(fit.components):
        if each.given is None and each.kind is not Kind.STEP:
            total += CHARGE * (_LEAST_CONTRAST / max(fit.contrast(k), _LEAST_CONTRAST / 2)) ** 4
            total += CHARGE * (1 + (_CLOSE / _distance(fit, k)) ** 4 if each.kind is Kind.STAR else 1.7)
        if each.given is None and each.kind is Kind.GALAXY:
            total += CHARGE * (_LEAST_SPREAD / max(fit.spread(k), _LEAST_SPREAD / 2)) ** 4
        total += CHARGE * (each.kind is Kind.STEP)
    return total


_LEAST_SPREAD = 0.2
_LEAST_CONTRAST, _CLOSE = 0.3, 0.5


def _distance(fit: SceneFit, source: int) -> float:
    others = [k for k, c in enumerate(fit.components) if k != source and c.kind is Kind.STAR]
    return max(abs(fit.rows[others] - fit.rows[source]).min(initial=np.inf) / fit.fwhm, _CLOSE / 2)


def _is_own_profile(fit: SceneFit, star: int) -> bool:
    """Whether a star has the spectrum of one beside it, and no other star shows the profile."""
    light = fit.flux.sum(axis=1)
    others = [k for k, c in enumerate(fit.components) if k != star and c.kind is Kind.STAR and light[k] > light[star] / 2]
    if not others or fit.setting.others.level < _SHOWS_PROFILE or len(fit.flux[0]) < 3:
        return False
    others.sort(key=lambda k: abs(fit.rows[k] - fit.rows[star]))
    if fit.setting.level < _SHOWS_PROFILE / 2 and any(light[k] > light[others[0]] / 5 for k in others[1:]):
        return False
    own, host = fit.flux[star], fit.flux[others[0]]
    unlike = _SAME_COLOUR * (1 + fit.setting.level / 3)
    alike = (own @ host) ** 2 > (1 - unlike**2) * (own @ own) * (host @ host)
    return bool(alike and abs(fit.rows[star] - fit.rows[others[0]]) < _HORNS * fit.fwhm)


_SHOWS_PROFILE, _SAME_COLOUR, _HORNS = 12, 0.03, 1.5


def faults(fit: SceneFit) -> int:
    count, fwhm = 0, fit.fwhm
    for k, own in enumerate(fit.components):
        if own.given is not None:
            misses = abs(fit.rows - own.row)
            rivals = [c.given is None and c.kind is own.kind for c in fit.components]
            count += misses[k] > misses[rivals].min(initial=max(0.9 * fwhm, 2.5))
            continue
        count += (own.kind is Kind.STAR or (own.kind is Kind.GALAXY and fit.size(k) < fwhm / 2)) and _is_own_profile(fit, k)
        if own.kind is Kind.ORDER:
            count += np.ptp(fit.arguments[1 + k, :, 0]) < 2 * fwhm
        for j, other in enumerate(fit.components):
            on_host = proposers.is_on_host(fit, j, k) or proposers.is_on_host(fit, k, j)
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
    moves += [start for star in suspects[:extended] for start in proposers.orders(fit, star)]
    if moves and not fit.setting.irregular:
        moves.append(proposers.other_profile(fit))
    yield [*moves, *(proposers.supernovae(fit) if extended else ())]
    yield [*proposers.drops(fit), *proposers.stars(fit, _COMPACT), *[proposers.other_profile(fit)] * (fit.setting.irregular and len(fit.components) > 1)]


def _tried(old: SceneFit, start: SceneFit) -> Trial:
    new = start.optimised(goal=old.cost + max(charge(old) - CHARGE * sum(c.given is None for c in start.components), 0) + NEAR_TIE)
    if new.cost < old.cost - CHARGE:
        new = proposers.without_nucleus(new)
    return compare(old, new)


def _climb(fit: SceneFit, extended: bool = True, most: int = _MOST_MOVES) -> Choice:
    trials: list[Trial] = []
    for _ in range(most):
        last, trials = trials, []
        if DEBUG:
            print("  at", describe(fit))
        for starts in _moves(fit, extended):
            trials += [_tried(fit, start) for start in starts]
            if any(trial.score > 0 for trial in trials):
                break
        else:
            return Choice(fit, trials + last)
        best = max(trials, key=lambda trial: trial.score)
        fit = at_own_level(best.fit)
        trials = [replace(each, gain=each.gain - best.gain) for each in trials if each is not best and best.gain < 3 * CHARGE]
    return Choice(fit, trials)


def choose_in_window(start: SceneFit) -> Choice:
    choice = _climb(start)
    capped = choice.fit.level == start.setting.highest_level and len(choice.fit.components) > len(start.components)
    if choice.fit.beyond[0] or capped:
        choice = _climb(at_own_level(choice.fit.within(widest=np.inf, highest_level=np.inf)))
    fit = choice.fit
    others = [_climb(each.optimised(), False, 4) for each in proposers.stars(fit, 0.25) if each.setting.level > 0]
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
            fit = replace(fit, shared=replace(fit.setting, others=others).prior[1])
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
