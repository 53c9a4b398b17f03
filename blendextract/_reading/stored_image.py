"""Read a file's image, with the uncertainty, mask and wavelengths that go with it."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDUncertainty

from .._files.chips import PLACE_KEYWORD, place_in_mosaic
from .._files.fits_file import check_size, open_fits, reporting_damage
from .._files.names import File
from .._wavelengths.keywords import stated_unit
from .._wavelengths.lookup_table import tabulated_axis
from .._wavelengths.units import parse_axis_unit
from .hdus import HduKey, Images, image_shape
from .headers import card_text, merged_header
from .notes import Notes
from .planes import Plane, bad_pixels, plane_of, uncertainty_of, with_bits
from .products import Product, correct_header, product_of, why_approximate, why_no_wavelengths

_READ_FIRST = ("EXTNAME", "EXTVER", "BSCALE", "BZERO", "BLANK", "UTYPE", "HDUCLAS2", "HDUCLAS3")
_INVERTED = 0.8  # a mask that covers more than this fraction may be marking the good pixels


@dataclass
class StoredImage:
    """An image as its file gives it, in double precision."""

    data: np.ndarray
    header: fits.Header
    mask: np.ndarray
    ceiling: float | None  # the level at which its integer type saturates; None for floating point
    uncertainty: NDUncertainty | None = None
    weights: np.ndarray | None = None
    wavelengths: np.ndarray | None = None  # of each pixel; NaN off the slit
    wavelength_unit: u.UnitBase | None = None


def read_stored_image(
    file: File, key: HduKey | None, notes: Notes, like: StoredImage | None = None
) -> StoredImage:
    """Read the HDU asked for, or the one of the same chip as `like`, or the science image."""
    with open_fits(file) as hdus:
        images = _images(hdus, file)
        if like is not None:
            index = images.of_chip(like.header, like.data.shape, notes)
        else:
            index = images.science(notes) if key is None else images.named(key)
        hdu = hdus[index]
        check_size(hdu.shape, file)
        notes.lines["image"] = images.label(index)
        if key is None and (others := [i for i in images.indices if i != index]):
            notes.lines["image"] += f"; the file also has {images.labels(others)}"

        header = merged_header(hdu.header, hdus[0].header if index else None)
        product = product_of(header, hdu.name)
        correct_header(header, product)
        numbered = hdu.ver > 1 or any(map(str.isdigit, hdu.name))
        if index in (chips := images.chips(index)) and (len(chips) > 1 or numbered):
            header[PLACE_KEYWORD] = card_text(place_in_mosaic(hdu, chips.index(index), len(chips)))
        data, ceiling = _pixels(hdu, file)
        image = StoredImage(data, header, ~np.isfinite(data), ceiling)
        for other in images.companions(index):
            label = images.label(other)
            if image_shape(hdus[other]) == data.shape:
                _add_plane(image, hdus[other], _pixels(hdus[other], file)[0], label, product, notes)
            else:
                notes.warn("extension's shape", f"{label} has not the image's shape and is ignored")
        if image.wavelengths is None:
            with reporting_damage(file):
                _add_header_wavelengths(image, hdus, hdu.ver, notes)
    return image


def frames_in(file: File) -> list[int]:
    """Return the indices of a file's science images: one, or one for each slit or chip."""
    with open_fits(file) as hdus:
        return _images(hdus, file).frames()


def _images(hdus: list[Any], file: File) -> Images:
    if "BXFORMAT" in hdus[0].header:
        raise ValueError(f"{file} is a result of blendextract, not a frame")
    with reporting_damage(file):
        for card in (h.header.cards[k] for h in hdus for k in _READ_FIRST if k in h.header):
            card.verify("silentfix+ignore")
    return Images(hdus, file)


