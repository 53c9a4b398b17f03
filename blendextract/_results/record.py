"""The data that the result of one frame holds."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
from astropy.io import fits
from astropy.nddata import NDUncertainty

from .._numerics.base.arrays import Floats
from .._numerics.report.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Record:
    """Everything that a result holds, and therefore everything that its file must store."""

    outcome: Outcome
    axes: u.Quantity  # (measured, column)
    unit: u.UnitBase
    uncertainty_class: type[NDUncertainty]
    disp_axis: int
    header: fits.Header  # the image's
    meta: dict[str, Any]  # how it was made, in JSON's types
    warnings: tuple[str, ...]
    given: dict[str, Floats] = field(default_factory=dict)  # the values of the user's functions


def with_known_ratio(meta: dict[str, Any], ratio: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of a result's `meta` that lists one more ratio from imaging."""
    return deepcopy(meta | {"ratios": [*meta.get("ratios", ()), ratio]})
