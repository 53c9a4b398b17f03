"""All that the result of a series holds."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDUncertainty

from .._numerics.base.arrays import Floats
from .._results.bands import BandEnd
from .combining import average, on_grid
from .light_curves import band_in_frame
from .storage import FrameResults

FRAME_UNITS = {"exposure": u.s, "shift": u.pix, "fwhm": u.pix}


@dataclass(frozen=True, eq=False)
class SeriesRecord:
    """All that a series' result holds. Sources come before templates, and NaN is masked."""

    results: FrameResults
    frames: dict[str, np.ndarray]  # columns with a value for each frame
    time_scale: str
    places: Floats | None  # of the observatory, geocentric in metres: (3,) or (frame, 3)
    flux: Floats  # (measured, frame, column)
    variance: Floats
    weights: Floats  # (measured, frame)
    axes: u.Quantity  # (measured, column)
    positions: Floats  # in the first frame
    listed: int
    unit: u.UnitBase
    uncertainty_class: type[NDUncertainty]
    header: fits.Header
    meta: dict[str, Any]
    warnings: tuple[str, ...]

    def mean_spectrum(self, source: int) -> tuple[Floats, Floats]:
        scale = self.frames["throughput"]
        return average(self.flux[source], self.variance[source], self.weights[source], scale)

    @cached_property
    def systematic(self) -> Floats:
        """That of the mean spectra (measured, column): the frames' own, averaged as their fluxes.

        The optics and the separations last all night, so the frames' errors add in step.
        """
        errors = np.full(self.flux.shape, np.nan)
        for index in np.flatnonzero(~self.frames["masked"]):
            if record := self.results.record(int(index)):
                errors[:, index] = on_grid(record.outcome.systematic, record.axes, self.axes)
        errors[np.isnan(self.flux)] = np.nan
        sources = zip(errors, self.variance, self.weights, strict=True)
        return np.array([average(*each, self.frames["throughput"])[0] for each in sources])

    def band(self, lower: BandEnd, upper: BandEnd, relative: bool) -> Floats:
        """Values and errors (2, source, frame)."""
        curves = np.full((2, self.listed, len(self.results)), np.nan)
        for index in np.flatnonzero(~self.frames["masked"]):
            if record := self.results.record(int(index)):
                curves[..., index] = band_in_frame(record, lower, upper, relative)
        return curves
