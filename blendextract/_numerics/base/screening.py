"""Find useless pixels that the mask has missed: filled gaps, bled charge and saturated cores.

All are recognised by having less noise than any real exposure has.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation, find_objects, label
from scipy.special import pdtrc

from .arrays import Bools, Floats, Ints, ratio
from .inputs import Cutout
from .robust import MAD_TO_SIGMA, median_of_three, robust_sigma

NO_NOISE = 0.1  # a frame with less than this fraction of its stated noise is taken for a model
_SAMPLED_COLUMNS = 32
_CHANCE = 1e-7  # the accepted probability of a false detection in one place
_LEAST_RUN = 8  # equal pixels
# Saturated peaks pile up at one level. These are the trial widths of that pile in sigma: it is
# exact in a raw frame, and slightly scattered once a bias frame has been subtracted.
_PILES = (0.0, 0.03, 0.1)
_TAIL_DENSITY = 4.0  # values expected per sigma at the very top of a Gaussian sample
_LEAST_PILE = 3  # columns
_BRIGHT = 60.0  # sigma; no detector saturates on fewer photons than this implies
_BESIDE_CORE = 0.1  # of the ceiling: the least light in the pixel beside a saturated one
_SMEARED = 0.3  # of the noise; even a pipeline that resamples a frame leaves more
_FLAT_TOP = 0.06  # of a peak's height
_FLATNESS = (0.42, 0.6)  # width of the top over the FWHM: 0.3 for a Gaussian, more if saturated
_FAINTER = (0.2, 0.8)  # the range of peak heights, relative to the highest, that is unsaturated
_NEARLY_SATURATED = 0.985  # of the ceiling; above this, upward noise may have been cut off


def screened(cutout: Cutout, ceiling: float = np.inf) -> Cutout:
    """Mark filled and saturated pixels as bad.

    The saturation level is the lower of the given `ceiling` and any that the cutout itself shows.
    """
    data, good = cutout.data, cutout.good
    sampled = slice(None, None, max(len(data) // _SAMPLED_COLUMNS, 1))
    both = good[sampled, 1:] & good[sampled, :-1]
    steps = (np.diff(data[sampled]) / np.sqrt(2 * cutout.variance[sampled, 1:]))[both]
    noise = robust_sigma(steps)
    if noise < NO_NOISE:
        return cutout
    ceiling = min(ceiling, _ceiling(cutout, min(noise, 1)))
    saturated = good & (data >= _NEARLY_SATURATED * ceiling) if np.isfinite(ceiling) else None
    if (wrapped := _wrapped(cutout)).any():
        saturated = wrapped if saturated is None else saturated | wrapped
        ceiling = min(ceiling, float(data.max()))
    # Integer counts are often equal by chance, most of all in dark pixels. That rate, measured
    # outside long runs, sets how long a run of equal pixels must be to count as filled.
    levels = cutout.variance[sampled, 1:][both]
    dark = steps[(np.roll(steps, _LEAST_RUN) != 0) & (levels <= np.median(levels))]
    ties = np.sum(dark == 0) / max(dark.size, 1)
    run = max(np.log(_CHANCE**2) / np.log(np.clip(ties, _CHANCE, 0.5)), _LEAST_RUN)
    unusable = good & (_in_runs(data, int(run)) | _in_runs(data.T, int(run)).T)
    unusable[bled_columns(data, cutout.variance, noise)] = True
    if saturated is not None:
        unusable |= saturated
        cutout = replace(cutout, saturated=saturated, ceiling=ceiling)
    return cutout.within(~unusable)


def _wrapped(cutout: Cutout) -> Bools:
    """Flag the saturated pixels that were stored as 0, as an overflowing converter does.

    They are a run of rows with neither light nor photon noise, between two very bright pixels.
    """
    data, variance = cutout.data, cutout.variance
    found, top = np.zeros(data.shape, bool), data.max()
    beside = (data > _BESIDE_CORE * top) & (data**2 > _BRIGHT**2 * variance)
    empty = data <= 0
    columns = np.flatnonzero((beside[:, :-1] & empty[:, 1:]).any(axis=1))
    rows, last = np.arange(data.shape[1]), data.shape[1] - 1
    below = np.maximum.accumulate(np.where(empty[columns], 0, rows), axis=1)
    above = np.minimum.accumulate(np.where(empty[columns], last, rows)[:, ::-1], axis=1)[:, ::-1]
    found[columns] = (empty & cutout.good)[columns]
    for end in below, above:
        at = columns[:, None], end
        found[columns] &= beside[at] & (variance[columns] < _BESIDE_CORE * variance[at])
    return found


def _in_runs(data: Floats, length: int) -> Bools:
    """Flag the pixels in runs of `length` or more equal values along the first axis."""
    found = np.zeros_like(data, bool)
    starts, reach = data[1:] == data[:-1], 1
    while reach < length - 1 and starts.any():
        step = min(reach, length - 1 - reach)
        starts, reach = starts[step:] & starts[:-step], reach + step
    for offset in range(length) if starts.any() else ():
        found[offset : offset + len(starts)] |= starts
    return found


def bled_columns(data: Floats, variance: Floats, noise: float = 1.0) -> Bools:
    """Flag the bands of columns in some `data` (column, row) that a defect has flooded.

    Its charge is smeared along the slit as it is read out, so it lacks the photon noise of as much
    light. A band is the whole run of bright columns about some that show this. The true noise is
    `noise` times the stated one.
    """
    found = np.zeros(len(data), bool)
    if data.shape[1] < 2 * _LEAST_RUN:
        return found
    sampled = np.s_[:, :: data.shape[1] // _LEAST_RUN]
    level = np.sort(data[sampled])[:, 1]
    level -= np.median(level)
    bright = level > _BRIGHT * noise * np.sqrt(np.median(variance[sampled]))
    for (band,) in find_objects(label(bright)[0]):
        if band.stop - band.start < _LEAST_RUN:
            continue
        rows = data[band] / np.sqrt(6 * np.median(variance[band], axis=1, keepdims=True))
        bends = (rows[:, 2 * k :] - 2 * rows[:, k:-k] + rows[:, : -2 * k] for k in (1, 4))
        near, far = (MAD_TO_SIGMA * np.median(abs(each), axis=1) for each in bends)
        # Light has the same noise over one row as over several, even if the gain is wrong.
        found[band] = np.sum(near < _SMEARED * np.minimum(noise, far)) >= _LEAST_RUN
    return binary_dilation(found, iterations=2) if found.any() else found


def _ceiling(cutout: Cutout, noise: float) -> float:
    """Find the saturation level, where the columns' peaks agree better than noise allows.

    The true noise is `noise` times the stated one. Returns infinity if nothing is saturated.
    """
    rows = cutout.data.argmax(axis=1)
    columns = np.arange(len(rows))
    peaks = cutout.data[columns, rows]
    top = float(median_of_three(peaks).max())
    sigma = noise * np.sqrt(cutout.variance[columns, rows][abs(peaks - top).argmin()])
    depth = abs(top - peaks) / sigma
    # Integer counts are equal by chance, so the pile is widened by the step between them.
    levels = np.unique(cutout.data[abs(peaks - top).argmin()])
    step = np.diff(levels).min(initial=sigma) / sigma
    for width in _PILES if top > 5 * sigma else ():
        pile = np.count_nonzero(depth <= width)
        density = np.count_nonzero(depth <= width + 1) - pile + _TAIL_DENSITY
        if pile >= _LEAST_PILE and pdtrc(pile - 2, 2 * density * (width + step)) < _CHANCE:
            return top
    return _uneven_ceiling(cutout.data, peaks, top) if top > _BRIGHT * sigma else np.inf


def _uneven_ceiling(data: Floats, peaks: Floats, top: float) -> float:
    """Find a saturation level that a flat field has scattered, or that sets in gradually.

    The sign of it is a star that has a flat top in its brightest columns, but not in fainter ones.
    """

    def flatness(columns: Ints) -> tuple[Floats, Floats]:
        """Count the pixels in each column's flat top; also as a fraction of those in the FWHM."""
        light = data[columns] - np.median(data[columns], axis=1, keepdims=True)
        highest = light.max(axis=1, keepdims=True)
        flat, wide = ((light > share * highest).sum(axis=1) for share in (1 - _FLAT_TOP, 0.5))
        return flat, ratio(flat, wide) * (highest[:, 0] > peaks[columns] / 2)

    at_top = np.flatnonzero(abs(peaks - top) < _FLAT_TOP * top)
    counts, shares = flatness(at_top)
    clipped = at_top[(counts >= _LEAST_PILE) & (shares >= _FLATNESS[1])]
    fainter = np.flatnonzero((peaks > _FAINTER[0] * top) & (peaks < _FAINTER[1] * top))
    if min(len(clipped), len(fainter)) < _LEAST_PILE:
        return np.inf
    if not 0 < np.median(flatness(fainter)[1]) < _FLATNESS[0]:
        return np.inf
    plateau = np.sort(data[clipped], axis=1)[:, -_LEAST_PILE:]
    level = float(np.median(plateau))
    return level - 2 * robust_sigma(plateau - level)
