"""Wavelengths from FITS keywords, standard or IRAF's.

The linear and logarithmic forms are evaluated here because wcslib knows neither IRAF's
keywords nor loose spellings, and turns every wavelength into metres.
"""

import re
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np

from .._warnings import warn
from .keywords import (
    SPECTRAL_TYPE,
    VELOCITY_TYPE,
    axis_type,
    has_spectral_type,
    iraf_attributes,
    is_spectral_axis,
    keyword,
    stated_dispersion_axis,
    stated_unit,
    unit_texts,
)
from .solution import Shape, Wavelengths, from_lookup
from .units import LONGEST_WAVELENGTH, SHORTEST, could_be_angstrom, is_stale, parse_axis_unit

_UNNAMED_TYPES = ("", "LINEAR", "PIXEL", "PIXELS", "MULTISPE")
_SI_UNITS = {"FREQ": u.Hz, "ENER": u.J, "WAVN": u.m**-1}
# No wavelength in Angstrom is smaller, and no logarithm of one is larger.
_LARGEST_LOGARITHM = 20.0
_SHORTEST_EXPONENT = -7.5  # of a wavelength in metres: the extreme ultraviolet


def needs_wcslib(header: Any, axis: int) -> bool:
    """Tell whether the axis is spectral, and neither linear nor logarithmic."""
    kind = axis_type(header, axis)
    algorithm = re.fullmatch(r"\w{4}-([FWAV]2[FWAV]|GR[AI]|TAB)", kind)
    return bool(SPECTRAL_TYPE.match(kind) and (algorithm or "A_ORDER" in header))


def holds_wavelengths(header: Any, axis: int) -> bool:
    """Tell whether the header gives this FITS axis a spectral solution."""
    if has_spectral_type(header, axis):
        return True
    kind, flag = axis_type(header, axis), keyword(header, "DC-FLAG")
    if kind not in _UNNAMED_TYPES or flag == -1:
        return False
    if kind == "MULTISPE":
        return axis == 1
    if f"CRVAL{axis}" not in header:
        return False
    # IRAF marks a calibrated axis by its flag alone.
    flagged = flag in (0, 1) and axis == (stated_dispersion_axis(header) or 1)
    return is_spectral_axis(header, axis) or (flagged and stated_unit(header, axis) is None)


def may_hold_wavelengths(header: Any, axis: int) -> bool:
    """Tell whether an axis with no name and no unit has numbers unlike detector pixels."""
    if axis_type(header, axis) not in _UNNAMED_TYPES or keyword(header, "DC-FLAG") == -1:
        return False
    if f"CRVAL{axis}" not in header or any(unit_texts(header, axis)):
        return False
    try:
        start, step = _number(header, f"CRVAL{axis}"), steps_of(header, axis)[0]
        binning = 1 / _number(header, f"LTM{axis}_{axis}", 1.0)
    except (ValueError, ZeroDivisionError):
        return False
    return could_be_angstrom(np.array(start)) and step % 1 != 0 and not np.isclose(step, binning)


