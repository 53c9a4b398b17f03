"""Spots of emission lines, which median bins miss and rejection takes for cosmic rays.

A spot is a source if it is significant and has a star's profile in several columns running.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter, uniform_filter1d

from ..base.arrays import Bools, Floats, ratio
from ..base.bins import pixel_edges
from ..base.inputs import Source
from ..base.robust import median_of_three
from ..columns.least_squares import design_matrix, solve
from ..columns.model_error import ROUGH_PROFILE
from ..fit.solution import FrameFit
from ..profile.cores import TYPICAL_SHAPE
from ..profile.correction import MODES
from ..profile.tables import profile_tables

LINE_COLUMNS = 5  # about the width of an unresolved line
_WORTH_A_FIT, _WORTH_A_TRIAL = 4.0, 5.0  # sigma: before a star is fitted to a spot, and after
_UNFITTED_PROFILE = 0.05  # of the light under a spot: the error of a star that was not fitted
_LIT, _LEAST_LIT, _LEAST_IN_ALL = 2.5, 3, 4  # sigma; such columns in a spot, and in all of a source
_LOOK_ELSEWHERE = 3.0  # sigma less, since a frame has a million places for one to appear by chance
_CAP = 3.0  # sigma, so that a cosmic ray's few pixels count for little
_ROWS_PER_TRIAL, _MOST_PEAKS = 16, 500
_WIDTHS = (0.5, 0.75, 1.0, 1.4)  # FWHM; a spot that the first fits best is a cosmic ray
_SHIFTS = np.linspace(-0.6, 0.6, 13)  # FWHM
_SIDE = 2.5  # FWHM from a spot to the rows that it must stand above
_REACH = 4.0  # FWHM of rows either side, where there is no fit to lean on
_LEAST_FWHM = 2.5  # pixels; where stars are narrower, their spots cannot be told from cosmic rays
_ON_SKY_LINE = 0.4  # its light counts this much, for the slit's flaws
_MOST_CHI2 = 1.7  # a cosmic ray is fitted worse than this
_FITTED_PROFILE = 0.025  # of the light: the error of a fitted star in the columns of a line
_OWN = 0.8  # FWHM from a source, within which a spot is its own line


@dataclass(frozen=True)
class LineDetection:
    column: int
    row: float  # of the image
    fwhm: float
    sigmas: float
    lit: int  # columns
    frame: int = 0

    @property
    def source(self) -> Source:
        return Source(self.row, frame=self.frame)


@dataclass(frozen=True)
class ResidualPixels:
    """What is left of some pixels (column, row) without the sky and the known sources' `light`."""

    values: Floats
    variance: Floats
    good: Bools
    light: Floats
    design: Floats | None = None  # (column, component, row), if that was a fit


