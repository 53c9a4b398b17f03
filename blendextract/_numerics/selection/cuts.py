"""A window's light in a few bins of columns, along the trace, with the covariance of its errors.

Rows are taken as independent. Within one row, the bins a and b have the covariance

    C_ab = V_a δ_ab + R_a R_b + λ² L_a L_b [grey² + colour² exp(−(t_a − t_b)² / 2 ℓ²) + white² δ_ab]

V is the noise that the frame shows, and R the error of the sky from the slit's flaws. The last term
is the error of any profile: a share of the light L, which changes slowly with the place t along the
dispersion. Its `level` λ is measured from a fit's residuals. All else comes from the pixels alone,
so every scene is weighed alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter, uniform_filter1d

from ..base.arrays import Bools, Floats, Ints, ratio
from ..base.bins import Bins, even_bounds, pixel_edges, sky_light
from ..base.gaps import MOST_GAPS, find_gaps
from ..base.polynomials import polynomial_basis
from ..base.robust import masked_median, median_of_three, robust_sigma
from ..base.screening import NO_NOISE
from ..fit.strip import Strip
from ..profile.cores import FWHM_PER_SIGMA
from ..tracing.first_trace import USUAL_FWHM
from ..tracing.peaks import SLIT_FLAWS, sharpen
from .spots import SPOT_COLUMNS

BINS = 8  # enough to show a source's colour, and few enough for a trial to take milliseconds
# Shares of the light at level 1, which is about the best that a real star's profile is known.
_GREY, _COLOUR, _WHITE = 0.006, 0.003, 0.002
_COLOUR_LENGTH = 0.5  # ℓ, where t runs from −1 to 1
_IN_A_LINE = 10.0  # times the white error: a line may be extended, tilted or displaced
_USUAL = 5  # median bins, of which a long cosmic ray spoils no more than two
_OWN_CHANGE = 0.5  # of the light: a star's spectrum seldom changes more from one bin to the next
_SHARPEST = 0.7  # of the first FWHM, which may be that of a blend
_NOISE_ALONE = 3.0  # sigma
_BLANK = 0.05  # of the light: a star's flank is no blank sky while this exceeds the noise
_FLAW_ERROR = 0.5  # of the slit's measured flaws, which need not be the same in every column
_SKY = 0.1  # the quantile of the rows that is surely sky
_LEAST_SAMPLES = 20  # to measure a scatter on
_UNSEEN = 1e12  # times the largest variance, for a place with no good pixel


@dataclass(frozen=True, eq=False)
class Cuts:
    """Arrays are (bin, row) unless they say otherwise."""

    rows: Floats  # (row,): where each lies at the middle column
    basis: Floats  # (bin, term): the polynomials along the dispersion, then a step at each gap
    shift: Floats  # (bin,): the fraction of a row by which the trace is still off level
    smear: Floats  # (bin,): the variance in rows² that this adds to a profile
    light: Floats  # above a rough sky
    variance: Floats  # V
    ripple: Floats  # (bin,): R
    widths: Floats  # (bin,): the columns that each stands for
    in_line: Bools  # (bin,): those that are the columns of a spot
    count: int  # of the places that have good pixels
    rotation: Floats  # (row, bin, bin): makes C diagonal, and 1 + λ² `strengths`
    strengths: Floats  # (row, bin)
    sky: Floats  # (bin,): the part of the level that is light and not bias

    @cached_property
    def edges(self) -> Floats:
        return pixel_edges(self.rows.astype(int))

    def precision(self, level: float) -> Floats:
        """C⁻¹ (row, bin, bin) at one level."""
        scaled = self.rotation / (1 + level**2 * self.strengths)[..., None]
        return self.rotation.swapaxes(1, 2) @ scaled


def make_cuts(strip: Strip, fwhm: float, difference: bool, spots: Sequence[int] = (), continuum: bool = True) -> Cuts:
    """The cuts of a window. The columns about each of the `spots` make one more bin."""
    lower, upper = (end - strip.climb for end in strip.limits)
    rows = np.arange(np.ceil(np.median(lower)), np.ceil(np.median(upper))).astype(int)
    bins = strip.median_bins
    gaps = np.array(find_gaps(strip.good))
    starts = np.union1d(even_bounds(len(bins.data), BINS), np.searchsorted(bins.columns, gaps))[:-1]
    light, variance, seen, offsets = _along_trace(strip, bins, rows, fwhm, starts)
    sky = sky_light(strip.bins)
    usual = median_filter(light, (_USUAL, 1), mode="mirror")
    variance *= _noise_factors(light, variance, seen, starts, fwhm) ** 2
    variance += _beyond(light - usual, _OWN_CHANGE * maximum_filter1d(abs(usual), 3), variance)

    # Every row of a cut must hold the same bins, or a star's own spectrum would distort it.
    weight = masked_median(1 / variance, seen) * seen.mean(axis=1) ** 4
    weight = weight * (np.searchsorted(starts, np.arange(len(light)), "right") - 1 == np.arange(len(starts))[:, None])
    weight = ratio(weight, weight.sum(axis=1, keepdims=True))[weight.any(axis=1) & continuum]
    shift = weight @ offsets
    widths = np.r_[(weight > 0) @ np.diff(bins.bounds), np.full(len(spots), SPOT_COLUMNS)]
    parts = [
        weight @ bins.columns,
        shift,
        weight @ offsets**2 - shift**2 + weight @ _smear_in_bins(strip.climb, bins),
        weight @ light,
        weight**2 @ variance + (weight @ (abs(usual) * ~seen)) ** 2,
        weight @ ~seen < 0.5,
        weight @ sky,
    ]
    ripple = _ripple(parts[3], parts[4], parts[5], parts[6], fwhm)
    for column in spots:
        own = _spot_bin(strip, column)
        *pixels, offset = _along_trace(strip, own, rows, fwhm, np.zeros(1, int))
        more = [own.columns, offset, np.zeros(1), *pixels, sky_light(own)]
        parts = [np.concatenate(pair) for pair in zip(parts, more, strict=True)]
    columns, shift, smear, light, variance, seen, sky = parts
    beyond = 1.0 * (columns[:, None] > gaps) - (len(strip.climb) / 2 > gaps)
    beyond = np.pad(beyond, ((0, 0), (0, MOST_GAPS - len(gaps))))
    basis = np.hstack([polynomial_basis(columns, len(strip.climb)), beyond])
    in_line = np.arange(len(columns)) >= len(weight)
    variance = np.where(seen, variance, _UNSEEN * variance.max(initial=1))
    flaws = np.r_[ripple, np.zeros(len(spots))]
    if not difference:  # where sources fill the window, its median is no sky
        light = light - np.quantile(uniform_filter1d(light, 2 * round(fwhm) + 1), _SKY, 1, keepdims=True)
    rotation, strengths = _diagonalised(_smoothed(light * seen, seen, fwhm), variance, flaws, basis[:, 1], in_line)
    return Cuts(1.0 * (rows + strip.span[0]), basis, shift, smear, light, variance, flaws, widths, in_line, int(seen.sum()), rotation, strengths, sky)


def _along_trace(
    strip: Strip, bins: Bins, rows: Ints, fwhm: float, starts: Ints
) -> tuple[Floats, Floats, Bools, Floats]:
    """The light, variance and good places (bin, row) on the trace, and its offset (bin,) from them.

    Bins are moved by whole rows, which keeps their noise independent and a sharp star sharp.
    """
    columns = bins.columns.astype(int)
    seen = (bins.precision > 0) & strip.inside[columns]
    light = (bins.data - masked_median(bins.data, seen)[:, None]) * seen
    variance = 1 / np.where(seen, bins.precision, bins.precision.max() or 1)
    variance += _bad_rows(light, variance, seen, fwhm)
    if (flaws := strip.pattern.flaws(columns)) is not None:
        variance += len(light) * (_FLAW_ERROR * flaws * strip.sky_level(columns)[:, None]) ** 2
    climb = np.interp(bins.columns, np.arange(len(strip.climb)), strip.climb)
    counts = np.diff(np.r_[starts, len(climb)])
    middle = np.repeat(np.add.reduceat(climb, starts) / counts, counts)
    moves = middle.round() + (climb - middle).round()
    wanted = rows + moves.astype(int)[:, None]
    there = wanted.clip(0, light.shape[1] - 1)
    light, variance, seen = (np.take_along_axis(a, there, 1) for a in (light, variance, seen))
    return light, variance, seen & (there == wanted), climb - moves


def _bad_rows(light: Floats, variance: Floats, seen: Bools, fwhm: float) -> Floats:
    """The variance to add where light is sharper than any star: hot rows, and grazing tracks."""
    star = 1 - 2 ** (-4 / (_SHARPEST * min(fwhm, USUAL_FWHM)) ** 2)  # its own fall in one row
    count = np.maximum(seen.sum(axis=0), 1)
    mean = light.sum(axis=0)[None] / count, (variance * seen).sum(axis=0)[None] / count**2
    added = np.zeros(light.shape)
    for (values, noise), times in ((light, variance), 1), (mean, len(light)):
        spike = values - median_of_three(values.T).T
        added += times * _beyond(spike, star * abs(values), noise)
    return added


def _beyond(values: Floats, allowed: Floats, variance: Floats) -> Floats:
    """A variance under which what exceeds the `allowed` size and the noise counts for little."""
    return (_NOISE_ALONE * np.maximum(abs(values) - allowed - _NOISE_ALONE * np.sqrt(variance), 0)) ** 2


def _smear_in_bins(climb: Floats, bins: Bins) -> Floats:
    """The variance (bin,) of the trace's row within each bin, whose columns moved by whole rows."""
    return np.minimum((climb[bins.bounds[1:] - 1] - climb[bins.bounds[:-1]]) ** 2, 1) / 12


