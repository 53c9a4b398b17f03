"""Convert any accepted kind of image to a checked frame with horizontal dispersion."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, TypeAlias

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData, NDUncertainty
from specutils import Spectrum

from .._numerics.base.inputs import Cutout
from .._numerics.sky.image import SkyImage
from .._warnings import warn
from .._wavelengths.keywords import header_of, spectral_world_axes, stated_dispersion_axis
from .._wavelengths.resolve import resolve_wavelengths
from .._wavelengths.solution import Wavelengths
from .headers import card_text
from .numbers import checked_disp_axis, positive_number
from .orientation import looks_vertical
from .variance import StoredVariance, Variance, resolve_variance, with_empty_pixels

# specreduce's mask treatments, and whether each uses the image's mask. Pixels that are not finite
# are never used.
MASK_TREATMENTS = {
    "apply": True,
    "apply_mask_only": True,
    "nan_fill": True,
    "propagate": True,
    "zero_fill": True,
    "ignore": False,
    "apply_nan_only": False,
}
_LEAST_ROWS = 8

# CCDData, Spectrum and NDCube are all NDData, and a Quantity is an array.
Image: TypeAlias = NDData | np.ndarray | Sequence[Sequence[float]]
MaskTreatment: TypeAlias = Literal[
    "apply", "apply_mask_only", "nan_fill", "propagate", "zero_fill", "ignore", "apply_nan_only"
]


@dataclass(frozen=True, eq=False)
class Frame:
    """An image with its noise, mask and wavelengths, indexed (row, column).

    The arrays are views of the user's own. Pixels are copied and converted to double precision only
    when they are cut out.
    """

    data: np.ndarray
    variance: Variance
    mask: np.ndarray | None
    unit: u.UnitBase
    disp_axis: int
    wavelengths: Wavelengths
    header: fits.Header
    text: dict[str, str]  # entries of the image's meta that a header cannot hold as they are
    sky: SkyImage | None = None  # subtracted from every cutout

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape

    @property
    def uncertainty_class(self) -> type[NDUncertainty]:
        return self.variance.uncertainty_class

    def cut(self, first: int, stop: int) -> Cutout:
        """Return the rows from `first` up to `stop`, as arrays indexed (column, row)."""
        rows = slice(first, stop)
        data = np.array(self.data[rows].T, dtype=float, order="C")
        variance = self.variance.of(rows, data)
        sky_sigma = None
        if self.sky is not None:
            data -= self.sky.sky[rows].T
            sky_sigma = np.sqrt(np.nan_to_num(self.sky.variance[rows].T))
        variance = with_empty_pixels(data, variance)
        good = np.isfinite(data) & (variance > 0) & (variance < np.inf)
        if self.mask is not None:
            good &= self.mask[rows].T == 0
        if not good.all():
            data[~good], variance[~good] = 0, 1
        return Cutout(first, data, variance, good, sky_sigma)

    def tilt(self, first: int, stop: int) -> np.ndarray | None:
        """Return the tilt (column, row) that a 2-D wavelength solution implies, or else None.

        For each pixel in the rows from `first` up to `stop`, it is the offset to the column that
        has the same wavelength in the middle one of those rows.
        """
        if not self.wavelengths.is_2d:
            return None
        grid = self.wavelengths.grid(first, stop)
        grid = grid if grid[0, -1] > grid[0, 0] else -grid
        middle = grid[len(grid) // 2]
        # Tilted rows reach past both ends of the middle row's wavelengths.
        count = len(middle)
        ends = (
            middle[0] - count * (middle[1] - middle[0]),
            middle[-1] + count * (middle[-1] - middle[-2]),
        )
        columns = np.r_[-count, np.arange(count), 2 * count - 1]
        return np.interp(grid.T, np.r_[ends[0], middle, ends[1]], columns) - columns[1:-1, None]

    def oriented(self, image: np.ndarray) -> np.ndarray:
        """Turn a (row, column) image to the user's orientation, or back again."""
        return image if self.disp_axis == 1 else image.T

    @cached_property
    def whole(self) -> Cutout:
        return self.cut(0, self.shape[0])


def as_frame(
    image: Any,
    *,
    spectral_axis: Any = None,
    spectral_axis_row: Any = None,
    disp_axis: int | None = None,
    variance: Any = None,
    gain: Any = None,
    read_noise: Any = None,
    mask_treatment: str = "apply",
    look: bool = False,
) -> Frame:
    """Check an image and the options that `deblend` describes, and return them as a `Frame`.

    If nothing states the dispersion direction it is horizontal, unless `look` is true and the
    pixels clearly show vertical spectra.
    """
    if mask_treatment not in MASK_TREATMENTS:
        raise ValueError(
            f"mask_treatment must be one of {', '.join(MASK_TREATMENTS)}, not {mask_treatment!r}."
        )
    data, unit = _pixels(image)
    mask = _mask(image, data.shape) if MASK_TREATMENTS[mask_treatment] else None
    axis = _stated_axis(image, disp_axis)
    if axis is None:
        axis = 0 if look and looks_vertical(data, mask) else 1
    noise = resolve_variance(image, data.shape, unit, axis, variance, gain, read_noise)
    if axis == 0:
        data, mask = data.T, None if mask is None else mask.T
    if data.shape[0] < _LEAST_ROWS or data.shape[1] < 1:
        raise ValueError(
            f"The image has {data.shape[0]} pixels along the slit and {data.shape[1]} along the "
            f"dispersion; it needs at least {_LEAST_ROWS} and 1. Check disp_axis."
        )
    if isinstance(noise, StoredVariance):
        noise = noise.modelled_if_scatter(data)
    if mask_treatment in ("propagate", "zero_fill"):
        data, mask = _treat(data, mask, mask_treatment)
    wavelengths = resolve_wavelengths(spectral_axis, image, axis, data.shape)
    if spectral_axis_row is not None:
        wavelengths = _at_row(wavelengths, spectral_axis_row)
    text = {
        str(k): v
        for k, v in {**header_of(image), **_loose(image)}.items()
        if isinstance(v, str) and not v.isascii()
    }
    return Frame(data, noise, mask, unit, axis, wavelengths, _header(image), text)


