"""The options of a fit, checked and turned into the numerics' settings."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar, get_args

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .._numerics.base.inputs import Settings
from .._numerics.base.polynomials import TERMS
from .._reading.numbers import Number, positive_number, whole_number
from .._results.result import BlendResult
from .knowledge import sampled_profile

_PRESETS: dict[str, dict[str, Any]] = {
    "hynes2002": {
        "profile": "voigt",
        "correction": "symmetric",
        "drift_order": 0,
        "fit_width": False,
        "refine_profile": False,
        "sky": "subtract",
        "trust_template": True,
    }
}
Preset: TypeAlias = Literal["hynes2002"]
ProfileName: TypeAlias = Literal["moffat", "voigt", "gaussian", "measured"]
Profile: TypeAlias = ProfileName | Callable[[np.ndarray, float], ArrayLike] | BlendResult
CorrectionName: TypeAlias = Literal["full", "symmetric", "none"]
SkyTreatment: TypeAlias = Literal["fit", "subtract", "none"]
_CHOICES = {
    "preset": get_args(Preset),
    "profile": get_args(ProfileName),
    "correction": get_args(CorrectionName),
    "sky": get_args(SkyTreatment),
}
_LEAST_CLIP = 3.0
_LEAST_WINDOW = 3.0

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclass(kw_only=True, eq=False, repr=False)
class FitOptions:
    """The options of the fit, each of which `deblend` describes.

    None leaves the choice to the preset, or failing that to the default or the data.
    """

    preset: Preset | None = None
    profile: Profile | None = None
    correction: CorrectionName | None = None
    trace_order: int | None = None
    profile_order: int | None = None
    drift_order: int | None = None
    fit_width: bool | None = None
    refine_profile: bool | None = None
    sky: SkyTreatment | None = None
    sky_order: int | None = None
    window: Number | None = None
    bin_size: int | None = None
    clip: float | None = None
    find_neighbours: bool | None = None
    trust_template: bool | None = None


OPTION_NAMES = tuple(field.name for field in fields(FitOptions))


def naming_its_options(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Decorate a function so that the error for an unknown keyword lists the valid options."""
    parameters = inspect.signature(function).parameters
    options = [name for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY]

    @wraps(function)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if unknown := [name for name in kwargs if name not in parameters]:
            raise TypeError(f"Unknown option {unknown[0]!r}. The options are {', '.join(options)}.")
        return function(*args, **kwargs)

    return checked


def chosen_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the `FitOptions` that are not None out of some arguments or attributes."""
    return {name: given[name] for name in OPTION_NAMES if given.get(name) is not None}


def make_settings(given: Mapping[str, Any], columns: int | None = None) -> Settings:
    """Check the `chosen_options`, and fill in the rest from the preset.

    A profile that is given as a function or a result is sampled for a frame with this many
    `columns`. Without `columns` it is left out, so that the other options can be checked before any
    frame is read.
    """
    chosen, outside = chosen_options(given), None
    if callable(profile := chosen.get("profile")) or isinstance(profile, BlendResult):
        chosen["profile"] = "moffat"
        outside = sampled_profile(profile, columns) if columns else None
    options = {name: _checked(name, value) for name, value in chosen.items()}
    return Settings(**_PRESETS.get(options.pop("preset", ""), {}) | options, given_profile=outside)


def _checked(name: str, value: Any) -> Any:
    if name in _CHOICES:
        if not isinstance(value, str) or value not in _CHOICES[name]:
            more = ", or a function or a BlendResult" * (name == "profile")
            shown = repr(value) if np.isscalar(value) else type(value).__name__
            is_path = isinstance(value, os.PathLike) or (isinstance(value, str) and "." in value)
            advice = ". To use a result's file, pass BlendResult.read(path)."
            raise ValueError(
                f"{name} must be one of {', '.join(_CHOICES[name])}{more}, not {shown}"
                + advice * (name == "profile" and is_path)
            )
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
