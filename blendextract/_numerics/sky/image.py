"""A sky image from the pixels between the sources: the paper's Section 2."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.bins import median_bins
from ..base.inputs import Cutout, Settings, Source
from ..base.polynomials import TERMS
from ..base.robust import masked_median, robust_sigma
from ..base.slit import Slit
from ..columns.least_squares import design_matrix, fitted_variance
from ..columns.model_error import Tolerance, line_tolerance
from ..columns.rejection import ColumnProblem, fit_with_rejection
from ..columns.variance import PixelNoise, learn_noise
from ..tracing.first_trace import USUAL_FWHM, FirstTrace, NoStarError, trace_star
from ..tracing.slit_ends import SlitEnds
from ..tracing.slit_profile import slit_profile
from ..tracing.windows import Window, between, lay_out
from .order import choose_sky_terms, first_sky_terms
from .pattern import find_pattern

_EXCLUDED = (4.0, 3.0, 2.0, 1.5)  # FWHM either side: the widest that leaves enough sky
_ENOUGH_ROWS = 12
_TILE = 80  # rows fitted together, far from the sources
_MOST_TERMS = 4


@dataclass(frozen=True)
class SkyImage:
    """Images (row, column). Where a column has too few sky pixels, the sky is NaN."""

    sky: Floats
    variance: Floats
    used: Bools


def fit_sky_image(
    slit: Slit,
    rows: Sequence[float],
    width: float | None,
    settings: Settings,
    whole_slit: bool = True,
) -> SkyImage:
    """Fit each window about the sources on its own, then the rest of the slit in tiles.

    A band `width` rows wide is left out about each of `rows`, and about any other star.
    """
    height = slit.shape[0]
    try:
        star = trace_star(slit, rows or [height / 2])
    except NoStarError:
        star = FirstTrace(0, 0.0, USUAL_FWHM, np.zeros(TERMS))
    climb = slit.climb(star.path)
    windows, neighbours = lay_out([slit], [Source(r) for r in rows], climb, star.fwhm, settings)
    stars = [*rows, *(neighbour.row for neighbour in neighbours)]
    image = SkyImage(
        np.full(slit.shape, np.nan), np.full(slit.shape, np.nan), np.zeros(slit.shape, bool)
    )

    def fill(window: Window, along: Floats, avoid: list[float]) -> None:
        first, stop = window.rows(along)
        detector_rows = np.arange(first, stop)
        cutout = slit.cut(first, stop).within(between(detector_rows, *window.ends.rows(along)))
        inside = window.contains(detector_rows, along)
        level = detector_rows - climb[:, None]
        distance = np.min([abs(level - row) for row in [*avoid, np.inf]], axis=0)
        for radius in [width / 2] if width else np.multiply(_EXCLUDED, star.fwhm):
            blank = cutout.good & inside & (distance > radius)
            if np.median(blank.sum(axis=1)) >= _ENOUGH_ROWS:
                break
        bins, noise = median_bins(cutout, climb=along), learn_noise(cutout)
        pattern = find_pattern(cutout, bins, noise, climb, slit.lean(first, stop))
        fitted = _fit(replace(cutout, good=blank), noise, pattern.image, settings)
        unset = inside & np.isnan(image.sky[first:stop].T)
        for whole, part in zip((image.sky, image.variance, image.used), fitted, strict=True):
            np.copyto(whole[first:stop].T, part, where=unset)

    for window in windows:
        fill(window, climb, stars)
    bounds = np.linspace(0, height, max(height // _TILE, 1) + 1).round().astype(int)
    for first, stop in pairwise(bounds):
        if whole_slit and np.isnan(image.sky[first:stop]).any():
            cut = slit_profile(slit, first, stop, climb, star.fwhm)
            others = cut.stars() if cut else []
            fill(Window(0, first, stop, SlitEnds(height)), 0 * climb, [*stars, *others])
    return image


def _fit(
    cutout: Cutout, noise: PixelNoise, pattern: Floats | float, settings: Settings
) -> tuple[Floats, Floats, Bools]:
    """The sky, its variance and the pixels used (column, row), from a cutout's good pixels."""
    data, blank = cutout.data, cutout.good
    lines = np.broadcast_to(pattern, data.shape)
    data = data - lines
    fitted = masked_median(data, blank)[:, None]
    terms = first_sky_terms(len(data), settings.sky_order)
    for last in False, True:
        expected = fitted + lines
        variance = noise.variance(expected)
        deviation = (data - fitted) / np.sqrt(variance)
        threshold = settings.clip * max(robust_sigma(deviation[blank]), 1)
        design = design_matrix([], terms, data.shape[1])
        problem = ColumnProblem(design, data, lines, blank, noise)
        suspects = abs(deviation) > threshold
        clipped = fit_with_rejection(
            problem, variance, Tolerance(line_tolerance(expected)), suspects, threshold
        )
        fit, used = clipped.fit, blank & ~clipped.rejected
        fitted = fit.fitted
        if settings.sky_order is None and not last:
            terms = choose_sky_terms(data, used / clipped.variance, _MOST_TERMS)
    known = (used.sum(axis=1) >= terms)[:, None]
    sky = np.where(known, fitted + lines, np.nan)
    return sky, np.where(known, fitted_variance(design, fit.covariance), np.nan), used
