"""A FITS ``-TAB`` axis, whose wavelengths are in a table of the same file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .header import steps_of
from .keywords import axis_type, has_spectral_type


def tabulated_axis(header: Any, hdus: Sequence[Any], axis: int, length: int) -> np.ndarray | None:
    """Return each pixel's wavelength, or None if the axis has no 1-D table that covers it."""
    if not (has_spectral_type(header, axis) and axis_type(header, axis).endswith("-TAB")):
        return None
    wanted = str(header.get(f"PS{axis}_0")).upper(), header.get(f"PV{axis}_1", 1)
    tables = [hdu for hdu in hdus if (hdu.name, hdu.ver) == wanted and not hdu.is_image]
    try:
        values = np.squeeze(tables[0].data[header[f"PS{axis}_1"]]).astype(float)
        index = np.arange(1.0, len(values) + 1)
        if header.get(f"PS{axis}_2"):
            index = np.squeeze(tables[0].data[header[f"PS{axis}_2"]]).astype(float)
        pixels = np.arange(1, length + 1) - header.get(f"CRPIX{axis}", 0)
        step = steps_of({f"CDELT{axis}": 1} | dict(header), axis)[0]
        places = header.get(f"CRVAL{axis}", 0) + step * pixels
        order = np.argsort(index)
        found = np.interp(places, index[order], values[order], np.nan, np.nan)
    except (LookupError, ValueError, TypeError):
        return None
    return found if np.isfinite(found).all() else None
