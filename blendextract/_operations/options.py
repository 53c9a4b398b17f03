"""The options of a fit, checked and turned into the numerics' settings."""

from dataclasses import dataclass, fields
from typing import Any

import astropy.units as u
import numpy as np

from .._numerics.base.inputs import Settings
from .._numerics.base.polynomials import TERMS
from .._numerics.profile.cores import CORES
from .._reading.numbers import positive_number, whole_number

_PRESETS: dict[str, dict[str, Any]] = {
    "hynes2002": {
        "profile": "voigt",
        "correction": "symmetric",
        "drift_order": 0,
        "fit_width": False,
        "refine_profile": False,
        "sky": "subtract",
    }
}
_CHOICES = {
    "preset": tuple(_PRESETS),
    "profile": tuple(CORES),
    "correction": ("full", "symmetric", "none"),
    "sky": ("fit", "subtract", "none"),
}
_LEAST_CLIP = 3.0
_LEAST_WINDOW = 3.0


@dataclass(kw_only=True, eq=False, repr=False)
class FitOptions:
    """The options that `deblend` describes. None leaves a choice to the preset, then the data."""

    preset: str | None = None
    profile: str | None = None
    correction: str | None = None
    trace_order: int | None = None
    profile_order: int | None = None
    drift_order: int | None = None
    fit_width: bool | None = None
    refine_profile: bool | None = None
    sky: str | None = None
    sky_order: int | None = None
    window: float | None = None
    bin_size: int | None = None
    clip: float | None = None
    find_neighbours: bool | None = None


OPTION_NAMES = tuple(field.name for field in fields(FitOptions))


def chosen_options(holder: FitOptions) -> dict[str, Any]:
    return {name: value for name in OPTION_NAMES if (value := getattr(holder, name)) is not None}


def make_settings(options: dict[str, Any]) -> Settings:
    if unknown := [name for name in options if name not in OPTION_NAMES]:
        raise TypeError(
            f"Unknown option {unknown[0]!r}. The options are {', '.join(OPTION_NAMES)}."
        )
    given = {name: _checked(name, value) for name, value in options.items() if value is not None}
    return Settings(**_PRESETS.get(given.pop("preset", ""), {}) | given)


def _checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        if not isinstance(value, str) or value not in _CHOICES[name]:
            raise ValueError(f"{name} must be one of {', '.join(_CHOICES[name])}, not {value!r}")
        return value
    if name.endswith("_order"):
        return whole_number(name, value, 0, TERMS - 1)
    if name == "bin_size":
        return whole_number(name, value, 1, 10**6)
    if name in ("window", "clip"):
        unit, least = (u.pix, _LEAST_WINDOW) if name == "window" else (u.one, _LEAST_CLIP)
        number = positive_number(name, value, [unit], infinite=name == "clip")
        if number < least:
            raise ValueError(f"{name} must be at least {least:g}, not {number:g}")
        return min(number, 1e6)
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)
