"""Build the WCS of a frame that is read from a file.

Slicing a ``CCDData`` updates its WCS but not its header. So any wavelengths in the file must go
into the WCS, in the form that the FITS standard defines. They are kept even if the keywords of the
slit's axis are faulty.
"""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable

from .header import (
    Formula,
    holds_wavelengths,
    may_hold_wavelengths,
    needs_wcslib,
    read_formula,
    steps_of,
    uses_pc,
)
from .keywords import axis_type, stated_unit
from .units import could_be_angstrom

# The name of a WCS whose wavelengths are in a table, which a header alone does not hold.
TABULATED = "TABULATED BY BLENDEXTRACT"
COORDINATES = re.compile(
    r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|LTV)\d|(CD|PC|PV|LTM)\d_\d+|WAT\d_\d+|WCSAXES|WCSDIM"
    r"|DC-FLAG"
)
_REFERENCE_FRAME = re.compile(
    r"RADEC?SYS|EQUINOX|EPOCH|L(ON|AT)POLE|(MJD|DATE)-(OBS|AVG)|OBSGEO-.|SPECSYS|SSYSOBS|VELOSYS"
    r"|REST(WAV|FRE?Q)|PS\d_\d+|(PC|CD)\d{6}|[AB]P?_(ORDER|\d_\d)|WCSNAME"
)
_STANDARD_TYPES = {u.m: "WAVE", u.Hz: "FREQ", u.J: "ENER", u.m**-1: "WAVN"}
_LINEAR = 1e-3  # pixels; wavelengths that are this close to linear need no table
Cards = dict[str, Any]


def frame_wcs(header: fits.Header, axis: int) -> tuple[WCS | None, tuple[str, ...]]:
    """Return the WCS of a frame dispersed along this FITS axis, and any warnings about it."""
    if not any(name in header for name in ("CTYPE1", "CTYPE2", "CRVAL1", "CRVAL2")):
        return None, ()
    # Only the WCS keywords are passed on, since parsing a long header would take most of the time.
    cards = {
        name: header[name]
        for name in header
        if COORDINATES.fullmatch(name) or _REFERENCE_FRAME.fullmatch(name)
    }
    if not (holds_wavelengths(header, axis) or may_hold_wavelengths(header, axis)):
        return _parsed(cards), ()
    remarks: tuple[str, ...] = ()
    try:
        if needs_wcslib(header, axis):
            cards[f"CUNIT{axis}"] = (stated_unit(header, axis) or u.one).to_string("fits")
        else:
            formula = _with_unit(read_formula(header, axis), axis)
            cards, remarks = _with_formula(cards, axis, formula), formula.remarks
    except ValueError:
        return _parsed(cards), ()  # any fault is reported when the wavelengths are asked for
    attempts = (_with_plain_slit(cards, 3 - axis, level) for level in range(3))
    return next(filter(None, map(_parsed, attempts)), None), remarks


def tabulated_wcs(wavelengths: np.ndarray, unit: u.UnitBase, axis: int) -> WCS:
    """Return a linear WCS plus a table of offsets that reproduces an image of `wavelengths`."""
    along = np.arange(wavelengths.shape[2 - axis], dtype=float)
    start = float(wavelengths.mean(axis=axis - 1)[0])
    step = (float(wavelengths.mean(axis=axis - 1)[-1]) - start) / along[-1]
    if not abs(step) > 0:
        raise ValueError("they do not change along the dispersion")
    offsets = (wavelengths - start) / step - (along if axis == 1 else along[:, None])
    cards: Cards = {
        "NAXIS": 2,
        "CRPIX1": 1,
        "CRPIX2": 1,
        "CD1_1": 1,
        "CD2_2": 1,
        f"CRVAL{axis}": start,
    }
    cards |= {
        f"CD{axis}_{axis}": step,
        f"CTYPE{axis}": "WAVE",
        f"CUNIT{axis}": unit.to_string("fits"),
    }
    wcs = WCS(fits.Header(cards))
    if abs(offsets).max() > _LINEAR:
        wcs.wcs.name = TABULATED
        tables = (offsets if each == axis else np.zeros((2, 2)) for each in (1, 2))
        wcs.cpdis1, wcs.cpdis2 = (_lookup(table, (1, 1)) for table in tables)
    return wcs


def realign_table(wcs: WCS) -> None:
    """Realign a `tabulated_wcs`'s table with its reference pixel.

    ``Cutout2D`` moves the reference pixel but leaves the table where it was.
    """
    if wcs.wcs.name == TABULATED and wcs.has_distortion:
        origin = tuple(wcs.wcs.crpix)
        wcs.cpdis1, wcs.cpdis2 = (_lookup(each.data, origin) for each in (wcs.cpdis1, wcs.cpdis2))


