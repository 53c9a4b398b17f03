"""Read wavelengths from a header or a WCS object.

Linear and logarithmic FITS axes are passed to `header`. All others are evaluated through astropy's
low-level WCS interface.
"""

import copy
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS
from astropy.wcs.wcsapi import SlicedLowLevelWCS
from ndcube.wcs.tools import unwrap_wcs_to_fitswcs

from .frame_wcs import TABULATED, realign_table
from .header import from_keywords, holds_wavelengths, may_hold_wavelengths, needs_wcslib
from .keywords import axis_type, keyword, spectral_world_axes, stated_length, stated_unit
from .solution import Shape, Wavelengths, from_lookup
from .units import LONGEST_WAVELENGTH, parse_axis_unit

_OTHER_AXIS = "The wavelengths in {} run along the slit, not the dispersion; check disp_axis."
_IRAF_PREFIXES = ("WAT", "DC-FLAG", "DISPAXIS", "LTV", "LTM")


def from_header(header: Any, origin: str, shape: Shape, disp_axis: int) -> Wavelengths | None:
    """Read a header's wavelengths: None if it has none, ValueError if they cannot be used."""
    if keyword(header, "WCSNAME") == TABULATED:
        raise ValueError(
            f"The wavelengths in {origin} were a table, which was not saved with the frame; read "
            "the pipeline's own file."
        )
    is_1d = keyword(header, "NAXIS") == 1 or keyword(header, "NAXIS2") == 1
    axis = 1 if is_1d else 2 - disp_axis
    if not holds_wavelengths(header, axis):
        if not is_1d and holds_wavelengths(header, 3 - axis):
            raise ValueError(_OTHER_AXIS.format(origin))
        if not may_hold_wavelengths(header, axis):
            return None
    _check_length(stated_length(header, axis), shape[1], origin)
    if needs_wcslib(header, axis):
        wcs = _wcslib_wcs(header, axis, 1 if is_1d else 2)
        found = _from_any_wcs(wcs, origin, shape, disp_axis, stated_unit(header, axis))
    else:
        found = from_keywords(header, axis, origin, shape)
    if found is not None and found.is_2d:
        _check_length(stated_length(header, 3 - axis), shape[0], origin)
    return found


def from_wcs(
    wcs: Any, header: Any, origin: str, shape: Shape, disp_axis: int
) -> Wavelengths | None:
    """Read a WCS like `from_header`. The ``header`` adds what WCS objects drop, such as units."""
    wcs = _unwrapped(getattr(wcs, "low_level_wcs", wcs))
    axis = 1 if wcs.pixel_n_dim == 1 else 2 - disp_axis
    unit = stated_unit(header, axis)
    if not isinstance(wcs, WCS):
        return _from_any_wcs(wcs, origin, shape, disp_axis, unit)
    if wcs.naxis >= axis:
        unit = unit or parse_axis_unit(_unit_name(wcs, axis))
    wcs = wcs.deepcopy()  # merely using a WCS converts its units in place
    realign_table(wcs)
    types = {f"CTYPE{index + 1}": kind for index, kind in enumerate(wcs.wcs.ctype)}
    if wcs.naxis > 2 or wcs.has_distortion or needs_wcslib(types, axis):
        return _from_any_wcs(wcs, origin, shape, disp_axis, unit)
    if wcs.has_celestial or not (any(types.values()) or wcs.wcs.crval.any()):
        return None
    iraf = {name: keyword(header, name) for name in header if str(name).startswith(_IRAF_PREFIXES)}
    keywords = iraf | types | _linear_keywords(wcs) | {"WCSNAME": wcs.wcs.name}
    if keywords[f"CUNIT{axis}"] == "m" and keywords[f"CRVAL{axis}"] > LONGEST_WAVELENGTH:
        keywords[f"CUNIT{axis}"] = keyword(header, f"CUNIT{axis}")  # the WCS was given no unit
    if types[f"CTYPE{axis}"] == "MULTISPE":
        # Slicing moves only CRPIX, which these solutions do not use.
        _check_length(stated_length(header, 1), shape[1], origin)
    found = from_header(keywords, origin, shape, disp_axis)
    if found is None or found.unit == (wanted := _output_unit(found.unit, unit)):
        return found
    return from_lookup(partial(_converted, found, wanted), wanted, found.origin, shape)


def _unwrapped(wcs: Any) -> Any:
    """Return the FITS WCS inside the wrapper that slicing an ``NDData`` or a cube puts on it.

    The wrapper is kept if the slice dropped an axis, or if the WCS has a distortion.
    """
    if isinstance(wcs, SlicedLowLevelWCS):
        with suppress(TypeError, ValueError), warnings.catch_warnings(action="ignore"):
            inner, dropped = unwrap_wcs_to_fitswcs(copy.deepcopy(wcs))
            if not any(dropped) and not inner.has_distortion:
                return inner
    return wcs


def _unit_name(wcs: WCS, axis: int) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", u.UnitsWarning)  # loose spellings such as "Pixels"
        return str(wcs.wcs.cunit[axis - 1])


