"""Look within the known sources' profiles for a companion that the model lacks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Floats, ratio
from ..base.inputs import Role, Source
from ..fit.binned_fit import BinnedFit
from ..fit.model import Model
from ..fit.optimiser import Optimum, coefficient_equations, invert, optimise, undetected_sources
from ..fit.priors import CORRECTION_HEADROOM
from ..profile.tables import MODES

_SIGNIFICANT = 6.0
_CONTRAST = 0.15  # of the known sources' light at that place
_SHOULDER_CONTRAST = 0.4
_LINEAR_CONTRAST = 0.06  # the linear test understates what the profile has partly swallowed
_NEAREST, _SPLIT, _RESOLVED = 0.4, 0.55, 0.85  # FWHM
_OFFSETS = np.outer([-1, 1], np.arange(0.5, 2.6, 0.25)).ravel()
_MOST_TRIED = 2
_WIDER = 1.07
_LEAST_WITHOUT_SKY, _LARGE_SHARE = 0.01, 0.15
_CURED = 0.006  # the misfit that may remain
_OTHER_COLOUR = 0.12  # scatter of the flux ratio along the dispersion


@dataclass(frozen=True)
class Companion:
    model: Model  # with the companion as its last source
    host: int
    share: float  # of the host's flux
    gain: float  # twice the log of the odds in its favour
    certain: bool  # or else it could be the shape of the profile
    plain: bool  # certain, resolved, and all that was amiss

    @property
    def row(self) -> float:
        return float(self.model.positions[-1])


@dataclass(frozen=True)
class _Candidate:
    host: int
    row: float
    significance: float
    swallowed: bool  # it lies in the correction, and not in the residuals
    width: float | None = None  # of each star, if the host is to be split in two


class _LinearTest:
    """The fit's next step and covariance, given the widths of the priors."""

    def __init__(self, optimum: Optimum, slope: Floats, swallowed: bool) -> None:
        fit, free = optimum.fits[0], optimum.free
        sigma = fit.model.cautious_sigma
        if swallowed:
            sigma[-MODES:] = fit.model.least[-MODES:] * CORRECTION_HEADROOM / 4
        stiffness = sigma[free] ** -2.0
        self.swallowed, self.free = swallowed, free
        self.covariance = invert(optimum.curvature, stiffness)
        self.step = self.covariance @ (
            slope - stiffness * (fit.coefficients - fit.model.mean)[free]
        )


def find_companion(optimum: Optimum) -> Companion | None:
    """The likeliest unlisted source, if there is a clear one.

    Linear tests pick the candidates, and a fit with each in place decides. One test looks at the
    residuals, allowing for every free parameter. The other asks whether a regular profile and a
    companion would do in place of a large correction.
    """
    model = optimum.fits[0].model
    slope = coefficient_equations(optimum.fits, optimum.free)[1]
    tests = [_LinearTest(optimum, slope, swallowed=False)]
    # With stars in two places, what the correction swallows in one shows in the other.
    alone = not (any(model.groups) or model.taught)
    if alone and model.tables.largest_correction(model.coefficients[-MODES:, 0]) > 0.01:
        tests.append(_LinearTest(optimum, slope, swallowed=True))
    candidates = [candidate for fit in optimum.fits for candidate in _candidates(fit, tests)]
    candidates.sort(key=lambda candidate: (candidate.swallowed, -candidate.significance))
    tried = [*candidates[:_MOST_TRIED], *_splits(optimum, len(tests) > 1)]
    confirmed = [_confirm(optimum, candidate) for candidate in tried]
    return max(filter(None, confirmed), key=lambda found: found.gain, default=None)


