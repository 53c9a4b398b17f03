"""The light of an extended source along the slit, as a blur applied to the point profile."""

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import gammainc, gammaincinv

from ..base.arrays import Floats

GAUSSIAN_INDEX = 0.5
_OVERSAMPLING = 8


def sersic_blur(size: float, index: float, rows: int) -> Floats:
    """Matrix that convolves a profile of `rows` pixels with exp(-b |y / size|^(1 / index)).

    `size` is the effective radius of the round galaxy that has this cut through its centre.
    """
    half = 2 * rows * _OVERSAMPLING
    edges = (np.arange(half + 1) + 0.5) / _OVERSAMPLING
    enclosed = gammainc(index, gammaincinv(2 * index, 0.5) * (edges / size) ** (1 / index))
    light = np.diff(enclosed, prepend=-enclosed[0]) / 2
    # Cut at the pixels' Nyquist frequency: plain sampling would fail for a cusp or a small size.
    transfer = np.fft.hfft(light)[: 2 * rows + 1]
    return toeplitz(np.fft.irfft(transfer)[:rows])


def sersic_blur_slopes(size: float, index: float, rows: int) -> tuple[Floats, Floats, Floats]:
    """The blur and its derivatives by log size and log index."""
    step = 1e-5
    blur = sersic_blur(size, index, rows)
    by_size = (sersic_blur(size * np.exp(step), index, rows) - blur) / step
    by_index = (sersic_blur(size, index * np.exp(step), rows) - blur) / step
    return blur, by_size, by_index
