"""Bins of neighbouring columns, on which the non-linear fit runs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import uniform_filter1d

from .arrays import Floats, Ints, ratio
from .inputs import Cutout
from .polynomials import polynomial_basis
from .robust import masked_median, median_of_three

_FEWEST, _MOST = 16, 48  # bins: enough for the polynomials, and few enough to be quick
_MOST_FOR_STEEP_TRACES = 192
_LEAST_MEDIAN = 9  # columns that a bin needs for its median to reject a cosmic ray
_SAMPLED_COLUMNS = 128
_MOST_LINE_EDGES = 48
_WANTED_SNR = 6.0  # in each bin, so that a fitted position follows the source and not the noise
_SMEAR = 0.3  # the most that the trace may move within one bin, in FWHM


@dataclass(frozen=True)
class Bins:
    """Mean pixel values (bin, row), and their inverse variances."""

    bounds: Ints  # first column of each bin, then the end of the last
    first: int  # detector row
    data: Floats
    precision: Floats

    @cached_property
    def columns(self) -> Floats:
        """The middle column (bin,) of each bin."""
        return (self.bounds[1:] + self.bounds[:-1] - 1) / 2

    @cached_property
    def basis(self) -> Floats:
        """The polynomial basis (bin, term) at the middle of each bin."""
        return polynomial_basis(self.columns, int(self.bounds[-1]))

    @cached_property
    def rows(self) -> Ints:
        return self.first + np.arange(self.data.shape[1])

    @cached_property
    def edges(self) -> Floats:
        return pixel_edges(self.rows)


def sky_light(bins: Bins) -> Floats:
    """Estimate the sky level (bin,), without any bias level that is still in the frame.

    A bias adds no photon noise. So the sky can be no brighter than its variance divided by the
    slope of variance against signal, and that slope is measured from the rows of the bins.
    """
    good = bins.precision > 0
    variance = ratio(1, bins.precision)
    level, noise = masked_median(bins.data, good), masked_median(variance, good)
    light = (bins.data - level[:, None]) * good / np.where(noise > 0, noise, 1)[:, None]
    slope = np.sum(light * ratio(variance - noise[:, None], noise[:, None])) / (
        np.sum(light**2) or 1
    )
    return np.clip(level, 0, noise / slope if slope > 0 else np.inf)


def shift_rows(image: Floats, trace_offset: Floats) -> Floats:
    """Straighten a trace: interpolate `image` at (x, y + trace_offset(x)), with 0 outside it."""
    count, rows = image.shape
    padded = np.zeros((count, rows + 3))
    padded[:, 1:-2] = image
    place = np.clip(np.arange(1, rows + 1) + trace_offset[:, None], 0, rows + 1)
    cell = place.astype(np.intp)
    place -= cell
    cell += (rows + 3) * np.arange(count)[:, None]
    lower = padded.take(cell)
    return lower + place * (padded.ravel()[1:].take(cell) - lower)


def pixel_edges(rows: Ints) -> Floats:
    """The edges (row + 1,) of consecutive rows. N.0 is the centre of row N."""
    return np.append(rows, rows[-1] + 1) - 0.5


def even_bounds(columns: int, count: int) -> Ints:
    """Return the bounds (bin + 1,) of `count` bins of nearly equal size."""
    return np.linspace(0, columns, min(max(count, 1), columns) + 1).round().astype(int)


def between_runs(values: Floats, length: int, columns: int) -> Floats:
    """Interpolate `values` (run, any), one for each run of `length` columns, to every column."""
    places = np.clip((np.arange(columns) + 0.5) / length - 0.5, 0, len(values) - 1)
    before, part = places.astype(int), places[:, None] % 1
    return values[before] + part * np.diff(values, axis=0, append=values[-1:])[before]


def median_bins(
    cutout: Cutout, keep_lines: bool = False, trace_offset: Floats | None = None
) -> Bins:
    """Bin a cutout by medians, which reject cosmic rays before there is a model to find them.

    A median has 2/π of the precision of a mean. With `keep_lines`, a bin is instead the mean of
    three-column running medians, which keeps all but the narrowest emission lines. Binning would
    smear a steep trace, so if `trace_offset` (column,) is given, each column is first shifted by
    whole rows.
    """
    data, good = cutout.data, cutout.good
    weight: Floats = good / cutout.variance
    bounds = _median_bounds(len(data))
    if trace_offset is not None and (offsets := offsets_in_median_bins(trace_offset)).any():
        rows = np.arange(data.shape[1]) + offsets[:, None]
        within = np.clip(rows, 0, data.shape[1] - 1)
        good = np.take_along_axis(good, within, axis=1) & (rows == within)
        data, weight = (np.take_along_axis(each, within, axis=1) for each in (data, weight))
        weight *= good

    # Bins differ in size by one column, so the smaller ones are padded with a masked column.
    columns = bounds[:-1, None] + np.arange(np.diff(bounds).max())
    own = (columns < bounds[1:, None])[:, None]

    def folded(image: np.ndarray) -> np.ndarray:
        return image.take(columns, axis=0, mode="clip").transpose(0, 2, 1)

    # Sky lines would decide which column is the median, so the sky is subtracted first.
    sky = masked_median(data, good)[:, None]
    light: Floats = data - sky
    usable = folded(good) & own
    if keep_lines:
        light = median_of_three(light * good)
        data = ratio((folded(light) * usable).sum(axis=2), usable.sum(axis=2))
    else:
        data = masked_median(folded(light), usable)
    data += masked_median(folded(sky), usable.any(axis=1, keepdims=True))
    precision = np.add.reduceat(weight, bounds[:-1]) * (2 / np.pi if own.shape[2] > 2 else 1)
    return Bins(bounds, cutout.first, data, precision)


def _median_bounds(columns: int) -> Ints:
    size = max(columns // _MOST, min(columns // 4, _LEAST_MEDIAN), 1)
    return even_bounds(columns, columns // size)


def offsets_in_median_bins(trace_offset: Floats) -> Ints:
    """Return the trace's offset (column,) from its row at the middle of each bin, in whole rows."""
    bounds = _median_bounds(len(trace_offset))
    middles = np.interp(
        (bounds[1:] + bounds[:-1] - 1) / 2, np.arange(len(trace_offset)), trace_offset
    )
    return np.round(trace_offset - np.repeat(middles, np.diff(bounds))).astype(int)