def _candidates(fit: BinnedFit, tests: list[_LinearTest]) -> Iterator[_Candidate]:
    """Beside each source, the best place for one with its spectrum."""
    model, bins = fit.model, fit.strip.bins
    positions = model.positions[fit.strip.members]
    scaled = fit.residual * np.sqrt(fit.strip.weight)
    known = fit.source_light(*Role)
    for slot, host in enumerate(fit.strip.members):
        rows = positions[slot] + _OFFSETS * model.fwhm
        rows = rows[abs(rows[:, None] - positions).min(axis=1) > _NEAREST * model.fwhm]
        if model.sources[host].role is Role.NEIGHBOUR or not rows.size:
            continue
        trials = model.shifted_profiles(host, fit.values, bins.edges, rows - positions[slot])
        left = fit.unabsorbed(trials)
        pull, power = np.einsum("brk,br->bk", left, scaled), np.einsum("brk,brk->bk", left, left)
        squares = trials**2
        own, under = (squares * trials).sum(axis=1), np.einsum("brk,br->bk", squares, known)

        flux = fit.flux[:, slot]
        overlap = (fit.jacobian.transpose(0, 2, 1) @ left).transpose(1, 2, 0) @ (
            bins.basis * flux[:, None]
        )
        overlap = overlap.transpose(0, 2, 1)[tests[0].free]
        for test in tests:
            total = flux**2 @ power
            total -= np.minimum(
                (overlap * (test.covariance @ overlap)).sum(axis=0), 0.999999 * total
            )
            share = ratio(flux @ pull - test.step @ overlap, total)
            sigmas = (
                share
                * np.sqrt(total)
                * (share * (abs(flux) @ own) > _LINEAR_CONTRAST * under.sum(axis=0))
            )
            if sigmas[best := int(sigmas.argmax())] > _SIGNIFICANT:
                yield _Candidate(host, float(rows[best]), float(sigmas[best]), test.swallowed)


def _splits(optimum: Optimum, irregular: bool) -> Iterator[_Candidate]:
    """A source that is wider than the others, or alone and irregular, may be two of a kind."""
    model = optimum.fits[0].model
    known = model.having(Role.LISTED, Role.TEMPLATE)
    seen = [i for i in known if i not in undetected_sources(optimum.fits)]
    widths = {i: float(model.geometry(i, model.coefficients[None, :, 0])[1][0]) for i in seen}
    alone = [i for i in seen if [model.groups[j] for j in known].count(model.groups[i]) == 1]
    host = max(
        (i for i in alone if not model.sources[i].extent), key=widths.__getitem__, default=None
    )
    if host is not None:
        usual = (
            [np.exp(model.mean[model.index["width", 0], 0])] if model.taught else widths.values()
        )
        width = widths[host] / 1.5 if irregular else min(usual)
        if widths[host] > _WIDER * width:
            distance = 0.75 * np.sqrt(widths[host] ** 2 - width**2)
            yield _Candidate(host, model.positions[host] + distance / 2, 0.0, True, width)


def _confirm(optimum: Optimum, candidate: _Candidate) -> Companion | None:
    old = optimum.fits[0].model
    trial, added = _fit_with(optimum, candidate)
    model = trial.fits[0].model
    fit = next(fit for fit in trial.fits if candidate.host in fit.strip.members)
    # Noise alone lowers chi-squared by 1 for each new flux.
    chance = added * len(fit.flux)
    gain = optimum.cost() - trial.cost() - chance
    rows = model.positions[fit.strip.members]
    distance = abs(rows[:-1] - rows[-1]).min() / model.fwhm
    contrast = fit.contrast(len(rows) - 1)
    host = fit.strip.members.index(candidate.host)
    totals = np.diff(fit.strip.bins.bounds) @ fit.flux
    share = float(ratio(totals[-1], totals[host]))
    # A sky that was subtracted first took some of the wings with it.
    least = 0 if model.settings.fit_sky else _LEAST_WITHOUT_SKY * ratio(totals.max(), totals[host])
    if gain < _SIGNIFICANT**2 or contrast < _CONTRAST or distance < _NEAREST or share <= least:
        return None

    # Other stars show whether it is in the profile. Without them only its spectrum can, and
    # within the core a profile that changes with wavelength mimics a smooth change of colour.
    resolved = distance > _RESOLVED
    witnessed = len(old.having(Role.LISTED, Role.TEMPLATE)) > 1
    certain = (
        model.taught
        or _unlike(fit, host, terms=1 if resolved else 4) > _OTHER_COLOUR
        or (witnessed and trial.chi2 < optimum.chi2 - 2 * chance)
    )
    # Two like horns are what bad focus makes, and their sum has the right spectrum in any case.
    shoulder = resolved and contrast > _SHOULDER_CONTRAST and min(share, 1 / share) < 0.5
    if not certain and (witnessed or not shoulder):
        return None
    before = fit.strip.misfit
    fit.reweigh(0.0)
    if fit.strip.misfit <= max(_CURED, before / 3):
        plain = resolved or (distance > _SPLIT and min(share, 1 / share) > _LARGE_SHARE)
    else:
        plain = distance > 1 and contrast > (2 if model.taught else 4) * _CONTRAST
    return Companion(model, candidate.host, share, gain, certain, certain and plain)


