"""The tests that tell a cosmic ray, or a pixel that is hot or dead, from light.

A cosmic ray is a patch of *raised* pixels, which lie a few sigma above the model. At least one of
them is a *hit*, which is far above the model and also sharp. Light that came through the optics is
no sharper than a star along the slit, or than a spectral line along the dispersion, so it is not
rejected and is left to the fluxes and the background.

Each test gives a probability that rises smoothly from 0 to 1 about its threshold. The probability
that a pixel is part of a cosmic ray is

    p = min(raised, max(hit, p of its eight neighbours))

so a hit spreads along a track and over its edges, for as long as the pixels are raised. All images
are (column, row).
"""

import numpy as np
from scipy.ndimage import median_filter

from ..base.arrays import Bools, Floats, Ints, any_in_column, ratio, where_true

_SIDE = 2  # rows from a hit to where it has ended, on a thick chip too
_SHARP = 0.3  # the fraction of its residual by which a hit stands above those rows
_LINE = 0.35  # the peak of a line 2.5 columns wide exceeds its neighbours by this fraction
_SHARPEST_LINE = 0.48  # the same for a line 2 columns wide
_KNOT = 0.2  # the least that is allowed along the slit, since a galaxy may have sharp knots
_LEEWAY = 0.06  # the fraction by which a pixel may exceed those limits and still be no hit
_DOUBT = 2.0  # sigma: the allowance for noise in a pixel's sharpness
_STANDS = 3.5  # sigma above the usual light; with less, the fault is in the fit, not the pixel
# The profile fits a real line to within the first share of its squared light, and most hits leave
# more. The second holds for a star of this FWHM or less, whose lines beat with the pixels.
_MISFIT, _SAMPLED = (0.1, 0.35), 2.0
_BRIGHT = 5.0  # sigma: fainter light cannot show its profile so well
_LINE_COLUMNS = 5  # of which most must look like a line
_CORE = 0.01  # of a profile's peak: its own rows are those above this
_WIDEST_MASK = 16  # rows, across which a good pixel beside a hit is looked for
REACH = 8  # pixels that a hit may spread, so that one on a nebula does not mask all of it
_UNSEEN = 4.0  # sigma: the most charge that a pixel beside a hit may hold, and not be raised
_BESIDE = np.indices((3, 3)).reshape(2, 9, 1) - 1


def exceeds(sigmas: Floats, threshold: float) -> Floats:
    """A probability that rises from 0 to 1 over the one sigma about a `threshold`."""
    return np.clip(sigmas - (threshold - 0.5), 0, 1)


def hit_chance(
    sigmas: Floats,
    residual: Floats,
    good: Bools,
    columns: Ints,
    threshold: float,
    tracks_only: bool = False,
) -> Floats:
    """Return the probability that each pixel of some `columns` is a hit.

    `sigmas` are the residuals of those columns, in sigma. With `tracks_only`, only sharpness along
    the dispersion counts, which picks out tracks that run along the slit.
    """
    hit, high = np.zeros(sigmas.shape), where_true(sigmas > threshold - 0.5)
    pixels = residual, good, columns[high[0]], high[1]
    sharpness = np.maximum(_above_columns(*pixels), 0 if tracks_only else _above_rows(*pixels))
    sharpness = np.clip(sharpness, 0, 1)
    sharp = np.clip(2 * sharpness / _SHARP - 1, 0, 1)
    hit[high] = exceeds(sigmas[high] * sharpness, threshold) * sharp
    return hit


def _above_rows(residual: Floats, good: Bools, column: Ints, row: Ints) -> Floats:
    """Measure the sharpness of some pixels along the slit.

    It is the fraction of their `residual` by which they exceed the nearest good pixels that are at
    least two rows away.
    """
    sides = []
    for direction in -1, 1:
        further = row[:, None] + direction * np.arange(_SIDE, _WIDEST_MASK)
        within = np.clip(further, 0, good.shape[1] - 1)
        seen = good[column[:, None], within] & (further == within)
        nearest = within[np.arange(len(row)), seen.argmax(axis=1)]
        sides.append(np.where(seen.any(axis=1), residual[column, nearest], 0))
    return 1 - np.maximum(*sides) / residual[column, row]


def _above_columns(residual: Floats, good: Bools, column: Ints, row: Ints) -> Floats:
    """Measure the sharpness along the dispersion: 0 for a narrow line, and 1 for a lone pixel."""
    height = residual[column, row]
    beside = np.clip(column + np.array([[-1], [1]]), 0, len(good) - 1)
    across = np.where(good[beside, row], residual[beside, row], height).mean(axis=0)
    return (1 - across / height - _LINE) / (1 - _LINE)