def _noise_factors(
    light: Floats, variance: Floats, seen: Bools, starts: Ints, fwhm: float
) -> Floats:
    """The noise (bin, 1) at a star's scale over the stated noise, in each run of bins.

    It shows in the change from bin to bin. Fringes and resampling raise it, as does a wrong gain.
    """
    response, noise = sharpen(light, variance, fwhm / FWHM_PER_SIGMA)
    sigmas = np.diff(response, axis=0) / np.hypot(noise[1:], noise[:-1])
    near = maximum_filter1d(abs(light), 2 * round(fwhm) + 1)
    blank = seen & (_BLANK * near < np.sqrt(variance))
    blank = blank[1:] & blank[:-1]
    overall = robust_sigma(sigmas[blank])
    if blank.sum() < _LEAST_SAMPLES * fwhm or overall < NO_NOISE:
        return np.ones((len(light), 1))
    runs = zip(np.split(sigmas, starts[1:]), np.split(blank, starts[1:]), strict=True)
    each = np.array([robust_sigma(run[used]) for run, used in runs])
    # One run's figure is rough, so it counts only as far as it stands out.
    each = np.maximum(overall, each / (1 + np.sqrt(fwhm * len(starts) / blank.sum())))
    return np.repeat(each, np.diff(np.r_[starts, len(light)]))[:, None]


