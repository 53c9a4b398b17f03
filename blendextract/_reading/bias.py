"""Subtract a bias level or a bias frame."""

from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.nddata import NDData, VarianceUncertainty
from numpy.typing import ArrayLike

from .._files.chips import PLACE_KEYWORD
from .._files.names import Readable, as_file, is_file
from .._numerics.columns.photon_transfer import sample_scatter
from .headers import parse_unit
from .notes import Notes
from .stored_image import StoredImage, read_stored_image

Bias: TypeAlias = ArrayLike | NDData | Readable  # a level, a frame or a file


def subtract_bias(
    image: StoredImage, unit: u.UnitBase, bias: Any, notes: Notes, origin: str = "as given"
) -> float | np.ndarray:
    """Subtract the bias from the image in place, and return the variance that this adds."""
    if is_file(bias):
        file, its_notes = as_file(bias), Notes()
        stored = read_stored_image(file, None, its_notes, like=image)
        notes.notices += [each for each in its_notes.notices if each.kind == "chip unknown"]
        origin = f"from {file.name}"
        if PLACE_KEYWORD in stored.header:
            origin += f", {its_notes.lines['image'].split(';')[0]}"
        its_unit = parse_unit(str(stored.header.get("BUNIT") or "adu"))
        bias = NDData(stored.data, stored.uncertainty, stored.mask, unit=its_unit)
    elif not isinstance(bias, NDData):
        bias = NDData(np.asanyarray(bias))

    if bias.unit not in (None, unit) and not {bias.unit, unit} <= {u.adu, u.count}:
        raise ValueError(f"the bias is in {bias.unit} and the frame in {unit}; convert the bias")
    values = np.asarray(bias.data)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).any():
        raise ValueError("bias must be a finite level, an image or the path of a FITS file")
    if values.shape not in ((), image.data.shape):
        raise ValueError(
            f"the bias has shape {values.shape} and the frame {image.data.shape}; "
            "use a bias of the same binning and window, or a level"
        )
    with np.errstate(invalid="ignore"):
        image.data -= values
    if not values.ndim:
        notes.lines["bias"] = f"{values:g} subtracted, {origin}"
        return 0.0

    bad = ~np.isfinite(values)
    if bias.mask is not None:
        bad |= np.asarray(bias.mask, bool)
    image.mask |= bad
    if bias.uncertainty is not None:
        variance = bias.uncertainty.represent_as(VarianceUncertainty).array
        image.mask |= ~np.isfinite(variance)
        notes.lines["bias"] = f"frame subtracted, {origin}, with its uncertainty"
        return np.where(np.isfinite(variance), variance, 0.0)
    scatter = sample_scatter(values, ~bad)
    variance = 0.0 if scatter is None else scatter.dark_variance
    notes.lines["bias"] = f"frame subtracted, {origin}, adding noise of {variance**0.5:.3g} {unit}"
    return variance
