"""Each column's flags and chi-squared."""

import numpy as np
from scipy.special import chdtri

from ..base.arrays import Bools, Floats, Ints, ratio
from ..fit.solution import FrameFit
from .flags import Flag
from .systematics import centre_errors
from .tilt import mixed_by_tilt

_LEAST_COVERAGE = 0.15  # of a source's light on usable pixels
_UNTRACED = 0.25  # error of the centre, in FWHM
_NEAR = 3.0  # FWHM about the sources over which chi-squared is taken
_UNLIKELY = 1e-6  # the chance of a column's chi-squared, for it to be flagged


def source_flags(fit: FrameFit, covariance: Floats, traces: Floats, widths: Floats) -> Ints:
    """The `Flag` bits (source, column) of the known sources, with these `traces` and `widths`."""
    known = fit.model.scene.known
    flags = np.array([_flags(fit, covariance, i, traces[i], widths[i]) for i in known])
    for extraction in fit.extractions:
        for source, mixed in zip(extraction.members, mixed_by_tilt(extraction).T, strict=True):
            if source in known:
                flags[source] |= mixed * Flag.TILTED_LINE.value
    return flags


def _flags(fit: FrameFit, covariance: Floats, source: int, trace: Floats, width: Floats) -> Ints:
    extraction = fit.extractions[fit.home(source)]
    strip, members = extraction.strip, extraction.members
    slot = members.index(source)

    def in_core(pixels: Bools) -> Bools:
        column, row = np.nonzero(pixels)
        near = abs(strip.rows[row] - trace[column]) <= np.maximum(width[column], 1)
        return np.bincount(column[near], minlength=len(trace)) > 0

    lower, upper = strip.slit_ends
    unsolved = (extraction.weight > 0).sum(axis=1) < extraction.linear.design.shape[1]
    trace_error = centre_errors(fit, covariance, source, fit.profiles.basis)
    saturated = strip.cutout.saturated
    found = {
        Flag.UNEVEN_BACKGROUND: np.broadcast_to(extraction.sky.background.is_uneven, len(trace)),
        Flag.NO_DATA: (extraction.coverage[:, slot] < _LEAST_COVERAGE) | unsolved,
        Flag.BAD_PIXEL: in_core(~strip.good),
        Flag.SATURATED: np.zeros(len(trace), bool) if saturated is None else in_core(saturated),
        Flag.COSMIC_RAY: in_core(extraction.rejected),
        Flag.OFF_DETECTOR: (trace < lower) | (trace > upper),
        Flag.UNTRACED: trace_error > _UNTRACED * width,
    }
    return np.sum([flag.value * where for flag, where in found.items()], axis=0)


def column_chi2(
    fit: FrameFit, sources: list[int], traces: Floats, widths: Floats
) -> tuple[Floats, Floats, Bools]:
    """Σ r² / noise over its degrees of freedom (column,), in the pixels near `sources`.

    Then the same with what lasts added to the noise, and where that is too high to be chance.
    `traces` and `widths` are (source, column).
    """
    total, freedom, scaled = np.zeros((3, traces.shape[1]))
    for k, extraction in enumerate(fit.extractions):
        own = [i for i in extraction.members if i in sources]
        if own:
            rows, residuals = extraction.strip.rows, extraction.residuals
            near = [abs(rows - traces[i, :, None]) < _NEAR * widths[i, :, None] for i in own]
            weight = extraction.weight * np.any(near, axis=0)
            chi2 = np.einsum("xr,xr,xr->x", weight, residuals.values, residuals.values)
            total += chi2
            lasting = fit.optimum.binned[k].error.lasting(residuals.light)
            scaled += np.sum(weight * residuals.values**2 / (1 + weight * lasting), axis=1)
            freedom += np.sum(weight * (residuals.variance - extraction.fit.spread), axis=1)
    limits = chdtri(np.arange(1, max(freedom.max(), 0) + 3), _UNLIKELY)
    poor = (freedom >= 1) & (scaled > limits[np.maximum(freedom, 0).astype(int)])
    chi2, unexplained = (np.where(freedom >= 1, ratio(s, freedom), np.nan) for s in (total, scaled))
    return chi2, unexplained, poor
