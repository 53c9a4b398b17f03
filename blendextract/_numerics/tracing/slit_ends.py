"""Where the slit ends on the detector: two smooth curves that run with the traces.

Stars and galaxies add light, and fade away gradually. An end is where a level stretch of sky
falls sharply to a level stretch that is dark. It is looked for in the mean cut along the trace, and
then measured in blocks of columns, since it need not be quite parallel to the trace.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d

from ..base.arrays import Bools, Floats, Ints, ratio
from ..base.bins import Bins, even_bounds, shift_rows
from ..base.polynomials import AT_MIDDLE, column_basis, smooth
from ..base.robust import masked_median, quantile, robust_sigma
from .slit_profile import CLEAR_PEAK, trace_offset_in_bins

_ORDER = 2  # of the polynomial by which an end may depart from the trace
_BLOCKS = 8  # of columns
_STRETCH = 1.0  # FWHM: too long for the top or the flank of a star
_BAD_ROWS = 5  # a running median of so many rows is blind to one or two bad ones
_FADED = 6.0  # FWHM from the sources, within which their light has faded
_SHORTEST = 16.0  # rows; within fewer, the rings of a sharp star would pass for sky
_LEVEL = 0.15  # the most that a level stretch may vary, as a fraction of the drop at the end
_LONGER = 4.0  # times the σ of an end's blur: the fewest rows of level sky
_LONG = 24.0  # rows of level sky that are enough however blurred the end is
_SOFTEST, _SOFTEST_ROWS = 0.75, 3.0  # FWHM or rows: the σ of an end's blur; more is a galaxy
_MARGIN = 2.7  # times that σ, inside which the slit passes 99.7% of the light
_SHARP = 1.5  # rows: the σ of an end that is in focus
_LEAST_SKY = 3.0  # FWHM
_CLIPPED_BLUR = 0.58  # what is left of that σ once `_LEVEL` is cut off the top and the foot
_LEAST_ERROR = 0.1  # rows, of an end's place in one block


@dataclass(frozen=True)
class SlitEnds:
    """The polynomial coefficients of each end's row minus the trace offset.

    An end that was not found has no coefficients.
    """

    height: int  # of the detector
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()

    def rows(self, trace_offset: Floats) -> tuple[Floats, Floats]:
        """Return the lower and upper rows (column,) between which the slit passes light."""
        lower, upper = (
            trace_offset + column_basis(len(trace_offset))[:, : len(end)] @ end
            if end
            else 0 * trace_offset + beyond
            for end, beyond in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        return np.maximum(lower, -0.5), np.minimum(upper, self.height - 0.5)


@dataclass(frozen=True)
class _Cuts:
    """The median cut along the trace in some blocks of columns, with masked rows bridged."""

    light: Floats  # (block, row)
    seen: Bools  # (block, row): the rows that were not bridged
    rows: Floats  # (row,), rising
    sources: Floats  # their rows, rising
    basis: Floats  # (block, term)

    def mirrored(self) -> "_Cuts":
        """Flip the cuts, so that the lower end becomes the upper one."""
        light, seen = self.light[:, ::-1], self.seen[:, ::-1]
        return _Cuts(light, seen, -self.rows[::-1], -self.sources[::-1], self.basis)


def find_slit_ends(
    bins: Bins, sources: Floats, trace_offset: Floats, fwhm: float, height: int
) -> SlitEnds:
    """Find the ends of the slit in median `bins`, on either side of the `sources`.

    `sources` are rows in rising order, and `trace_offset` is (column,).
    """
    offsets = trace_offset_in_bins(bins, trace_offset)
    bounds = even_bounds(len(offsets), _BLOCKS)
    good = shift_rows(1.0 * (bins.precision > 0), offsets) > 0.999
    level = np.split(shift_rows(bins.data, offsets), bounds[1:-1])
    # A long cosmic ray can spoil a bin, and would look like a stretch of sky.
    medians = [
        masked_median(z.T, g.T) for z, g in zip(level, np.split(good, bounds[1:-1]), strict=True)
    ]
    count = np.add.reduceat(1.0 * good, bounds[:-1])
    # Rows can be compared only if they hold the same bins.
    seen = (count == count.max(axis=1, keepdims=True)) & (count > 0)
    blocks, rows = np.flatnonzero(seen.sum(axis=1) > 2 * _BAD_ROWS), 1.0 * bins.rows
    if not blocks.size:
        return SlitEnds(height)
    light = [np.interp(rows, rows[seen[k]], medians[k][seen[k]]) for k in blocks]
    basis = np.add.reduceat(bins.basis, bounds[:-1]) / np.diff(bounds)[:, None]
    cuts = _Cuts(np.array(light), seen[blocks], rows, sources, basis[blocks])
    lower, upper = _both_ends(cuts, fwhm)
    return SlitEnds(height, tuple(lower.tolist()), tuple(upper.tolist()))


def short_slit(cut: Floats, rows: Ints, source: float, fwhm: float) -> Bools:
    """Flag the lit `rows` of a `cut` if the slit ends on both sides of `source`, or else all."""
    seen = np.ones((1, len(cut)), bool)
    lower, upper = _both_ends(
        _Cuts(cut[None], seen, 1.0 * rows, np.array([source]), AT_MIDDLE), fwhm
    )
    return (rows >= lower[0]) & (rows <= upper[0]) if lower.size and upper.size else seen[0]


def _both_ends(cuts: _Cuts, fwhm: float) -> tuple[Floats, Floats]:
    """Return the coefficients of the lower and upper ends. An end that is not found has none."""
    sides = cuts.mirrored(), cuts
    ends = below, above = [_upper_end(side, fwhm) for side in sides]
    # A galaxy fades on both sides too, but not sharply, and a star's rings are nearer to it.
    short = bool(
        below
        and above
        and (below.sharp or above.sharp)
        and below.row + above.row > np.ptp(cuts.sources) + max(_FADED * fwhm, _SHORTEST)
    )
    lower, upper = (
        end.coefficients if end and (short or _lit_below(side, end, fwhm)) else np.zeros(0)
        for side, end in zip(sides, ends, strict=True)
    )
    return -lower, upper


@dataclass(frozen=True)
class _End:
    coefficients: Floats  # of the last row that is fully lit
    row: float  # the row that is half lit
    sharp: bool
    half_lit: float  # the light in that row


def _noise(cut: Floats) -> float:
    return robust_sigma(np.diff(cut)) / np.sqrt(2)


def _lit_below(cuts: _Cuts, end: _End, fwhm: float) -> bool:
    """Whether the slit below the sources is brighter than the half-lit level of an upper `end`.

    If the end lies on a source's flank, no sky is seen between the two. What was taken for sky may
    then be a galaxy behind the sources, so the light must stay high for twice as far.
    """
    below, on_flank = cuts.sources[0] - cuts.rows, end.row - cuts.sources[-1] < fwhm
    reach = max(_FADED * fwhm, _SHORTEST) * (1 + on_flank)
    lit = cuts.light.mean(axis=0)[(below > 0) & (below < reach)]
    return not lit.size or quantile(lit, 0.1) > end.half_lit


def _upper_end(cuts: _Cuts, fwhm: float) -> _End | None:
    """Where the light above the sources first falls to darkness, if it does."""
    half = max(int(_STRETCH * fwhm / 2), 1)
    falls = _skies_and_darks(cuts.light.mean(axis=0), cuts.rows, cuts.sources, fwhm, 2 * half + 1)
    return next(filter(None, (_end_between(cuts, each, half, fwhm) for each in falls)), None)


def _end_between(cuts: _Cuts, middles: tuple[int, int], half: int, fwhm: float) -> _End | None:
    """Measure the end between a stretch of sky and a dark one, or return None if it is no end.

    The two stretches reach `half` rows from their `middles`. Let f be the fraction of the sky's
    light in each row between them. The end lies Σ f rows beyond the first of those rows, and is
    blurred by σ = √π Σ f (1 − f).
    """
    rows = cuts.rows
    stretches = [slice(max(middle - half, 0), middle + half + 1) for middle in middles]
    both = np.all([cuts.seen[:, stretch].any(axis=1) for stretch in stretches], axis=0)
    light, basis = cuts.light[both], cuts.basis[both]
    sky, dark = (np.median(light[:, stretch], axis=1, keepdims=True) for stretch in stretches)
    if not both.any():
        return None
    noise = np.array([_noise(cut) for cut in light])
    light, fall = light - dark, sky - dark
    has_spectrum = fall.std() > _LEVEL * fall.mean() + noise.mean() / np.sqrt(2 * half)
    if (clear := fall[:, 0] > CLEAR_PEAK * noise).any():
        light, fall, noise, basis = light[clear], fall[clear], noise[clear], basis[clear]
    else:  # only the mean of the blocks shows it
        light, fall, noise, basis = light.mean(0)[None], fall.mean(0)[None], noise[:1], AT_MIDDLE
    first = max(int(np.searchsorted(rows, cuts.sources[-1])), middles[0])
    # Slow changes of the sky and of the dark are no part of the fall.
    share = np.clip(
        (ratio(light, fall)[:, first : middles[1] + 1] - _LEVEL) / (1 - 2 * _LEVEL), 0, 1
    )
    blur = np.median(np.sqrt(np.pi) * (share * (1 - share)).sum(axis=1)) / _CLIPPED_BLUR
    sharp = blur < max(_SOFTEST * fwhm, _SOFTEST_ROWS)
    # The wing of a star or a galaxy is nowhere level for much longer than it takes to fall.
    level = np.median(np.count_nonzero(abs(light - fall) < _LEVEL * fall + noise[:, None], axis=1))
    if level < min(_LONGER * blur, _LONG):
        return None
    # If a bias level remains, the dark rows are not near 0. An end then differs from a step between
    # amplifiers by having the sky's spectrum, and from a star's wing by being sharp.
    if dark.mean() > sky.mean() / 2 and not (sharp and has_spectrum):
        return None
    places = rows[first] - 1 + share.sum(axis=1)
    # A soft end must leave the sources some sky, whose curve the background can follow.
    room = np.median(places) - cuts.sources[-1] - _LEAST_SKY * fwhm
    margin = min(_MARGIN * blur, max(room, _MARGIN * _SHARP))
    errors = np.hypot(ratio(noise, fall[:, 0]) * np.sqrt(2 * half), _LEAST_ERROR)
    half_lit = float(cuts.light.mean(axis=0)[list(middles)].mean())
    return _End(
        smooth(basis, places - margin, errors, _ORDER)[: _ORDER + 1],
        float(np.median(places)),
        sharp,
        half_lit,
    )


def _skies_and_darks(
    cut: Floats, rows: Floats, sources: Floats, fwhm: float, length: int
) -> Iterator[tuple[int, int]]:
    """Yield the middle rows of a level stretch of sky and a darker one, outward from `sources`.

    The stretch of sky is the faintest one that is joined to the sources by rows that are all lit.
    """
    clear = CLEAR_PEAK * _noise(cut)
    cut = median_filter(cut, _BAD_ROWS, mode="nearest")  # a bad row is no end
    least, most = (f(cut, length, mode="nearest") for f in (minimum_filter1d, maximum_filter1d))
    # The dark must go on for longer, or the bottom of a negative trace would pass for it.
    darkest, dark = (
        f(cut, 2 * length + 1, mode="nearest") for f in (minimum_filter1d, maximum_filter1d)
    )
    last = int(np.clip(np.searchsorted(rows, sources[-1]), 0, len(rows) - 1))
    # The lowest level (row,) on the way from the last source to each row.
    lowest = np.r_[np.minimum.accumulate(cut[last::-1])[:0:-1], np.minimum.accumulate(cut[last:])]
    blank = abs(rows[:, None] - sources).min(axis=1) > fwhm
    fall = least[:, None] - dark[last:]  # (sky, dark)
    found = np.maximum((most - least)[:, None], (dark - darkest)[last:]) < _LEVEL * fall
    found &= (fall > clear) & blank[:, None]
    found &= (least - lowest)[:, None] < _LEVEL * fall
    # The dip between two stars is level too, but the light rises again beyond it.
    reach = 4 * (length // 2) + 1
    outward = [
        maximum_filter1d(cut, reach, mode="nearest", origin=o) for o in (reach // 2, -(reach // 2))
    ]
    found &= (np.where(rows < sources[0], *outward) - most)[:, None] < _LEVEL * fall
    found &= np.arange(len(rows))[:, None] < np.arange(last, len(rows))
    for first in np.flatnonzero(np.diff(1 * found.any(axis=0), prepend=0) > 0):
        skies = np.flatnonzero(found[:, first])
        yield int(skies[least[skies].argmin()]), last + int(first)
