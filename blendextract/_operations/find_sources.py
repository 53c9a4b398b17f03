"""List the sources on a slit."""

from __future__ import annotations

from collections.abc import Callable

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._finding.description import Found, describe_sources
from .._numerics.base.inputs import Settings
from .._numerics.base.progress import reporting_to
from .._numerics.tracing.tracer import NoStarError
from .._reading.frame import Image, MaskTreatment
from .._reading.numbers import Number
from .._reading.variance import PixelVariance
from .._warnings import warn
from .._wavelengths.resolve import SpectralAxis
from .images import image_options, read_image
from .options import naming_its_options
from .unaided import DirectImageError, fit_best_slit

_COLUMNS = {
    "position": (float, ".2f"),
    "position_error": (float, ".3f"),
    "flux": (float, ".5g"),
    "snr": (float, ".1f"),
    "fwhm": (float, ".2f"),
    "lines_only": (bool, None),
    "template": (bool, None),
    "extended": (bool, None),
}


@naming_its_options
def find_sources(
    image: Image,
    *,
    spectral_axis: SpectralAxis | None = None,
    disp_axis: int | None = None,
    variance: PixelVariance | None = None,
    gain: Number | None = None,
    read_noise: Number | None = None,
    mask_treatment: MaskTreatment = "apply",
    progress: Callable[[str, int, int], object] | None = None,
) -> QTable:
    """List the sources on a slit, split its blends, and mark the best template.

    These are the sources that `deblend` extracts if it is given no positions. :doc:`/finding`
    explains how they are chosen, and how complete the list is.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData` or image-like
        Any image that `deblend` takes.
    spectral_axis, disp_axis, variance, gain, read_noise, mask_treatment, progress
        As for `deblend`.

    Returns
    -------
    `~astropy.table.QTable`
        A table with a row for each source, in order along the slit. It is empty if nothing is
        found. Its columns are:

        * ``position``, ``position_error`` and ``fwhm``, in pixels. For an extended source,
          ``fwhm`` is that of the point profile which blurs it.
        * ``flux``: the mean flux per column.
        * ``snr``: the median signal-to-noise ratio per column, or the highest one for a source
          with ``lines_only``.
        * ``lines_only``: whether the source shows emission lines but no continuum.
        * ``template``: true for the brightest isolated star, if there is one.
        * ``extended``: whether the source is resolved.

    Examples
    --------
    >>> from blendextract import find_sources, simulate
    >>> ccd = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
    >>> table = find_sources(ccd)
    >>> table["position"].round().tolist(), table["template"].tolist()
    ([16.0, 44.0, 48.0], [True, False, False])
    """
    frame, found = read_image(image, look=True, **image_options(locals())), []
    try:
        with reporting_to(progress):
            fitted = fit_best_slit(frame, (), Settings())
    except NoStarError as error:
        if isinstance(error, DirectImageError):
            warn(str(error))
    else:
        found = describe_sources(fitted.fit, fitted.wanted.best)
        for note in fitted.fit.notes:
            warn(note)
    return found_table(found, frame.unit)


def found_table(found: list[Found], unit: u.UnitBase) -> QTable:
    """Return the sources that a search found as a table, with their fluxes in `unit`."""
    table = QTable()
    for name, (kind, form) in _COLUMNS.items():
        table[name] = np.array([getattr(entry, name) for entry in found], dtype=kind)
        if name == "flux":
            table[name] = table[name] * unit
        table[name].info.format = form
    return table
