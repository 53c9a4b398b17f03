"""What the median bins say of a peak or a frame, before anything is fitted."""

import numpy as np
from scipy.ndimage import find_objects, grey_opening, label, median_filter
from scipy.signal import find_peaks

from .._numerics.base.arrays import Floats, ratio
from .._numerics.base.inputs import Cutout
from .._numerics.base.robust import masked_median, median_of_three
from .._numerics.base.slit import PIECE, Slit
from .._numerics.neighbours import detector
from .._numerics.profile.cores import FWHM_PER_SIGMA
from .._numerics.tracing.first_trace import USUAL_FWHM, FirstTrace
from .._numerics.tracing.peaks import sharpen
from .._numerics.tracing.slit_profile import SlitProfile, slit_profile
from .lines import STEEPEST

_DIM = 0.01  # of a trace's greatest light, which may be that of a line
_WIDE = 2 * USUAL_FWHM
_CUSP = 2.4  # the width at a tenth of the peak over that at half: a star has 2, and a disc 3.3
_STARS = 5.0  # FWHM: the width of light that may be a star
_ON_GALAXY = 0.02  # of its light, for a sharp peak to be worth a fit
_LONGEST_GALAXY = 0.3  # of the columns of a direct image
_EVEN_SKY = 0.2  # of its level
_FIELD_STARS = 3  # spots that share neither rows nor columns
_MANY_SPOTS, _MOST_SPOTS = 12, 60  # beyond the first, some share by chance
_BRIGHT = 4.0  # sigma


def lasting(slit: Slit, row: float, climb: Floats, fwhm: float, dim: float = _DIM) -> float:
    """The share of the columns in which a peak has over `dim` of its light, along a `climb`."""
    reach = round(4 * fwhm + abs(climb).max())
    bins = slit.median_bins(max(int(row) - reach, 0), min(int(row) + reach + 1, slit.shape[0]))
    core = abs(bins.rows - row - climb[bins.columns.astype(int), None]) < max(fwhm / 2, 1)
    weight = bins.precision * core
    light = (weight * (bins.data - np.median(bins.data, axis=1, keepdims=True))).sum(axis=1)
    sigmas = ratio(light, np.sqrt(weight.sum(axis=1)))
    # Noise alone passes the first test in a third of the bins, but not the second.
    faint = sigmas > min(sigmas.max() / 5, 0.5)
    clear = sigmas > max(min(sigmas.max() / 5, 2.5), dim * sigmas.max())
    return float(np.mean(faint if sigmas.max() < 10 else clear))


def is_galaxy(slit: Slit, star: FirstTrace) -> bool:
    """Whether a peak is wide, and with wings that bad seeing or focus would not give it."""
    if star.fwhm < _WIDE:
        return False
    cut = _cut_about(slit, star, USUAL_FWHM)
    if cut is None:
        return False
    top = int(np.where(abs(cut.rows - star.row) <= star.fwhm / 2, cut.light, -np.inf).argmax())
    sides = cut.light[top:], cut.light[top::-1]
    # The shorter side is free of any companion.
    tenth, half = min([_reach(side, share) for share in (0.1, 0.5)] for side in sides)
    return tenth > _CUSP * half


def _reach(light: Floats, share: float) -> float:
    """The rows from the peak `light[0]` to where the light first falls to some share of it."""
    fallen = np.minimum.accumulate(light)[::-1]
    return float(np.interp(share * light[0], fallen, np.arange(len(light))[::-1]))


def galaxy_and_stars(slit: Slit, galaxy: FirstTrace, fwhm: float) -> tuple[float, list[float]]:
    """The middle of a wide peak's smooth light, and the rows of star-sized peaks on it."""
    cut = _cut_about(slit, galaxy, fwhm)
    if cut is None:
        return galaxy.row, []
    near = abs(cut.rows - galaxy.row) < 2 * galaxy.fwhm + 2 * fwhm
    smooth = grey_opening(cut.light, 2 * round(_STARS * fwhm / 2) + 1, mode="nearest") * near
    middle = float(cut.rows[smooth == smooth.max()].mean())
    height, noise = sharpen(cut.light, cut.noise**2, fwhm / FWHM_PER_SIGMA / 2)
    least = np.hypot(detector.THRESHOLD * noise, _ON_GALAXY * cut.light)
    peaks = find_peaks(height * near, least, distance=max(fwhm, 1))[0]
    return middle, [float(row) for row in cut.rows[peaks]]


def _cut_about(slit: Slit, star: FirstTrace, fwhm: float) -> SlitProfile | None:
    first, stop = (int(np.clip(star.row + k * star.fwhm, 0, slit.shape[0])) for k in (-8, 8))
    return slit_profile(slit, first, stop, slit.climb(star.path), fwhm)


def is_direct_image(slit: Slit, guide: FirstTrace | None) -> bool:
    """Whether there is no long trace and no line of the sky, but round stars all over."""
    columns = slit.shape[1]
    if (
        guide
        and lasting(slit, guide.row, slit.climb(guide.path), guide.fwhm, dim=0.2) > _LONGEST_GALAXY
    ):
        return False
    first = max(slit.shape[0] - PIECE, 0) // 2
    middle = slit.cut(first, min(first + PIECE, slit.shape[0]))
    sky = masked_median(middle.data, middle.good)[columns // 20 : columns - columns // 20]
    if np.ptp(sky - median_filter(sky, 31)) > _EVEN_SKY * abs(np.median(sky)) + 3 * np.sqrt(
        np.median(middle.variance)
    ):
        return False
    # Emission lines share a trace or a column with one another, and an image's stars do not.
    starts = range(0, slit.shape[0], PIECE)
    places = np.vstack([_round_spots(slit.cut(s, min(s + PIECE, slit.shape[0]))) for s in starts])
    places = places[:_MOST_SPOTS]
    if len(places) and np.ptp(places[:, 1]) < STEEPEST * np.ptp(places[:, 0]):
        return False
    alone = (abs(places[:, None] - places) < 1.5).any(axis=2).sum(axis=1) == 1
    return int(np.count_nonzero(alone)) >= max(_FIELD_STARS, min(len(places), _MANY_SPOTS) / 2)


def _round_spots(cutout: Cutout) -> Floats:
    """The column and row (spot, 2) of each bright patch that is about as long as it is wide."""
    light: Floats = (cutout.data - masked_median(cutout.data, cutout.good)[:, None]) * cutout.good
    light = median_of_three(median_of_three(light).T).T  # without cosmic rays
    found = []
    for box in find_objects(label(light > _BRIGHT * np.sqrt(np.median(cutout.variance)))[0]):
        short, long = sorted(light[box].shape)
        if short >= 3 and long < 1.5 * short:
            found.append([(each.start + each.stop) / 2 for each in box])
    return np.reshape(found, (-1, 2)) + np.array([0, cutout.first])
