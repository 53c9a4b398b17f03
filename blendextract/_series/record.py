"""The data behind the result of a series."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDUncertainty

from .._numerics.base.arrays import Bools, Floats
from .._numerics.base.threads import one_thread
from .._numerics.report.outcome import Fluxes
from .._results.record import Record
from .light_curves import Band, band_in_frame
from .mean_errors import ErrorSum, MeanErrors
from .storage import FrameResults


@dataclass(frozen=True, eq=False)
class SeriesRecord:
    """The arrays of a series' result. Sources come before templates, and NaN means masked."""

    results: FrameResults
    frames: dict[str, np.ndarray]  # the columns of the table of frames, each (frame,)
    time_scale: str
    places: Floats | None  # of the observatory, geocentric in metres: (3,) or (frame, 3)
    flux: Floats  # (measured, frame, column)
    variance: Floats
    hits: Bools  # spikes that only one frame shows, which the averages leave out
    weights: Floats  # (measured, frame)
    mean_flux: Floats  # (measured, column)
    mean_variance: Floats
    axes: u.Quantity  # (measured, column)
    positions: Floats  # in the first frame
    listed: int
    unit: u.UnitBase
    uncertainty_class: type[NDUncertainty]
    header: fits.Header
    meta: dict[str, Any]
    warnings: tuple[str, ...]
    stored_errors: MeanErrors | None = None  # as read from a file, to save reading every frame

    @property
    def frame_units(self) -> dict[str, u.UnitBase]:
        in_pixels = dict.fromkeys(("shift", "flexure", "fwhm"), u.pix)
        return {"exposure": u.s, "sky": self.unit, **in_pixels}

    @cached_property
    @one_thread()
    def errors(self) -> MeanErrors:
        if self.stored_errors:
            return self.stored_errors
        total = ErrorSum(self.axes, self.listed, len(self.results))
        for i, record in self.used():
            total.add(i, record, self.weights[:, i], self.frames["throughput"][i], self.hits[:, i])
        return total.total()

    @cached_property
    def average(self) -> Fluxes:
        errors, sigma = self.errors, np.sqrt(np.nan_to_num(self.mean_variance.T))
        return Fluxes(
            listed=self.listed,
            flux=self.mean_flux,
            covariance=errors.between_sources * sigma[:, None] * sigma[..., None],
            masked=np.isnan(self.mean_flux),
            error_modes=errors.error_modes,
            correlations=errors.between_columns,
        )

    def used(self) -> Iterator[tuple[int, Record]]:
        """The number and the result of each frame that is not masked."""
        for index in np.flatnonzero(~self.frames["masked"]).tolist():
            if record := self.results.record(index):
                yield index, record

    def light_curves(self, bands: Sequence[Band], relative: bool) -> Floats:
        """Values and errors (2, source, frame, band)."""
        curves = np.full((2, self.listed, len(self.results), len(bands)), np.nan)
        for i, record in self.used():
            curves[:, :, i] = band_in_frame(record, bands, relative, self.hits[:, i], self.axes)
        return curves
