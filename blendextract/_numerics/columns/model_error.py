"""The error model: how far the pixels lie from the fitted model, beyond their stated noise.

For a pixel with source light L and sky S, whose stated variance is V_sky + V_source:

    noise      = sky² V_sky + source² V_source + (flat L)² + (sky_flat S)²
    correlated = (profile L)² + sky_residual²

``measure_error`` measures each coefficient from a fit's residuals, and the warnings quote them. The
noise is independent from column to column. It sets the weights of every fit, and so gives each
column's error. The correlated part is the same in every column, so it does not average down. It
widens the rejection test, limits the weight of the bins, and goes into the systematic error.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from ..base.arrays import Bools, Floats, ratio, weighted_mean
from .correlation import Correlation
from .variance import PixelNoise

ROUGH_PROFILE = 0.1  # fractional error of a profile not yet fitted, or of an unlisted neighbour
LEAST_PROFILE = 0.01  # the least assumed in the rejection, so that a bright core is not clipped
# The most assumed in the bins. More would leave the fit to the wings, where neighbours lie.
_MOST_PROFILE = 0.08
LINE_PROFILE = 0.1  # fractional error of a line, which may be extended, displaced or scattered
_LINE_SHIFT = 0.1  # columns by which a tilted line may lie off its place in the model
_UNLIKE = 1.5  # times the usual reduced χ², which a bin seldom exceeds by chance
_AROUND = 9  # bins whose median is the continuum, since a line seldom fills more than three
OUTLIER = 4.0  # sigma


@dataclass(frozen=True)
class Residuals:
    """The residuals of some pixels or bins. Each array is (column, row)."""

    values: Floats
    light: Floats  # of the fitted sources
    variance: Floats  # as stated, at the fitted level
    good: Bools


@dataclass(frozen=True)
class ModelError:
    """The error model of one window. The default adds nothing to the stated noise."""

    sky: float = 1.0  # the true noise over the stated one, in blank sky
    source: float = 1.0  # the same ratio for the sources' photon noise
    flat: float = 0.0  # flat-field error from pixel to pixel, as a fraction of the light
    profile: float = 0.0  # error of the profile, as a fraction of the light
    sky_residual: float = 0.0  # rms error of the sky from row to row, in the image's unit
    correlation: Correlation = field(default_factory=Correlation)
    sky_flat: float = 0.0  # flat-field error from pixel to pixel, as a fraction of the sky
    noiseless: bool = False  # the frame has almost no noise, so the stated noise is kept

    def noise(
        self, stated: PixelNoise, last: Residuals, expected: Floats, usual: Floats
    ) -> PixelNoise:
        """Return the true noise, from the `stated` one, the `last` fit and its `expected` image.

        Errors in proportion to the light would leave a flux to its wings. But where the light
        exceeds the `usual` continuum there is a line, whose wings may be unlike the star's. So the
        line's part of the variance follows its light as photon noise does, and its flux is a sum.
        """
        if (self.sky, self.source, self.flat, self.sky_flat) == (1, 1, 0, 0):
            return stated
        scale = self.source**2
        base = scale * stated.base + (self.flat * last.light) ** 2
        if self.flat:
            line = abs(last.light - usual)
            base += self.flat**2 * line * (line.max(axis=1, keepdims=True) - line)
        base += (self.sky_flat * (expected - last.light)) ** 2
        base += (self.sky**2 - scale) * stated.of_sky(last.variance, last.light)
        least = min(scale, self.sky**2) * stated.least
        return PixelNoise(base, scale * stated.above, scale * stated.below, least)

    def correlated(self, light: Floats) -> Floats:
        """The variance (column, row) that is the same in every column."""
        return (self.profile * light) ** 2 + self.sky_residual**2

    def at_least(self, profile: float) -> "ModelError":
        """Return the error model with a fractional `profile` error of at least this size."""
        return replace(self, profile=max(self.profile, profile))

    def tolerance(self, light: Floats, usual: Floats, expected: Floats) -> Floats:
        """The variance (column, row) to add to the noise before a pixel is called a cosmic ray.

        A profile is least accurate where it is steep, so the `light` of the neighbouring rows
        counts too. Where the light differs from the `usual` continuum there is a line, which may
        have a profile of its own.
        """
        size = np.maximum(uniform_filter1d(abs(light), 3), abs(light))
        error = max(1.5 * self.profile, LEAST_PROFILE) * size + LINE_PROFILE * abs(light - usual)
        return error**2 + self.sky_residual**2 + line_tolerance(expected)

    def bin_variance(
        self, bins: Residuals, profile: Floats, unknown: Floats, uneven: Floats
    ) -> Floats:
        """The variance (bin, row) of bins in the non-linear fit.

        `profile` (bin,) is each bin's fractional profile error, and `unknown` (bin, row) the error
        from light that must not steer the fit. The row-to-row sky residual and the error of an
        `uneven` slit are the same in all bins. Their variance is multiplied by the number of bins,
        so that they do not average down. A residual beyond 4 sigma counts as 4.

        An emission line that fits far worse than the rest has a profile of its own. The weight of
        its bin falls as the square of its χ², so that it has less say the more that it differs.
        """
        share = np.clip(profile, self.profile, max(_MOST_PROFILE, self.profile))[:, None]
        variance = self.sky**2 * self.correlation.gain_along_slit * bins.variance
        variance += (
            (share * bins.light) ** 2
            + len(variance) * (self.sky_residual**2 + uneven**2)
            + unknown**2
        )
        chi2 = weighted_mean(bins.values**2 / variance, 1.0 * bins.good)
        light = bins.light.sum(axis=1)
        line = np.clip(ratio(light, median_filter(light, _AROUND, mode="nearest")) - 1, 0, 1)
        variance *= (
            np.maximum(line * chi2 / (_UNLIKE * max(float(np.median(chi2)), 1)), 1)[:, None] ** 2
        )
        return np.maximum(variance, (bins.values / OUTLIER) ** 2)


def line_tolerance(expected: Floats) -> Floats:
    """Return (shift × ∂D/∂x)², since a slight tilt leaves large residuals on a line's flank."""
    tolerance = np.zeros(expected.shape)
    np.subtract(expected[2:], expected[:-2], out=tolerance[1:-1])
    tolerance *= _LINE_SHIFT / 2
    return np.square(tolerance, out=tolerance)