@dataclass(frozen=True)
class Formula:
    """A linear or logarithmic axis. Pairs are (along the dispersion, along the slit)."""

    scale: str  # "linear", "log10" for IRAF's logarithms, or "exponential" for the standard's
    start: float
    reference: tuple[float, float]  # the pixel of `start`, from 0
    steps: tuple[float, float]
    unit: u.UnitBase | None
    remarks: tuple[str, ...] = ()

    def __call__(self, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
        offset = self.steps[0] * (columns - self.reference[0])
        offset = offset + self.steps[1] * (rows - self.reference[1])
        with np.errstate(all="ignore"):  # an overflow is reported as an infinite wavelength
            if self.scale == "exponential":
                return self.start * np.exp(offset / self.start)
            return 10 ** (self.start + offset) if self.scale == "log10" else self.start + offset


def from_keywords(header: Any, axis: int, origin: str, shape: Shape) -> Wavelengths:
    """Read a linear or logarithmic axis; raise ValueError if its keywords cannot be used."""
    formula = read_formula(header, axis)
    for remark in formula.remarks:
        warn(remark)
    origin += " (in air)" * axis_type(header, axis).startswith("AWAV")
    found = from_lookup(formula, formula.unit, origin, shape, remedy=f"set CUNIT{axis}")
    if found.unit.is_equivalent(u.m) and (last := found.along(0).max().to(u.AA)) < SHORTEST:
        raise ValueError(f"{last:g} looks like a logarithm, but DC-FLAG is not 1.")
    return found


def read_formula(header: Any, axis: int) -> Formula:
    kind = axis_type(header, axis)
    if VELOCITY_TYPE.match(kind):
        raise ValueError(f"CTYPE{axis} = {kind!r} is a velocity, not a wavelength.")
    unit, texts = stated_unit(header, axis), unit_texts(header, axis)
    if unit is None and (unknown := [text for text in texts if not is_stale(text)]):
        raise ValueError(f"The unit {unknown[0]!r} is not a known wavelength unit.")
    if kind == "MULTISPE":
        return _multispec_formula(header, unit)
    start, iraf_unit = _number(header, f"CRVAL{axis}"), parse_axis_unit(texts[1], lenient=True)
    remarks, factor = _remarks(header, axis), 1.0
    # On the standard's -LOG axis CRVAL is a wavelength and not a logarithm, whatever DC-FLAG says.
    standard = kind.endswith("-LOG") and start > 10**_SHORTEST_EXPONENT
    logarithms = _number(header, "DC-FLAG", 0.0) == 1 and not standard
    if unit == u.m and start > LONGEST_WAVELENGTH:
        unit = None if iraf_unit == u.m else iraf_unit  # wcslib's default for a missing unit
    elif unit == u.m and logarithms and start > -LONGEST_WAVELENGTH:
        unit = _unit_of_logarithm(start)
        factor = u.m.to(unit)
    elif unit == u.pix and has_spectral_type(header, axis) and could_be_angstrom(np.array(start)):
        unit = None
    elif iraf_unit not in (None, u.pix, unit) and unit != u.m:
        remarks += (
            f"CUNIT{axis} = {texts[0]!r} and units={texts[1]} in WAT{axis}_001 disagree, and the "
            "first was used for the wavelengths; remove the wrong one.",
        )
    scale = _scale(header, axis, start * factor, unit)
    if unit is None and kind[:4] in _SI_UNITS:
        unit = _SI_UNITS[kind[:4]]
    elif unit is None and scale != "log10" and 0 < start < LONGEST_WAVELENGTH:
        unit = u.m  # the standard's default, which most files without CUNIT do not mean
    step, slit_step = steps_of(header, axis)
    if _number(header, "CROTA2", 0.0) and f"CD{axis}_{axis}" not in header:
        raise ValueError("A rotation given by CROTA2 is not supported; use a CD matrix.")
    # IRAF keeps CRPIX and CD up to date when it trims or bins, so LTV and LTM do not apply.
    column = _number(header, f"CRPIX{axis}", 1.0) - 1
    row = _number(header, f"CRPIX{3 - axis}", 0.0) - 1 if slit_step else 0.0
    steps = step * factor, slit_step * factor
    return Formula(scale, start * factor, (column, row), steps, unit, remarks)


def _unit_of_logarithm(in_metres: float) -> u.UnitBase:
    """Return the unit that IRAF's logarithms had before wcslib converted them to metres.

    wcslib scales them as if they were lengths. Only the original unit undoes that to give a
    plausible wavelength.
    """
    for unit in u.AA, u.nm, u.um:
        exponent = u.m.to(unit, in_metres) + np.log10(unit.to(u.m))
        if _SHORTEST_EXPONENT < exponent < np.log10(LONGEST_WAVELENGTH):
            return unit
    raise ValueError(f"The axis is marked logarithmic, but starts at {in_metres:g} m.")


def _scale(header: Any, axis: int, start: float, unit: u.UnitBase | None) -> str:
    kind = axis_type(header, axis)
    flag = _number(header, "DC-FLAG", 0.0)
    if flag == 2:
        raise ValueError("DC-FLAG = 2 marks a non-linear IRAF solution, which is not supported.")
    small = abs(start) < _LARGEST_LOGARITHM
    standard_log = kind.endswith("-LOG")
    too_short = unit in (None, u.AA, u.nm)
    if standard_log and not (small and too_short and start > LONGEST_WAVELENGTH):
        return "exponential"
    if flag == 1 or kind.startswith("LOG"):
        if not small:
            raise ValueError(f"The axis is marked logarithmic, but CRVAL{axis} is {start:g}.")
        if kind.startswith("LOG") and flag != 1 and start > 5:
            raise ValueError(f"CRVAL{axis} = {start:g} may be a natural logarithm or a common one.")
        return "log10"
    return "linear"


def _remarks(header: Any, axis: int) -> tuple[str, ...]:
    remarks = []
    step, increment = steps_of(header, axis)[0], keyword(header, f"CDELT{axis}")
    rival = isinstance(increment, float | int) and increment not in (0, 1)
    if rival and f"PC{axis}_{axis}" not in header and not np.isclose(increment, step, 1e-5, 0):
        remarks.append(
            f"CD{axis}_{axis} = {step:g} and CDELT{axis} = {increment:g} disagree, and the first "
            "was used for the wavelengths; remove the wrong one."
        )
    if f"CRPIX{axis}" not in header:
        remarks.append(
            f"CRPIX{axis} is missing, so CRVAL{axis} was taken as the wavelength of the first "
            f"pixel; set CRPIX{axis}."
        )
    return tuple(remarks)


def uses_pc(header: Any, axis: int) -> bool:
    """Tell whether the PC matrix gives the steps. It overrides CD, unless it is the default."""
    along, across = f"PC{axis}_{axis}", f"PC{axis}_{3 - axis}"
    default = keyword(header, along) == 1 == header.get(f"CDELT{axis}", 1)
    stale = default and keyword(header, f"CD{axis}_{axis}")
    return (along in header or across in header) and not stale


def steps_of(header: Any, axis: int) -> tuple[float, float]:
    """Return the change per pixel along the dispersion and along the slit."""
    along, across = f"{axis}_{axis}", f"{axis}_{3 - axis}"
    has_pc = uses_pc(header, axis)
    if not has_pc and _number(header, f"CD{along}", 0.0):
        return _number(header, f"CD{along}"), _number(header, f"CD{across}", 0.0)
    scale = _number(header, f"CDELT{axis}", 1.0 if has_pc else None)
    return scale * _number(header, f"PC{along}", 1.0), scale * _number(header, f"PC{across}", 0.0)


def _multispec_formula(header: Any, unit: u.UnitBase | None) -> Formula:
    entries = re.findall(r'spec\d+\s*=\s*"([^"]*)"', iraf_attributes(header, 2))
    # Each entry: aperture, beam, type, first wavelength, step, length, redshift, ...
    solutions = {tuple(entry.upper().replace("D", "E").split()[2:7]) for entry in entries}
    if len(solutions) != 1 or len(solution := solutions.pop()) != 5:
        raise ValueError("The IRAF multispec header does not hold exactly one solution.")
    kind, start, step, _, redshift = map(float, solution)
    if kind not in (0, 1):
        raise ValueError("Only linear and logarithmic IRAF multispec solutions are supported.")
    # These solutions count physical pixels: those of the image before it was trimmed or binned.
    zoom = _number(header, "LTM1_1", 1.0) or 1.0
    reference = (zoom + _number(header, "LTV1", 0.0) - 1, 0.0)
    if kind == 1:
        start -= np.log10(1 + redshift)
        return Formula("log10", start, reference, (step / zoom, 0.0), unit)
    step /= zoom * (1 + redshift)
    return Formula("linear", start / (1 + redshift), reference, (step, 0.0), unit)


def _number(header: Any, name: str, default: float | None = None) -> float:
    if name not in header:
        if default is None:
            raise ValueError(f"{name} is missing.")
        return default
    try:
        return float(keyword(header, name))
    except (TypeError, ValueError):
        raise ValueError(f"{name} is not a number.") from None
