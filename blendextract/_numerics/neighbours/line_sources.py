"""Tell an unlisted source's emission line from a cosmic ray, which rejection alone cannot."""

import numpy as np
from scipy.ndimage import find_objects, label, uniform_filter

from ..base.arrays import ratio
from ..base.polynomials import column_basis
from ..columns.least_squares import solve
from ..columns.model_error import ROUGH_PROFILE, ModelError
from ..fit.extraction import Extraction
from ..fit.model import Model
from ..fit.profiles import Profiles
from .bumps import APART

_RUN = 5  # columns
_LEAST_COLUMNS = 4
_SIGNIFICANT = 8.0
_CONTRAST = 0.3  # of the known sources' light at that place
_MOST_TRIED = 4
_SHIFTS = np.linspace(-0.8, 0.8, 21)  # FWHM about the spot


def find_line_sources(model: Model, extraction: Extraction, error: ModelError) -> list[float]:
    """Rows of the spots in the residuals that have a star's profile in several columns running."""
    residuals, rows = extraction.residuals, extraction.strip.rows
    height = 2 * int(model.fwhm / 2) + 1
    lasting = error.lasting(residuals.light)
    sigmas = residuals.good * residuals.values / np.sqrt(residuals.variance + lasting)
    # Capped, a cosmic ray's few pixels count for little.
    capped = np.clip(sigmas, -3, 3).astype(np.float32)
    spots = uniform_filter(capped, (_RUN, height), mode="constant")
    strength = spots.max(axis=1) * np.sqrt(_RUN * height)
    runs = [run for (run,) in find_objects(label(strength > 5)[0])]
    taken, found = list(model.positions[extraction.members]), []
    for run in sorted(runs, key=lambda run: -strength[run].sum())[:_MOST_TRIED]:
        column = (run.start + run.stop - 1) // 2
        columns = slice(max(column - _RUN // 2, 0), column + _RUN // 2 + 1)
        row = _star_in(model, extraction, error, columns, rows[spots[column].argmax()])
        if row is not None and min(abs(row - other) for other in taken) > APART * model.fwhm:
            taken.append(row)
            found.append(row)
    return found


def _star_in(
    model: Model, extraction: Extraction, error: ModelError, columns: slice, near: int
) -> float | None:
    """The row of a star that explains those columns when no pixel is rejected, if one does."""
    strip, residuals, member = extraction.strip, extraction.residuals, extraction.members[0]
    profiles = Profiles(model, column_basis(len(strip.climb))[columns])
    shifts = near - profiles.centre(member).mean() + _SHIFTS * model.fwhm
    trials = profiles.shifted(member, strip.edges, shifts).transpose(2, 0, 1)
    residual, known = residuals.values[columns], residuals.light[columns]
    excess = np.maximum(residual, 0)
    variance = strip.noise.variance(strip.cutout.data[columns] - residual + excess, columns)
    variance = extraction.error.sky**2 * variance + error.lasting(known)
    weight = strip.good[columns] / (variance + (ROUGH_PROFILE * excess) ** 2)
    fits = [
        solve(
            np.concatenate([trial[:, None], extraction.design[columns]], axis=1), residual, weight
        )
        for trial in trials
    ]
    around = abs(strip.rows - near) <= 1.5 * model.fwhm + 1
    chi2 = [(weight * (residual - fit.fitted) ** 2)[:, around].mean() for fit in fits]
    best = int(np.argmin(chi2))
    flux, profile = fits[best].solution[:, 0], trials[best]
    sigmas = flux / np.sqrt(fits[best].covariance[:, 0, 0])
    contrast = ratio(flux @ (profile**3).sum(axis=1), abs(known * profile**2).sum())
    real = (
        chi2[best] < 1.7
        and np.count_nonzero(sigmas > 2.5) >= _LEAST_COLUMNS
        and sigmas.sum() > _SIGNIFICANT * np.sqrt(len(sigmas))
        and not 0 < contrast < _CONTRAST
    )
    return float(model.positions[member] + shifts[best]) if real else None
