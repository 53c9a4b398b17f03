"""Flag each column of the spectra, and compare the final model with the pixels."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import chdtri

from ..base.arrays import Bools, Floats, Ints, ratio, where_true
from ..fit.solution import FrameFit
from .flags import Flag
from .systematics import centre_errors
from .tilt import mixed_by_tilt

_LEAST_COVERAGE = 0.15  # the fraction of a source's light that must fall on usable pixels
_SWAMPED = 100.0  # times the usual error; a bright sky line reaches only a tenth of that
_AROUND = 65  # columns that give the usual error: twice as many as may be junk at an edge
_CLEAR = 5.0  # sigma: a flux this significant is kept, however large its error
_UNTRACED = 0.25  # FWHM: the error of the centre above which a column counts as untraced
_NEAR = 3.0  # FWHM about the sources over which chi-squared is taken
_UNLIKELY = 1e-6  # a column is a poor fit if its chi-squared is less probable than this


def source_flags(fit: FrameFit, covariance: Floats, traces: Floats, widths: Floats) -> Ints:
    """Return the `Flag` bits (source, column) of the known sources.

    `traces` and `widths` are (source, column). `covariance` (free, free) is that of the fitted
    coefficients, and gives the error of each trace.
    """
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
        column, row = where_true(pixels)
        near = abs(strip.rows[row] - trace[column]) <= np.maximum(width[column], 1)
        return np.bincount(column[near], minlength=len(trace)) > 0

    lower, upper = strip.slit_ends
    unsolved = (extraction.weight > 0).sum(axis=1) < extraction.linear.design.shape[1]
    trace_error = centre_errors(fit, covariance, source, fit.profiles.basis)
    seen = extraction.seen[:, slot]
    saturated = strip.cutout.saturated
    found = {
        Flag.UNEVEN_BACKGROUND: np.broadcast_to(extraction.sky.background.is_uneven, len(trace)),
        Flag.NO_DATA: (seen < _LEAST_COVERAGE) | ~extraction.measured[:, slot] | unsolved,
        Flag.BAD_PIXEL: in_core(~strip.good),
        Flag.SATURATED: np.zeros(len(trace), bool) if saturated is None else in_core(saturated),
        Flag.COSMIC_RAY: in_core(extraction.rejected),
        Flag.OFF_DETECTOR: (trace < lower) | (trace > upper),
        Flag.UNTRACED: trace_error > _UNTRACED * width,
    }
    return np.sum([flag.value * where for flag, where in found.items()], axis=0)


def swamped(flux: Floats, variance: Floats) -> Bools:
    """Mark the fluxes (source, column) that are only noise, and large enough to spoil any sum.

    Their error is far above the running median of the errors, and they are not clear detections.
    """
    usual = np.array([median_filter(each, _AROUND, mode="mirror") for each in variance])
    return variance > np.maximum(_SWAMPED**2 * usual, (flux / _CLEAR) ** 2)


@dataclass(frozen=True)
class Agreement:
    """How well the whole model describes the pixels about some sources. Each array is (column,)."""

    chi2: Floats  # reduced χ², or NaN where there is less than one degree of freedom
    unexplained: Floats  # the same, with the correlated errors added to the variance
    excess: Floats  # the part of `chi2` that neither a systematic misfit nor chance explains


def agreement(fit: FrameFit, sources: list[int], traces: Floats, widths: Floats) -> Agreement:
    """Compare the model with the pixels near some `sources`, by χ² = Σ r² / V in each column.

    `traces` and `widths` are (source, column). Each pixel contributes 1 − h degrees of freedom,
    where its leverage h is the fraction of its noise that the linear fit absorbed.
    """
    total, scaled, passing, freedom = np.zeros((4, traces.shape[1]))
    for extraction, binned in zip(fit.extractions, fit.optimum.binned, strict=True):
        if own := [i for i in extraction.members if i in sources]:
            reach = _NEAR * np.maximum(widths[own], 1)
            first, stop = np.searchsorted(
                extraction.strip.rows, [(traces[own] - reach).min(), (traces[own] + reach).max()]
            )
            rows, solved = np.s_[:, first:stop], extraction.solved
            distance = abs(extraction.strip.rows[first:stop] - traces[own, :, None])
            weight = extraction.weight[rows] * (distance < reach[..., None]).any(axis=0)
            residual = extraction.residuals.values[rows]
            correlated = binned.error.correlated(extraction.light[rows])
            total += np.sum(weight * residual**2, axis=1)
            scaled += np.sum(weight * residual**2 / (1 + weight * correlated), axis=1)
            passing += np.sum(weight * (residual - solved.misfit[rows]) ** 2, axis=1)
            freedom += np.sum(weight * (solved.variance[rows] - solved.fit.spread[rows]), axis=1)
    known = freedom >= 1
    counts = np.arange(1, max(freedom.max(), 0) + 3)
    chance = np.interp(freedom, counts, chdtri(counts, _UNLIKELY))
    chi2, unexplained = (np.where(known, ratio(s, freedom), np.nan) for s in (total, scaled))
    excess = np.maximum(passing - chance, 0) / np.maximum(freedom, 1)
    # A residual that even the profile's error cannot explain is likely to be smooth, and so to
    # mimic a star. It is divided among the FWHMs that the sum spans, and not among the pixels.
    excess = np.maximum(excess, np.maximum(np.minimum(scaled, passing) - chance, 0) / (2 * _NEAR))
    return Agreement(chi2, unexplained, excess)
