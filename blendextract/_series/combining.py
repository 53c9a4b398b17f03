"""Average the frames' spectra, in such a way that a source's variability does not bias the mean."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._numerics.base.arrays import Bools, Floats, ratio

_LEVEL = 51  # columns over which a frame's offset from the mean is measured


def throughput(templates: Floats) -> Floats:
    """Return each frame's template light (frame,), relative to that of the median frame.

    `templates` is (template, frame, column), with NaN where it is masked. Each frame is compared
    with the mean spectrum over its own unmasked columns, so masking does not change the result.
    """
    known = np.isfinite(templates)
    flux = np.where(known, templates, 0)
    usual = ratio(flux.sum(axis=1), known.sum(axis=1))
    scale = ratio(flux.sum(axis=(0, 2)), np.einsum("tfx,tx->f", known, usual))
    seen = known.any(axis=(0, 2))
    return np.where(seen, ratio(scale, np.median(scale[seen]) if seen.any() else 1.0), np.nan)


def frame_weights(variance: Floats, scale: Floats, sky_variance: Floats, used: Bools) -> Floats:
    """Return the frames' weights (source, frame) in the average, which sum to 1 for each source.

    Weights from a frame's own errors would count a source less while it is bright, and so bias the
    mean low. Each source is therefore taken at its usual level:

        weight ∝ scale² / (sky_variance + scale × photons)

    `scale` (frame,) is the throughput, and `sky_variance` (frame,) is the variance of a flux from
    the sky alone, which depends on the seeing. The photon variance at unit throughput is a median
    over the `used` frames, taken from `variance` (source, frame, column).
    """
    known = np.isfinite(variance[:, used])
    typical = ratio(np.where(known, variance[:, used], 0).sum(axis=2), known.sum(axis=2))
    photons = np.median(np.maximum(typical - sky_variance[used], 0) / scale[used], axis=1)
    weights = np.zeros(variance.shape[:2])
    weights[:, used] = scale[used] ** 2 / (sky_variance[used] + scale[used] * photons[:, None])
    return weights / weights.sum(axis=1, keepdims=True)


def average(
    flux: Floats, variance: Floats, weights: Floats, worth: Floats
) -> tuple[Floats, Floats]:
    """Return one source's mean spectrum (column,) and its variance, from spectra (frame, column).

    `weights` (frame,) sum to 1. `worth` (frame, column) is the fraction of its frame's weight that
    a column keeps: less than 1 if it is damaged, and 0 if it is masked.

    The mean of a variable source would show a spike wherever a bright or a faint frame drops out.
    To prevent that, each frame's smoothed offset from the mean keeps its full weight in every
    column.
    """
    flux, variance = (np.where(worth > 0, each, 0) for each in (flux, variance))
    total = weights @ worth
    shares = ratio(weights[:, None] * worth, total)
    mean = np.einsum("fx,fx->x", shares, flux)
    # Within a long gap a frame's offset is not known, and fades to 0.
    seen = np.maximum(uniform_filter1d(worth, _LEVEL), 0.5)
    offsets = uniform_filter1d(worth * (flux - mean), _LEVEL) / seen
    mean += np.einsum("fx,fx->x", weights[:, None] - shares, offsets)
    spread = np.einsum("fx,fx,fx->x", shares, shares, variance)
    return np.where(total > 0, mean, np.nan), np.where(total > 0, spread, np.nan)
