"""The light of an extended source along the slit, as a blur applied to the point profile.

    G(y) = exp(−b |y / size|^(1 / index) + Σ_inner h_m C_m(y))
    K(y) ∝ G(y) + rise(G) Σ_outer h_m C_m(y),     P = K ∗ the core of a star

The Sérsic form is only where K starts from. The `host_modes` C_m let it be lopsided, or a bulge on
a disc with arms. With the h_m changing along the dispersion, its colour can change along the slit.
They also stand for the correction of a star's profile, so a galaxy has no say in that.

A cut from an image takes the place of the Sérsic form, once that image's own blur is taken out. The
size and the index are then those of its stars.

The outer modes add light, since a factor can neither end a galaxy nor give it a far arm. Their unit
is how far G's middle rises above its outskirts, which the data fix. In any other, a fit could make
them cheaper by taking the sky for part of the galaxy.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import gamma, gammainc, gammaincinv

from ..base.arrays import Floats
from ..base.knowledge import CUT_OFFSETS, CUT_SAMPLING, ImageCut
from .arguments import ARGUMENTS, GEOMETRY, LOG_SIZE
from .host_modes import INNER_MODES, host_modes

GAUSSIAN_INDEX = 0.5
_OVERSAMPLING = 8  # of the Sérsic form, which may have a cusp or be smaller than a pixel
_INTEGRATED = 8 * _OVERSAMPLING  # cells of it
_KERNELS = 128  # a shape changes slowly, so neighbouring columns share a kernel
_RISE = (1.5, 6.0)  # FWHM: a galaxy's rise is its mean over the one, less that over the other
_TOP = 0.8  # of a galaxy's peak, above which its light gives its position
_LEAST_TRANSFER = 0.03  # of an image's blur; finer detail is its noise, and is not restored
_LARGEST_LOG = 30.0
_STEP = 1e-5


@dataclass(frozen=True)
class ExtendedShape:
    """`size` is the effective radius of the round galaxy that has this cut through its centre."""

    size: float
    index: float
    amplitudes: Floats  # h (column, mode)
    fwhm: float  # of a star, which sets the scale of the modes
    cut: ImageCut | None = None

    def smooth(self, length: int, grown: tuple[float, float] = (1, 1)) -> Floats:
        """G (place,) without the modes, if the size and the index have `grown` by these factors."""
        form = _sersic(self.size * grown[0], self.index * grown[1], length)
        if self.cut is None:
            return form
        transfer = rfft(form).real / form.sum()
        restored = transfer * (1 + _LEAST_TRANSFER**2) / (transfer**2 + _LEAST_TRANSFER**2)
        return irfft(_transform(self.cut, length) * restored, length)


def blurred(point: Floats, shape: ExtendedShape) -> Floats:
    """An extended source's profile (column, row), from that of a `point` source at its centre."""
    count, rows = point.shape
    stride, length = -(-count // _KERNELS), _length(rows)
    amplitudes = shape.amplitudes[np.minimum(np.arange(0, count, stride) + stride // 2, count - 1)]
    modes, rise = _modes(length, shape.fwhm)
    factor, bumps = _departures(amplitudes, modes)
    smooth = factor * shape.smooth(length)
    kernels = rfft(smooth + (smooth @ rise)[:, None] * bumps)
    transfer = np.repeat(kernels / kernels[:, :1], stride, axis=0)[:count]
    return irfft(rfft(point, length) * transfer, length)[:, :rows]


def blurred_slopes(point: Floats, slopes: Floats, shape: ExtendedShape) -> Floats:
    """An extended source's derivatives (bin, argument, row), from the `slopes` of a `point`'s core.

    The blur is linear, so it acts on each derivative. K sums to 1, so a change δ of its
    unnormalised form changes it by (δ − K Σ δ) / its sum. Those by size and index are differences.
    """
    rows = point.shape[1]
    length, grown = _length(rows), np.exp(_STEP)
    modes, rise = _modes(length, shape.fwhm)
    factor, bumps = _departures(shape.amplitudes, modes)
    sersic = shape.smooth(length)
    moved = np.array([shape.smooth(length, (grown, 1)), shape.smooth(length, (1, grown))])
    # G and its derivatives (bin, 1 + argument, place), which each carry the bumps with them.
    smooth = factor[:, None] * np.vstack(
        [sersic, (moved - sersic) / _STEP, sersic * modes[:INNER_MODES]]
    )
    rises = (smooth @ rise)[..., None]
    kernel, changes = np.split(rfft(smooth + rises * bumps[:, None]), [1], axis=1)
    changes = np.concatenate([changes, rises[:, :1] * rfft(modes[INNER_MODES:])], axis=1)

    total = kernel[..., :1]
    transfer, star = kernel / total, rfft(point, length)[:, None]
    changes -= transfer * changes[..., :1]
    changes *= star / total
    found = np.zeros((len(point), ARGUMENTS, rows))
    found[:, GEOMETRY] = irfft(rfft(slopes[:, GEOMETRY], length) * transfer, length)[..., :rows]
    found[:, LOG_SIZE:] = irfft(changes, length)[..., :rows]
    return found


def peak_of(rows: Floats, light: Floats) -> float:
    """The position of a galaxy with this `light` (row,), which need not be its Sérsic centre."""
    return float(np.average(rows, weights=np.maximum(light - _TOP * light.max(), 0)))


def _departures(amplitudes: Floats, modes: Floats) -> tuple[Floats, Floats]:
    """exp(Σ h_m C_m) over the inner modes, and Σ h_m C_m over the outer, each (column, place)."""
    exponent = np.clip(
        amplitudes[:, :INNER_MODES] @ modes[:INNER_MODES], -_LARGEST_LOG, _LARGEST_LOG
    )
    return np.exp(exponent), amplitudes[:, INNER_MODES:] @ modes[INNER_MODES:]


def _length(rows: int) -> int:
    """Of the transforms: even, and long enough that no light wraps round into the rows."""
    return 2 * next_fast_len(rows, real=True)


@lru_cache(maxsize=8)
def _sersic(size: float, index: float, length: int) -> Floats:
    """The Sérsic kernel (place,) at whole rows from its centre, in the order of a transform."""
    radii = np.arange(length * _OVERSAMPLING + 1) / _OVERSAMPLING
    scale, width = gammaincinv(2 * index, 0.5), 1 / _OVERSAMPLING / size
    light = np.exp(-scale * (radii / size) ** (1 / index))
    light *= width * scale**index / gamma(index + 1) / 2
    # Near the middle the light changes too fast for its value at the centre of a cell to serve.
    enclosed = gammainc(index, scale * (radii[:_INTEGRATED] / size + width / 2) ** (1 / index))
    light[:_INTEGRATED] = np.diff(enclosed, prepend=-enclosed[0]) / 2
    # Cut at the pixels' Nyquist frequency: plain sampling would fail for a cusp or a small size.
    kernel = np.fft.irfft(np.fft.hfft(light)[: length + 1])
    return np.r_[kernel[: length // 2], kernel[-length // 2 :]]


@lru_cache(maxsize=8)
def _transform(cut: ImageCut, length: int) -> np.ndarray:
    """That of the part of a `cut` that fits into `length` rows, up to the pixels' frequency."""
    offsets = np.fft.fftfreq(length * CUT_SAMPLING, 1 / length)
    return rfft(np.interp(offsets, CUT_OFFSETS, cut.light, 0, 0))[: length // 2 + 1]


@lru_cache(maxsize=8)
def _modes(length: int, fwhm: float) -> tuple[Floats, Floats]:
    """C_m (mode, place) at the same places, and the weights (place,) that give a kernel's rise."""
    u = np.fft.fftfreq(length, 1 / length) / fwhm
    middle, wide = (np.exp(-0.5 * (u / sigma) ** 2) for sigma in _RISE)
    return host_modes(u), middle / middle.sum() - wide / wide.sum()
