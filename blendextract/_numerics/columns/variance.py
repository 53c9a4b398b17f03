"""Pixel variances that follow the model instead of the noisy data.

A variance worked out from the data is low where the pixel is low, so weighting by it biases
fluxes down. We measure how the given variance follows the noise, take that part out, and put
the model's in its place. A variance that does not follow the noise comes through unchanged.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats, Ints, ratio
from ..base.inputs import Cutout

_BLOCKS = 16  # the gain may change along the dispersion: amplifiers, flats, flux calibration
_PAIRS_PER_BLOCK = 24
_LEAST_SHARE = 0.2  # of the given variance, below which no model may push it

# Of one count. A column's few photons may fall short by one, which is shared among a star's rows.
_LEAST_COUNT = 1 / 3


@dataclass(frozen=True)
class PixelNoise:
    """V = base + growth × signal, with a floor."""

    base: Floats  # (column, row): the variance at zero signal
    above: Floats  # (column, 1): its growth with positive signal
    below: Floats  # and with negative signal, as in a difference of two frames
    least: Floats  # (column, row)

    def of_sky(
        self, variance: Floats, light: Floats, columns: Ints | slice = slice(None)
    ) -> Floats:
        """Return a `variance` without the photon noise of the sources' `light`."""
        photons = light * np.where(light > 0, self.above[columns], self.below[columns])
        return np.clip(variance - photons, self.least[columns], variance)

    def times(self, factor: Floats) -> "PixelNoise":
        """Return the noise with the variance of each column scaled by a `factor` (column, 1)."""
        return PixelNoise(
            *(factor * each for each in (self.base, self.above, self.below, self.least))
        )

    def variance(self, signal: Floats, columns: Ints | slice = slice(None)) -> Floats:
        """The variance of some `columns` whose expected value is `signal` (column, row)."""
        variance = signal * np.where(signal > 0, self.above[columns], self.below[columns])
        variance += self.base[columns]
        return np.maximum(variance, self.least[columns], out=variance)


def learn_noise(cutout: Cutout) -> PixelNoise:
    """Fit the noise model of a cutout.

    Its base is the given variance − growth × data, which is free of each pixel's own noise.
    """
    data, variance = cutout.data, cutout.variance
    above, below, floor = _growth(cutout)
    typical = ratio(cutout.good.sum(axis=1), (cutout.good / variance).sum(axis=1))
    least = _LEAST_SHARE * np.minimum(variance, np.where(typical > 0, typical, 1)[:, None])
    least = np.maximum(least, _LEAST_COUNT * floor)
    base = variance - data * np.where(data > 0, above, below) - floor * (data == 0)
    return PixelNoise(base, above, below, least)


def _growth(cutout: Cutout) -> tuple[Floats, Floats, Floats]:
    """Measure dV/dD (column, 1) for positive and for negative data, and the floor at no counts.

    A pixel with no counts would have no variance, so it is commonly given that of one count.

    The variance is regressed on the data in the checkerboard pattern of 2 × 2 pixels. Traces and
    sky lines cancel in that pattern, which leaves only noise.
    """
    columns, rows = cutout.data.shape
    if min(columns, rows) < 2:
        return np.zeros((columns, 1)), np.zeros((columns, 1)), np.zeros((columns, 1))
    blocks = int(np.clip(columns // (2 * _PAIRS_PER_BLOCK), 1, _BLOCKS))
    pairs = min(_PAIRS_PER_BLOCK, columns // 2)
    left = np.linspace(0, columns - 2, blocks * pairs).astype(int)

    def corners(image: np.ndarray) -> np.ndarray:
        even = rows // 2 * 2
        parts = [image[left + dx, dy:even:2] for dx, dy in ((0, 0), (1, 1), (0, 1), (1, 0))]
        return np.reshape(parts, (4, blocks, -1))

    def checker(quad: Floats) -> Floats:
        return quad[0] + quad[1] - quad[2] - quad[3]

    data, variance = corners(cutout.data), corners(cutout.variance)
    total = variance.sum(axis=0)
    is_noise = corners(cutout.good).all(axis=0) & (checker(data) ** 2 < 12 * total)
    unit = np.sqrt(np.median(variance))  # so that all three terms are of one size
    terms = np.maximum(data, 0), np.minimum(data, 0), unit * (data == 0)
    signed = np.stack([checker(each) for each in terms], axis=1)
    weighted = signed * (is_noise / total**2)[:, None]
    normal = weighted @ signed.transpose(0, 2, 1)
    # Where the data have one sign only, the two slopes are taken to be equal.
    size = np.einsum("bii->b", normal)[:, None, None]
    alike = np.outer([1, -1, 0], [1, -1, 0])
    normal += np.where(size > 0, size, 1) * (1e-8 * alike + 1e-13 * np.eye(3))
    slopes = np.linalg.solve(normal, weighted @ checker(variance)[..., None])[..., 0]
    middles = left.reshape(blocks, -1).mean(axis=1)
    above, below, floor = (np.interp(np.arange(columns), middles, s)[:, None] for s in slopes.T)
    return np.maximum(above, 0), below, np.clip(unit * floor, 0, cutout.variance.min())
