"""Turn any accepted form of ``spectral_axis`` into one `Wavelengths`."""

from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData
from astropy.table import Table
from astropy.wcs import WCS
from astropy.wcs.wcsapi import BaseHighLevelWCS, BaseLowLevelWCS
from numpy.typing import ArrayLike
from specreduce.tilt_solution import TiltSolution
from specreduce.wavesol1d import WavelengthSolution1D
from specutils import Spectrum

from .._files.names import Readable, as_file, is_file
from .._warnings import warn
from .file import from_file
from .keywords import header_of
from .solution import Shape, Wavelengths, from_values, in_pixels
from .table import from_table
from .tilt import with_tilt
from .units import LONGEST_WAVELENGTH, SHORTEST
from .wcs import from_header, from_wcs

# The forms of ``spectral_axis``: values, a file or table of them, or a solution.
_Untilted: TypeAlias = (
    ArrayLike
    | NDData
    | Table
    | Readable
    | fits.Header
    | BaseLowLevelWCS
    | BaseHighLevelWCS
    | WavelengthSolution1D
)
SpectralAxis: TypeAlias = _Untilted | tuple[TiltSolution, _Untilted]


def resolve_wavelengths(
    spectral_axis: Any, image: Any, disp_axis: int, shape: Shape
) -> Wavelengths:
    """Return the wavelengths given by ``spectral_axis`` or, if that is None, by ``image``.

    ``image`` is the user's object, dispersed along its numpy axis ``disp_axis``; ``shape`` is
    (rows along the slit, columns along the dispersion). Wavelengths that were asked for and
    cannot be used are an error. If they merely came with the image, there is a warning and the
    spectra are in pixels.
    """
    if spectral_axis is None:
        return _from_image(image, shape, disp_axis)
    if isinstance(spectral_axis, Wavelengths):
        if spectral_axis.shape != tuple(shape):
            raise ValueError(
                f"The wavelengths are for a frame of shape {spectral_axis.shape}, not {shape}."
            )
        return spectral_axis
    parts = spectral_axis if isinstance(spectral_axis, tuple | list) else [spectral_axis]
    if any(isinstance(part, TiltSolution) for part in parts):
        if len(parts) != 2 or not isinstance(parts[0], TiltSolution):
            raise ValueError(
                "A TiltSolution holds no wavelengths; give spectral_axis=(tilt, wavelengths)."
            )
        tilt, straight = parts
        formula = straight.pix_to_wav if isinstance(straight, WavelengthSolution1D) else None
        return with_tilt(tilt, resolve_wavelengths(straight, image, disp_axis, shape), formula)
    if is_file(spectral_axis):
        return from_file(as_file(spectral_axis), shape, disp_axis, header_of(image))
    if isinstance(spectral_axis, Table):
        return from_table(spectral_axis, "the table", shape, disp_axis)
    if isinstance(spectral_axis, fits.Header | BaseLowLevelWCS | BaseHighLevelWCS):
        return _from_coordinates(spectral_axis, shape, disp_axis)
    values, unit, origin = _values_of(spectral_axis, shape[1])
    remedy = "multiply them by their unit, as in values * u.nm"
    return from_values(values, unit, origin, shape, disp_axis=disp_axis, remedy=remedy)


def _from_coordinates(given: Any, shape: Shape, disp_axis: int) -> Wavelengths:
    if isinstance(given, fits.Header):
        origin, found = "header", from_header(given, "the header", shape, disp_axis)
    else:
        origin, found = "WCS", from_wcs(given, {}, "the WCS", shape, disp_axis)
    if found is None:
        raise ValueError(
            f"The {origin} given as spectral_axis has no wavelength axis; sky and pixel "
            "coordinates are not wavelengths."
        )
    return found


def _values_of(given: Any, n_columns: int) -> tuple[Any, u.UnitBase | None, str]:
    """Return the numbers, the unit and the name of the forms that hold their values."""
    if isinstance(given, Spectrum):
        if given.spectral_axis.unit in (u.pix, u.dimensionless_unscaled):
            raise ValueError("The Spectrum given as spectral_axis is in pixels; calibrate it.")
        return given.spectral_axis.value, _true_unit(given.spectral_axis), "the spectrum"
    if isinstance(given, WavelengthSolution1D):
        if given.p2w is None:
            raise ValueError("The WavelengthSolution1D is empty; fit it first.")
        first, stop = given.bounds_pix
        if first > 1 or abs(stop - n_columns) > 1:
            raise ValueError(
                f"The WavelengthSolution1D is for pixels {first} to {stop}, but the frame has "
                f"{n_columns} along the dispersion; crop and bin arc and frame alike, or give "
                "solution.pix_to_wav(pixels) * solution.unit."
            )
        return given.pix_to_wav(np.arange(n_columns)), given.unit, "the wavelength solution"
    if isinstance(given, NDData):
        return np.ma.masked_array(given.data, given.mask), given.unit, "the wavelength image"
    if isinstance(given, list | tuple) and any(isinstance(item, u.Quantity) for item in given):
        try:
            given = u.Quantity(given)
        except (TypeError, u.UnitsError):
            raise ValueError("The values in spectral_axis have units that do not agree.") from None
    return given, getattr(given, "unit", None), "spectral_axis"


def _true_unit(axis: u.Quantity) -> u.UnitBase | None:
    """Return a spectral axis's unit, or None if it is wrongly given as metres.

    A spectrum claims to be in metres if its FITS WCS had no unit, or held IRAF's logarithms.
    """
    if axis.unit == u.m and (axis.value.min() > LONGEST_WAVELENGTH or axis.max() < SHORTEST):
        return None
    return axis.unit


def _from_image(image: Any, shape: Shape, disp_axis: int) -> Wavelengths:
    try:
        return _own_wavelengths(image, shape, disp_axis) or in_pixels(shape)
    except ValueError as error:
        warn(
            "The image's wavelengths cannot be used, so the spectra are in pixels unless you "
            f"give spectral_axis. {' '.join(str(error).split())}"
        )
        return in_pixels(shape)


def _own_wavelengths(image: Any, shape: Shape, disp_axis: int) -> Wavelengths | None:
    header, wcs = header_of(image), getattr(image, "wcs", None)
    # A Spectrum's axis ignores IRAF's keywords, and is in metres if it came from a FITS WCS.
    if isinstance(image, Spectrum) and not (isinstance(wcs, WCS) and wcs.naxis == 2):
        axis, wcs = image.spectral_axis, None
        if axis.unit not in (u.pix, u.dimensionless_unscaled):
            if image.spectral_axis_index % 2 != disp_axis:
                raise ValueError("The Spectrum's spectral axis is the slit's; check disp_axis.")
            origin = "the image's spectral axis"
            unit, remedy = _true_unit(axis), "give the axis its unit"
            return from_values(axis.value, unit, origin, shape, disp_axis=disp_axis, remedy=remedy)
    # The WCS comes first, because slicing updates it but not the header.
    found = None if wcs is None else from_wcs(wcs, header, "the image's WCS", shape, disp_axis)
    return found or from_header(header, "the image's header", shape, disp_axis)


def is_list_of_solutions(spectral_axis: Any) -> bool:
    """Whether `spectral_axis` lists a wavelength solution for each frame or slit.

    A list of numbers is a single solution, and so is a tilt solution paired with its wavelengths.
    """
    if type(spectral_axis) not in (list, tuple) or not spectral_axis:
        return False
    first = spectral_axis[0]
    is_number = np.isscalar(first) or getattr(first, "ndim", 1) == 0
    return is_file(first) or not (is_number or isinstance(first, TiltSolution))
