"""Look within the known sources' profiles for a companion that the model lacks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Floats, ratio
from .binned_fit import BinnedFit
from .model import Model
from .nonlinear import Optimum, assemble, invert, optimise
from .plan import Role, Source
from .profile import MODES

_SIGNIFICANT = 6.0
_CONTRAST = 0.15  # of the known sources' light at that place
_NEAREST = 0.4  # FWHM
_OFFSETS = np.outer([-1, 1], np.arange(0.5, 2.6, 0.25)).ravel()
_MOST_TRIED = 3


@dataclass(frozen=True)
class Companion:
    host: int
    row: float
    share: float  # of the host's flux
    significance: float


def find_companion(optimum: Optimum) -> Companion | None:
    """The likeliest unlisted source, if there is a clear one.

    A linear test picks the candidates, and a fit with each in place decides. Both allow for every
    free parameter, so what a skewed or wider profile explains as well is no companion.
    """
    model = optimum.fits[0].model
    stiffness = model.cautious_sigma[optimum.free] ** -2.0
    covariance = invert(optimum.curvature, stiffness)
    offset = (optimum.fits[0].coefficients - model.mean)[optimum.free]
    step = covariance @ (assemble(optimum.fits, optimum.free)[1] - stiffness * offset)
    candidates = [
        candidate
        for fit in optimum.fits
        for candidate in _candidates(fit, optimum, covariance, step)
    ]
    candidates.sort(key=lambda candidate: -candidate.significance)
    confirmed = [_confirm(optimum, candidate) for candidate in candidates[:_MOST_TRIED]]
    return max(filter(None, confirmed), key=lambda found: found.significance, default=None)


def _candidates(
    fit: BinnedFit, optimum: Optimum, covariance: Floats, step: Floats
) -> Iterator[Companion]:
    """Beside each source, the best place for one with its spectrum, or with a line of its own."""
    model, bins = fit.model, fit.strip.bins
    positions = model.positions[fit.strip.members]
    scaled = fit.residual * np.sqrt(fit.strip.weight)
    known = fit.source_light(*Role)
    for slot, host in enumerate(fit.strip.members):
        rows = positions[slot] + _OFFSETS * model.fwhm
        rows = rows[abs(rows[:, None] - positions).min(axis=1) > _NEAREST * model.fwhm]
        if model.sources[host].role is Role.NEIGHBOUR or not rows.size:
            continue
        trials = _shifted_profiles(fit, host, rows - positions[slot])
        left = fit.unabsorbed(trials)
        pull, power = np.einsum("brk,br->bk", left, scaled), np.einsum("brk,brk->bk", left, left)
        squares = trials**2
        own, under = (squares * trials).sum(axis=1), np.einsum("brk,br->bk", squares, known)
        lines = ratio(pull, np.sqrt(power)) * (pull * own > 2 * _CONTRAST * power * under)

        flux = fit.flux[:, slot]
        overlap = (fit.jacobian.transpose(0, 2, 1) @ left).transpose(1, 2, 0) @ (
            bins.basis * flux[:, None]
        )
        overlap = overlap.transpose(0, 2, 1)[optimum.free]
        total = flux**2 @ power
        total = np.maximum(total - (overlap * (covariance @ overlap)).sum(axis=0), 1e-9 * total)
        share = ratio(flux @ pull - step @ overlap, total)
        # The linear test understates a companion that the profile has partly swallowed.
        bright = share * (abs(flux) @ own) > _CONTRAST / 2 * under.sum(axis=0)
        sigmas = np.maximum(share * np.sqrt(total) * bright, lines.max(axis=0) - 1)
        if sigmas[best := int(sigmas.argmax())] > _SIGNIFICANT:
            yield Companion(host, float(rows[best]), float(share[best]), float(sigmas[best]))


def _shifted_profiles(fit: BinnedFit, host: int, shifts: Floats) -> Floats:
    """The host's point profile (bin, row, shift)."""
    centre, fwhm, shape = fit.model.geometry(host, fit.values)
    u = (fit.strip.bins.edges - (centre[:, None] + shifts)[..., None]) / fwhm[:, None, None]
    # Laid end to end, the trials share one look-up. Their seams are dropped.
    shares = fit.model.tables.shares(u.reshape(len(u), -1), shape, fit.values[:, -MODES:])
    return np.pad(shares, ((0, 0), (0, 1))).reshape(u.shape)[..., :-1].transpose(0, 2, 1)


def _confirm(optimum: Optimum, candidate: Companion) -> Companion | None:
    old: Model = optimum.fits[0].model
    host, new = candidate.host, len(old.sources)
    model = old.with_sources([Source(candidate.row, Role.NEIGHBOUR, frame=old.sources[host].frame)])
    strips = [
        replace(fit.strip, members=fit.strip.members + [new] * (host in fit.strip.members))
        for fit in optimum.fits
    ]
    # It must be a star like its host, or it could mimic any flaw in the profile.
    wanted = model.free
    wanted[model.index["own width", new]] = wanted[model.index["position", new], 1:] = False
    fits = optimise(model, strips, wanted, least_error=None, tolerance=2).fits
    fit = next(fit for fit in fits if new in fit.strip.members)
    gain = sum(f.chi2 for f in optimum.fits) - sum(f.chi2 for f in fits) - len(fit.flux)
    rows = model.positions[fit.strip.members]
    flux = fit.flux[:, [fit.strip.members.index(host), -1]].T @ np.diff(fit.strip.bins.bounds)
    real = (
        gain > _SIGNIFICANT**2
        and fit.contrast(len(rows) - 1) > _CONTRAST
        and abs(rows[:-1] - rows[-1]).min() > _NEAREST * model.fwhm
        and (fit.flux[:, -1] * fit.flux_precision[:, -1]).sum() * np.sign(flux[0]) > 0
    )
    share = float(ratio(flux[1], flux[0]))
    return Companion(host, float(rows[-1]), share, float(np.sqrt(gain))) if real else None
