"""Look within the known sources' profiles for a companion that the model lacks."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import ratio
from ..base.inputs import Role, Source
from ..fit.binned_fit import BinnedFit
from ..fit.blocks import (
    Core,
    CoreDifference,
    Correction,
    NeighbourWidth,
    Position,
    Width,
    WidthRatio,
)
from ..fit.model import Model
from ..fit.optimiser import Optimum, Stage, optimise
from ..fit.solution import Suspect
from .candidates import NEAREST_COMPANION, Candidate, companion_candidates
from .significance import PROFILE_ERROR, THRESHOLD, refit_sigmas

SPLIT = 0.55  # FWHM; a companion any closer cannot be told from its host's profile
_CONTRAST = THRESHOLD * PROFILE_ERROR  # of the known sources' light at that place
_SHOULDER_CONTRAST = 0.4
_SHARPEST_STAR = 2.0  # pixels; horns that are any narrower are no pair of stars
_RESOLVED = 0.85  # FWHM
_LEAST_WITHOUT_SKY, _LARGE_SHARE = 0.01, 0.15
_MOST_MISFIT = 0.006  # the misfit that may remain
_OTHER_COLOUR = 0.12  # scatter of the flux ratio along the dispersion
_WITHOUT_CORRECTION = Stage(tolerance=30, least_error=0.03, iterations=8)
_TRIAL = Stage(tolerance=5, least_error=None, iterations=16)  # with the rival's weights
_AFTER_SWAP = Stage(tolerance=5, least_error=None)


@dataclass(frozen=True)
class Companion:
    model: Model  # with the companion as its last source
    suspect: Suspect
    sigmas: float
    adoptable: bool  # certain, resolved, and all that was amiss
    in_correction: bool  # the profile had bent to it


def find_companion(optimum: Optimum) -> Companion | None:
    """The likeliest unlisted source, if there is a clear one.

    Linear tests pick the candidates, and a fit with each in place decides.
    """
    confirmed: list[Companion] = []
    for candidate in companion_candidates(optimum):
        if not any(each.adoptable and each.suspect.host == candidate.host for each in confirmed):
            confirmed += filter(None, [_confirm(optimum, candidate)])
    return max(confirmed, key=lambda found: found.sigmas, default=None)


def _confirm(optimum: Optimum, candidate: Candidate) -> Companion | None:
    """The candidate as a companion, if the evidence is better with it by a clear margin."""
    old = optimum.model
    trial, added = _fit_with(optimum, candidate)
    if trial is None:
        return None
    model = trial.model
    fit = next(fit for fit in trial.fits if candidate.host in fit.members)
    sigmas = refit_sigmas(optimum, trial, added)
    rows = model.positions[fit.members]
    distance = abs(rows[:-1] - rows[-1]).min() / model.fwhm
    contrast = fit.contrast(len(rows) - 1)
    host = fit.members.index(candidate.host)
    totals = np.diff(fit.bins.bounds) @ fit.flux
    share = float(ratio(totals[-1], totals[host]))
    # A sky that was subtracted first took some of the wings with it.
    least = 0 if model.settings.fit_sky else _LEAST_WITHOUT_SKY * ratio(totals.max(), totals[host])
    if sigmas < THRESHOLD or contrast < _CONTRAST or distance < NEAREST_COMPANION or share <= least:
        return None

    # Other stars show whether it is in the profile. Without them only its spectrum can, and
    # within the core a profile that changes with wavelength mimics a smooth change of colour.
    resolved = distance > _RESOLVED
    other_stars = len(old.scene.known) > 1
    by_template = any(old.scene.groups)
    certain = (
        model.priors.learnt
        or _unlike(fit, host, terms=1 if resolved else 4) > _OTHER_COLOUR
        or (other_stars and (by_template or trial.chi2 < optimum.chi2 - 2 * added * len(fit.flux)))
    )
    # Two like horns are what bad focus makes, and their sum has the right spectrum in any case.
    alike = not certain and min(share, 1 / share) > 0.5
    sharp = alike and model.fwhm < _SHARPEST_STAR
    if not certain and (other_stars or sharp or not resolved or contrast < _SHOULDER_CONTRAST):
        return None
    horns = tuple(sorted(model.positions[[candidate.host, -1]].tolist())) if alike else ()
    if fit.reweighted(0.0).binned.error.profile <= max(_MOST_MISFIT, fit.binned.error.profile / 3):
        adoptable = resolved or (distance > SPLIT and min(share, 1 / share) > _LARGE_SHARE)
    else:
        adoptable = distance > 1 and contrast > (2 if model.priors.learnt else 4) * _CONTRAST
    suspect = Suspect(candidate.host, float(model.positions[-1]), share, certain, horns)
    return Companion(model, suspect, sigmas, certain and adoptable, candidate.in_correction)


def _fit_with(optimum: Optimum, candidate: Candidate) -> tuple[Optimum | None, int]:
    """The best fit with the candidate as the last source, and how many more sources that has.

    There is none if the candidate slides into its host.
    """
    old, host = optimum.model, candidate.host
    # A neighbour beside it may be no more than what the profile left of it.
    neighbours = old.scene.having(Role.NEIGHBOUR)
    beside = [i for i in neighbours if abs(old.positions[i] - candidate.row) < old.fwhm]
    kept = [i for i in range(len(old.sources)) if i not in beside]
    new = len(kept)
    star = Source(candidate.row, Role.NEIGHBOUR, frame=old.sources[host].frame, proven=True)
    model = old.with_sources([star], beside)
    binned = []
    for each in optimum.binned:
        members = [kept.index(i) for i in each.members if i in kept]
        binned.append(replace(each, members=members + [new] * (host in members)))

    layout = model.layout
    own, other = layout.row(Position, host), layout.row(Position, new)
    if candidate.width:
        model = model.restarted(layout.select(Width, WidthRatio, Core, CoreDifference))
        model = model.with_coefficients((layout.row(Width), 0), np.log(candidate.width))
        shift = (candidate.row - old.positions[host]) * model.free[own, 0]
        model = model.with_coefficients((own, 0), model.coefficients[own, 0] - shift)

    # It must be a star like its host, or it could mimic any flaw in the profile.
    wanted = model.free
    wanted[layout.row(NeighbourWidth, new)] = wanted[other, 1:] = False
    if candidate.in_correction or model.priors.learnt:
        # The correction waits its turn, or it would take up the companion again.
        correction = layout.select(Correction)
        model = model.restarted(correction)
        model = optimise(model, binned, wanted & ~correction, _WITHOUT_CORRECTION).model
        if np.ptp(model.positions[[host, new]]) < NEAREST_COMPANION / 2 * model.fwhm:
            return None, 0
    trial = optimise(model, binned, wanted, _TRIAL)

    model, rows = trial.model, trial.model.positions[[host, new]]
    miss = abs(rows - model.sources[host].row)
    if miss[1] < miss[0] and model.free[own, 0]:
        # The two have changed places, and the host is the one at the position that was given.
        both = [own, other], 0
        model = model.with_coefficients(both, model.coefficients[both] + (rows[::-1] - rows))
        trial = optimise(model.with_priors((other, 0), mean=rows[0]), binned, wanted, _AFTER_SWAP)
    return trial, 1 - len(beside)


def _unlike(fit: BinnedFit, host: int, terms: int) -> float:
    """The share of the last member's spectrum that is not the host's times a polynomial."""
    root = np.sqrt(fit.flux_precision[:, -1])
    flux = fit.flux[:, -1] * root
    design = fit.bins.basis[:, :terms] * (fit.flux[:, host] * root)[:, None]
    left = flux - design @ np.linalg.lstsq(design, flux, rcond=None)[0]
    excess = left @ left - len(flux) - THRESHOLD * np.sqrt(2 * len(flux))
    return float(np.sqrt(ratio(max(excess, 0), flux @ flux)))
