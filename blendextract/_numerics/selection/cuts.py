"""A window's light in a few bins of columns, aligned on the trace, with its error covariance.

A *cut* is the light along the slit in one bin. Rows are taken as independent. Within one row, the
bins a and b have the covariance

    C_ab = V_a δ_ab + R_a R_b (1 + δ_ab)
           + λ² L_a L_b [grey² + colour² exp(−(t_a − t_b)² / 2 ℓ²) + white² δ_ab]

V is the noise that the frame shows, and R is the row-to-row sky residual that the slit's flaws
leave (`cut_errors`). Flaws need not follow the trace, so each bin has an independent R as well as
the common one.

The last term is the error of the profile, which is a share of the light L. One part of it is the
same at all wavelengths, one changes slowly with the place t along the dispersion, and one is
independent in each bin. Its scale λ is called the *level*, and is measured from a fit's residuals.
Everything else comes from the pixels alone, so all scenes have the same weights at one level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter, uniform_filter1d

from ..base.arrays import Bools, Floats, Ints, ratio
from ..base.bins import Bins, even_bounds, pixel_edges, sky_light
from ..base.gaps import MOST_GAPS, find_gaps
from ..base.polynomials import polynomial_basis
from ..base.robust import masked_median, median_of_three
from ..fit.strip import Strip
from .cut_errors import NOISE_ALONE, bad_rows, line_noise_factor, noise_factors, sky_residual_of
from .emission_lines import LINE_COLUMNS, LineDetection

BINS = 8  # This is enough to show a source's colour, and few enough for a trial to be fast.
# These are shares of the light at level 1, which is about the best that a real profile is known.
_GREY, _COLOUR, _WHITE = 0.006, 0.003, 0.002
_COLOUR_LENGTH = 0.5  # This is ℓ, where t runs from −1 to 1.
# The white error is this much larger in a line, which may be extended, tilted or displaced.
_IN_A_LINE = 10.0
_USUAL = 5  # The running median spans this many bins, of which a cosmic ray spoils at most two.
_OWN_CHANGE = 0.5  # A star's spectrum seldom changes by more than this share between bins.
_FLAW_ERROR = 0.5  # The slit's measured flaws may differ between columns by this share.
_SKY = 0.1  # This quantile of the rows is taken for the sky.
_UNSEEN = 1e12  # A place with no good pixel gets this many times the largest variance.


@dataclass(frozen=True, eq=False)
class _Rectified:
    """Bins that were shifted by whole rows to straighten the trace. Images are (bin, row)."""

    columns: Floats  # (bin,): the middle column of each.
    widths: Floats  # (bin,): the number of columns in each.
    shift: Floats  # (bin,): the trace offset that is left, as a fraction of a row.
    smear: Floats  # (bin,): the variance of the trace's row within the bin.
    sky: Floats  # (bin,): the sky's light, without any bias.
    light: Floats  # The light above a rough estimate of the sky.
    variance: Floats  # The noise V.
    seen: Bools  # The places that have good pixels.


@dataclass(frozen=True, eq=False)
class Cuts(_Rectified):
    """The cuts of one window, with their covariance C in a form that is quick to invert."""

    rows: Floats  # (row,): the detector's row at the middle column.
    basis: Floats  # (bin, term): the polynomials along the dispersion, then a step at each gap.
    sky_residual: Floats  # (bin,): R.
    in_line: Bools  # (bin,): true for the bins of emission lines.
    rotation: Floats  # (row, bin, bin): the transform that makes C diagonal.
    strengths: Floats  # (row, bin): that diagonal is 1 + λ² times these.

    @cached_property
    def edges(self) -> Floats:
        """The rows (row + 1,) of the pixels' edges."""
        return pixel_edges(self.rows.astype(int))

    @cached_property
    def count(self) -> int:
        """The number of places (bin, row) that have good pixels."""
        return int(np.count_nonzero(self.seen))

    def precision(self, level: float) -> Floats:
        """Return C⁻¹ (row, bin, bin) at one level."""
        scaled = self.rotation / (1 + level**2 * self.strengths)[..., None]
        return self.rotation.swapaxes(1, 2) @ scaled


