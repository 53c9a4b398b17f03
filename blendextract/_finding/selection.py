"""Which fitted sources are real, and which of them is the best template."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from .._numerics.base.arrays import Floats, ratio
from .._numerics.base.robust import median_of_three
from .._numerics.base.slit import Slit
from .._numerics.fit.binned_fit import undetected_sources
from .._numerics.fit.solution import FrameFit
from .._numerics.neighbours import detector
from .._numerics.report.systematics import mean_flux_error, position_errors

ISOLATED = 3.0  # FWHM
HARMLESS = 0.05  # flux of a star that does not spoil a template's isolation from 2 FWHM on
STARLIKE = 1.12  # width over the narrowest
_TOO_NARROW, _BROAD = 0.8, 1.6  # over a star's width
_BEYOND_LEAK = 3.0  # systematic errors, for a continuum to be a source's own


@dataclass(frozen=True)
class Found:
    position: float
    position_error: float
    flux: float
    snr: float
    fwhm: float
    lines_only: bool
    saturated: bool
    template: bool = False


def describe_source(fit: FrameFit, source: int) -> Found | None:
    """A fitted source, or None if it rests on noise, cosmic rays or flaws of the slit."""
    model, profiles, extraction = fit.model, fit.profiles, fit.extractions[fit.home(source)]
    strip, slot = extraction.strip, extraction.members.index(source)
    trace, width = profiles.centre(source), profiles.full_width(source)
    core = abs(strip.rows - trace[:, None]) <= width[:, None]
    clean = (extraction.coverage[:, slot] > 0.5) & ~(core & extraction.rejected).any(axis=1)
    if not clean.any() or source in undetected_sources(fit.optimum.fits):
        return None
    flux = extraction.flux[:, slot]
    precision = clean / extraction.flux_variance[:, slot]
    sigmas = flux * np.sqrt(precision)
    continuum = median_filter(sigmas, 65, mode="mirror")
    has_continuum = continuum.sum() > 6 * 1.25 * np.sqrt(len(sigmas))
    # A bright star's sharp features leave traces in its neighbours.
    near = (
        abs(model.positions[extraction.members] - model.positions[source]) < ISOLATED * model.fwhm
    )
    others = abs(extraction.measured_flux[:, near]).sum(axis=1) - abs(
        extraction.measured_flux[:, slot]
    )
    spots = median_of_three(sigmas * (flux > 0.03 * others))
    line = max(uniform_filter1d(spots - continuum, run).max() * np.sqrt(run) for run in (3, 9))
    sky = ratio((extraction.sky_image * core).sum(axis=1), core.sum(axis=1))
    breadth = np.median(width) / np.median(profiles.full_width(model.scene.reference))
    if breadth < _TOO_NARROW and spots.max() < 10:
        return None
    has_lines = line > detector.CLEAR_LINE and spots.max() > 3 and breadth < _BROAD
    if not (has_continuum or has_lines):
        return None
    if has_continuum and has_lines:
        has_continuum = np.median(flux[clean]) > _BEYOND_LEAK * mean_flux_error(fit, source)
    faint = np.median(flux / width) < 0.1 * np.median(sky)
    if faint and _is_sky_light(flux, precision, sky, profiles.basis):
        return None
    return Found(
        position=float(model.positions[source]),
        position_error=float(position_errors(fit, fit.optimum.covariance)[source]),
        flux=float(ratio(flux @ clean, clean.sum())),
        snr=float(np.median(sigmas[clean]) if has_continuum else spots.max()),
        fwhm=float(width[len(flux) // 2]),
        lines_only=not has_continuum,
        saturated=bool((core & ~strip.good).any(axis=1).mean() > 0.05),
    )


def _is_sky_light(flux: Floats, precision: Floats, sky: Floats, basis: Floats) -> bool:
    """Whether most of a spectrum is a copy of the sky's, as where the slit is a little wider."""
    root = np.sqrt(precision)
    design = np.column_stack([uniform_filter1d(sky, 3), basis[:, :5]]) * root[:, None]
    if len(flux) < 64 or not design[:, 0].any():
        return False
    covariance = np.linalg.pinv(design.T @ design)
    share = (covariance @ design.T @ (flux * root))[0]
    return bool(
        share > 4 * np.sqrt(covariance[0, 0]) and share * sky @ precision > 0.5 * flux @ precision
    )


def without_haloes(found: list[Found]) -> list[Found]:
    """Drop the broad, faint humps that scattered light and uneven illumination make."""
    stars = [entry for entry in found if not entry.lines_only]
    best = max(stars, key=lambda entry: entry.snr, default=None)
    if best is None:
        return found
    peak = best.flux / best.fwhm
    return [e for e in found if e.fwhm < _BROAD * best.fwhm or e.flux / e.fwhm > 0.03 * peak]


def at_the_slits_end(slit: Slit, row: float, fwhm: float) -> bool:
    """Whether there is sky on one side only, as for the bright rim that ends some slits."""
    reach = int(12 * fwhm)
    first, stop = max(int(row) - reach, 0), min(int(row) + reach, slit.shape[0])
    if not first + 2 * fwhm < row < stop - 2 * fwhm:
        return False
    bins = slit.median_bins(first, stop)
    level, near = np.median(bins.data, axis=0), abs(bins.rows - row) < 3 * fwhm
    dark, sky = sorted(np.quantile(level[side], 0.1) for side in (bins.rows < row, bins.rows > row))
    return bool(sky > 0.1 * level[near].max() > 0 and max(dark, level[near].min()) < 0.3 * sky)


def nearest(found: list[Found], row: float) -> Found | None:
    return min(found, key=lambda entry: abs(entry.position - row), default=None)


def is_isolated(found: list[Found], star: Found | None) -> bool:
    return star is not None and all(
        abs(other.position - star.position)
        > (2 if other.flux < HARMLESS * star.flux else ISOLATED) * star.fwhm
        for other in found
        if other is not star
    )


def mark_template(found: list[Found]) -> list[Found]:
    """The brightest star that is isolated, unsaturated and no wider than the rest."""
    stars = [entry for entry in found if not entry.lines_only and entry.snr > 3]
    narrowest = min((entry.fwhm for entry in stars), default=0)
    good = [s for s in stars if is_isolated(found, s) and s.fwhm < STARLIKE**2 * narrowest]
    best = max(good, key=lambda star: (not star.saturated, star.snr), default=None)
    return [replace(entry, template=entry is best) for entry in found]