def _fit_with(optimum: Optimum, candidate: _Candidate) -> tuple[Optimum, int]:
    """The best fit with the candidate as the last source, and how many more sources that has."""
    old, host = optimum.fits[0].model, candidate.host
    # A neighbour beside it may be no more than what the profile left of it.
    beside = [
        i for i in old.having(Role.NEIGHBOUR) if abs(old.positions[i] - candidate.row) < old.fwhm
    ]
    kept = [i for i in range(len(old.sources)) if i not in beside]
    new = len(kept)
    model = old.with_sources(
        [Source(candidate.row, Role.NEIGHBOUR, frame=old.sources[host].frame, proven=True)], beside
    )
    strips = []
    for fit in optimum.fits:
        members = [kept.index(i) for i in fit.strip.members if i in kept]
        strips.append(replace(fit.strip, members=members + [new] * (host in members)))
    if candidate.width:
        geometry = model.select("width", "shape")
        model.coefficients[geometry], model.sigma[geometry] = (
            model.mean[geometry],
            model.least[geometry],
        )
        model.coefficients[model.index["width", 0], 0] = np.log(candidate.width)
        position = model.index["position", host]
        shift = candidate.row - old.positions[host]
        model.coefficients[position, 0] -= shift * model.free[position, 0]

    # It must be a star like its host, or it could mimic any flaw in the profile.
    wanted = model.free
    wanted[model.index["own width", new]] = wanted[model.index["position", new], 1:] = False
    if candidate.swallowed or model.taught:
        # The correction waits its turn, or it would swallow the companion again.
        model.coefficients[-MODES:] = model.mean[-MODES:]
        model.sigma[-MODES:] = model.least[-MODES:] * (1 if model.taught else CORRECTION_HEADROOM)
        rough, core = [replace(strip) for strip in strips], wanted & ~model.select("mode")
        optimise(model, rough, core, least_error=0.03, tolerance=30, iterations=8)
    trial = optimise(model, strips, wanted, least_error=None, tolerance=5, iterations=16)
    own, other = model.index["position", host], model.index["position", new]
    rows = model.positions[[host, new]]
    miss = abs(rows - model.sources[host].row)
    if miss[1] < miss[0] and model.free[own, 0]:
        # The two have changed places, and the host is the one at the position that was given.
        model.coefficients[[own, other], 0] += rows[::-1] - rows
        model.mean[other, 0] = rows[0]
        trial = optimise(model, strips, wanted, least_error=None, tolerance=5)
    return trial, 1 - len(beside)


def _unlike(fit: BinnedFit, host: int, terms: int) -> float:
    """The share of the last member's spectrum that is not the host's times a polynomial."""
    root = np.sqrt(fit.flux_precision[:, -1])
    flux = fit.flux[:, -1] * root
    design = fit.strip.bins.basis[:, :terms] * (fit.flux[:, host] * root)[:, None]
    left = flux - design @ np.linalg.lstsq(design, flux, rcond=None)[0]
    excess = left @ left - len(flux) - _SIGNIFICANT * np.sqrt(2 * len(flux))
    return float(np.sqrt(ratio(max(excess, 0), flux @ flux)))
