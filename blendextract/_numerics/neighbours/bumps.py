"""Look in the residuals for stars that the model lacks, clear of those that it has."""

import numpy as np
from scipy.ndimage import correlate1d

from ..base.arrays import Floats, ratio
from ..base.bins import shift_rows
from ..base.inputs import Role
from ..base.robust import MAD_TO_SIGMA, masked_median, robust_sigma
from ..fit.binned_fit import BinnedFit
from ..fit.blocks import NeighbourWidth
from ..fit.model import Model
from ..profile.cores import FWHM_PER_SIGMA

_CLEAR = 1.5  # FWHM from every known source, beyond which a bump is a star and not a misfit
APART = 0.8  # FWHM; a neighbour any closer would take a share of the source itself
SPLIT = 0.55  # FWHM; a companion any closer cannot be told from its host's profile
_SIGNIFICANT = 5.0  # sigma, for a neighbour to be tried
_IN_ONE_BIN = 2.0  # sigma more for a line, which has many more places to appear by chance
_BUMP_CONTRAST = 0.3  # of the known sources' light at that place
_TOO_NARROW = np.log(0.7)  # as a hot row is
_WINGS = 3.5  # FWHM
_CHANCE_SCATTER = 1.2  # of one bin's heights, over their noise
_KEPT = 4.0  # sigma, for a neighbour to stay


def find_bumps(model: Model, fit: BinnedFit) -> list[float]:
    """Rows of star-sized excesses, in the continuum or in a line, clear of the known sources."""
    bins = fit.bins
    member = next(i for i in fit.members if model.sources[i].role is not Role.NEIGHBOUR)
    centre = fit.profiles.centre(member)
    climb = centre - model.positions[member]
    good = bins.precision > 0
    covered = shift_rows(good * 1.0, climb) > 0.99
    residual = shift_rows(fit.residual * good, climb)
    variance = shift_rows(ratio(1, bins.precision), climb)
    known = shift_rows(fit.light(), climb)

    # Until the correction is fitted, the core may be narrower than the star.
    fwhm = max(model.fwhm, min(model.scene.fwhm, 1.3 * model.fwhm))
    star, kernel = bump_kernels(fwhm)
    covered = correlate1d(covered * 1.0, star / star.sum(), mode="constant") > 0.9
    height = correlate1d(residual, kernel, mode="constant") * covered
    spread = correlate1d(variance, kernel**2, mode="constant") * covered
    # A deficit rings, and its sidelobes are no stars.
    excess = correlate1d(residual, star / (star @ star), mode="constant")

    weight = covered * np.median(bins.precision, axis=1, keepdims=True)
    weight = ratio(weight, weight.sum(axis=0))
    total = [(weight * image).sum(axis=0) for image in (height, excess, known)]
    noise = (weight**2 * spread).sum(axis=0)
    continuum = _bump_significance(total[0], total[1], total[2], noise)
    if any(model.sources[i].echo_of is not None for i in fit.members):
        continuum = np.maximum(continuum, _bump_significance(-total[0], -total[1], total[2], noise))
    # Fringes make bumps all along their own bins, and a spot on a galaxy is its own line.
    scatter = MAD_TO_SIGMA * masked_median(abs(ratio(height, np.sqrt(spread))), covered)
    spread *= np.maximum(scatter / _CHANCE_SCATTER, 1)[:, None] ** 2
    lines = _bump_significance(height, excess, known, spread).max(axis=0)
    lines *= not any(model.sources[i].extent for i in fit.members)
    strength = np.maximum(continuum, lines - _IN_ONE_BIN)

    is_peak = np.r_[
        False, (strength[1:-1] > strength[:-2]) & (strength[1:-1] >= strength[2:]), False
    ]
    sources = model.positions[fit.members]
    taken, found = list(sources), []
    for i in np.argsort(-strength * is_peak)[: np.sum(is_peak & (strength > _SIGNIFICANT))]:
        row = float(bins.rows[i])
        # A bump with its like on the far side of a source is that source's wing.
        nearest = sources[abs(sources - row).argmin()]
        mirror = abs(bins.rows - (2 * nearest - row)) <= 1
        in_wing = continuum[i] > _SIGNIFICANT and abs(row - nearest) < _WINGS * fwhm
        if in_wing and total[1][mirror].max(initial=0) > total[1][i] / 2 > 0:
            continue
        if min(abs(row - other) for other in taken) > _CLEAR * fwhm:
            found.append(row)
            taken.append(row)
    return found


def bump_kernels(fwhm: float) -> tuple[Floats, Floats]:
    """A star (row,), and the filter (row,) that measures its height above any parabola."""
    y = np.arange(-int(2 * fwhm) - 1, int(2 * fwhm) + 2)
    star = np.exp(-0.5 * (y * FWHM_PER_SIGMA / fwhm) ** 2)
    return star, np.linalg.pinv(np.column_stack([star, y**0, y**2]))[0]


def _bump_significance(height: Floats, excess: Floats, known: Floats, variance: Floats) -> Floats:
    """height / √variance, where a bump stands out from the `known` light; else 0."""
    sigmas = ratio(height, np.sqrt(variance))
    blank = (variance > 0) & (known**2 < 25 * variance)
    sigmas /= max(robust_sigma(sigmas[blank]) if blank.sum() > 20 else 1.0, 1.0)
    return sigmas * ((height > _BUMP_CONTRAST * known) & (excess > height / 3))


def unreal_neighbours(model: Model, fit: BinnedFit) -> list[int]:
    """Neighbours that a better profile shows to be too faint, close or narrow for stars."""
    members, significance = fit.members, fit.significance()
    known = model.positions[[i for i in model.scene.known if i in members]]
    unreal = []
    for slot, source in enumerate(members):
        if model.sources[source].role is not Role.NEIGHBOUR or model.sources[source].extent:
            continue
        distance = abs(known - model.positions[source]).min() / model.fwhm
        doubtful = (
            significance[slot] < _KEPT
            or (model.sources[source].is_stranger and fit.contrast(slot) < _BUMP_CONTRAST / 2)
            or model.of(NeighbourWidth, source)[0] < _TOO_NARROW
            or distance < APART
        )
        # Even a proven one must go if it has wandered onto a source, whose light it would take.
        wandered = distance < SPLIT and not model.sources[source].fixed
        if wandered or (doubtful and not model.sources[source].proven):
            unreal.append(source)
    return unreal
