"""The one account of how far the pixels lie from the model, beyond their stated noise.

For a pixel with source light L and sky S, whose stated variance is V_sky + V_source:

    noise   = sky² V_sky + source² V_source + (flat L)² + (sky_flat S)²    new in each column
    lasting = (profile L)² + ripple²                                        alike in all

``measure_error`` takes each figure from a fit's residuals. The noise is the weight of every fit,
and so gives each column's error. What lasts does not average down: it widens the rejection test,
limits what the bins can say, and goes into the systematic error. The warnings quote these figures.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..base.arrays import Bools, Floats
from .correlation import Correlation
from .variance import PixelNoise

ROUGH_PROFILE = 0.1  # of the light: for a profile not yet fitted, or that of an unknown neighbour
LEAST_PROFILE = 0.01  # in the rejection, however good the fit: a bright core must not be lost
_MOST_PROFILE = 0.08  # in the bins: more would leave the fit to the wings, where neighbours lie
_LINE_PROFILE = 0.1  # of a line's light, which may be extended, displaced or scattered
_LINE_SHIFT = 0.1  # columns by which a tilted line may lie off its place in the model
OUTLIER = 4.0  # sigma


@dataclass(frozen=True)
class Residuals:
    """What a fit left of some pixels or bins, each array (column, row)."""

    values: Floats
    light: Floats  # of the fitted sources
    variance: Floats  # as stated, at the fitted level
    good: Bools


@dataclass(frozen=True)
class ModelError:
    """The account of one window. By default there is no error."""

    sky: float = 1.0  # the true noise over the stated one, in blank sky
    source: float = 1.0  # and in the sources' own photons
    flat: float = 0.0  # share of the light, from pixel to pixel
    profile: float = 0.0  # share of the light
    sky_residual: float = 0.0  # of the sky from row to row, in the image's unit
    correlation: Correlation = field(default_factory=Correlation)
    sky_flat: float = 0.0  # share of the sky, from pixel to pixel
    noiseless: bool = False  # the frame has next to no noise, so the stated noise stands

    def noise(self, stated: PixelNoise, last: Residuals, expected: Floats) -> PixelNoise:
        """The true noise of pixels, given the `last` fit and the values that it `expected`."""
        if (self.sky, self.source, self.flat, self.sky_flat) == (1, 1, 0, 0):
            return stated
        scale = self.source**2
        base = scale * stated.base + (self.flat * last.light) ** 2
        base += (self.sky_flat * (expected - last.light)) ** 2
        base += (self.sky**2 - scale) * stated.of_sky(last.variance, last.light)
        least = min(scale, self.sky**2) * stated.least
        return PixelNoise(base, scale * stated.above, scale * stated.below, least)

    def correlated(self, light: Floats) -> Floats:
        """The variance (column, row) that is the same in every column."""
        return (self.profile * light) ** 2 + self.sky_residual**2

    def at_least(self, profile: float) -> "ModelError":
        """The account for a test that must hold even if the profile is wrong by this share."""
        return replace(self, profile=max(self.profile, profile))

    def tolerance(self, light: Floats, usual: Floats, expected: Floats) -> Floats:
        """The variance (column, row) to add to the noise before a pixel is called a cosmic ray.

        A profile errs most where it is steep, so a pixel has a share of its neighbours' `light`.
        Where that is not the `usual` light there is a line, which may have a profile of its own.
        """
        size = np.maximum(uniform_filter1d(abs(light), 3), abs(light))
        error = max(1.5 * self.profile, LEAST_PROFILE) * size + _LINE_PROFILE * abs(light - usual)
        return error**2 + self.sky_residual**2 + line_tolerance(expected)

    def bin_variance(
        self, bins: Residuals, profile: Floats, unknown: Floats, uneven: Floats
    ) -> Floats:
        """The variance (bin, row) of bins in the non-linear fit.

        `profile` (bin,) is each bin's own share, and `unknown` (bin, row) an error from light that
        must not steer the fit. No number of bins averages away the ripple, or the error of an
        `uneven` slit, so each gets that variance times their number. A residual beyond 4 sigma
        counts as 4.
        """
        share = np.clip(profile, self.profile, max(_MOST_PROFILE, self.profile))[:, None]
        variance = self.sky**2 * self.correlation.gain_along_slit * bins.variance
        variance += (
            (share * bins.light) ** 2
            + len(variance) * (self.sky_residual**2 + uneven**2)
            + unknown**2
        )
        return np.maximum(variance, (bins.values / OUTLIER) ** 2)


def line_tolerance(expected: Floats) -> Floats:
    """(shift × ∂D/∂x)²: on the slope of a line, a slight tilt makes a large residual."""
    tolerance = np.zeros(expected.shape)
    np.subtract(expected[2:], expected[:-2], out=tolerance[1:-1])
    tolerance *= _LINE_SHIFT / 2
    return np.square(tolerance, out=tolerance)
