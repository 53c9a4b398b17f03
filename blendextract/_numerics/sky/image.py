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
from ..columns.correlation import Correlation
from ..columns.least_squares import design_matrix
from ..columns.linear_model import LinearModel
from ..columns.model_error import line_tolerance
from ..columns.rejection import ColumnProblem, Expectation, fit_with_rejection
from ..columns.variance import PixelNoise, learn_noise
from ..tracing.slit_ends import SlitEnds
from ..tracing.tracer import USUAL_FWHM, FirstTrace, NoStarError, trace_star, view_along
from ..tracing.windows import Window, between, lay_out
from .background import BackgroundPixels, weigh_background
from .model import free_terms
from .pattern import find_pattern

_EXCLUDED = (4.0, 3.0, 2.0, 1.5)  # FWHM about a star; the widest that leaves enough sky is used
_ENOUGH_ROWS = 12
_TILE = 80  # rows fitted together, far from the sources
_BLANK_FWHMS = 8.0  # FWHM of blank sky assumed: enough for a cubic, which can bridge the sources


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
    trace_offset = slit.trace_offset(star.path)
    windows, neighbours = lay_out(
        [slit], [Source(r) for r in rows], trace_offset, star.fwhm, settings
    )
    stars = [*rows, *(neighbour.row for neighbour in neighbours)]
    image = SkyImage(
        np.full(slit.shape, np.nan), np.full(slit.shape, np.nan), np.zeros(slit.shape, bool)
    )

    def fill(window: Window, along: Floats, avoid: list[float]) -> None:
        first, stop = window.rows(along)
        detector_rows = np.arange(first, stop)
        cutout = slit.cut(first, stop).within(between(detector_rows, *window.ends.rows(along)))
        inside = window.contains(detector_rows, along)
        level = detector_rows - trace_offset[:, None]
        distance = np.min([abs(level - row) for row in [*avoid, np.inf]], axis=0)
        for radius in [width / 2] if width else np.multiply(_EXCLUDED, star.fwhm):
            blank = cutout.good & inside & (distance > radius)
            if np.median(blank.sum(axis=1)) >= _ENOUGH_ROWS:
                break
        bins, noise = median_bins(cutout, trace_offset=along), learn_noise(cutout)
        pattern = find_pattern(cutout, bins, noise, trace_offset, slit.tilt(first, stop))
        lower, upper = (end - first for end in window.limits(along))
        fitted = _fit(replace(cutout, good=blank), noise, pattern.image, (lower, upper), settings)
        unset = inside & np.isnan(image.sky[first:stop].T)
        for whole, part in zip((image.sky, image.variance, image.used), fitted, strict=True):
            np.copyto(whole[first:stop].T, part, where=unset)

    for window in windows:
        fill(window, trace_offset, stars)
    bounds = np.linspace(0, height, max(height // _TILE, 1) + 1).round().astype(int)
    for first, stop in pairwise(bounds):
        if whole_slit and np.isnan(image.sky[first:stop]).any():
            view = view_along(slit, first, stop, trace_offset)
            others = [e.row for e in (*view.stars(star.fwhm), *view.negative_traces(star.fwhm))]
            fill(Window(0, first, stop, SlitEnds(height)), 0 * trace_offset, [*stars, *others])
    return image


def _fit(
    cutout: Cutout,
    noise: PixelNoise,
    pattern: Floats | float,
    limits: tuple[Floats, Floats],
    settings: Settings,
) -> tuple[Floats, Floats, Bools]:
    """Fit a cutout's good pixels, and return the sky, its variance and the pixels used.

    All three are (column, row). The window lies between the `limits` (column,), which count from
    the cutout's first row.
    """
    blank, lines = cutout.good, np.broadcast_to(pattern, cutout.data.shape)
    data, (columns, rows) = cutout.data - lines, blank.shape
    terms = free_terms(replace(settings, sky="fit"))
    model = LinearModel(design_matrix([], np.full(columns, terms), rows), 0)
    fitted = np.broadcast_to(masked_median(data, blank)[:, None], data.shape)
    for last in False, True:
        variance = noise.variance(fitted + lines)
        scatter = max(robust_sigma(((data - fitted) / np.sqrt(variance))[blank]), 1)
        tolerance = (scatter**2 - 1) * variance + line_tolerance(fitted + lines)
        problem = ColumnProblem(model, data, lines, blank, noise)
        solved = fit_with_rejection(
            problem, Expectation(variance, tolerance, fitted, 0 * data), settings.clip
        )
        fitted = solved.fit.fitted
        if settings.sky_order is None and not last:
            pixels = BackgroundPixels(
                residual=data - fitted,
                weight=solved.weight / scatter**2,
                correlation=Correlation(),
                design=model.design,
                sources=0,
                limits=limits,
                sky=(fitted + lines).mean(axis=1),
                hosts={},
                fwhm=USUAL_FWHM,
                rows=_BLANK_FWHMS * USUAL_FWHM,
            )
            model = replace(model, terms=weigh_background(pixels, alone=True).terms)
    used = blank & (solved.rejected <= 0.5)
    known = (used.sum(axis=1) >= terms)[:, None]
    return np.where(known, fitted + lines, np.nan), np.where(known, solved.fit.spread, np.nan), used
