"""The figures that `find_sources` gives for each fitted source."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from .._numerics.base.arrays import ratio
from .._numerics.base.robust import median_of_three
from .._numerics.fit.solution import FrameFit
from .._numerics.profile.extended import peak_of
from .._numerics.report.systematics import mean_flux_error, position_errors

_CONTINUUM_RUN = 65  # The continuum is a running median over this many columns.
_CLEAR = 5.0  # A line or a continuum is detected at this many sigma.
_BEYOND_LEAK = 3.0  # A continuum under this many systematic errors may be a neighbour's leak.


@dataclass(frozen=True)
class Found:
    """One row of the table that `find_sources` returns."""

    position: float
    position_error: float
    flux: float
    snr: float
    fwhm: float
    lines_only: bool
    extended: bool
    template: bool


def describe_sources(fit: FrameFit, template: int | None) -> list[Found]:
    """Describe each source that a fit returns. `template` is the index of the best one."""
    errors = position_errors(fit, fit.optimum.covariance)
    return [_described(fit, i, float(errors[i]), i == template) for i in fit.model.scene.returned]


def _described(fit: FrameFit, source: int, position_error: float, template: bool) -> Found:
    """Measure one fitted source, on the columns in which its core is free of bad pixels."""
    model, profiles, extraction = fit.model, fit.profiles, fit.extractions[fit.home(source)]
    strip, slot = extraction.strip, extraction.members.index(source)
    trace, width = profiles.centre(source), profiles.full_width(source)
    core = abs(strip.rows - trace[:, None]) <= width[:, None]
    clean = (extraction.coverage[:, slot] > 0.5) & ~(core & extraction.rejected).any(axis=1)
    clean |= not clean.any()
    flux, precision = extraction.flux[:, slot], clean / extraction.flux_variance[:, slot]
    sigmas = flux * np.sqrt(precision)
    continuum = median_filter(sigmas, _CONTINUUM_RUN, mode="mirror")
    peaks = median_of_three(sigmas)
    has_lines = median_of_three(peaks - continuum).max() * np.sqrt(3) > _CLEAR
    has_continuum = continuum.sum() > _CLEAR * np.sqrt(len(sigmas) * np.pi / 2)
    if has_continuum and has_lines and len(extraction.members) > 1:
        level = np.mean(continuum[clean] / np.sqrt(precision[clean]))
        has_continuum = level > _BEYOND_LEAK * mean_flux_error(fit, source)
    lines_only, extended = bool(has_lines and not has_continuum), bool(model.sources[source].extent)
    position, middle = model.positions[source], len(flux) // 2
    if extended:
        # A galaxy's peak moves with wavelength, so the brightest columns get the most weight.
        sampled = slice(None, None, _CONTINUUM_RUN)
        peaks_at = [peak_of(1.0 * strip.rows, own) for own in extraction.profiles[sampled, slot]]
        weight = continuum[sampled] ** 2
        position += ratio((peaks_at - trace[sampled]) @ weight, weight.sum())
    return Found(
        position=float(position),
        position_error=position_error,
        flux=float(ratio(flux @ clean, clean.sum())),
        snr=float(peaks.max() if lines_only else np.median(sigmas[clean])),
        fwhm=float(width[middle]),
        lines_only=lines_only,
        extended=extended,
        template=template and not lines_only,
    )
