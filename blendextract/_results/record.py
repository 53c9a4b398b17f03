"""All that the result of one frame holds."""

from dataclasses import dataclass
from typing import Any

import astropy.units as u
from astropy.io import fits
from astropy.nddata import NDUncertainty

from .._numerics.report.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Record:
    """All that a result holds, and so all that its file must hold."""

    outcome: Outcome
    axes: u.Quantity  # (measured, column)
    unit: u.UnitBase
    uncertainty_class: type[NDUncertainty]
    disp_axis: int
    header: fits.Header  # the image's
    meta: dict[str, Any]  # how it was made, in JSON's types
    warnings: tuple[str, ...]
