"""Pixels that measure nothing, though nothing masks them: filled gaps, and saturated cores.

Both show by having less noise than any exposure has.
"""

from dataclasses import replace

import numpy as np
from scipy.special import pdtrc

from .arrays import Bools, Floats, Ints, ratio
from .inputs import Cutout
from .robust import median_of_three, robust_sigma

NO_NOISE = 0.1  # under this share of the stated noise, a frame is a model and not an exposure
_SAMPLED_COLUMNS = 32
_CHANCE = 1e-7  # that noise alone does it in one place
_LEAST_RUN = 8  # equal pixels
_PILES = (0.0, 0.03, 0.1)  # widths, in sigma: exact, or scattered by the bias that was taken off
_TAIL_DENSITY = 4.0  # values a sigma at the very top of a Gaussian's tail
_LEAST_PILE = 3  # columns
_BRIGHT = 60.0  # sigma; no detector saturates on fewer photons than this implies
_FLAT_TOP = 0.06  # of a peak's height
_FLATNESS = (0.42, 0.6)  # a top's width over the FWHM: a Gaussian has 0.3, and a clipped star more
_FAINTER = (0.2, 0.8)  # of the top
_NEARLY_SATURATED = 0.985  # of the ceiling; a pixel this close may have lost its upward noise


def screened(cutout: Cutout, ceiling: float = np.inf) -> Cutout:
    """The cutout without filled pixels, nor those at its own ceiling or at the one given."""
    data, good = cutout.data, cutout.good
    sampled = slice(None, None, max(len(data) // _SAMPLED_COLUMNS, 1))
    both = good[sampled, 1:] & good[sampled, :-1]
    steps = (np.diff(data[sampled]) / np.sqrt(2 * cutout.variance[sampled, 1:]))[both]
    noise = robust_sigma(steps)
    if noise < NO_NOISE:
        return cutout
    ceiling = min(ceiling, _ceiling(cutout, min(noise, 1)))
    saturated = good & (data >= _NEARLY_SATURATED * ceiling) if np.isfinite(ceiling) else None
    # Whole counts tie most often in the dark. That is measured where there is no long run.
    levels = cutout.variance[sampled, 1:][both]
    dark = steps[(np.roll(steps, _LEAST_RUN) != 0) & (levels <= np.median(levels))]
    ties = np.sum(dark == 0) / max(dark.size, 1)
    run = max(np.log(_CHANCE**2) / np.log(np.clip(ties, _CHANCE, 0.5)), _LEAST_RUN)
    unusable = good & (_in_runs(data, int(run)) | _in_runs(data.T, int(run)).T)
    if saturated is not None:
        unusable |= saturated
        cutout = replace(cutout, saturated=saturated, ceiling=ceiling)
    return cutout.within(~unusable)


def _in_runs(data: Floats, length: int) -> Bools:
    """The pixels that are among `length` or more equal ones in a line along the first axis."""
    found = np.zeros_like(data, bool)
    starts, reach = data[1:] == data[:-1], 1
    while reach < length - 1 and starts.any():
        step = min(reach, length - 1 - reach)
        starts, reach = starts[step:] & starts[:-step], reach + step
    for offset in range(length) if starts.any() else ():
        found[offset : offset + len(starts)] |= starts
    return found


def _ceiling(cutout: Cutout, noise: float) -> float:
    """The level at which the columns' peaks pile up more tightly than photon noise allows.

    The true noise is `noise` times the stated one. With no such pile, it is infinite.
    """
    rows = cutout.data.argmax(axis=1)
    columns = np.arange(len(rows))
    peaks = cutout.data[columns, rows]
    top = float(median_of_three(peaks).max())
    sigma = noise * np.sqrt(cutout.variance[columns, rows][abs(peaks - top).argmin()])
    depth = abs(top - peaks) / sigma
    # Whole counts tie by chance, as if each were spread over the step between them.
    levels = np.unique(cutout.data[abs(peaks - top).argmin()])
    step = np.diff(levels).min(initial=sigma) / sigma
    for width in _PILES if top > 5 * sigma else ():
        pile = np.count_nonzero(depth <= width)
        density = np.count_nonzero(depth <= width + 1) - pile + _TAIL_DENSITY
        if pile >= _LEAST_PILE and pdtrc(pile - 2, 2 * density * (width + step)) < _CHANCE:
            return top
    return _uneven_ceiling(cutout.data, peaks, top) if top > _BRIGHT * sigma else np.inf


def _uneven_ceiling(data: Floats, peaks: Floats, top: float) -> float:
    """The ceiling where a flat field has scattered it, or where it is approached gradually.

    That shows as a star with a flat top in its brightest columns, and in no fainter ones.
    """

    def flatness(columns: Ints) -> tuple[Floats, Floats]:
        """Each column's number of pixels at its top, and that over those above half of it."""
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
