"""Candidates along the whole slit, before anything has been fitted."""

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter1d, uniform_filter1d

from ..base.arrays import Floats
from ..base.robust import MAD_TO_SIGMA, masked_median, median_of_three
from ..base.slit import Slit
from ..tracing.slit_profile import slit_profile
from .bumps import bump_kernels

CLEAR_LINE = 7.0  # sigma
_TILE = 256  # rows


def peaks_on_slit(slit: Slit, climb: Floats, fwhm: float) -> list[float]:
    """The peaks of the mean cut along a `climb` (column,) that are no flaws, highest first."""
    height, margin = slit.shape[0], int(8 * fwhm + np.ptp(climb))
    peaks = []
    for first in range(0, height, _TILE):
        rows = max(first - margin, 0), min(first + _TILE + margin, height)
        cut = slit_profile(slit, *rows, climb, fwhm)
        for row in cut.stars() if cut else ():
            if cut and first <= row < first + _TILE and (rise := cut.rise(row)) > 0:
                peaks.append((rise, row))
    return [row for _, row in sorted(peaks, reverse=True)]


def line_spots_on_slit(slit: Slit, climb: Floats, fwhm: float, known: list[float]) -> list[float]:
    """Rows, at the middle column, of star-sized spots that are a few columns long."""
    height = slit.shape[0]
    kernel = bump_kernels(fwhm)[1]
    spots = []
    for start in range(0, height, _TILE):
        cutout = slit.cut(max(start - len(kernel), 0), min(start + _TILE + len(kernel), height))
        light: Floats = (
            cutout.data - masked_median(cutout.data, cutout.good)[:, None]
        ) * cutout.good
        light = median_of_three(light)
        light = median_of_three(light.T).T if fwhm > 2.5 else light
        for run in 3, 9:
            response = uniform_filter1d(correlate1d(light, kernel), run, axis=0)
            variance = uniform_filter1d(correlate1d(cutout.variance, kernel**2), run, axis=0)
            sigmas = response / np.sqrt(variance / run)
            # Tilted sky lines leave more than noise in their columns.
            scatter = MAD_TO_SIGMA * np.median(abs(sigmas), axis=1)
            sigmas /= np.maximum(maximum_filter1d(scatter, 3), np.median(scatter) or 1)[:, None]
            # Beside a bright star the filter rings, where no light stands above the rest.
            sigmas *= uniform_filter1d(light, run, axis=0) < 3 * response
            sigmas *= uniform_filter1d(light, run, axis=0) > response / 2
            for column in np.flatnonzero(sigmas.max(axis=1) > CLEAR_LINE):
                for row in np.flatnonzero(sigmas[column] > CLEAR_LINE):
                    spots.append((sigmas[column, row], cutout.first + row - climb[column]))
    rows: list[float] = []
    for _, row in sorted(spots, reverse=True):
        if 0 <= row < height and all(abs(row - other) > 1.5 * fwhm for other in known + rows):
            rows.append(float(row))
    return rows