def make_cuts(
    strip: Strip,
    fwhm: float,
    difference: bool,
    lines: Sequence[LineDetection] = (),
    continuum: bool = True,
) -> Cuts:
    """Return a window's cuts: about `BINS` for the `continuum`, and one for each of the `lines`.

    If the frame is a `difference` of nods, its sources may be negative.
    """
    lower, upper = (np.median(end - strip.trace_offset) for end in strip.limits)
    rows, gaps = np.arange(np.ceil(lower), np.ceil(upper)).astype(int), find_gaps(strip.good)
    parts = [_of_continuum(strip, rows, fwhm, gaps)] * continuum
    sky_residual = [sky_residual_of(p.light, p.variance, p.seen, p.sky, fwhm) for p in parts]
    parts += [_of_line(strip, rows, fwhm, line) for line in lines]
    own = {f.name: np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(_Rectified)}
    columns, light, seen = own["columns"], own["light"], own["seen"]
    variance = np.where(seen, own["variance"], _UNSEEN * (own["variance"].max() or 1))
    # If sources fill the window, its median is above the sky, so a low quantile is used.
    if not difference:
        smooth = uniform_filter1d(light, 2 * round(fwhm) + 1)
        light = light - np.quantile(smooth, _SKY, axis=1, keepdims=True)

    beyond = 1.0 * np.greater.outer(columns, gaps) - np.greater(len(strip.trace_offset) / 2, gaps)
    steps = np.pad(beyond, ((0, 0), (0, MOST_GAPS - len(gaps))))
    basis = np.hstack([polynomial_basis(columns, len(strip.trace_offset)), steps])
    flaws = np.concatenate([*sky_residual, np.zeros(len(lines))])
    in_line = np.arange(len(columns)) >= len(columns) - len(lines)
    rotation, strengths = _diagonalised(
        _smoothed_light(light, seen, fwhm), variance, flaws, basis, in_line
    )
    return Cuts(
        **own | {"light": light, "variance": variance},
        rows=1.0 * (rows + strip.span[0]),
        basis=basis,
        sky_residual=flaws,
        in_line=in_line,
        rotation=rotation,
        strengths=strengths,
    )


def _of_continuum(strip: Strip, rows: Ints, fwhm: float, gaps: Sequence[int]) -> _Rectified:
    """Return the continuum's cuts, each a weighted mean of a run of the window's median bins."""
    bins = strip.median_bins
    bounds = np.union1d(even_bounds(len(bins.data), BINS), np.searchsorted(bins.columns, gaps))
    fine, flaws = _rectified(strip, bins, rows, fwhm, bounds)
    variance = (
        fine.variance * noise_factors(fine.light, fine.variance, fine.seen, bounds, fwhm) ** 2
    )
    # Light in only one or two median bins is a cosmic ray, a ghost or a line, and is clipped.
    usual = median_filter(fine.light, (_USUAL, 1), mode="mirror")
    allowed = _OWN_CHANGE * maximum_filter1d(abs(usual), 3) + NOISE_ALONE * np.sqrt(variance)
    light = np.clip(fine.light, usual - allowed, usual + allowed)
    variance += flaws + np.minimum(abs(fine.light - light), NOISE_ALONE * allowed) ** 2

    # All rows of a cut must weight the bins alike, or a star's spectrum would distort its profile.
    index = np.arange(len(light))
    weight = (index >= bounds[:-1, None]) & (index < bounds[1:, None])
    widths = weight @ fine.widths
    weight = weight * masked_median(1 / variance, fine.seen) * fine.seen.mean(axis=1) ** 4
    kept = weight.any(axis=1) | (not weight.any())
    weight = ratio(weight, weight.sum(axis=1, keepdims=True))[kept]
    shift = weight @ fine.shift
    return _Rectified(
        columns=weight @ fine.columns,
        widths=widths[kept],
        shift=shift,
        smear=weight @ (fine.shift**2 + fine.smear) - shift**2,
        sky=weight @ sky_light(strip.bins),
        light=weight @ (light * fine.seen),
        variance=weight**2 @ variance + (weight @ (abs(usual) * ~fine.seen)) ** 2,
        seen=weight @ fine.seen > 0.5,
    )


