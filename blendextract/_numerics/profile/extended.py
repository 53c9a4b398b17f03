"""The profile of an extended source: its light along the slit, convolved with a star's core.

A galaxy is seldom a pure Sérsic profile, and any misfit goes into the flux of a point source that
lies on it. So the Sérsic form (see Graham & Driver 2005, PASA 22, 118) is only the starting point
of the galaxy's kernel K:

    G(y) = exp(−b |y / size|^(1 / index) + Σ_inner h_m C_m(y))
    K(y) ∝ G(y) + rise(G) Σ_outer h_m C_m(y),     P = K ∗ the core of a star

Here b makes `size` the effective radius. The `host_modes` C_m let the galaxy be lopsided, or be a
bulge on a disc with arms. Their amplitudes h_m change along the dispersion, so its colour can
change along the slit. A galaxy has these modes in place of the correction of a star's profile, so
it does not affect that correction.

The inner modes multiply the light. The outer modes add to it, because a factor can neither truncate
a galaxy nor give it a distant arm. They are scaled by rise(G), the height of the galaxy's middle
above its outskirts, which the data determine well. With any other scale, the fit could weaken their
priors by taking the sky for part of the galaxy.

If the user gives a cut from an image, it replaces the Sérsic form once it has been deconvolved from
that image's seeing. The size and the index then describe the stars of that image. The cut is
stretched by a fitted scale, since a galaxy looks larger in one band than in another.
"""

from collections.abc import Sequence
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
_INTEGRATED = 8 * _OVERSAMPLING  # central cells of the Sérsic form that are integrated exactly
_KERNELS = 128  # a shape changes slowly, so neighbouring columns share a kernel
_RISE = (1.5, 6.0)  # FWHM: the rise is the difference of two means with Gaussian weights this wide
_TOP = 0.8  # the light above this fraction of a galaxy's peak gives its position
# Detail that an image's seeing has suppressed below this fraction is mostly noise, and is not
# restored.
_LEAST_TRANSFER = 0.03
_LARGEST_LOG = 30.0  # keeps the exponential of the inner modes finite
_STEP = 1e-5  # in log size and log index, for their finite differences


@dataclass(frozen=True)
class ExtendedShape:
    """The parameters of an extended source's kernel K.

    `size` is the effective radius of the round galaxy that has this cut through its centre.
    """

    size: float
    index: float
    amplitudes: Floats  # h (column, mode)
    fwhm: float  # of a star, which sets the scale of the modes
    cut: ImageCut | None = None
    scale: float = 1.0  # by which the `cut` is stretched

    def smooth(self, length: int, grown: Sequence[float] = (1, 1, 1)) -> Floats:
        """Return G (place,) without the modes. `grown` multiplies the size, index and scale."""
        scale = self.scale * grown[2] if self.cut else 1
        form = _sersic(self.size * grown[0] * scale, self.index * grown[1], length)
        if self.cut is None:
            return form
        transfer = rfft(form).real / form.sum()
        restored = transfer * (1 + _LEAST_TRANSFER**2) / (transfer**2 + _LEAST_TRANSFER**2)
        return irfft(_transform(self.cut, length, scale) * restored, length)


def blurred(point: Floats, shape: ExtendedShape) -> Floats:
    """Return an extended source's profile (column, row), from a `point` source's at its centre."""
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
    """Return an extended source's derivatives (bin, argument, row).

    `point` (bin, row) is a star's core at its centre, and `slopes` are that core's derivatives. The
    convolution is linear, so it is applied to each of them. K is normalised to a sum of 1, so a
    change δ of its unnormalised form K₀ changes it by (δ − K Σ δ) / Σ K₀. The derivatives by size,
    index and scale are finite differences.
    """
    rows = point.shape[1]
    length = _length(rows)
    modes, rise = _modes(length, shape.fwhm)
    factor, bumps = _departures(shape.amplitudes, modes)
    sersic = shape.smooth(length)
    moved = np.array([shape.smooth(length, grown) for grown in np.exp(_STEP * np.eye(3))])
    # These are G and its derivatives (bin, 1 + argument, place). The outer modes scale with the
    # rise of G, so each derivative includes a change of theirs.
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
    """Return the centroid of the top of a galaxy's `light` (row,), as its position.

    This need not be the centre of its Sérsic form.
    """
    return float(np.average(rows, weights=np.maximum(light - _TOP * light.max(), 0)))


def _departures(amplitudes: Floats, modes: Floats) -> tuple[Floats, Floats]:
    """exp(Σ h_m C_m) over the inner modes, and Σ h_m C_m over the outer, each (column, place)."""
    exponent = np.clip(
        amplitudes[:, :INNER_MODES] @ modes[:INNER_MODES], -_LARGEST_LOG, _LARGEST_LOG
    )
    return np.exp(exponent), amplitudes[:, INNER_MODES:] @ modes[INNER_MODES:]


def _length(rows: int) -> int:
    """Return an FFT length that is even, and long enough that no light wraps into the rows."""
    return 2 * next_fast_len(rows, real=True)


@lru_cache(maxsize=8)
def _sersic(size: float, index: float, length: int) -> Floats:
    """Return the Sérsic kernel (place,) at whole rows from its centre, in the order of an FFT."""
    radii = np.arange(length * _OVERSAMPLING + 1) / _OVERSAMPLING
    scale, width = gammaincinv(2 * index, 0.5), 1 / _OVERSAMPLING / size
    light = np.exp(-scale * (radii / size) ** (1 / index))
    light *= width * scale**index / gamma(index + 1) / 2
    # Near the middle the light changes too fast for its value at the centre of a cell to serve.
    enclosed = gammainc(index, scale * (radii[:_INTEGRATED] / size + width / 2) ** (1 / index))
    light[:_INTEGRATED] = np.diff(enclosed, prepend=-enclosed[0]) / 2
    # The kernel is band-limited to the pixels' Nyquist frequency, since plain sampling would fail
    # for a cusp or a small size.
    kernel = np.fft.irfft(np.fft.hfft(light)[: length + 1])
    return np.r_[kernel[: length // 2], kernel[-length // 2 :]]


@lru_cache(maxsize=8)
def _transform(cut: ImageCut, length: int, scale: float) -> np.ndarray:
    """Return the Fourier transform of `length` rows of a `cut`, up to the Nyquist frequency."""
    offsets = np.fft.fftfreq(length * CUT_SAMPLING, 1 / length)
    return rfft(np.interp(offsets / scale, CUT_OFFSETS, cut.light, 0, 0))[: length // 2 + 1]


@lru_cache(maxsize=8)
def _modes(length: int, fwhm: float) -> tuple[Floats, Floats]:
    """Return the modes C_m (mode, place) in FFT order, and the weights (place,) for rise(G)."""
    u = np.fft.fftfreq(length, 1 / length) / fwhm
    middle, wide = (np.exp(-0.5 * (u / sigma) ** 2) for sigma in _RISE)
    return host_modes(u), middle / middle.sum() - wide / wide.sum()
