"""Decide which axis of a frame is the dispersion axis."""

from dataclasses import dataclass

import numpy as np
from astropy.io import fits
from scipy import ndimage

from .._numerics.base.robust import MAD_TO_SIGMA, masked_median
from .._warnings import warn
from .._wavelengths.keywords import has_spectral_type, is_spectral_axis, stated_dispersion_axis
from .notes import Notes

_REMEDY = "give disp_axis= (--disp-axis): 1 if the spectra run horizontally, 0 if vertically"
_NAMES = {1: "horizontal", 0: "vertical"}

_CUTS = 10
_CUT_WIDTHS = (15, 100)  # columns; narrow cuts suit tilted ridges, and wide cuts faint ones
# Ridges are sky or arc lines if their unevenness is below this, and that of the ridges that cross
# them is over three times this.
_EVEN = 0.1
_MANY = 6  # this many evenly lit ridges are taken to be lines and not stars
_ELONGATED = 1.5  # the ratio of a frame's sides from which its shape suggests the direction


def dispersion_axis(
    data: np.ndarray, mask: np.ndarray, header: fits.Header, given: int | None, notes: Notes
) -> int:
    """Return the numpy axis of dispersion, from the option, the header or the picture."""
    if given is not None:
        axis, origin = given, "as given"
    else:
        axis, origin = _from_header(header) or _from_picture(data, mask, notes)
    notes.lines["dispersion"] = f"{_NAMES[axis]}, {origin}"
    return axis


def _from_header(header: fits.Header) -> tuple[int, str] | None:
    # CTYPE is trusted first, since a unit may be left over from before the frame was transposed.
    spectral = [axis for axis in (1, 2) if has_spectral_type(header, axis)]
    spectral = spectral or [axis for axis in (1, 2) if is_spectral_axis(header, axis)]
    stated = stated_dispersion_axis(header)
    if stated is None:
        return (2 - spectral[0], "from the WCS") if len(spectral) == 1 else None
    if spectral and stated not in spectral:
        raise ValueError(f"DISPAXIS and the WCS disagree on the dispersion direction; {_REMEDY}")
    return 2 - stated, "from DISPAXIS"


@dataclass(frozen=True)
class _Ridges:
    """The narrow features, such as traces or sky lines, that run along one axis."""

    count: float
    unevenness: float  # the relative range of the brightest one along its length; NaN if faint

    @property
    def are_traces(self) -> bool:
        """Whether they look like stars, whose brightness rises and falls along their traces."""
        return 0 < self.count < 2 * _MANY and self.unevenness > 0.45

    @property
    def are_lines(self) -> bool:
        """Whether they look like sky or arc lines, which are many and light the slit evenly."""
        return self.count >= _MANY and self.unevenness < 0.35


def looks_vertical(data: np.ndarray, mask: np.ndarray | None) -> bool:
    """Whether the picture plainly shows spectra that run along the first axis."""
    if data.shape[1] >= _ELONGATED * data.shape[0]:
        return False
    bad = ~np.isfinite(data) if mask is None else ~np.isfinite(data) | (mask != 0)
    along, votes = _votes(data, bad)
    tall = data.shape[0] >= _ELONGATED * data.shape[1]
    only_traces = tall and along[0].unevenness > _EVEN and not along[1].count
    if votes[0] == votes[1] and along[0].count and along[1].count:
        warn(
            f"The picture does not settle the dispersion direction, taken as horizontal; {_REMEDY}."
        )
    return votes[0] > votes[1] or only_traces


def _votes(data: np.ndarray, mask: np.ndarray) -> tuple[dict[int, _Ridges], dict[int, int]]:
    """Return the ridges along each axis, and each axis's votes for being the dispersion.

    An axis gets one vote if traces run along it, and one if lines run across it.
    """
    for width in _CUT_WIDTHS:
        along = {1: _ridges(data, mask, width), 0: _ridges(data.T, mask.T, width)}
        votes = {}
        for axis in 0, 1:
            own, across = along[axis], along[1 - axis]
            # One or two very even lines are enough, unless the frame's shape contradicts them.
            evener = across.unevenness < _EVEN < own.unevenness / 3
            few_lines = evener and data.shape[1 - axis] < _ELONGATED * data.shape[axis]
            votes[axis] = int(own.are_traces) + int(across.are_lines or few_lines)
        if votes[0] != votes[1]:
            break
    return along, votes


def _from_picture(data: np.ndarray, mask: np.ndarray, notes: Notes) -> tuple[int, str]:
    along, votes = _votes(data, mask)
    longer = int(data.shape[1] >= data.shape[0])
    elongation = max(data.shape) / min(data.shape)
    elongated = elongation >= _ELONGATED

    if not (along[0].count or along[1].count):
        axis = longer if elongated else 1
        notes.warn(
            "direction assumed",
            f"no trace or line shows the dispersion direction, taken as {_NAMES[axis]}; {_REMEDY}",
        )
        return axis, "assumed"
    axis, lead = int(votes[1] > votes[0]), abs(votes[1] - votes[0])
    # Overruling the frame's shape takes both traces and lines.
    if lead == 2 or (lead == 1 and (axis == longer or not elongated)):
        return axis, "from the picture"
    if lead == 0 and elongated and along[longer].count:
        if elongation < 3 and along[1 - longer].count:
            notes.warn(
                "direction from shape",
                f"only the frame's shape suggests that dispersion is {_NAMES[longer]}; {_REMEDY}",
            )
        return longer, "from the frame's shape"
    if lead == 0 and elongation >= 3:
        return longer, "from the frame's shape"
    raise ValueError(
        f"neither the header nor the picture settles the dispersion direction; {_REMEDY}"
    )


def _ridges(data: np.ndarray, mask: np.ndarray, widest: int) -> _Ridges:
    """Describe the horizontal ridges of an image, from a few vertical cuts through it."""
    columns = data.shape[1]
    width = int(np.clip(columns // _CUTS, 1, widest))
    counts, heights = [], []
    for middle in (np.arange(_CUTS) + 0.5) * columns / _CUTS:
        start = max(0, int(middle - width / 2))
        strip = np.s_[:, start : start + width]
        cut = masked_median(data[strip], ~mask[strip], empty=np.nan)
        cut = cut[np.isfinite(cut)]
        if cut.size < 8:
            continue
        steps = np.abs(cut[2:] - cut[:-2])
        noise = max(MAD_TO_SIGMA * np.median(steps) / np.sqrt(2), 0.2 * steps.mean())
        # The long running median removes slit ends and gradients, and the short one bad rows.
        relief = ndimage.median_filter(cut, 3) - ndimage.median_filter(cut, 41, mode="mirror")
        relief = np.abs(relief)
        edge = min(10, cut.size // 20 + 1)  # An overscan strip must not count as a ridge.
        relief[:edge] = relief[-edge:] = 0
        peaks = (relief > 5 * noise) & (relief == ndimage.maximum_filter1d(relief, 7))
        counts.append(np.count_nonzero(peaks[1:] & ~peaks[:-1]))
        # The summed flux of a ridge, unlike its peak, does not depend on focus or pixel phase.
        if relief.max() > 10 * noise:
            heights.append(np.convolve(relief, np.ones(9), "same").max())
    count = float(np.median(counts)) if counts else 0.0
    if len(heights) < _CUTS // 2:
        return _Ridges(count, np.nan)
    # The extremes are left out, since they may be a slit end or a star that crosses the ridge.
    inner = np.sort(heights)[1:-1]
    return _Ridges(count, float(np.ptp(inner) / np.median(inner)))
