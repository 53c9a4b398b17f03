"""Decide which axis of a frame is the dispersion axis."""

import numpy as np
from astropy.io import fits

from .._numerics.tracing.direction import horizontal_lead
from .._warnings import warn
from .._wavelengths.keywords import has_spectral_type, is_spectral_axis, stated_dispersion_axis
from .notes import Notes

_REMEDY = "give disp_axis= (--disp-axis): 1 if the spectra run horizontally, 0 if vertically"
_NAMES = {1: "horizontal", 0: "vertical"}
# From the first ratio of its sides, a frame's shape suggests the direction, and from the second it
# leaves no doubt.
_ELONGATED, _STRIP = 1.5, 3.0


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


def looks_vertical(data: np.ndarray, mask: np.ndarray | None) -> bool:
    """Whether the picture plainly shows spectra that run along the first axis."""
    if data.shape[1] >= _ELONGATED * data.shape[0]:
        return False
    lead = horizontal_lead(data, np.isfinite(data) & (True if mask is None else mask == 0))
    if lead == 0:
        warn(
            f"The picture does not settle the dispersion direction, taken as horizontal; {_REMEDY}."
        )
    return lead is not None and lead < 0


def _from_picture(data: np.ndarray, mask: np.ndarray, notes: Notes) -> tuple[int, str]:
    lead, elongation = horizontal_lead(data, ~mask), max(data.shape) / min(data.shape)
    longer = int(data.shape[1] >= data.shape[0]) if elongation >= _ELONGATED else None
    if lead is None:
        axis = 1 if longer is None else longer
        notes.warn(
            "direction assumed",
            f"no trace or line shows the dispersion direction, taken as {_NAMES[axis]}; {_REMEDY}",
        )
        return axis, "assumed"
    # It takes two signs to overrule the frame's shape.
    if abs(lead) > 1 or (lead and longer in (None, int(lead > 0))):
        return int(lead > 0), "from the picture"
    if longer is None or (lead and elongation < _STRIP):
        raise ValueError(
            f"neither the header nor the picture settles the dispersion direction; {_REMEDY}"
        )
    if elongation < _STRIP:
        notes.warn(
            "direction from shape",
            f"only the frame's shape suggests that dispersion is {_NAMES[longer]}; {_REMEDY}",
        )
    return longer, "from the frame's shape"
