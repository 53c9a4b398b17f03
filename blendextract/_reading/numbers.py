"""Checks of options that are single numbers."""

from numbers import Integral, Real
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np

Number: TypeAlias = float | u.Quantity


def positive_number(
    name: str, value: Any, units: list[u.UnitBase], *, zero: bool = False, infinite: bool = False
) -> float:
    """Return a positive option as a float in the first of the units that suits it."""
    if isinstance(value, u.Quantity):
        unit = next((unit for unit in units if value.unit.is_equivalent(unit)), None)
        if unit is None:
            raise ValueError(f"{name} must be in {units[0]}, not {value.unit}")
        value = value.to_value(unit)
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < np.inf or (zero and number == 0) or (infinite and number == np.inf):
            return number
    raise ValueError(f"{name} must be one positive number, not {' '.join(repr(value).split())}")


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    raise ValueError(f"{name} must be a whole number from {least} to {most}, not {value!r}")


def checked_disp_axis(value: Any) -> int | None:
    if value is not None and (not isinstance(value, Integral) or value not in (0, 1)):
        raise ValueError(f"disp_axis must be 1 (horizontal) or 0 (vertical), not {value!r}.")
    return None if value is None else int(value)
