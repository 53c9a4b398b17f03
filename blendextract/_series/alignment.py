"""Find how far the stars of one frame lie from those of another."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import find_peaks

from .._numerics.base.arrays import Floats, ratio
from .._numerics.base.slit import Slit
from .._numerics.profile.cores import FWHM_PER_SIGMA
from .._numerics.tracing.first_trace import NoStarError
from .._numerics.tracing.peaks import sharpen
from .._numerics.tracing.slit_profile import slit_profile

_TILE = 512  # rows
_RIVAL = 0.85  # a second match this good makes the first doubtful


@dataclass(frozen=True)
class Pattern:
    """The stars of a slit. Weights grow slowly with brightness, so a flare misleads nothing."""

    rows: Floats
    weights: Floats
    climb: Floats  # the trace's climb at columns evenly spaced from first to last
    fwhm: float


def pattern_of(slit: Slit, known: Floats, climb: Floats, fwhm: float) -> Pattern:
    strength = _strength(slit, climb, fwhm)
    inner = strength[1:-1]
    peaks = 1 + np.flatnonzero((inner > strength[:-2]) & (inner >= strength[2:]) & (inner > 2))
    others = [row for row in peaks if abs(known - row).min() > fwhm]
    rows = np.r_[known, others]
    weights = np.maximum(np.interp(rows, np.arange(len(strength)), strength), 0)
    # Others may be flaws of the slit, which do not move with the stars.
    weights[len(known) :] *= 0.5 * min(
        1, weights[: len(known)].sum() / max(weights[len(known) :].sum(), 1)
    )
    return Pattern(rows, weights, climb, fwhm)


def find_shift(slit: Slit, pattern: Pattern) -> tuple[float, bool]:
    """The whole rows of shift that fit the pattern best, and whether others nearly do."""
    height, columns = slit.shape
    climb = np.interp(
        np.linspace(0, 1, columns), np.linspace(0, 1, len(pattern.climb)), pattern.climb
    )
    strength = np.maximum(_strength(slit, climb, pattern.fwhm), 0)
    shifts = np.arange(-np.ceil(pattern.rows.max()), height - np.floor(pattern.rows.min()))
    places = pattern.rows + shifts[:, None]
    matched = np.interp(places, np.arange(height), strength, 0, 0)
    scores = matched @ pattern.weights
    if not scores.any():
        raise NoStarError
    # Where a main star is missing, the others might each be taken for it.
    missing = matched[scores.argmax(), pattern.weights > 0.6 * pattern.weights.max()].min() < 0.5
    least = (_RIVAL**3 if missing else _RIVAL) * scores.max()
    # Of the separate matches that are about as good, the least shift is the likeliest.
    peaks = find_peaks(np.pad(scores, 1), least, distance=max(pattern.fwhm, 1))[0]
    matches = shifts[peaks - 1]
    return float(min(matches, key=abs)), len(matches) > 1


def _strength(slit: Slit, climb: Floats, fwhm: float) -> Floats:
    """How much each row looks like a star's centre: about the logarithm of its significance."""
    height, margin = slit.shape[0], int(6 * fwhm + np.ptp(climb))
    strength = np.zeros(height)
    for start in range(0, height, _TILE):
        first, stop = max(start - margin, 0), min(start + _TILE + margin, height)
        if cut := slit_profile(slit, first, stop, climb, fwhm):
            response = sharpen(cut.light, cut.noise**2, fwhm / FWHM_PER_SIGMA)[0]
            sigmas = np.arcsinh(ratio(response, np.median(cut.noise)) / 3)
            strength[start : start + _TILE] = sigmas[start - first :][:_TILE]
    return strength