def _add_plane(
    image: StoredImage, hdu: Any, values: np.ndarray, label: str, product: Product, notes: Notes
) -> None:
    plane = plane_of(hdu)
    if plane is Plane.QUALITY:
        _add_quality(image, hdu, values, label, product, notes)
    elif not np.any(values > 0):
        notes.warn(f"empty {plane.name}", f"{label} holds no positive value and is ignored")
    elif plane is Plane.WAVELENGTH:
        image.wavelengths = np.where((values > 0) & (values < np.inf), values, np.nan)
        image.wavelength_unit = parse_axis_unit(hdu.header.get("BUNIT")) or product.wavelength_unit
        notes.lines["wavelengths"] = f"from {label}"
    elif plane is Plane.WEIGHT:
        image.mask |= ~((values > 0) & (values < np.inf))
        image.weights = values
    elif image.uncertainty is None:
        image.uncertainty = uncertainty_of(hdu, values)
        if image.uncertainty is None:
            notes.warn("errors unknown", f"{label} is ignored: set HDUCLAS3 to its kind of error")
        else:
            notes.lines["uncertainty"] = f"{type(image.uncertainty).__name__}, from {label}"


def _add_quality(
    image: StoredImage, hdu: Any, values: np.ndarray, label: str, product: Product, notes: Notes
) -> None:
    bad = bad_pixels(hdu, values, image.header, product)
    image.mask |= bad
    notes.lines["image"] += f"; mask from {label}"
    if np.any((values != 0) & ~bad) and hdu.header.get("HDUCLAS3") != "MASKONE":
        notes.lines["image"] += ", its fatal bits only"
    # A known pipeline masks everything off the slit, so its mask may well cover most pixels.
    if bad.mean() > _INVERTED and not product.name:
        notes.warn(
            "mask inverted",
            f"{label} masks {bad.mean():.0%} of the pixels; if it marks the good ones, invert it",
        )
    if product.nonlinear_bits and (
        count := (with_bits(values, product.nonlinear_bits) & ~bad).sum()
    ):
        notes.warn(
            "non-linear pixels",
            f"{label} marks {count} pixels as non-linear, and they are used; if they are a star's "
            "core, give their level as saturation= (--saturation)",
        )


def _add_header_wavelengths(
    image: StoredImage, hdus: list[Any], version: int, notes: Notes
) -> None:
    """Read a ``-TAB`` axis while its table is at hand, or warn of a missing or rough solution."""
    for axis in 1, 2:
        values = tabulated_axis(image.header, hdus, axis, image.data.shape[2 - axis])
        if values is not None:
            along = values if axis == 1 else values[:, None]
            image.wavelengths = np.broadcast_to(along, image.data.shape)
            image.wavelength_unit = stated_unit(image.header, axis)
            notes.lines["wavelengths"] = f"from the table {image.header[f'PS{axis}_0']}"
            return
    if reason := why_no_wavelengths(image.header):
        notes.warn("no wavelengths", reason)
    if reason := why_approximate(image.header, hdus, version):
        notes.warn("approximate wavelengths", f"the header's wavelengths {reason}")


def _pixels(hdu: Any, file: File) -> tuple[np.ndarray, float | None]:
    """Scale an HDU's values in double precision, and find the largest that its type can hold."""
    with reporting_damage(file):
        scale, zero = float(hdu.header.get("BSCALE", 1)), float(hdu.header.get("BZERO", 0))
        blank = hdu.header.get("BLANK")
        stored = hdu.data.reshape(image_shape(hdu))
    with np.errstate(invalid="ignore"):  # signalling NaNs
        data = stored.astype(float)
    del hdu.data
    if scale != 1:
        data *= scale
    if zero:
        data += zero
    if stored.dtype.kind == "f":
        return data, None
    if isinstance(blank, int):
        data[stored == blank] = np.nan
    # Integers scaled to span the data reach their limit without any saturation. Some
    # controllers stop one short of it.
    return data, (np.iinfo(stored.dtype).max - 1 + zero if scale == 1 else None)
