"""Check a profile or a galaxy's shape that the user gives, and sample it for the numerics."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._numerics.base.arrays import Floats
from .._numerics.base.knowledge import (
    CUT_OFFSETS,
    PROFILE_COLUMNS,
    PROFILE_OFFSETS,
    ImageCut,
    SampledProfile,
)
from .._results.result import BlendResult

# The offsets in pixels at which a profile is sampled to find its FWHM. They are closely spaced near
# the centre, and reach far enough for the worst seeing.
_SEARCH = np.sinh(np.linspace(-1, 1, 2001) * np.arcsinh(50))


def sampled_profile(given: Callable[..., Any] | BlendResult, columns: int) -> SampledProfile:
    """Sample a profile function, or take an earlier result's profile.

    `columns` is the number of columns in the frame that is to be fitted.
    """
    if isinstance(given, BlendResult):
        return _of_result(given, columns)
    widths, heights = [], []
    for column in PROFILE_COLUMNS * (columns - 1):
        name = f"profile(offset, {column:g})"
        widths.append(_full_width(_light(given, name, _SEARCH, column), name))
        heights.append(_light(given, name, PROFILE_OFFSETS * widths[-1], column))
    return SampledProfile(np.array(widths), np.array(heights))


def image_cut(given: Callable[..., Any], seeing: float) -> ImageCut:
    return ImageCut(_light(given, "shape(offset)", CUT_OFFSETS), seeing)


def _of_result(result: BlendResult, columns: int) -> SampledProfile:
    outcome = result._record.outcome
    if outcome.flux.shape[1] != columns:
        raise ValueError(
            f"The result given as profile has {outcome.flux.shape[1]} columns, and the frame "
            f"{columns}. Crop and bin the two exposures alike."
        )
    if outcome.profile is None:
        raise ValueError(
            "The result given as profile holds none: it has no point source, or its file is older "
            "than format 3. Deblend a frame of a star."
        )
    return outcome.profile


def _light(function: Callable[..., Any], name: str, offsets: Floats, *more: float) -> Floats:
    """Evaluate a user's function at the `offsets`, check the values, and scale their peak to 1."""
    span = f"offsets from {offsets[0]:.4g} to {offsets[-1]:.4g} pixels"
    try:
        values = function(offsets.copy(), *more)
        values = np.ma.filled(np.ma.asarray(getattr(values, "value", values), float), np.nan)
    except (TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"{name} failed for an array of {span}: {error}. It must take any offset, and give 0 "
            "where there is no light."
        ) from error
    if values.shape != offsets.shape:
        raise ValueError(
            f"{name} must give one value for each offset, but gave shape {values.shape} for "
            f"{offsets.shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} is NaN or infinite at an offset of {offsets[~np.isfinite(values)][0]:.4g} "
            "pixels. Give 0 where the light is not known."
        )
    if not values @ np.gradient(offsets) > 0:
        raise ValueError(f"{name} has no light for {span}. Offsets count from its centre.")
    return values / values.max()


def _full_width(light: Floats, name: str) -> float:
    """Return the FWHM of a profile that is sampled at the `_SEARCH` offsets and peaks at 1."""
    low, high = np.flatnonzero(light >= 0.5)[[0, -1]]
    if low == 0 or high == len(light) - 1:
        raise ValueError(f"{name} does not fall to half its peak within {_SEARCH[-1]:.0f} pixels.")
    left = np.interp(0.5, light[[low - 1, low]], _SEARCH[[low - 1, low]])
    right = np.interp(0.5, light[[high + 1, high]], _SEARCH[[high + 1, high]])
    if not left < 0 < right:
        raise ValueError(
            f"{name} has its peak at an offset of {(left + right) / 2:.3g} pixels; centre it on 0."
        )
    return float(right - left)
