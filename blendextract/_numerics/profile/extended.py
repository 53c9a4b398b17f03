"""The light of an extended source along the slit, as a blur applied to the point profile."""

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import gammainc, gammaincinv

from ..base.arrays import Floats
from .arguments import LOG_INDEX, LOG_SIZE
from .tables import ProfileSlopes

GAUSSIAN_INDEX = 0.5
_OVERSAMPLING = 8


def sersic_blur(size: float, index: float, rows: int) -> Floats:
    """The matrix (row, row) that convolves a profile with exp(−b |y / size|^(1 / index)).

    `size` is the effective radius of the round galaxy that has this cut through its centre.
    """
    half = 2 * rows * _OVERSAMPLING
    edges = (np.arange(half + 1) + 0.5) / _OVERSAMPLING
    enclosed = gammainc(index, gammaincinv(2 * index, 0.5) * (edges / size) ** (1 / index))
    light = np.diff(enclosed, prepend=-enclosed[0]) / 2
    # Cut at the pixels' Nyquist frequency: plain sampling would fail for a cusp or a small size.
    transfer = np.fft.hfft(light)[: 2 * rows + 1]
    return toeplitz(np.fft.irfft(transfer)[:rows])


def blurred_slopes(point: ProfileSlopes, size: float, index: float) -> ProfileSlopes:
    """A point source's profile and derivatives, made those of an extended one.

    The blur is linear, so it acts on each derivative. Those by size and index are differences.
    """
    step, rows = 1e-5, point.value.shape[1]
    blur = sersic_blur(size, index, rows)
    by_argument = blur @ point.by_argument
    for argument, changed in (
        (LOG_SIZE, sersic_blur(size * np.exp(step), index, rows)),
        (LOG_INDEX, sersic_blur(size, index * np.exp(step), rows)),
    ):
        by_argument[..., argument] = point.value @ ((changed - blur) / step)
    return ProfileSlopes(point.value @ blur, by_argument)