def with_wavelengths(frame: Frame, spectral_axis: Any, row: Any) -> Frame:
    """Return the frame with another solution, if one is given, which holds at any given `row`."""
    wavelengths = frame.wavelengths
    if spectral_axis is not None:
        image = NDData(frame.oriented(frame.data), meta=frame.header)
        wavelengths = resolve_wavelengths(spectral_axis, image, frame.disp_axis, frame.shape)
    return replace(frame, wavelengths=wavelengths if row is None else _at_row(wavelengths, row))


def _at_row(wavelengths: Wavelengths, given: Any) -> Wavelengths:
    row = positive_number("spectral_axis_row", given, [u.pix], zero=True)
    if row > wavelengths.shape[0] - 0.5:
        raise ValueError(
            f"spectral_axis_row is {row:g}, but the slit has {wavelengths.shape[0]} pixels."
        )
    if wavelengths.is_2d:
        raise ValueError(
            f"The wavelengths in {wavelengths.origin} already vary along the slit; leave out "
            "spectral_axis_row."
        )
    return replace(wavelengths, row=row)


def _pixels(image: Any) -> tuple[np.ndarray, u.UnitBase]:
    if not isinstance(image, NDData | np.ndarray | list | tuple):
        raise TypeError(
            "The image must be a CCDData, NDData, Spectrum, NDCube, Quantity or array, not "
            f"{type(image).__name__}. Open a file with read_frame."
        )
    values = image.data if isinstance(image, NDData) else image
    data = np.asarray(getattr(values, "unmasked", values))
    if data.ndim != 2:
        raise ValueError(f"The image must be 2-D, but has shape {data.shape}.")
    if data.dtype.kind not in "fiu":
        raise TypeError(f"The image must hold real numbers, not {data.dtype}.")
    unit = getattr(image, "unit", None)
    return data, u.DN if unit is None else unit


def _mask(image: Any, shape: tuple[int, ...]) -> np.ndarray | None:
    given = getattr(image, "mask", None)
    if given is None or (np.ndim(given) == 0 and not given):
        return None
    mask = np.asarray(given)
    if mask.shape not in ((), shape) or mask.dtype.kind not in "biuf":
        raise ValueError(
            f"The mask must be booleans or integers of the image's shape {shape}, not "
            f"{mask.dtype} of shape {mask.shape}."
        )
    return np.broadcast_to(mask, shape)


def _treat(data: np.ndarray, mask: np.ndarray | None, how: str) -> tuple[np.ndarray, Any]:
    bad = ~np.isfinite(data) if mask is None else ~np.isfinite(data) | (mask != 0)
    if how == "propagate":
        return data, np.broadcast_to(bad.any(axis=0), data.shape)
    if bad.any():
        warn(
            "mask_treatment='zero_fill' fits the masked pixels as real zeros, which biases the "
            "fluxes low. Use 'apply' to leave them out."
        )
    return np.where(bad, 0, data), None


def _stated_axis(image: Any, given: Any) -> int | None:
    if (axis := checked_disp_axis(given)) is not None:
        return axis
    if isinstance(image, Spectrum):
        return image.spectral_axis_index % 2
    if stated := stated_dispersion_axis(header_of(image)):
        return 2 - stated
    wcs = getattr(getattr(image, "wcs", None), "low_level_wcs", None)
    if wcs is None or not wcs.pixel_n_dim == wcs.world_n_dim == 2:
        return None
    vertical = spectral_world_axes(wcs) == [False, True] and wcs.axis_correlation_matrix[1, 1]
    return 0 if vertical else 1 if any(spectral_world_axes(wcs)) else None


def _loose(image: Any) -> Mapping[str, Any]:
    """Return the image's ``meta`` if it is a dictionary, which may hold more than a header."""
    meta = getattr(image, "meta", None)
    return meta if isinstance(meta, dict) else {}


def _header(image: Any) -> fits.Header:
    """Return the image's FITS header, or make one from the suitable entries of a plain ``meta``."""
    meta = header_of(image)
    if isinstance(meta, fits.Header):
        return meta.copy()
    header = fits.Header()
    for key, value in meta.items():
        plain = isinstance(key, str) and len(key) <= 8 and key.isascii()
        if plain and key.replace("-", "").replace("_", "").isalnum() and np.isscalar(value):
            if isinstance(value, str):
                value = card_text(value)
            try:
                header[key] = value
            except ValueError:
                continue
    return header
