"""The light of an extended source along the slit, as a blur applied to the point profile.

    K(y) ∝ S(y) + E(y) Σ_m h_m C_m(y),     S = exp(−b |y / size|^(1 / index)),     P = K ∗ a star

The Sérsic form S is only where K starts from. The `host_modes` C_m let it be lopsided, or a bulge
on a disc, and with the h_m changing along the dispersion its colour can change along the slit.

The envelope E is how far S rises above its outskirts. With S itself there, a fit would gain by
taking the sky for a vast galaxy, on which any feature is a small departure.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import gammainc, gammaincinv

from ..base.arrays import Floats
from .host_modes import WAVES, host_modes
from .tables import ProfileSlopes

GAUSSIAN_INDEX = 0.5
_OVERSAMPLING = 8  # of the Sérsic form, which may have a cusp or be smaller than a pixel
_KERNELS = 128  # a shape changes slowly, so neighbouring columns share a kernel
_OUTSKIRTS = 10.0  # FWHM
_HALO = 0.1  # of the light 1 FWHM out: a galaxy may have features where S has ended
_LARGEST_LOG = 30.0
_STEP = 1e-5


@dataclass(frozen=True)
class ExtendedShape:
    """`size` is the effective radius of the round galaxy that has this cut through its centre."""

    size: float
    index: float
    amplitudes: Floats  # h (column, mode)
    fwhm: float  # of a star, which sets the scale of the modes


def blurred(point: Floats, shape: ExtendedShape) -> Floats:
    """An extended source's profile (column, row), from that of a `point` source at its centre."""
    count, rows = point.shape
    stride, length = -(-count // _KERNELS), _length(rows)
    sampled = np.minimum(np.arange(0, count, stride) + stride // 2, count - 1)
    sersic, envelope = _forms(shape.size, shape.index, shape.fwhm, length)
    waves, bumps = _departures(shape.amplitudes[sampled], _modes(length, shape.fwhm))
    kernels = waves * sersic + bumps * envelope
    transfer = np.repeat(rfft(kernels) / kernels.sum(axis=1, keepdims=True), stride, axis=0)
    return irfft(rfft(point, length) * transfer[:count], length)[:, :rows]


def blurred_slopes(point: ProfileSlopes, shape: ExtendedShape) -> ProfileSlopes:
    """A point source's profile and derivatives, made those of an extended one.

    The blur is linear, so it acts on each derivative. K sums to 1, so a change δ of its
    unnormalised form changes it by (δ − K Σ δ) / its sum. Those by size and index are differences.
    """
    rows = point.value.shape[1]
    length, size, index, grown = _length(rows), shape.size, shape.index, np.exp(_STEP)
    modes = _modes(length, shape.fwhm)
    waves, bumps = _departures(shape.amplitudes, modes)
    forms = [
        _forms(*each, shape.fwhm, length)
        for each in ((size, index), (size * grown, index), (size, index * grown))
    ]
    kernel, *moved = (rfft(waves * sersic + bumps * envelope) for sersic, envelope in forms)
    sersic, envelope = forms[0]
    by_modes = rfft(envelope * modes[WAVES:])
    changes = np.concatenate(  # (bin, argument, frequency)
        [
            (np.stack(moved, axis=1) - kernel[:, None]) / _STEP,
            rfft((waves * sersic)[:, None] * modes[:WAVES]),
            np.broadcast_to(by_modes, (len(kernel), *by_modes.shape)),
        ],
        axis=1,
    )
    total = kernel[:, :1].real
    transfer, star = kernel / total, rfft(point.value, length)
    changes -= transfer[:, None] * changes[..., :1]
    changes *= (star / total)[:, None]
    of_point = rfft(point.by_argument.transpose(0, 2, 1), length) * transfer[:, None]
    by_argument = irfft(np.concatenate([of_point, changes], axis=1), length)
    value = irfft(star * transfer, length)[:, :rows]
    return ProfileSlopes(value, np.ascontiguousarray(by_argument[..., :rows].transpose(0, 2, 1)))


def _departures(amplitudes: Floats, modes: Floats) -> tuple[Floats, Floats]:
    """The factors (column, place) of S and of E."""
    exponent = np.clip(amplitudes[:, :WAVES] @ modes[:WAVES], -_LARGEST_LOG, _LARGEST_LOG)
    return np.exp(exponent), amplitudes[:, WAVES:] @ modes[WAVES:]


def _length(rows: int) -> int:
    """Of the transforms: even, and long enough that no light wraps round into the rows."""
    return 2 * next_fast_len(rows, real=True)


@lru_cache(maxsize=8)
def _forms(size: float, index: float, fwhm: float, length: int) -> tuple[Floats, Floats]:
    """S and E (place,) at whole rows from the centre, in the order of a transform."""
    steepness = gammaincinv(2 * index, 0.5)
    edges = (np.arange(length * _OVERSAMPLING + 1) + 0.5) / _OVERSAMPLING
    enclosed = gammainc(index, steepness * (edges / size) ** (1 / index))
    light = np.diff(enclosed, prepend=-enclosed[0]) / 2
    # Cut at the pixels' Nyquist frequency: plain sampling would fail for a cusp or a small size.
    kernel = np.fft.irfft(np.fft.hfft(light)[: length + 1])
    sersic = np.r_[kernel[: length // 2], kernel[-length // 2 :]]
    inner, outer = _OVERSAMPLING * np.interp([fwhm, _OUTSKIRTS * fwhm], edges, light)
    return sersic, np.maximum(sersic - outer, 0) + _HALO * (inner - outer)


@lru_cache(maxsize=8)
def _modes(length: int, fwhm: float) -> Floats:
    """C_m (mode, place), at the same places."""
    return host_modes(np.fft.fftfreq(length, 1 / length) / fwhm)
