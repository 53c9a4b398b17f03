"""Bins of columns, each moved along the slit so that one path runs level through them.

Everything in this package looks at a frame in this form. Bins are medians, so they hold few cosmic
rays. Their noise is measured on the frame, since the bias, gain or read noise may be wrong.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import gaussian_filter1d

from ..base.arrays import Bools, Floats, Ints, bridged, ratio
from ..base.bins import Bins, sky_light
from ..base.robust import MAD_TO_SIGMA, masked_median
from ..base.screening import NO_NOISE
from ..base.slit import Slit
from .hot_rows import hot_rows

_USUAL_SIGMA = 1.7  # rows: the noise is measured at the scale of a typical star
_LASTING = 7  # bins in a running median; a line, a ghost or a cosmic ray fills at most three
_NOISE_ALONE = 2.0  # sigma by which a bin may exceed twice that median before it is clipped


@dataclass(frozen=True, eq=False)
class Straightened:
    """Images (bin, row), whose rows are those of the middle column."""

    slit: Slit
    trace_offset: Floats  # (column,): of the path
    bins: Bins  # before they were moved
    rows: Ints
    level: Floats  # (bin,): the median row, which is the sky and any bias
    light: Floats  # above that level
    noise: Floats
    seen: Bools  # false beyond the first and last good rows, where `light` repeats them
    keep_lines: bool

    @cached_property
    def weight(self) -> Floats:
        """Each place's share of its row's mean.

        It is 1/σ and not 1/σ², because the columns with the least sky are those in which the
        spectrograph passes the least starlight too.
        """
        weight = self.seen * ratio(1, masked_median(self.noise, self.seen))[:, None]
        return ratio(weight, weight.sum(axis=0))

    def mean(self, image: Floats) -> Floats:
        """Average an `image` over the bins, and bridge the rows (row,) that none has seen."""
        return bridged((self.weight * image).sum(axis=0), self.seen.sum(axis=0) > 0)

    @cached_property
    def lasting(self) -> Floats:
        """The light that lasts from bin to bin, or all of it with `keep_lines`."""
        return self.light if self.keep_lines else _lasting(self.light, self.noise)

    @cached_property
    def cut(self) -> Floats:
        """The mean (row,) of that light."""
        return self.mean(self.lasting)

    @cached_property
    def cut_noise(self) -> Floats:
        """The noise (row,) of the `cut`, which is infinite if no row was seen."""
        noise = np.sqrt(self.mean(self.weight * self.noise**2))
        return np.where(noise > 0, noise, np.inf)

    @cached_property
    def mean_level(self) -> float:
        """The mean `level` of the bins."""
        return float(np.median(self.level @ self.weight))

    @cached_property
    def sky(self) -> float:
        """The same without any bias, which leaves the light of the sky."""
        return float(np.median(sky_light(self.bins) @ self.weight))

    def spectrum(self, rows: Ints) -> Floats:
        """Return the median spectrum (column,) of some `rows`, with masked columns bridged."""
        wanted = rows + self.trace_offset.round().astype(int)[:, None]
        there = wanted.clip(0, self.slit.shape[0] - 1)
        cutout = self.slit.pixels.cut(there.min(), there.max() + 1)
        pixels = np.arange(len(there))[:, None], there - cutout.first
        good = cutout.good[pixels] & (there == wanted)
        return bridged(masked_median(cutout.data[pixels], good, np.nan))


def straighten(
    slit: Slit,
    low: float,
    high: float,
    trace_offset: Floats,
    *,
    keep_lines: bool = False,
    keep_hot_rows: bool = False,
) -> Straightened:
    """Straighten the rows from `low` to before `high`, along a `trace_offset` (column,)."""
    height = slit.shape[0]
    first = int(np.clip(low, 0, height - 1))
    rows = np.arange(first, int(np.clip(np.ceil(high), first + 1, height)))
    bins = slit.median_bins(
        max(int(np.floor(first + min(trace_offset.min(), 0))), 0),
        min(int(np.ceil(rows[-1] + max(trace_offset.max(), 0))) + 1, height),
        keep_lines,
        trace_offset,
    )
    good = bins.precision > 0
    level = masked_median(bins.data, good)
    light = _bridged(bins.data - level[:, None], good)
    noise = _bridged(ratio(1, np.sqrt(bins.precision)), good)
    noise[~good.any(axis=1)] = noise.max() or 1
    noise *= _noise_factors(light, noise, good)[:, None]
    if not keep_hot_rows and (hot := hot_rows(_lasting(light, noise), noise, good)).any():
        light = _bridged(light, good & ~hot)
    inside = np.logical_or.accumulate(good, 1) & np.logical_or.accumulate(good[:, ::-1], 1)[:, ::-1]

    places = rows - bins.first + offsets_in_bins(bins, trace_offset)[:, None]
    seen = (sampled(1.0 * inside, places) > 0.5) & (places > -0.5) & (places < len(bins.rows) - 0.5)
    light, noise = sampled(light, places), sampled(noise, places)
    return Straightened(slit, trace_offset, bins, rows, level, light, noise, seen, keep_lines)


def offsets_in_bins(bins: Bins, trace_offset: Floats) -> Floats:
    """Interpolate a `trace_offset` (column,) to the middle of each bin."""
    return np.interp(bins.columns, np.arange(len(trace_offset)), trace_offset)


def sampled(image: Floats, places: Floats | Ints) -> Floats:
    """Interpolate each bin of an `image` (bin, row) at `places` (bin, any), holding its ends."""
    count, rows = image.shape
    flat = np.clip(places, 0, rows - 1) + rows * np.arange(count)[:, None]
    return np.interp(flat, np.arange(image.size), image.ravel())


def smoothed(light: Floats, noise: Floats, sigma: float) -> tuple[Floats, Floats]:
    """Blur the `light` (..., row) by a Gaussian, and return it with its new noise."""
    left = min((2 * np.sqrt(np.pi) * sigma) ** -0.5, 1)
    return gaussian_filter1d(light, sigma, mode="nearest"), left * noise


def sharpen(
    data: Floats, variance: Floats, sigma: float, mode: str = "constant"
) -> tuple[Floats, Floats]:
    """Apply a star-sized filter that ignores smooth sky, and return its response and noise.

    The filter is G(σ) − G(3σ) along the last axis, and its squares sum to 0.124 / σ. Beyond the
    ends the data are 0, or as another of scipy's `mode` names says.
    """
    fine, broad = (gaussian_filter1d(data, each, mode=mode) for each in (sigma, 3 * sigma))
    return fine - broad, np.sqrt(0.124 / sigma * gaussian_filter1d(variance, sigma))


def _lasting(light: Floats, noise: Floats) -> Floats:
    """Clip the `light` (bin, row) that the bins on either side do not share."""
    half = _LASTING // 2
    runs = sliding_window_view(np.pad(light, ((half, half), (0, 0)), "reflect"), _LASTING, axis=0)
    usual = np.sort(runs)[..., half]
    allowed = abs(usual) + _NOISE_ALONE * noise
    return np.clip(light, usual - allowed, usual + allowed)


def _bridged(image: Floats, good: Bools) -> Floats:
    """Bridge the bad rows of each bin, so that they do not look like structure."""
    image = image.copy()
    for index in np.flatnonzero(~good.all(axis=1)):
        image[index] = bridged(image[index], good[index])
    return image


def _noise_factors(light: Floats, noise: Floats, good: Bools) -> Floats:
    """Return the true noise over the stated one (bin,).

    It is measured on second differences along the dispersion. The sources cancel in those, so it
    holds on a short slit that they fill. A frame with almost no noise is taken to be a model.
    """
    response, noise = sharpen(light, noise**2, _USUAL_SIGMA, "nearest")
    expected = np.sqrt(noise[:-2] ** 2 + 4 * noise[1:-1] ** 2 + noise[2:] ** 2)
    sigmas = MAD_TO_SIGMA * abs(np.diff(response, 2, axis=0)) / expected
    used = good[:-2] & good[1:-1] & good[2:]
    if not used.any() or (overall := np.median(sigmas[used])) < NO_NOISE:
        return np.ones(len(light))
    # One bin's estimate is noisy, so it counts only as far as it exceeds its own error.
    error = np.sqrt(ratio(8 * _USUAL_SIGMA, used.sum(axis=1)))
    return np.pad(np.maximum(masked_median(sigmas, used) / (1 + error), overall), 1, "edge")
