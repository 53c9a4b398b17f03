"""The pixels of one window, and those of their properties that do not depend on the fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from ..base.bins import Bins, median_bins, pixel_edges, sampled_columns
from ..base.inputs import Cutout, Settings
from ..base.robust import masked_median, quantile
from ..base.slit import Slit
from ..columns.variance import PixelNoise, learn_noise
from ..sky.curvature import curve_shapes
from ..sky.pattern import SkyPattern, find_pattern
from ..tracing.windows import Window, between
from .model import Model

# Where a trace has left the detector, its window's last rows cannot tell its wing from the sky.
_SLIVER = 0.25


@dataclass(frozen=True, eq=False)
class Strip:
    """The detector rows that a window touches. Images are (column, row), made when first used."""

    slit: Slit
    window: Window
    trace_offset: Floats  # (column,): of the trace that the window follows
    settings: Settings

    @cached_property
    def span(self) -> tuple[int, int]:
        """The first row, and the one after the last."""
        return self.window.rows(self.trace_offset)

    @cached_property
    def rows(self) -> Ints:
        return np.arange(*self.span)

    @cached_property
    def edges(self) -> Floats:
        return pixel_edges(self.rows)

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The window's ends (column,) on the slit, counted from its first row."""
        lower, upper = self.window.limits(self.trace_offset)
        return lower - self.span[0], upper - self.span[0]

    @cached_property
    def inside(self) -> Bools:
        """The pixels within the window, in the columns where more than a sliver of it is left."""
        inside = self.window.contains(self.rows, self.trace_offset)
        rows = inside.sum(axis=1, keepdims=True)
        return inside & (rows > _SLIVER * rows.max())

    @cached_property
    def cutout(self) -> Cutout:
        """The pixels, with those beyond the slit's ends marked bad."""
        return self.slit.cut(*self.span).within(between(self.rows, *self.slit_ends))

    @cached_property
    def slit_ends(self) -> tuple[Floats, Floats]:
        """The rows (column,) between which the slit lets light through."""
        return self.window.ends.rows(self.trace_offset)

    @cached_property
    def bins(self) -> Bins:
        """The median bins of the pixels, with nothing subtracted."""
        return median_bins(self.cutout, trace_offset=self.trace_offset)

    @cached_property
    def good(self) -> Bools:
        """The pixels within the window that are not masked."""
        return self.cutout.good & self.inside

    @cached_property
    def usable_rows(self) -> float:
        """The median number of good pixels in a column, among the columns that have any."""
        counts = self.good[sampled_columns(len(self.trace_offset))].sum(axis=1)
        return float(np.median(counts[counts > 0])) if counts.any() else 0.0

    @cached_property
    def noise(self) -> PixelNoise:
        return learn_noise(self.cutout)

    @cached_property
    def typical_noise(self) -> float:
        """The median pixel's error."""
        return quantile(self.cutout.variance[sampled_columns(len(self.trace_offset))], 0.5) ** 0.5

    @cached_property
    def pattern(self) -> SkyPattern:
        """The slit's tilt and illumination, as measured from the sky."""
        if not self.settings.fit_sky:
            return SkyPattern()
        tilt = self.slit.tilt(*self.span)
        return find_pattern(self.cutout, self.bins, self.noise, self.trace_offset, tilt)

    @cached_property
    def tilt(self) -> Floats | None:
        """λ − x, from the sky or else from the wavelengths. None if the slit is upright."""
        return self.pattern.tilt if self.settings.fit_sky else self.slit.tilt(*self.span)

    @cached_property
    def median_bins(self) -> Bins:
        """The median bins of the pixels, after the sky's pattern is subtracted."""
        if self.pattern.is_plain:
            return self.bins
        even = replace(self.cutout, data=self.cutout.data - self.pattern.image)
        return median_bins(even, trace_offset=self.trace_offset)

    def sky_level(self, columns: Floats) -> Floats:
        """The median pixel near some `columns`, or 0 if that is negative."""
        return np.interp(columns, *self._sky_levels)

    @cached_property
    def _sky_levels(self) -> tuple[Floats, Floats]:
        bins = self.bins
        return bins.columns, np.maximum(masked_median(bins.data, bins.precision > 0), 0)

    def members(self, model: Model) -> list[int]:
        """The sources that are fitted in this window."""
        return model.scene.held_by(self.window)

    @cached_property
    def curves(self) -> Floats:
        """The shapes (column, curve, row) of the sky's curvature."""
        return self.curves_at(slice(None))

    def curves_at(self, columns: Ints | slice) -> Floats:
        """The same in some `columns`. They keep their width where the detector's edge cuts in."""
        offset = self.trace_offset
        lower, upper = (np.median(end - offset) + offset[columns] for end in self.limits)
        return curve_shapes(lower, upper, len(self.rows))
