"""Where the slit ends on the detector: two smooth curves that run with the traces.

Stars and galaxies add light, and fade away gradually. An end is where a level stretch of sky
falls sharply to a level stretch that is dark. It is looked for in the mean cut along the trace, and
then measured in blocks of columns, since it need not be quite parallel to the trace.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d

from ..base.arrays import Floats, ratio
from ..base.bins import Bins, even_bounds, shift_rows
from ..base.polynomials import column_basis, smooth
from ..base.robust import quantile, robust_sigma
from .slit_profile import CLEAR_PEAK, climb_in_bins

_ORDER = 2  # of the polynomial by which an end may depart from the trace
_BLOCKS = 8  # of columns
_STRETCH, _LEAST_STRETCH = 1.5, 5  # FWHM and rows: too long for the top or the flank of a star
_SKY_BEHIND = 6.0  # FWHM from the sources, within which their light has faded
_LEVEL = 0.15  # of the fall: the most by which a level stretch varies
_SOFTEST, _SOFTEST_ROWS = 0.75, 3.0  # FWHM or rows: the σ of an end's blur; more is a galaxy
_MARGIN = 2.7  # times that σ, inside which the slit passes 99.7% of the light
_CLIPPED_BLUR = 0.58  # what is left of that σ once `_LEVEL` is cut off the top and the foot
_LEAST_ERROR = 0.1  # rows, of an end's place in one block


@dataclass(frozen=True)
class SlitEnds:
    """The coefficients of each end's row less the trace's climb. An end out of sight has none."""

    height: int  # of the detector
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()

    def rows(self, climb: Floats) -> tuple[Floats, Floats]:
        """The rows (column,) between which there is light, for a trace with that `climb`."""
        lower, upper = (
            climb + column_basis(len(climb))[:, : len(end)] @ end if end else 0 * climb + beyond
            for end, beyond in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        return np.maximum(lower, -0.5), np.minimum(upper, self.height - 0.5)


def find_slit_ends(
    bins: Bins, sources: Floats, climb: Floats, fwhm: float, height: int
) -> SlitEnds:
    """The ends that median `bins` show on either side of the `sources`' rows, which are in order.

    The traces have that `climb` (column,).
    """
    offsets, good = climb_in_bins(bins, climb), 1.0 * (bins.precision > 0)
    starts = even_bounds(len(good), _BLOCKS)[:-1]
    seen = shift_rows(good, offsets) > 0.999
    light = np.add.reduceat(shift_rows(bins.data, offsets) * seen, starts)
    count = np.add.reduceat(1.0 * seen, starts)
    # Only rows that a block has in all its bins can be compared with each other.
    whole = (count == count.max(axis=1, keepdims=True)) & (count > 0)
    blocks = np.flatnonzero(whole.sum(axis=1) > 2 * _LEAST_STRETCH)
    if not blocks.size:
        return SlitEnds(height)
    rows = bins.rows.astype(float)
    cuts = ratio(light, count)
    cuts = np.array([np.interp(rows, rows[whole[k]], cuts[k, whole[k]]) for k in blocks])
    basis = (np.add.reduceat(bins.basis, starts).T / np.diff(starts, append=len(good))).T[blocks]
    lower = -_end(cuts[:, ::-1], -rows[::-1], -sources[::-1], basis, fwhm)
    upper = _end(cuts, rows, sources, basis, fwhm)
    if bool(lower.size) != bool(upper.size):
        # Light that fades as far on the other side, with no end there, is not the sky's.
        cut, side = cuts.mean(axis=0), 1 if upper.size else -1
        beyond = side * (rows - np.r_[lower, upper][0])
        behind = side * (sources[0 if upper.size else -1] - rows)
        lit = cut[(behind > 0) & (behind < _SKY_BEHIND * fwhm)]
        if lit.size and quantile(lit, 0.1) < quantile(
            cut[beyond >= min(beyond.max(), 0)], 0.5
        ) + _clear(cut):
            return SlitEnds(height)
    return SlitEnds(height, tuple(lower.tolist()), tuple(upper.tolist()))


def _clear(cut: Floats) -> float:
    """The least difference of level that stands clear of the noise in a `cut` (row,)."""
    return CLEAR_PEAK * robust_sigma(np.diff(cut)) / np.sqrt(2)


def _end(cuts: Floats, rows: Floats, sources: Floats, basis: Floats, fwhm: float) -> Floats:
    """The coefficients of the last fully lit row above the `sources`, or none.

    `cuts` is (block, row) and `basis` (block, term). With f the share of the sky's light in each
    row about an end, the end lies Σ f rows on, and is blurred by σ = √π Σ f (1 − f).
    """
    length = 2 * int(max(_STRETCH * fwhm, _LEAST_STRETCH) / 2) + 1
    mean = cuts.mean(axis=0)
    stretches = _sky_and_dark(mean, rows, sources, fwhm, length)
    if stretches is None:
        return np.zeros(0)
    lit, unlit = stretches
    sky, dark = (
        np.median(cuts[:, max(k - length // 2, 0) : k + length // 2 + 1], axis=1) for k in stretches
    )
    # A step between amplifiers takes neither half of the sky's level nor half of its spectrum.
    if dark.mean() > sky.mean() / 2 and dark.std() > sky.std() / 2:
        return np.zeros(0)
    noise = np.array([_clear(cut) for cut in cuts]) / CLEAR_PEAK
    clear = sky - dark > CLEAR_PEAK * noise
    if not clear.any():  # only the mean shows it
        cuts, sky, dark = (each.mean(axis=0, keepdims=True) for each in (cuts, sky, dark))
        noise, basis, clear = noise[:1], np.eye(1, basis.shape[1]), np.ones(1, bool)
    first = max(int(np.searchsorted(rows, sources[-1])), lit)
    share = (cuts[clear, first : unlit + 1] - dark[clear, None]) / (sky - dark)[clear, None]
    # Slow changes of the sky and of the dark are no part of the fall.
    share = np.clip((share - _LEVEL) / (1 - 2 * _LEVEL), 0, 1)
    places = rows[first] - 0.5 + share.sum(axis=1)
    blur = np.median(np.sqrt(np.pi) * (share * (1 - share)).sum(axis=1)) / _CLIPPED_BLUR
    if blur > max(_SOFTEST * fwhm, _SOFTEST_ROWS):
        return np.zeros(0)
    errors = np.hypot(noise[clear] / (sky - dark)[clear] * np.sqrt(length), _LEAST_ERROR)
    margin = _MARGIN * blur + 0.5
    return smooth(basis[clear], places - margin, errors, _ORDER)[: _ORDER + 1]


def _sky_and_dark(
    cut: Floats, rows: Floats, sources: Floats, fwhm: float, length: int
) -> tuple[int, int] | None:
    """The middles of a level stretch of sky, and of the first dark one above the `sources`.

    The sky's is the lowest that is joined to the sources by rows that are all lit.
    """
    clear = _clear(cut)
    cut = median_filter(cut, _LEAST_STRETCH, mode="nearest")  # a bad row is no end
    least, most = (f(cut, length, mode="nearest") for f in (minimum_filter1d, maximum_filter1d))
    last = int(np.clip(np.searchsorted(rows, sources[-1]), 0, len(rows) - 1))
    # The lowest level (row,) on the way from the last source to each row.
    lowest = np.r_[np.minimum.accumulate(cut[last::-1])[:0:-1], np.minimum.accumulate(cut[last:])]
    blank = abs(rows[:, None] - sources).min(axis=1) > fwhm
    fall = least[:, None] - most[last:]  # (sky, dark)
    spread = most - least
    found = np.maximum(spread[:, None], spread[last:]) < _LEVEL * fall
    found &= (fall > clear) & blank[:, None]
    found &= (least - lowest)[:, None] < _LEVEL * fall
    found &= np.arange(len(rows))[:, None] < np.arange(last, len(rows))
    if not found.any():
        return None
    dark = int(found.any(axis=0).argmax())
    skies = np.flatnonzero(found[:, dark])
    return int(skies[least[skies].argmin()]), last + dark
