"""A sky image from the pixels between the sources: the paper's Section 2."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..base.arrays import Bools, Floats, masked_median, robust_sigma
from ..base.inputs import Cutout, Settings, Source
from ..base.polynomials import TERMS, powers
from ..base.slit import Slit
from ..columns.rejection import Clipper, line_tolerance
from ..columns.solve import design_matrix, fitted_variance
from ..columns.variance import learn_noise
from ..tracing.first_trace import NoStarError, Sighting, scout
from ..tracing.slit_profile import survey_cut
from ..tracing.windows import Window, lay_out
from .order import LEAST_TERMS, choose_sky_terms
from .tilted_lines import follow_sky_lines

_EXCLUDED = (4.0, 3.0, 2.0, 1.5)  # FWHM either side: the widest that leaves enough sky
_ENOUGH_ROWS = 12
_USUAL_FWHM = 4.0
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
    """Fit each window about the sources on its own, then the rest of the slit in tiles."""
    height, columns = slit.shape
    try:
        sighting = scout(slit, rows or [height / 2])
    except NoStarError:
        sighting = Sighting(0, 0.0, _USUAL_FWHM, np.zeros(TERMS))
    path = powers(np.arange(columns, dtype=float), columns) @ sighting.path
    windows, neighbours = lay_out([slit], [Source(r) for r in rows], path, sighting.fwhm, settings)
    stars = [*rows, *(neighbour.row for neighbour in neighbours)]
    image = SkyImage(
        np.full(slit.shape, np.nan), np.full(slit.shape, np.nan), np.zeros(slit.shape, bool)
    )

    def fill(window: Window, along: Floats, avoid: list[float]) -> None:
        first, stop = window.rows(along)
        cutout = slit.cut(first, stop)
        detector_rows = np.arange(first, stop)
        inside = window.contains(detector_rows, along)
        level = detector_rows - path[:, None]
        distance = np.min([abs(level - row) for row in [*avoid, np.inf]], axis=0)
        for radius in [width / 2] if width else np.multiply(_EXCLUDED, sighting.fwhm):
            blank = cutout.good & inside & (distance > radius)
            if np.median(blank.sum(axis=1)) >= _ENOUGH_ROWS:
                break
        fitted = _fit(replace(cutout, good=blank), slit.tilted_columns(first, stop), settings)
        unset = inside & np.isnan(image.sky[first:stop].T)
        for whole, part in zip((image.sky, image.variance, image.used), fitted, strict=True):
            np.copyto(whole[first:stop].T, part, where=unset)

    for window in windows:
        fill(window, path, stars)
    bounds = np.linspace(0, height, max(height // _TILE, 1) + 1).round().astype(int)
    for first, stop in pairwise(bounds):
        if whole_slit and np.isnan(image.sky[first:stop]).any():
            cut = survey_cut(slit, first, stop, path, sighting.fwhm)
            others = cut.stars() if cut else []
            fill(Window(0, first, stop, (0, height)), 0 * path, [*stars, *others])
    return image


def _fit(cutout: Cutout, tilted: Floats | None, settings: Settings) -> tuple[Floats, Floats, Bools]:
    data, blank = cutout.data, cutout.good
    noise = learn_noise(cutout)
    lines: Floats = np.zeros(data.shape)
    if tilted is not None and blank.any():
        lines = follow_sky_lines(tilted, data, blank / cutout.variance, rounds=4)
    data = data - lines
    fitted = masked_median(data, blank)[:, None]
    terms = np.full(
        len(data), LEAST_TERMS if settings.sky_order is None else settings.sky_order + 1
    )
    for last in False, True:
        expected = fitted + lines
        variance = noise.variance(expected)
        deviation = (data - fitted) / np.sqrt(variance)
        threshold = settings.clip * max(robust_sigma(deviation[blank]), 1)
        design = design_matrix([], terms, data.shape[1])
        tolerance = line_tolerance(expected)
        fit, rejected = Clipper(
            design, data, lines, blank, noise, variance, tolerance, threshold
        ).run(abs(deviation) > threshold)
        fitted, used = fit.fitted, blank & ~rejected
        if settings.sky_order is None and not last:
            terms = choose_sky_terms(data, used / variance, _MOST_TERMS)
    known = (used.sum(axis=1) >= terms)[:, None]
    sky = np.where(known, fitted + lines, np.nan)
    return sky, np.where(known, fitted_variance(design, fit.covariance), np.nan), used