def _of_line(strip: Strip, rows: Ints, fwhm: float, line: LineDetection) -> _Rectified:
    """Return the mean cut through an emission line, without cosmic rays in single columns."""
    first, cutout = max(line.column - LINE_COLUMNS // 2, 0), strip.cutout
    columns = slice(first, first + LINE_COLUMNS)
    data, good = (cutout.data - strip.pattern.image)[columns], cutout.good[columns]
    light = median_of_three((data - masked_median(data, good)[:, None]) * good).mean(axis=0)
    precision = (1 / cutout.variance[columns]).sum(axis=0) * good.all(axis=0)
    bins = Bins(np.array([first, first + len(data)]), cutout.first, light[None], precision[None])
    own, flaws = _rectified(strip, bins, rows, fwhm, np.arange(2))
    offsets = np.where(own.seen[0], rows + strip.span[0] - line.row, 0)
    factor = line_noise_factor(own.light[0], own.variance[0], offsets, fwhm)
    return replace(own, variance=own.variance * factor**2 + flaws)


def _rectified(
    strip: Strip, bins: Bins, rows: Ints, fwhm: float, bounds: Ints
) -> tuple[_Rectified, Floats]:
    """Return `bins` aligned on the trace, and the variance (bin, row) that flaws add.

    Shifts by whole rows need no interpolation, so the noise stays independent and a sharp star
    stays sharp. The bins between two `bounds` are averaged later, so they are aligned with each
    other as closely as possible.
    """
    columns = bins.columns.astype(int)
    seen = (bins.precision > 0) & strip.inside[columns]
    light = (bins.data - masked_median(bins.data, seen)[:, None]) * seen
    variance = 1 / np.where(seen, bins.precision, bins.precision.max() or 1)
    flaws = bad_rows(light, variance, seen, fwhm)
    if (uneven := strip.pattern.flaws(columns)) is not None:
        flaws += len(light) * (_FLAW_ERROR * uneven * strip.sky_level(columns)[:, None]) ** 2

    trace_offset = np.interp(bins.columns, np.arange(len(strip.trace_offset)), strip.trace_offset)
    counts = np.diff(bounds)
    middle = np.repeat(np.add.reduceat(trace_offset, bounds[:-1]) / counts, counts)
    moves = middle.round() + (trace_offset - middle).round()
    wanted = rows + moves.astype(int)[:, None]
    there = wanted.clip(0, light.shape[1] - 1)
    light, variance = np.take_along_axis(light, there, 1), np.take_along_axis(variance, there, 1)
    flaws = np.take_along_axis(flaws, there, 1)
    seen = np.take_along_axis(seen, there, 1) & (there == wanted)
    rise = strip.trace_offset[bins.bounds[1:] - 1] - strip.trace_offset[bins.bounds[:-1]]
    widths, smear = np.diff(bins.bounds), np.minimum(rise**2, 1) / 12
    shift, sky = trace_offset - moves, np.zeros(len(trace_offset))
    return _Rectified(bins.columns, widths, shift, smear, sky, light * seen, variance, seen), flaws


def _smoothed_light(light: Floats, seen: Bools, fwhm: float) -> Floats:
    """Return L (bin, row): the mean cut, scaled to each bin's brightness within a star's width.

    If the errors were proportional to the noisy light itself, a fit would lower χ² by making every
    source too faint. That is Peelle's puzzle (D'Agostini 1994).
    """
    size = abs(light) * seen
    mean = ratio(size.sum(axis=0), seen.sum(axis=0)) * seen
    # A profile's error is largest where it is steep, so each row shares in the light beside it.
    spread = np.maximum(mean, gaussian_filter1d(mean, fwhm / 4))
    return spread * ratio(*gaussian_filter1d([size, mean], fwhm))


def _diagonalised(
    size: Floats, variance: Floats, sky_residual: Floats, basis: Floats, in_line: Bools
) -> tuple[Floats, Floats]:
    """Return the rotation (row, bin, bin) and strengths (row, bin) that diagonalise C.

    C = N + λ² P for the noise N and the profile's error P. The rotation turns N into the identity
    and P into a diagonal matrix, so it serves at every level λ.
    """
    unit, apart = np.eye(len(basis)), np.subtract.outer(basis[:, 1], basis[:, 1])
    noise = variance.T[..., None] * unit + np.outer(sky_residual, sky_residual) * (1 + unit)
    profile = _GREY**2 + _COLOUR**2 * np.exp(-0.5 * (apart / _COLOUR_LENGTH) ** 2)
    profile += unit * (_WHITE * np.where(in_line, _IN_A_LINE, 1)) ** 2
    root = np.linalg.inv(np.linalg.cholesky(noise))
    scaled = root * size.T[:, None]
    strengths, directions = np.linalg.eigh(scaled @ profile @ scaled.swapaxes(1, 2))
    return directions.swapaxes(1, 2) @ root, np.maximum(strengths, 0)
