"""Look in the residuals for sources that the model lacks."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d

from .arrays import FWHM_PER_SIGMA, Floats, ratio, robust_sigma
from .binned_fit import BinnedFit
from .nonlinear import Optimum
from .plan import Role
from .profile import MODES

CLEAR = 1.5  # FWHM from every known source, beyond which a bump is a star and not a misfit
_SIGNIFICANT = 6.0
_BUMP_CONTRAST = 0.3  # of the known sources' light at that place
_COMPANION_CONTRAST = 0.15
_COMPANION_OFFSETS = np.outer([-1, 1], np.arange(0.5, 2.6, 0.25)).ravel()


@dataclass(frozen=True)
class Companion:
    host: int
    row: float
    share: float  # of the host's flux
    significance: float


def find_bumps(fit: BinnedFit) -> list[float]:
    """Rows of star-sized excesses, in the continuum or in a line, clear of the known sources."""
    model, bins = fit.model, fit.strip.bins
    member = next(i for i in fit.strip.members if model.sources[i].role is not Role.NEIGHBOUR)
    centre = model.geometry(member, fit.values)[0]
    climb = centre - model.positions[member]
    good = bins.precision > 0
    covered = bins.straighten(good * 1.0, climb) > 0.99
    residual = bins.straighten(fit.residual * good, climb)
    variance = bins.straighten(ratio(1, bins.precision), climb)
    known = bins.straighten(fit.source_light(*Role), climb)

    star, kernel = _bump_kernels(model.fwhm)
    covered = correlate1d(covered * 1.0, star / star.sum(), mode="constant") > 0.9
    height = correlate1d(residual, kernel, mode="constant") * covered
    spread = correlate1d(variance, kernel**2, mode="constant") * covered
    # A deficit rings, and its sidelobes are no stars.
    excess = correlate1d(residual, star / (star @ star), mode="constant")

    weight = covered * np.median(bins.precision, axis=1, keepdims=True)
    weight = ratio(weight, weight.sum(axis=0))
    total = [(weight * image).sum(axis=0) for image in (height, excess, known)]
    continuum = _bump_significance(*total, (weight**2 * spread).sum(axis=0))
    lines = _bump_significance(height, excess, known, spread).max(axis=0)
    strength = np.maximum(continuum, lines - 1)

    is_peak = np.r_[
        False, (strength[1:-1] > strength[:-2]) & (strength[1:-1] >= strength[2:]), False
    ]
    taken = list(model.positions[fit.strip.members])
    found = []
    for i in np.argsort(-strength * is_peak)[: np.sum(is_peak & (strength > _SIGNIFICANT))]:
        row = float(bins.rows[i])
        if min(abs(row - other) for other in taken) > CLEAR * model.fwhm:
            found.append(row)
            taken.append(row)
    return found


def _bump_kernels(fwhm: float) -> tuple[Floats, Floats]:
    """A star, and the filter that measures its height above any smooth level."""
    y = np.arange(-int(2 * fwhm) - 1, int(2 * fwhm) + 2)
    star = np.exp(-0.5 * (y * FWHM_PER_SIGMA / fwhm) ** 2)
    return star, np.linalg.pinv(np.column_stack([star, y**0, y**2]))[0]


def _bump_significance(height: Floats, excess: Floats, known: Floats, variance: Floats) -> Floats:
    sigmas = ratio(height, np.sqrt(variance))
    blank = (variance > 0) & (known**2 < 25 * variance)
    sigmas /= max(robust_sigma(sigmas[blank]) if blank.sum() > 20 else 1.0, 1.0)
    return sigmas * ((height > _BUMP_CONTRAST * known) & (excess > height / 3))


def find_companion(optimum: Optimum, fit: BinnedFit) -> Companion | None:
    """The likeliest unlisted source within a known one's profile, if there is a clear one.

    The test allows for every free parameter, so it does not take for a companion what a skewed
    or wider profile explains as well.
    """
    model, bins = fit.model, fit.strip.bins
    positions = model.positions[fit.strip.members]
    scaled = fit.residual * np.sqrt(fit.strip.weight)
    known = fit.source_light(*Role)
    best = None
    for slot, host in enumerate(fit.strip.members):
        rows = positions[slot] + _COMPANION_OFFSETS * model.fwhm
        nearest = abs(rows[:, None] - positions).min(axis=1)
        rows = rows[nearest > 0.45 * model.fwhm]
        if model.sources[host].role is Role.NEIGHBOUR or not rows.size:
            continue
        centre, fwhm, shape = model.geometry(host, fit.values)
        centres = centre[:, None] + rows - positions[slot]
        u = (bins.edges - centres[..., None]) / fwhm[:, None, None]
        # Laid end to end, the trials share one look-up. Their seams are dropped.
        shares = model.tables.shares(u.reshape(len(u), -1), shape, fit.values[:, -MODES:])
        trials = np.pad(shares, ((0, 0), (0, 1))).reshape(u.shape)[..., :-1].transpose(0, 2, 1)
        trials = trials * fit.flux[:, slot, None, None]

        left = fit.unabsorbed(trials)
        overlap = np.einsum("bpk,bt->ptk", fit.jacobian.transpose(0, 2, 1) @ left, bins.basis)
        overlap = overlap[optimum.free]
        power = np.einsum("brk,brk->k", left, left)
        power = np.maximum(
            power - (overlap * (optimum.covariance @ overlap)).sum(axis=0), 1e-4 * power
        )
        share = ratio(np.einsum("brk,br->k", left, scaled), power)
        sigmas = share * np.sqrt(power)
        squares = trials**2
        contrast = share * ratio(
            (squares * abs(trials)).sum(axis=(0, 1)), np.einsum("brk,br->k", squares, known)
        )
        k = int(sigmas.argmax())
        clear = sigmas[k] > _SIGNIFICANT and contrast[k] > _COMPANION_CONTRAST
        if clear and (best is None or sigmas[k] > best.significance):
            best = Companion(host, float(rows[k]), float(share[k]), float(sigmas[k]))
    return best