def _linear_keywords(wcs: WCS) -> dict[str, Any]:
    try:
        matrix = wcs.wcs.get_cdelt()[:, None] * wcs.wcs.get_pc()
    except ValueError as error:
        raise ValueError(f"wcslib refuses the WCS: {' '.join(str(error).split())}") from None
    keywords: dict[str, Any] = {"NAXIS": wcs.naxis}
    for index in range(wcs.naxis):
        axis = index + 1
        keywords[f"CRVAL{axis}"] = wcs.wcs.crval[index]
        keywords[f"CRPIX{axis}"] = wcs.wcs.crpix[index]
        keywords[f"CUNIT{axis}"] = _unit_name(wcs, axis)
        keywords |= {f"PC{axis}_{other + 1}": step for other, step in enumerate(matrix[index])}
        if wcs.pixel_shape and wcs.pixel_shape[index]:
            keywords[f"NAXIS{axis}"] = wcs.pixel_shape[index]
    return keywords


def _check_length(stated: Any, actual: int, origin: str) -> None:
    if isinstance(stated, int | np.integer) and stated not in (0, actual):
        raise ValueError(
            f"The wavelengths in {origin} are for an axis of {stated} pixels, but the frame's "
            f"has {actual}; was it cropped, binned or turned?"
        )


def _wcslib_wcs(header: Any, axis: int, n_axes: int) -> WCS:
    if axis_type(header, axis).endswith("-TAB"):
        raise ValueError("A -TAB axis needs its table; give astropy.wcs.WCS(header, hdu_list).")
    unit = stated_unit(header, axis)
    if unit is None:
        raise ValueError(f"CUNIT{axis} is missing or not a wavelength unit.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # remarks on dates and the like
        cleaned = fits.Header(header, copy=True)
        cleaned[f"CUNIT{axis}"] = unit.to_string("fits")
        try:
            return WCS(cleaned, naxis=n_axes)
        except (ValueError, KeyError, MemoryError) as error:  # wcslib raises all three
            raise ValueError(f"wcslib refuses the header: {' '.join(str(error).split())}") from None


def _output_unit(unit: u.UnitBase, stated: u.UnitBase | None) -> u.UnitBase:
    """Undo wcslib's conversion to SI units. If the header's unit is unknown, use Angstrom."""
    wanted = stated if stated is not None and stated.is_equivalent(unit) else unit
    return u.AA if wanted == u.m else wanted


def _converted(
    found: Wavelengths, unit: u.UnitBase, columns: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    values = found.lookup(columns, rows) * found.unit.to(unit)
    return np.broadcast_to(values, np.broadcast_shapes(columns.shape, rows.shape))


def _from_any_wcs(
    wcs: Any, origin: str, shape: Shape, disp_axis: int, stated: u.UnitBase | None
) -> Wavelengths | None:
    """Read any WCS through astropy's shared low-level interface."""
    units = [parse_axis_unit(name) for name in wcs.world_axis_units]
    spectral = [
        (index, unit)
        for index, (typed, unit) in enumerate(zip(spectral_world_axes(wcs), units, strict=True))
        if unit not in (None, u.pix) and (typed or unit in (u.AA, u.nm))
    ]
    if not spectral:
        return None
    if wcs.pixel_n_dim > 2:
        raise ValueError(f"There are {wcs.pixel_n_dim} pixel axes in {origin}; slice it to two.")
    index, unit = spectral[0]
    pixel_axis = 0 if wcs.pixel_n_dim == 1 else 1 - disp_axis
    if not wcs.axis_correlation_matrix[index, pixel_axis]:
        raise ValueError(_OTHER_AXIS.format(origin))
    if wcs.pixel_shape is not None:
        _check_length(wcs.pixel_shape[pixel_axis], shape[1], origin)
    wanted = _output_unit(unit, stated)
    factor = u.Unit(unit).to(wanted)
    lookup = partial(_evaluate, copy.deepcopy(wcs), pixel_axis, index, factor, shape[0])
    found = from_lookup(lookup, wanted, origin, shape)
    corner = found.grid(0, 2)[:, :2]
    if unit == u.m and corner.min() / factor > LONGEST_WAVELENGTH:
        raise ValueError(
            f"The wavelengths in {origin} are {corner.min() / factor:g} metres, as in a WCS that "
            "was given no unit; set CUNIT."
        )
    if found.is_2d and np.ptp(corner[:, 0]) > np.ptp(corner[0]):
        raise ValueError(_OTHER_AXIS.format(origin))
    return found


def _evaluate(
    wcs: Any,
    pixel_axis: int,
    world_axis: int,
    factor: float,
    n_rows: int,
    columns: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    # A tabulated WCS is undefined beyond the centres of the outer pixels.
    columns, rows = np.broadcast_arrays(columns, np.clip(rows, 0, n_rows - 1))
    pixels = (columns, rows) if pixel_axis == 0 else (rows, columns)
    world = wcs.pixel_to_world_values(*(axis.ravel() for axis in pixels[: wcs.pixel_n_dim]))
    values = world if wcs.world_n_dim == 1 else world[world_axis]
    return factor * np.asarray(values, dtype=float).reshape(columns.shape)