def choose_bounds(flux: Floats, precision: Floats, wanted: list[bool], trace_offset: float) -> Ints:
    """Choose bins as narrow as the faintest `wanted` source allows, and return their bounds.

    Strong lines get bins of their own. `flux` and `precision` are (column, source). `trace_offset`
    is the whole range of the trace in FWHM, since a steep trace needs narrower bins.
    """
    columns = len(flux)
    starts = even_bounds(columns, _FEWEST)[:-1]
    power = ratio(
        np.add.reduceat(flux * precision, starts) ** 2, np.add.reduceat(precision, starts)
    )
    count = np.clip(
        (power.sum(axis=0)[wanted].min() - len(starts)) / _WANTED_SNR**2, _FEWEST, _MOST
    )
    even = even_bounds(columns, int(np.clip(trace_offset / _SMEAR, count, _MOST_FOR_STEEP_TRACES)))
    return np.union1d(even, _line_edges(flux, precision))


def _line_edges(flux: Floats, precision: Floats) -> Ints:
    """Find the columns where a strong line begins or ends in the spectrum of any source."""
    run, block = 5, 64
    columns = len(flux)
    if columns < 2 * block:
        return np.zeros(0, int)
    whole = columns // block * block
    medians = np.median(flux[:whole].reshape(-1, block, flux.shape[1]), axis=1)
    middles = np.arange(block // 2, whole, block)
    continuum = np.column_stack([np.interp(np.arange(columns), middles, m) for m in medians.T])
    local_precision = np.maximum(uniform_filter1d(precision, run, axis=0), 0)
    excess = abs(
        ratio(uniform_filter1d((flux - continuum) * precision, run, axis=0), local_precision)
    )
    strength = np.minimum(
        excess * np.sqrt(run * local_precision) / 4.5,
        ratio(excess, 0.3 * abs(continuum) + 0.01 * excess),
    ).max(axis=1)
    level = 1.0
    while len(edges := np.flatnonzero(np.diff(strength > level)) + 1) > _MOST_LINE_EDGES:
        level *= 1.3
    return edges


def sampled_columns(count: int) -> slice:
    """Return an evenly spaced sample of `count` columns, large enough to give a typical value."""
    return slice(None, None, max(count // _SAMPLED_COLUMNS, 1))
