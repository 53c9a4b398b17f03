"""Convert the user's images to frames, and frames back to spectra."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from specutils import Spectrum

from .._numerics.sky.image import SkyImage
from .._reading.frame import Frame, MaskTreatment, as_frame
from .._reading.numbers import Number
from .._reading.variance import PixelVariance, StoredVariance, as_uncertainty
from .._results.spectrum import ExtractedSpectrum
from .._wavelengths.resolve import SpectralAxis
from .._wavelengths.solution import Wavelengths


@dataclass(kw_only=True, eq=False, repr=False)
class ImageOptions:
    """The options for reading an image, each of which `deblend` describes."""

    spectral_axis: SpectralAxis | None = None
    spectral_axis_row: Number | None = None
    disp_axis: int | None = None
    variance: PixelVariance | None = None
    gain: Number | None = None
    read_noise: Number | None = None
    mask_treatment: MaskTreatment = "apply"


def image_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the `ImageOptions` out of a call's arguments or an object's attributes."""
    return {field.name: given[field.name] for field in fields(ImageOptions) if field.name in given}


class SkySubtracted(ExtractedSpectrum):
    """An image that keeps a record of the sky that `SkyBackground` subtracted from it.

    A slice of it, or the result of arithmetic on it, has no such record.
    """

    removed: tuple[Wavelengths, SkyImage] | None = None


def read_image(image: Any, **options: Any) -> Frame:
    """Convert an image to a frame as `as_frame` does, but undo the subtraction of our own sky.

    For a `SkySubtracted` image, the frame holds the original pixels and variance, and keeps the sky
    separately. The error of a fitted sky is shared by the pixels of a column, and an uncertainty
    for each pixel cannot express that.
    """
    removed = image.removed if isinstance(image, SkySubtracted) else None
    if removed is None:
        return as_frame(image, **options)
    wavelengths, sky = removed
    if options.get("spectral_axis") is None:
        options["spectral_axis"] = wavelengths
    frame = as_frame(image, **options)
    data = frame.data + sky.sky
    variance = frame.variance
    if isinstance(variance, StoredVariance) and options.get("variance") is None:
        own = variance.of(slice(None), data.T).T - sky.variance
        kind = variance.uncertainty_class
        variance = StoredVariance(as_uncertainty(np.maximum(own, 0), kind).array, kind)
    return replace(frame, data=data, variance=variance, sky=sky)


def as_spectrum(
    frame: Frame,
    flux: np.ndarray,
    variance: np.ndarray,
    mask: np.ndarray,
    kind: type[ExtractedSpectrum] = ExtractedSpectrum,
) -> Spectrum:
    """Wrap a spectrum (column,) or an image (row, column) as a `Spectrum`.

    It gets the unit, orientation, header and class of uncertainty of the user's own image.
    """
    return kind(
        flux=frame.oriented(flux) << frame.unit,
        spectral_axis=frame.wavelengths.along((frame.shape[0] - 1) / 2),
        spectral_axis_index=frame.disp_axis if flux.ndim == 2 else 0,
        uncertainty=as_uncertainty(frame.oriented(variance), frame.uncertainty_class),
        mask=frame.oriented(mask),
        meta={**frame.text, "header": frame.header.copy()},
    )
