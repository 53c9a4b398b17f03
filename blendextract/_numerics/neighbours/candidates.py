"""Where a companion within a known source's profile is worth a fit."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..fit.binned_fit import undetected_sources
from ..fit.blocks import Aberration, Core, CoreDifference, Correction, Width, WidthRatio
from ..fit.model import Model
from ..fit.optimiser import Optimum, Stage, optimise
from ..profile.arguments import LOG_WIDTH
from .significance import PROFILE_ERROR, THRESHOLD, UNFITTED_PROFILE, freedom_of, trial_fluxes

NEAREST_COMPANION = 0.4  # FWHM
_OFFSETS = np.r_[-2.5:-0.4:0.25, 0.5:2.6:0.25]  # FWHM
_CORE_ALONE = Stage(tolerance=300, least_error=0.03, iterations=4, evidence=False)
_MOST_TRIED = 2
_HINT = 0.4 * THRESHOLD
_UNLIKE = 2.0  # times the typical difference between stars
_IRREGULAR = 0.01  # the height of a correction that might be a companion


@dataclass(frozen=True)
class Candidate:
    host: int
    row: float
    significance: float
    in_correction: bool  # it lies in the correction, and not in the residuals
    width: float | None = None  # of each star, if the host is to be split in two


def companion_candidates(optimum: Optimum) -> list[Candidate]:
    """The few places where a regular profile and a companion might do better than the fit.

    A companion lies in the residuals, or else the profile has bent to take it up. Then it shows
    again beside the core alone.
    """
    model = optimum.model
    found = list(_beside_stars(optimum, in_correction=False))
    # A profile that is known beforehand cannot bend far, but a source's place and width still do.
    if (
        any(each.significance > _HINT for each in found)
        if model.priors.learnt
        else _is_irregular(model)
    ):
        own = model.layout.select(Correction, WidthRatio, CoreDifference)
        model = model.restarted(own | model.layout.select(Core))
        core = optimise(model, optimum.binned, optimum.free & ~own, _CORE_ALONE)
        beside = list(_beside_stars(core, in_correction=True))
        found = beside if any(each.significance > THRESHOLD for each in beside) else found
    found = sorted((c for c in found if c.significance > THRESHOLD), key=lambda c: -c.significance)
    return [*found[:_MOST_TRIED], *_splits(optimum)]


def _is_irregular(model: Model) -> bool:
    """Whether odd ripples, aberrations or differences between stars are far beyond the typical."""
    layout = model.layout
    typical = np.where(layout.select(Aberration), model.priors.least, layout.typical)
    unlike = (model.priors.sigma > _UNLIKE * typical) & (typical > 0) & layout.select(Correction)
    return bool(unlike[:, 0].any() or model.largest_odd_ripple > _IRREGULAR)


def _beside_stars(optimum: Optimum, in_correction: bool) -> Iterator[Candidate]:
    """Beside each known star, the best place for another."""
    model, freedom = optimum.model, freedom_of(optimum)
    fitted = model.priors.learnt or not in_correction
    for fit, host in ((each, i) for each in optimum.fits for i in each.members):
        rows = model.positions[host] + _OFFSETS * model.fwhm
        distance = abs(rows[:, None] - model.positions[fit.members]).min(axis=1)
        if host in model.scene.known and not model.sources[host].extent:
            trials = fit.profiles.shifted(host, fit.bins.edges, _OFFSETS * model.fwhm)
            found = trial_fluxes(fit, trials, freedom)
            # What has its like on the star's other side is a wing.
            wing = np.maximum(found.flux * (distance > NEAREST_COMPANION * model.fwhm), 0)[:, ::-1]
            found = replace(found, flux=found.flux - wing * (wing**2 > found.noise[:, ::-1] ** 2))
            sigmas = found.sigmas(PROFILE_ERROR if fitted else UNFITTED_PROFILE)
            sigmas *= distance > NEAREST_COMPANION * model.fwhm
            if sigmas.max() > _HINT:
                best = (found.sigmas(0.0) * (sigmas > _HINT)).max(axis=0).argmax()
                yield Candidate(host, float(rows[best]), float(sigmas.max()), in_correction)


def _splits(optimum: Optimum) -> Iterator[Candidate]:
    """A source that is wider than the others, or alone and irregular, may be two of a kind."""
    model, scene = optimum.model, optimum.model.scene
    stars = [i for i in scene.known if i not in undetected_sources(optimum.fits)]
    logs = model.arguments[:, LOG_WIDTH, 0]
    host = max(filter(scene.is_alone, stars), key=lambda i: logs[i], default=None)
    if host is None:
        return
    parameter, term = np.nonzero(optimum.free)
    slopes = model.layout.derivatives[:, LOG_WIDTH, parameter] * (term == 0)  # (source, free)
    if model.priors.learnt:
        others, changes = model.priors.mean[[model.layout.row(Width)], 0], slopes[[host]]
    else:
        others, changes = logs[stars], slopes[host] - slopes[stars]
    errors = np.sqrt(abs((changes @ optimum.covariance * changes).sum(axis=1)))
    errors = np.hypot(errors, WidthRatio.prior.typical[0])
    narrower = others[logs[host] - others > THRESHOLD * errors]
    alone = not (any(scene.groups) or model.priors.learnt)
    if narrower.size or (alone and model.largest_correction > _IRREGULAR):
        whole = np.exp(logs[host])
        width = float(np.exp(narrower.min()) if narrower.size else whole / 1.5)
        # A faint source cannot show whether it is two stars or a small galaxy.
        fit = next(fit for fit in optimum.fits if host in fit.members)
        slot = fit.members.index(host)
        snr = np.sqrt(fit.flux[:, slot] ** 2 @ fit.flux_precision[:, slot])
        if snr * (whole / width - 1) ** 2 < 2 * THRESHOLD:
            return
        distance = 0.75 * np.sqrt(whole**2 - width**2)
        yield Candidate(host, model.positions[host] + distance / 2, 0.0, True, width)