def _lookup(table: np.ndarray, origin: tuple[float, ...]) -> DistortionLookupTable:
    return DistortionLookupTable(np.ascontiguousarray(table, np.float32), (1, 1), origin, (1, 1))


def _with_unit(formula: Formula, axis: int) -> Formula:
    """Assume Angstrom for a logarithmic axis with no unit, since the standard requires one."""
    if formula.unit is not None or formula.scale == "linear":
        return formula
    if not could_be_angstrom(formula(np.zeros(1), np.zeros(1))):
        raise ValueError("A logarithmic axis needs its unit.")
    remark = f"The wavelengths have no unit and were taken as Angstrom; set CUNIT{axis}."
    return replace(formula, unit=u.AA, remarks=(*formula.remarks, remark))


def _with_formula(cards: Cards, axis: int, formula: Formula) -> Cards:
    """Return the cards with the spectral axis in standard form, and the matrix of both axes."""
    slit, unit = 3 - axis, formula.unit
    start, steps, logarithmic = formula.start, formula.steps, formula.scale == "exponential"
    if formula.scale == "log10":
        start, logarithmic = 10**start, True
        steps = (steps[0] * start * np.log(10), steps[1] * start * np.log(10))
    # wcslib would take a standard type with no unit for metres.
    kind = "LAMBDA" if holds_wavelengths(cards, axis) else axis_type(cards, axis)
    if unit not in (None, u.pix):
        kind = next(name for base, name in _STANDARD_TYPES.items() if unit.is_equivalent(base))
        kind = "AWAV" if axis_type(cards, axis).startswith("AWAV") else kind
    across = (1.0, 0.0)
    with suppress(ValueError):
        across = steps_of(cards, slit) if steps_of(cards, slit)[0] else across
    matrix = {f"{axis}_{axis}": steps[0], f"{axis}_{slit}": steps[1]}
    matrix |= {f"{slit}_{slit}": across[0], f"{slit}_{axis}": across[1]}
    replaced = r"(CDELT|CROTA)\d|(CD|PC)(\d_\d|\d{6})|WCSAXES|C[A-Z]{4}[3-9]"
    changed = {name: value for name, value in cards.items() if not re.fullmatch(replaced, name)}
    # The file's own choice of PC, CD or CDELT is kept, so that a frame that is written again has no
    # conflicting keywords.
    if uses_pc(cards, axis) and (own := cards.get(f"PC{axis}_{axis}", 1)):
        changed |= {f"PC{index}": cards[f"PC{index}"] for index in matrix if f"PC{index}" in cards}
        changed |= {f"CDELT{axis}": steps[0] / own, f"CDELT{slit}": cards.get(f"CDELT{slit}") or 1}
    elif any(f"CD{index}" in cards for index in matrix) or steps[1] or across[1]:
        changed |= {f"CD{index}": value for index, value in matrix.items()}
    else:
        changed |= {f"CDELT{axis}": steps[0], f"CDELT{slit}": across[0]}
    if steps[1]:
        changed[f"CRPIX{slit}"] = formula.reference[1] + 1
    return changed | {
        f"CTYPE{axis}": kind + "-LOG" * logarithmic,
        f"CUNIT{axis}": "" if unit is None else unit.to_string("fits"),
        f"CRVAL{axis}": start,
        f"CRPIX{axis}": formula.reference[0] + 1,
    }


def _with_plain_slit(cards: Cards, slit: int, level: int) -> Cards:
    """Return the cards with the slit's axis simplified, for a WCS that wcslib has refused.

    At `level` 0 the axis is unchanged, at 1 it loses its type and unit, and at 2 it is in plain
    pixels.
    """
    if not level:
        return cards
    cards = {name: value for name, value in cards.items() if not name.startswith(f"PV{slit}")}
    cards |= {f"CTYPE{slit}": "", f"CUNIT{slit}": ""}
    if level == 2:
        cards |= {f"CRVAL{slit}": 0.0, f"CDELT{slit}": 1.0}
        for form in ("CD", "PC"):
            if any(re.fullmatch(rf"{form}\d_\d", name) for name in cards):
                cards |= {f"{form}{slit}_{slit}": 1.0, f"{form}{slit}_{3 - slit}": 0.0}
    return cards


def _parsed(cards: Cards) -> WCS | None:
    with warnings.catch_warnings(action="ignore"):
        try:
            wcs = WCS(fits.Header([("NAXIS", 2), *cards.items()]))
            wcs = wcs.sub(2) if wcs.naxis > 2 else wcs
            wcs.wcs.set()
            # A celestial axis without its partner raises no error until the WCS is used.
            wcs.wcs_pix2world([[0, 0]], 0)
        except (ValueError, TypeError, LookupError, AttributeError, RuntimeError, MemoryError):
            return None
    return wcs if wcs.naxis == 2 else None