def detect_lines(pixels: ResidualPixels, fwhm: float) -> list[LineDetection]:
    """The significant spots, clearest first."""
    fwhm = max(fwhm, _LEAST_FWHM)
    height, rows = 2 * int(fwhm / 3 + 0.4) + 1, pixels.good.shape[1]
    capped = (pixels.values / np.sqrt(pixels.variance)).astype("f4")
    capped = uniform_filter1d(
        np.clip(capped, -_CAP, _CAP) * pixels.good, _LEAST_LIT, 0, mode="constant"
    )
    strength = uniform_filter1d(capped, height, mode="constant")
    # What a leaning sky line leaves runs on along the slit.
    apart = round(_SIDE * fwhm)
    beside = np.pad(strength, ((0, 0), (apart, apart)), constant_values=_CAP)
    strength = strength - np.clip(np.minimum(beside[:, :rows], beside[:, 2 * apart :]), 0, None)
    strength *= np.sqrt(_LEAST_LIT * height)
    columns = np.flatnonzero(strength.max(axis=1) > _WORTH_A_FIT)
    strength = strength[columns]
    peaks = strength == maximum_filter(strength, (2 * LINE_COLUMNS + 1, 2 * height + 1))
    at, row = np.nonzero(peaks & (strength > _WORTH_A_FIT))
    # The cap gives a bright spot a flat top, which has many peaks.
    order = np.argsort(-strength[at, row], kind="stable")[:_MOST_PEAKS]
    places = np.column_stack([columns[at] / LINE_COLUMNS, row / fwhm])[order]
    repeats = np.tril((abs(places[:, None] - places) < 2).all(axis=2), -1).any(axis=1)
    tried = order[~repeats][: max(rows // _ROWS_PER_TRIAL, 4)]
    lines: list[LineDetection] = []
    for k in tried:
        line = _line_at(pixels, int(columns[at[k]]), int(row[k]), fwhm)
        if line and all(
            abs(line.column - s.column) > 2 or abs(line.row - s.row) > fwhm for s in lines
        ):
            lines.append(line)
    return sorted(lines, key=lambda line: -line.sigmas)


def line_sources(
    lines: list[LineDetection], trace_offset: Floats, fwhm: float
) -> list[LineDetection]:
    """The clearest spot of each source, with its row taken along the `trace_offset` to the middle."""
    rows = np.array([line.row - trace_offset[line.column] for line in lines])
    found: list[LineDetection] = []
    for line, row in zip(lines, rows, strict=True):
        lit = sum(lines[k].lit for k in np.flatnonzero(abs(rows - row) < fwhm / 2))
        if lit >= _LEAST_IN_ALL and all(abs(row - other.row) > fwhm for other in found):
            found.append(LineDetection(line.column, float(row), line.fwhm, line.sigmas, lit))
    return found


def lines_in_residuals(fit: FrameFit) -> list[LineDetection]:
    """The sources of emission lines that a fit has left. A spot on a galaxy is its own line."""
    model, found = fit.model, []
    for each in (extraction for extraction in fit.extractions if not extraction.hosts):
        last, strip = each.residuals, each.strip
        variance = np.maximum(last.variance, each.error.sky**2 * strip.cutout.variance)
        variance += each.error.at_least(_FITTED_PROFILE).correlated(last.light)
        values = last.values + each.uneven  # which may have taken a spot for a fringe
        # True fringes fill the column, and do not average down over a spot's pixels.
        variance += LINE_COLUMNS * model.fwhm * np.median(each.uneven**2, axis=1, keepdims=True)
        pixels = ResidualPixels(values, variance, last.good, last.light, each.linear.design)
        lines = line_sources(
            detect_lines(pixels, model.fwhm), strip.trace_offset - strip.span[0], model.fwhm
        )
        known = model.positions[each.members]
        new = (line for line in lines if abs(known - line.row).min() > _OWN * model.fwhm)
        found += [replace(line, frame=strip.window.frame) for line in new]
    return found


def _line_at(pixels: ResidualPixels, column: int, near: int, fwhm: float) -> LineDetection | None:
    """The star that explains some columns when no pixel is rejected, if one does."""
    # The cap gives a bright spot a flat top, so its middle is found again.
    first = max(column - LINE_COLUMNS, 0)
    nearby = (
        pixels.values[first : column + LINE_COLUMNS + 1, near]
        * pixels.good[first : column + LINE_COLUMNS + 1, near]
    )
    column = first + int(
        uniform_filter1d(median_of_three(nearby), LINE_COLUMNS, mode="constant").argmax()
    )
    columns, rows = (
        slice(max(column - LINE_COLUMNS // 2, 0), column + LINE_COLUMNS // 2 + 1),
        slice(None),
    )
    if pixels.design is None:
        rows = slice(max(near - round(_REACH * fwhm), 0), near + round(_REACH * fwhm) + 1)
    values, light = pixels.values[columns, rows], abs(pixels.light[columns, rows])
    y = np.arange(pixels.good.shape[1])[rows]
    if pixels.design is None:
        design = design_matrix([], np.full(len(values), 2), len(y))
    else:
        design = pixels.design[columns]
    variance = pixels.variance[columns, rows] + (ROUGH_PROFILE * np.maximum(values, 0)) ** 2
    weight = pixels.good[columns, rows] / variance
    plain = solve(design, values, weight)

    light = light + _ON_SKY_LINE * abs(plain.fitted) * (pixels.design is None)

    widths, centres = (each.ravel() * fwhm for each in np.meshgrid(_WIDTHS, _SHIFTS + near / fwhm))
    u = (pixel_edges(y) - centres[:, None]) / widths[:, None]
    trials = profile_tables("moffat").shares(
        u, 0 * widths + TYPICAL_SHAPE, np.zeros((len(u), MODES))
    )
    left = trials - trials @ (plain.covariance @ (design * weight[:, None])).swapaxes(1, 2) @ design
    pull = np.einsum("xtr,xr->xt", left, weight * (values - plain.fitted))
    power = np.einsum("xtr,xr->xt", left**2, weight)
    best = int(ratio(np.maximum(pull, 0) ** 2, power).sum(axis=0).argmax())

    flux, sigmas = ratio(pull, power)[:, best], ratio(pull, np.sqrt(power))[:, best]
    around = abs(y - centres[best]) <= 1.5 * widths[best] + 1
    chi2 = (weight * (values - plain.fitted - flux[:, None] * left[:, best]) ** 2)[:, around].mean()
    under = ratio(np.sum(light @ trials[best] ** 2), flux.sum() * np.sum(trials[best] ** 3))
    total = max(sigmas.sum() / np.sqrt(len(sigmas)), 0)
    total = min(
        total - _LOOK_ELSEWHERE, ratio(total, np.hypot(1, total * _UNFITTED_PROFILE * under))
    )
    lit = int(np.count_nonzero(sigmas > _LIT))
    starlike = chi2 < _MOST_CHI2 and widths[best] > min(widths) and lit >= _LEAST_LIT
    if starlike and total > _WORTH_A_TRIAL:
        return LineDetection(column, float(centres[best]), float(widths[best]), float(total), lit)
    return None