def _ripple(light: Floats, variance: Floats, seen: Bools, sky: Floats, fwhm: float) -> Floats:
    """R (bin,), from the scatter of the blank rows' mean beyond their noise, at a star's scale.

    It follows the sky, as dust and the slit's jaws do, plus the noise, as a detector's flaws do.
    """
    if not len(light):
        return sky
    noise = np.sqrt(masked_median(variance, seen))
    most = SLIT_FLAWS * sky + noise
    weight = ratio(most, noise**2)
    weight = ratio(weight, weight @ most)
    mean, spread = weight @ (light * seen), weight**2 @ variance
    # A running median takes out the stars' wings exactly, as they fall all the way.
    smooth = median_filter(mean, 2 * round(2 * fwhm) + 1, mode="nearest")
    response, chance = sharpen(mean - smooth, spread, fwhm / FWHM_PER_SIGMA)
    blank = maximum_filter1d(abs(mean - np.median(mean)), 2 * round(fwhm) + 1) < _NOISE_ALONE
    excess = robust_sigma(ratio(response, chance)[blank]) ** 2 - 1
    share = min(np.sqrt(max(excess, 0) * np.median(spread)), np.sqrt(fwhm))
    return np.hypot(share * most, np.sqrt(fwhm) * SLIT_FLAWS / 15 * sky)


def _spot_bin(strip: Strip, column: int) -> Bins:
    """The mean of a spot's columns, without the cosmic rays that only one of them has."""
    first = int(np.clip(column - SPOT_COLUMNS // 2, 0, None))
    columns, cutout = slice(first, first + SPOT_COLUMNS), strip.cutout
    good = cutout.good[columns]
    data = (cutout.data - strip.pattern.image)[columns]
    data = median_of_three((data - masked_median(data, good)[:, None]) * good)
    precision = (good / cutout.variance[columns]).sum(axis=0) * good.all(axis=0)
    return Bins(np.array([first, first + len(data)]), cutout.first, data.mean(axis=0)[None], precision[None])


def _smoothed(light: Floats, seen: Bools, fwhm: float) -> Floats:
    """L: the mean cut, times each bin's brightness within a star's width.

    With the light itself for L, a fit would gain by making every source too faint (Peelle 1987).
    """
    size = abs(light)
    mean = ratio(size.sum(axis=0), seen.sum(axis=0)) * seen
    # A profile errs most where it is steep, so a row has a share of its neighbours' light.
    spread = np.maximum(mean, gaussian_filter1d(mean, fwhm / 4))
    return spread * ratio(*gaussian_filter1d([size, mean], fwhm))


def _diagonalised(
    light: Floats, variance: Floats, ripple: Floats, along: Floats, in_line: Bools
) -> tuple[Floats, Floats]:
    """The rotation (row, bin, bin) and strengths (row, bin) that make C diagonal at any level."""
    unit = np.eye(len(along))
    noise = variance.T[..., None] * unit + np.outer(ripple, ripple)
    profile = _GREY**2 + _COLOUR**2 * np.exp(-0.5 * ((along - along[:, None]) / _COLOUR_LENGTH) ** 2)
    profile += unit * (_WHITE * np.where(in_line, _IN_A_LINE, 1)) ** 2
    root = np.linalg.inv(np.linalg.cholesky(noise))
    scaled = root * light.T[:, None]
    strengths, directions = np.linalg.eigh(scaled @ profile @ scaled.swapaxes(1, 2))
    return directions.swapaxes(1, 2) @ root, np.maximum(strengths, 0)
