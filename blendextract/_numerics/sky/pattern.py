"""The tilt and illumination of the slit, measured from sky lines before the sources are fitted.

sky(x, y) = I(y) S(x + tilt(x, y))
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Floats, Ints, ratio, weighted_mean
from ..base.bins import Bins
from ..base.inputs import Cutout
from ..base.robust import masked_median, median_of_three
from ..columns.hits import exceeds
from ..columns.model_error import OUTLIER, line_tolerance
from ..columns.variance import PixelNoise
from .illumination import Illumination, measure_illumination
from .spectrum import tilted_sky
from .tilt import measure_tilt
from .weak_rows import find_weak_rows

_ROUGH_LIGHT = 0.5  # fractional error of starlight from median bins, which lack emission lines


@dataclass(frozen=True, eq=False)
class SkyPattern:
    """The tilt, illumination I and sky spectrum S of a window. The default is no tilt and I = 1."""

    tilt: Floats | None = None  # λ − x (column, row)
    illumination: Illumination | None = None
    spectrum: Floats | float = 0.0  # S (column, row)

    @property
    def is_plain(self) -> bool:
        return self.tilt is None and self.illumination is None

    @cached_property
    def image(self) -> Floats | float:
        """I S (column, row), or 0 for a plain slit, where each column's free sky level suffices."""
        if self.illumination is None:
            return 0.0 if self.is_plain else self.spectrum
        return self.spectrum * (1 + self.illumination.image)

    def flaws(self, columns: Ints | slice) -> Floats | None:
        """I − 1 (column, row) in some columns, or None if the slit is even."""
        return self.illumination.image[columns] if self.illumination else None

    def uneven(self, bounds: Ints, fwhm: float) -> Floats:
        """The error (bin, row) that I leaves in the mean sky of bins with these `bounds`."""
        if self.illumination is None:
            return np.zeros((len(bounds) - 1, 1))
        level = np.add.reduceat(np.asarray(self.spectrum)[:, 0], bounds[:-1]) / np.diff(bounds)
        spread = self.illumination.spread(fwhm)
        return level[:, None] * self.illumination.in_columns(
            spread, (bounds[1:] + bounds[:-1]) // 2
        )

    def refitted(self, sky: Floats, weight: Floats) -> "SkyPattern":
        """Return a copy with S refitted to a `sky` (column, row) free of stars and cosmic rays."""
        if self.illumination:
            lit = 1 + self.illumination.image
            sky, weight = ratio(sky, lit), weight * lit**2
        if self.tilt is not None:
            return replace(self, spectrum=tilted_sky(self.tilt, sky, weight))
        level = weighted_mean(sky, weight)
        return replace(self, spectrum=np.broadcast_to(level[:, None], sky.shape))


def find_pattern(
    cutout: Cutout, bins: Bins, noise: PixelNoise, trace_offset: Floats, tilt: Floats | None
) -> SkyPattern:
    """Measure the pattern of a cutout with these median `bins`. A given `tilt` is used as it is."""
    light, share = rough_light(bins)
    sky, share = cutout.data - light, share * cutout.good
    spectrum: Floats
    if tilt is None:
        tilt = measure_tilt(sky, share, cutout.variance)
    if tilt is None:
        level = masked_median(sky, share > 0.5)[:, None]
        spectrum = np.broadcast_to(level, sky.shape)
    else:
        spectrum = tilted_sky(tilt, sky, share / cutout.variance)
        variance = noise.variance(spectrum)
        sigmas = abs(sky - spectrum) / np.sqrt(variance + line_tolerance(spectrum))
        spectrum = tilted_sky(tilt, sky, share * (1 - exceeds(sigmas, OUTLIER)) / variance)
    weight = cutout.good / noise.variance(spectrum + light)
    illumination = measure_illumination(cutout.data, spectrum, light, weight, trace_offset)
    illumination = illumination or find_weak_rows(bins)
    return SkyPattern(tilt, illumination, spectrum)


def rough_light(bins: Bins) -> tuple[Floats, Floats]:
    """Estimate the stars' light (column, row) from median bins, with no model.

    Also returns the fraction of its weight that each pixel keeps as a measure of the sky, given the
    error of that estimate.
    """
    seen = bins.precision > 0
    light: Floats = (bins.data - masked_median(bins.data, seen)[:, None]) * seen
    light = median_of_three(median_of_three(light))
    sizes = np.diff(bins.bounds)
    share = 1 / (1 + (_ROUGH_LIGHT * light) ** 2 * bins.precision / sizes[:, None])
    return np.repeat(light, sizes, axis=0), np.repeat(share, sizes, axis=0)
