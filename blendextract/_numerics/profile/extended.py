"""The light of an extended source along the slit, as a blur applied to the point profile.

    K(y) ∝ exp(−b |y / size|^(1 / index) + Σ_m h_m C_m(y)),     P = K ∗ the point profile

The Sérsic form is only where K starts from. The cosines C_m let it be lopsided, or a bulge on a
disc, and with the h_m changing along the dispersion its colour can change along the slit.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import gammainc, gammaincinv

from ..base.arrays import Floats
from .arguments import SHAPE_MODES
from .tables import ProfileSlopes

GAUSSIAN_INDEX = 0.5
_OVERSAMPLING = 8  # of the Sérsic form, which may have a cusp or be smaller than a pixel
_KNEE, _REACH = 1.5, 20.0  # FWHM: the cosines are finest within the one, and end at the other
_KERNELS = 128  # a shape changes slowly, so neighbouring columns share a kernel
_LARGEST_LOG = 30.0
_STEP = 1e-5


@dataclass(frozen=True)
class ExtendedShape:
    """`size` is the effective radius of the round galaxy that has this cut through its centre."""

    size: float
    index: float
    amplitudes: Floats  # h (column, mode)
    fwhm: float  # of a star, which sets the scale of the cosines


def blurred(point: Floats, shape: ExtendedShape) -> Floats:
    """An extended source's profile (column, row), from that of a `point` source at its centre."""
    count, rows = point.shape
    stride, length = -(-count // _KERNELS), _length(rows)
    sampled = np.minimum(np.arange(0, count, stride) + stride // 2, count - 1)
    kernels = _sersic(shape.size, shape.index, length) * _departure(shape, length, sampled)
    transfer = rfft(kernels) / kernels.sum(axis=1, keepdims=True)
    return irfft(rfft(point, length) * np.repeat(transfer, stride, axis=0)[:count], length)[:, :rows]


def blurred_slopes(point: ProfileSlopes, shape: ExtendedShape) -> ProfileSlopes:
    """A point source's profile and derivatives, made those of an extended one.

    The blur is linear, so it acts on each derivative. K sums to 1, so a change δ of its
    unnormalised form changes it by δ − K Σ δ. Those by size and index are differences.
    """
    rows = point.value.shape[1]
    length, size, index = _length(rows), shape.size, shape.index
    sersic, departure = _sersic(size, index, length), _departure(shape, length, slice(None))
    departure /= (sersic * departure).sum(axis=1, keepdims=True)
    kernel = sersic * departure  # (bin, place)
    moved = _sersic(size * np.exp(_STEP), index, length), _sersic(size, index * np.exp(_STEP), length)
    forms = np.vstack([(np.array(moved) - sersic) / _STEP, sersic * _cosines(length, shape.fwhm)])
    changes = departure[:, None] * forms  # (bin, argument, place)
    changes -= kernel[:, None] * changes.sum(axis=2, keepdims=True)

    transfer, star = rfft(kernel), rfft(point.value, length)
    of_point = rfft(point.by_argument.transpose(0, 2, 1), length) * transfer[:, None]
    by_argument = irfft(np.concatenate([of_point, rfft(changes) * star[:, None]], axis=1), length)
    value = irfft(star * transfer, length)[:, :rows]
    return ProfileSlopes(value, np.ascontiguousarray(by_argument[..., :rows].transpose(0, 2, 1)))


def _length(rows: int) -> int:
    """Of the transforms: even, and long enough that no light wraps round into the rows."""
    return 2 * next_fast_len(rows, real=True)


@lru_cache(maxsize=8)
def _sersic(size: float, index: float, length: int) -> Floats:
    """The Sérsic kernel (place,) at whole rows from its centre, in the order of a transform."""
    edges = (np.arange(length * _OVERSAMPLING + 1) + 0.5) / _OVERSAMPLING
    enclosed = gammainc(index, gammaincinv(2 * index, 0.5) * (edges / size) ** (1 / index))
    light = np.diff(enclosed, prepend=-enclosed[0]) / 2
    # Cut at the pixels' Nyquist frequency: plain sampling would fail for a cusp or a small size.
    kernel = np.fft.irfft(np.fft.hfft(light)[: length + 1])
    return np.r_[kernel[: length // 2], kernel[-length // 2 :]]


@lru_cache(maxsize=8)
def _cosines(length: int, fwhm: float) -> Floats:
    """C_m (mode, place), in a coordinate that is even near the centre and logarithmic beyond."""
    u = np.clip(np.fft.fftfreq(length, 1 / length) / fwhm, -_REACH, _REACH)
    warped = np.arcsinh(u / _KNEE) / np.arcsinh(_REACH / _KNEE)
    return np.cos(np.pi / 2 * (warped + 1) * np.arange(1, SHAPE_MODES + 1)[:, None])


def _departure(shape: ExtendedShape, length: int, columns: np.ndarray | slice) -> Floats:
    """exp(Σ h_m C_m) (column, place)."""
    exponent = shape.amplitudes[columns] @ _cosines(length, shape.fwhm)
    return np.exp(np.clip(exponent, -_LARGEST_LOG, _LARGEST_LOG))
