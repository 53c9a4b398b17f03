"""Find how far along the slit the stars of one frame lie from those of the first frame.

The telescope may have drifted or been nodded, and the stars may have changed in brightness. So the
whole pattern of stars is matched, by a cross-correlation. Each row gets a *strength*, which is
about the logarithm of the significance of a star there. The score of a shift is Σ weight × strength
over the shifted stars, whose weights are their strengths in the first frame.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

from .._numerics.base.arrays import Floats, ratio
from .._numerics.base.slit import Slit
from .._numerics.profile.cores import FWHM_PER_SIGMA
from .._numerics.tracing.straightened import sharpen, smoothed
from .._numerics.tracing.tracer import NoStarError, view_along

_TILE = 512  # rows that are processed at a time
_RIVAL = 0.85  # a second match with this fraction of the best score makes the shift doubtful
_MOST_THROWS = 4  # the other exposures of a five-point nod
# Negative traces must reach this fraction of the best star's own score. That is easy to reach,
# because strengths are logarithmic.
_PLAIN_THROW = 0.5


@dataclass(frozen=True)
class Pattern:
    """The rows of the stars in the first frame, with their weights in a match.

    The weights grow only slowly with brightness, so that a flare cannot mislead the match.
    """

    rows: Floats
    weights: Floats
    trace_offset: Floats  # in rows, at columns evenly spaced from first to last
    fwhm: float

    def strengths_in(self, slit: Slit) -> Floats:
        """Measure the `strengths` (2, row) of another frame, along this pattern's trace."""
        along = np.linspace(0, 1, slit.shape[1]), np.linspace(0, 1, len(self.trace_offset))
        return strengths(slit, np.interp(*along, self.trace_offset), self.fwhm)

    def matches(self, strength: Floats) -> tuple[Floats, Floats]:
        """Every whole shift (shift,), and the `strength` (shift, star) at the shifted stars."""
        height = len(strength)
        shifts = np.arange(-np.ceil(self.rows.max()), height - np.floor(self.rows.min()))
        return shifts, np.interp(self.rows + shifts[:, None], np.arange(height), strength, 0, 0)


def pattern_of(slit: Slit, known: Floats, trace_offset: Floats, fwhm: float) -> Pattern:
    """Make the pattern of a frame from its `known` rows, and from any other clear peaks."""
    strength = strengths(slit, trace_offset, fwhm)[0]
    inner = strength[1:-1]
    peaks = 1 + np.flatnonzero((inner > strength[:-2]) & (inner >= strength[2:]) & (inner > 2))
    others = [row for row in peaks if abs(known - row).min() > fwhm]
    rows = np.r_[known, others]
    weights = np.interp(rows, np.arange(len(strength)), strength)
    # The other peaks count less, since they may be flaws of the slit, which do not move with the
    # stars.
    weights[len(known) :] *= 0.5 * min(
        1, weights[: len(known)].sum() / max(weights[len(known) :].sum(), 1)
    )
    return Pattern(rows, weights, trace_offset, fwhm)


def find_shift(strength: Floats, pattern: Pattern) -> tuple[float, bool]:
    """Return the best shift of the pattern in whole rows, and whether another is nearly as good."""
    shifts, matched = pattern.matches(strength)
    scores = matched @ pattern.weights
    if not scores.any():
        raise NoStarError
    # If a main star is missing, any other star might be taken for it, so weaker matches count as
    # rivals too.
    missing = matched[scores.argmax(), pattern.weights > 0.6 * pattern.weights.max()].min() < 0.5
    least = (_RIVAL**3 if missing else _RIVAL) * scores.max()
    # Of the separate matches that are about as good, the least shift is the likeliest.
    peaks = find_peaks(np.pad(scores, 1), least, distance=max(pattern.fwhm, 1))[0]
    matches = shifts[peaks - 1]
    return float(min(matches, key=abs)), len(matches) > 1


def find_throws(negative: Floats, pattern: Pattern, shift: float) -> tuple[float, ...]:
    """Return the throws of a nod: the rows from the stars to each of their negative copies.

    `negative` (row,) is the strength of negative traces, and `shift` is that of the stars
    themselves.
    """
    throws: list[float] = []
    negative, rows = negative.copy(), np.arange(len(negative))
    while len(throws) < _MOST_THROWS:
        shifts, matched = pattern.matches(negative)
        scores = matched @ pattern.weights
        if scores.max() <= _PLAIN_THROW * pattern.weights.max() ** 2:
            break
        best = shifts[scores.argmax()]
        throws.append(float(best - shift))
        negative[abs(rows[:, None] - pattern.rows - best).min(axis=1) < 2 * pattern.fwhm] = 0
    return tuple(throws)


def strengths(slit: Slit, trace_offset: Floats, fwhm: float) -> Floats:
    """Measure how much each row looks like the centre of a star, and of a negative trace.

    The result is (2, row). Each value is arcsinh(significance / 3), which is about a logarithm.
    """
    height, margin = slit.shape[0], int(6 * fwhm + np.ptp(trace_offset))
    found = np.zeros((2, height))
    for start in range(0, height, _TILE):
        first, stop = max(start - margin, 0), min(start + _TILE + margin, height)
        view, sigma = view_along(slit, first, stop, trace_offset), fwhm / FWHM_PER_SIGMA
        light, noise = smoothed(view.frame.cut, view.frame.cut_noise, sigma / 2)
        response = sharpen(light, noise**2, sigma)[0]
        # A flaw of the slit cannot remove more light than the sky has, so a much deeper trough is
        # a negative trace.
        if any(-each.height > 2 * view.frame.sky for each in view.negative_traces(fwhm)):
            # The filter rings beside each trace, so the light itself must have that sign.
            both = np.minimum([response, -response], [light, -light])
        else:
            both = np.array([response, 0 * response])
        both = np.arcsinh(ratio(both.clip(0), np.median(noise)) / 3)
        found[:, start : start + _TILE] = both[:, start - first :][:, :_TILE]
    return found
