"""Find emission lines of sources that have no continuum.

The search for continua would miss such a source, because median bins remove its lines, and the
final fit could reject them as cosmic rays. A line is *detected* here if it is significant and has a
star's profile in several adjacent columns. A detection is only a candidate: it gets a cut of its
own, and must then pass the same test as any other source.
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

LINE_COLUMNS = 5  # This is about the width of an unresolved line.
# A peak needs the first significance, in sigma, for a star to be fitted to it, and that fit needs
# the second for a detection.
_WORTH_A_FIT, _WORTH_A_TRIAL = 4.0, 5.0
_UNFITTED_PROFILE = 0.05  # The light of a star under the line is uncertain by this share.
# A column is lit above the first figure, in sigma. A line needs the second number of lit columns,
# and all the lines of a source together need the third.
_LIT, _LEAST_LIT, _LEAST_IN_ALL = 2.5, 3, 4
# This many sigma are subtracted, since a frame has a million places for a chance peak.
_LOOK_ELSEWHERE = 3.0
_CAP = 3.0  # Pixels are clipped at this many sigma, so that a cosmic ray's few count for little.
_ROWS_PER_TRIAL, _MOST_PEAKS = 16, 500
# These trial widths are in FWHM. A peak that the narrowest fits best is a cosmic ray.
_WIDTHS = (0.5, 0.75, 1.0, 1.4)
_SHIFTS = np.linspace(-0.6, 0.6, 13)  # The trial centres, in FWHM.
_SIDE = 2.5  # A line must stand above the rows that are this many FWHM away.
_REACH = 4.0  # With no earlier fit, the sky is fitted within this many FWHM of the line.
_LEAST_FWHM = 2.5  # A line narrower than this many rows cannot be told from a cosmic ray.
_ON_SKY_LINE = 0.4  # A sky line counts as this much of a star's light, for the slit's flaws.
_MOST_CHI2 = 1.7  # A star's profile fits a cosmic ray with a higher reduced χ² than this.
_FITTED_PROFILE = 0.025  # A fitted star's light is uncertain by this share in a line's columns.
_OWN = 0.8  # A line within this many FWHM of a fitted source belongs to that source.


@dataclass(frozen=True)
class LineDetection:
    """An emission line that has a star's profile along the slit."""

    column: int
    row: float  # In the line's own column, until `line_sources` refers it to the middle one.
    fwhm: float
    sigmas: float
    lit: int  # The number of columns in which it is significant.
    frame: int = 0

    @property
    def source(self) -> Source:
        """A source at the row of this line."""
        return Source(self.row, frame=self.frame)


@dataclass(frozen=True)
class ResidualPixels:
    """Pixels (column, row) from which the sky and the known sources' `light` were subtracted."""

    values: Floats
    variance: Floats
    good: Bools
    light: Floats
    design: Floats | None = None  # (column, component, row), if they are a fit's residuals.


def detect_lines(pixels: ResidualPixels, fwhm: float) -> list[LineDetection]:
    """Return the significant emission lines in some pixels, the clearest first.

    A box filter of a line's size finds the peaks, and a star's profile is fitted to the highest.
    """
    fwhm = max(fwhm, _LEAST_FWHM)
    height, rows = 2 * int(fwhm / 3 + 0.4) + 1, pixels.good.shape[1]
    capped = (pixels.values / np.sqrt(pixels.variance)).astype("f4")
    capped = uniform_filter1d(
        np.clip(capped, -_CAP, _CAP) * pixels.good, _LEAST_LIT, 0, mode="constant"
    )
    strength = uniform_filter1d(capped, height, mode="constant")
    # The residual of a tilted sky line extends along the slit, so the rows beside are subtracted.
    apart = round(_SIDE * fwhm)
    beside = np.pad(strength, ((0, 0), (apart, apart)), constant_values=_CAP)
    strength = strength - np.clip(np.minimum(beside[:, :rows], beside[:, 2 * apart :]), 0, None)
    strength *= np.sqrt(_LEAST_LIT * height)
    columns = np.flatnonzero(strength.max(axis=1) > _WORTH_A_FIT)
    strength = strength[columns]
    peaks = strength == maximum_filter(strength, (2 * LINE_COLUMNS + 1, 2 * height + 1))
    at, row = np.nonzero(peaks & (strength > _WORTH_A_FIT))
    # Clipping gives a bright line a flat top with many peaks, of which only one is tried.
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
    """Return the clearest line of each source, with its row referred to the middle column."""
    rows = np.array([line.row - trace_offset[line.column] for line in lines])
    found: list[LineDetection] = []
    for line, row in zip(lines, rows, strict=True):
        lit = sum(lines[k].lit for k in np.flatnonzero(abs(rows - row) < fwhm / 2))
        if lit >= _LEAST_IN_ALL and all(abs(row - other.row) > fwhm for other in found):
            found.append(LineDetection(line.column, float(row), line.fwhm, line.sigmas, lit))
    return found


def lines_in_residuals(fit: FrameFit) -> list[LineDetection]:
    """Return the sources of emission lines that a fit has left in its residuals.

    Windows with a galaxy are skipped, since a line there belongs to the galaxy.
    """
    model, found = fit.model, []
    for each in (extraction for extraction in fit.extractions if not extraction.hosts):
        last, strip = each.residuals, each.strip
        variance = np.maximum(last.variance, each.error.sky**2 * strip.cutout.variance)
        variance += each.error.at_least(_FITTED_PROFILE).correlated(last.light)
        # The fitted background is put back, since it may have taken a line for a fringe.
        values = last.values + each.uneven
        # True fringes fill the column, and do not average down over a line's pixels.
        variance += LINE_COLUMNS * model.fwhm * np.median(each.uneven**2, axis=1, keepdims=True)
        pixels = ResidualPixels(values, variance, last.good, last.light, each.linear.design)
        lines = line_sources(
            detect_lines(pixels, model.fwhm), strip.trace_offset - strip.span[0], model.fwhm
        )
        known = model.positions[each.members]
        new = (line for line in lines if abs(known - line.row).min() > _OWN * model.fwhm)
        # The sky's own lines fade or brighten at an end of the slit.
        low, high = strip.window.ends.middle_rows
        new = (line for line in new if low + model.fwhm < line.row < high - model.fwhm)
        found += [replace(line, frame=strip.window.frame) for line in new]
    return found


def _line_at(pixels: ResidualPixels, column: int, near: int, fwhm: float) -> LineDetection | None:
    """Fit a star's profile to the columns about a peak, and return the line if it is one.

    No pixel is rejected in this fit, so a cosmic ray shows by its poor χ² or its narrow width.
    """
    # Clipping gave a bright line a flat top, so its centre is found again in the unclipped pixels.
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
