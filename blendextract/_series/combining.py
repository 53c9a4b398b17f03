"""Average the frames' spectra, without regard to their variability."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._numerics.base.arrays import Bools, Floats, ratio

_LEVEL = 51  # columns that show how far a frame lies above or below the mean


def throughput(templates: Floats) -> Floats:
    """Each frame's template light (template, frame, column) over that of the typical frame."""
    known = np.isfinite(templates)
    flux = np.where(known, templates, 0)
    usual = ratio(flux.sum(axis=1), known.sum(axis=1))
    scale = ratio(flux.sum(axis=(0, 2)), np.einsum("tfx,tx->f", known, usual))
    seen = known.any(axis=(0, 2))
    return np.where(seen, ratio(scale, np.median(scale[seen]) if seen.any() else 1.0), np.nan)


def frame_weights(variance: Floats, scale: Floats, sky_variance: Floats, used: Bools) -> Floats:
    """Weights (source, frame) from sky, seeing and throughput, with each source at its usual level.

    Weights from a frame's own errors would count a source less while it is bright.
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
    """One source's mean spectrum (column,) and its variance, from spectra (frame, column).

    `weights` (frame,) sum to 1. A column's `worth` is the share of that weight that it keeps: less
    if it is damaged, and 0 if it is masked. A variable source would show a spike where a bright or
    a faint frame drops out, so each frame's offset from the mean keeps its whole weight.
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