def unlike_light(
    hit: Floats, light: Floats, variance: Floats, columns: Ints, fwhm: float
) -> Floats:
    """Lower the probabilities `hit` (some `columns`, row) where the excess is a real line.

    An emission line that is wider than its star, or displaced from it, leaves sharp residuals. But
    its `light`, the data minus the usual continuum, is no sharper than the optics allow. A
    Gaussian's peak exceeds the pixels beside it by the fraction 1 − 2^(−4 / FWHM²), and its flanks
    by less. `hit` is changed in place.
    """
    own, row = where_true(hit > 0)
    column, sides = columns[own], np.array([[-1], [1]])
    rows_beside = light[column, np.clip(row + sides, 0, light.shape[1] - 1)]
    columns_beside = light[np.clip(column + sides, 0, len(light) - 1), row]
    noise = np.sqrt(variance[column, row])
    beside = np.array([rows_beside, columns_beside]) / noise  # (axis, side, pixel)
    height = light[column, row] / noise
    # Allow for noise either way: it must neither hide a faint hit, nor turn a line's flank into
    # one.
    doubt = np.clip(height + _DOUBT + 1 - beside.max(axis=(0, 1)), -_DOUBT, _DOUBT)
    over = height - beside.mean(axis=1)
    most = np.array([[np.clip(1 - 2 ** (-4 / fwhm**2), _KNOT, _LINE)], [_SHARPEST_LINE]])
    sharper = ((over + doubt) / np.maximum(height, 1) - most).max(axis=0)
    stands = exceeds(np.maximum(height, over[0]), _STANDS)
    hit[own, row] *= stands * np.clip(sharper / _LEEWAY - 1, 0, 1)
    return hit


def like_a_source(excess: Floats, profiles: Floats, variance: Floats, fwhm: float) -> Floats:
    """Return the probability (column,) that a column's `excess` light has a source's profile.

    The excess e is the data minus the usual light, and `profiles` are (column, source, row). In a
    source's own rows, its profile explains (Σ e P)² / Σ P² of Σ e². The rest must be a small share
    of that, even with its noise. A piece of a track can pass in a column or two by chance, so
    three must pass among five on end. A sharper line is kept if it has no pixel to reject.
    """
    like, lit = np.zeros(len(excess)), any_in_column(excess**2 > _BRIGHT**2 * variance)
    excess, profiles, variance = excess[lit], profiles[lit], variance[lit]
    own = 1.0 * (profiles > _CORE * profiles.max(axis=2, keepdims=True, initial=0))
    core = own * profiles
    power = ratio((core @ excess[..., None])[..., 0] ** 2, (core**2).sum(axis=2))
    total, noise = (own @ np.dstack([excess**2 - variance, variance**2])).transpose(2, 0, 1)
    share = np.clip(_MISFIT[1] * (_SAMPLED / fwhm) ** 3, *_MISFIT)
    margin = ratio(share * power, abs(total - power + _STANDS * np.sqrt(2 * noise)))
    like[lit] = np.clip(margin.max(axis=1, initial=0) ** 3 - 1, 0, 1)
    return median_filter(like, _LINE_COLUMNS, mode="constant")


def dead_chance(sigmas: Floats, rejected: Floats, threshold: float) -> Floats:
    """Return the probability (column, row) that a pixel is dead.

    Only the lowest pixel of a column can be, and only if no unrejected pixel lies as far above the
    fit. A fit that mistakes a hit for a star leaves many pixels too low, and rejecting those would
    hide the hit.
    """
    dead = np.zeros(sigmas.shape)
    column = np.flatnonzero(sigmas.min(axis=1) < 0.5 - threshold)
    row = sigmas[column].argmin(axis=1)
    depth, highest = -sigmas[column, row], (sigmas[column] * (1 - rejected[column])).max(axis=1)
    dead[column, row] = exceeds(depth, threshold) * np.clip(depth - highest, 0, 1)
    return dead


def _around(pixels: Ints, shape: tuple[int, ...]) -> Ints:
    """Return the 3 × 3 neighbourhoods (9, pixel) of some `pixels`, all as flat indices."""
    column, row = np.divmod(pixels, shape[1])
    around = column + _BESIDE[0], row + _BESIDE[1]
    return np.asarray(np.ravel_multi_index(around, shape, mode="clip"))


def spread_hits(hit: Floats, raised: Floats) -> Floats:
    """Return the probability (column, row) that a chain of `raised` pixels leads to a `hit`."""
    found, front = np.zeros(hit.size), np.flatnonzero(hit > 0)
    found[front] = np.minimum(hit.take(front), raised.take(front))
    for _ in range(REACH):
        around = _around(front, hit.shape)
        chance = np.minimum(found[front], raised.take(around))
        higher = chance > found[around]
        np.maximum.at(found, around[higher], chance[higher])
        front = np.unique(around[higher])
        if not front.size:
            break
    return found.reshape(hit.shape)


def measure_softness(residual: Floats, hits: Ints) -> float:
    """Measure how far charge diffuses, from some `hits` that are given as flat indices.

    The softness is the median ratio of a peak's lowest direct neighbour to the peak itself.
    """
    nearby = residual.take(_around(hits, residual.shape))
    nearby = nearby[:, nearby[4] == nearby.max(axis=0)]
    return max(float(np.median(nearby[1::2].min(axis=0) / nearby[4])), 0) if nearby.size else 0.0


def diffused_charge(charge: Floats, variance: Floats, softness: float) -> Floats | float:
    """Return e² (column, row), where e is the charge diffused from rejected neighbours.

    On a thick chip a cosmic ray has Gaussian edges. If the pixel beside its peak holds a fraction s
    of the peak, where s is the `softness`, then the next pixel holds s³ of that one.
    """
    if not softness:
        return 0.0
    charged = np.flatnonzero(charge > 0)
    shed = np.minimum(softness * charge.take(charged), _UNSEEN * np.sqrt(variance.take(charged)))
    shed += softness**3 * charge.take(charged)
    total = np.bincount(_around(charged, charge.shape).ravel(), np.tile(shed, 9), charge.size)
    return total.reshape(charge.shape) ** 2.0
