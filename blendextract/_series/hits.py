"""Find what one exposure alone shows, and is narrower than the spectral resolution.

A cosmic ray with the shape of a star passes the fit of its own frame. It shows in the residual r of
that frame's spectrum from the median of all frames. A pattern k fits r with a χ² that falls by

    z² = (Σ k r / V)² / Σ (k² / V)

A hit is a run of columns whose z² is large, and larger than that of any unresolved line near it.
So a flare stays, whatever its strength, since the spectrograph has spread its light.
"""

from collections.abc import Mapping

import astropy.units as u
import numpy as np
from scipy.ndimage import correlate1d, maximum_filter1d, median_filter

from .._numerics.base.arrays import Bools, Floats, bridged, ratio
from .._numerics.base.robust import masked_median, robust_sigma
from .._numerics.profile.cores import FWHM_PER_SIGMA
from .digest import Digest
from .resampling import Resampler

_LIMIT = 4.5  # sigma, which noise passes once in 150,000 columns
_STRUCK_LIMIT = 3.0  # the same where a cosmic ray is known to have fallen on the source
_MARGIN = 3.0  # χ² by which a hit must fit better than a line
_NARROWER = 0.8  # columns by which a hit of several must be narrower than a line
_WIDEST = 3  # columns
_CONTINUUM = 31  # columns, over which a source's changes from frame to frame are smooth
_SLIDE, _SHARPNESS = 0.2, 0.3  # of a line's slope and curvature, which seeing and guiding change
_ROUNDS = 2  # one hit can hide another in the same column


def find_hits(
    digests: Mapping[int, Digest], scale: Floats, axes: u.Quantity, source: int, resolution: float
) -> dict[int, Bools]:
    """For each frame, the hits (column,) on one source, in that frame's own columns.

    `scale` (frame,) is the throughput, `axes` (measured, column) the common wavelengths, and
    `resolution` the FWHM of a line in columns.
    """
    hits = {i: np.zeros(digest.flux.shape[1], bool) for i, digest in digests.items()}
    for _ in range(_ROUNDS if len(digests) > 1 else 0):
        own = {i: np.where(hits[i], np.nan, d.flux[source]) / scale[i] for i, d in digests.items()}
        flux, variance = np.zeros((2, len(digests), axes.shape[1]))
        for k, (i, digest) in enumerate(digests.items()):
            grid = Resampler(digest.axes[source], axes[source])
            flux[k] = grid.values(own[i])
            variance[k] = grid.variance(digest.variance[source]) / scale[i] ** 2
        usual, doubt = _median_spectrum(flux, variance)
        count = sum(map(np.count_nonzero, hits.values()))
        for i, digest in digests.items():
            back = Resampler(axes[source], digest.axes[source])
            total = digest.variance[source] / scale[i] ** 2 + back.variance(doubt)
            width = min(resolution, digest.fwhm)  # a star may not fill the slit
            hits[i] |= _narrow(own[i], back.values(usual), total, digest.struck[source], width)
        if count == sum(map(np.count_nonzero, hits.values())):
            break
    return hits


def _median_spectrum(flux: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The median (column,) of spectra (frame, column) at one level, and its variance.

    It is NaN where under two frames have data. Where their number is even, the continuum has the
    casting vote, so that of two frames the one with a spike is blamed.
    """
    known = np.isfinite(flux)
    count, first = known.sum(axis=0), masked_median(flux.T, known.T, np.nan)
    level = np.array([each - _continuum(each - first) for each in flux])
    votes = np.vstack([level, np.where(count % 2, np.nan, _continuum(first))])
    usual = np.where(count > 1, masked_median(votes.T, np.isfinite(votes.T)), np.nan)
    doubt = masked_median(variance.T, known.T) * ratio(2, count)
    whole = np.pad(bridged(usual), 1, "edge")
    slope, curvature = (whole[2:] - whole[:-2]) / 2, np.diff(whole, 2) / 2
    return usual, doubt + (_SLIDE * slope) ** 2 + (_SHARPNESS * curvature) ** 2


def _continuum(values: Floats) -> Floats:
    return median_filter(bridged(values), _CONTINUUM, mode="mirror")


def _narrow(flux: Floats, usual: Floats, variance: Floats, struck: Bools, fwhm: float) -> Bools:
    """The hits (column,) in one frame's `flux`. It is known to be `struck` in some columns."""
    residual = flux - usual
    known = np.isfinite(residual) & (variance > 0)
    residual = np.where(known, residual - _continuum(residual), 0)
    weight = ratio(1, np.where(known, variance, 0))
    weight /= max(robust_sigma((residual * np.sqrt(weight))[known]), 1) ** 2

    def gain(pattern: Floats, weight: Floats) -> Floats:
        """z² (column,) of a `pattern` that is centred on each column."""
        pull = correlate1d(residual * weight, pattern, mode="constant")
        return ratio(pull**2, correlate1d(weight, pattern**2, mode="constant"))

    def of_lines(weight: Floats) -> Floats:
        offsets = np.arange(-int(fwhm) - 2, int(fwhm) + 3) * FWHM_PER_SIGMA / fwhm
        halves = offsets, offsets - 0.5 * FWHM_PER_SIGMA / fwhm
        return maximum_filter1d(np.maximum(*(gain(np.exp(-(x**2) / 2), weight) for x in halves)), 3)

    widths = range(1, int(np.clip(fwhm - _NARROWER, 1, _WIDEST)) + 1)
    gains = np.array([gain(np.ones(width), weight) for width in widths])
    best = (gains == maximum_filter1d(gains.max(axis=0), 3)) & (gains > _LIMIT**2)
    best &= gains > of_lines(weight) + _MARGIN
    runs = zip(best, widths, strict=True)
    hits = np.any(
        [np.convolve(each, np.ones(n), "full")[n // 2 :][: len(each)] for each, n in runs], axis=0
    )
    # A track along the dispersion may be wide, but leaves nothing in the clean columns beside it.
    hits |= struck & (gains[0] > _STRUCK_LIMIT**2) & (of_lines(weight * ~struck) < _STRUCK_LIMIT**2)
    # A frame that is merely lower than others with a hit has no dip of its own.
    return hits & known & ((residual > 0) | (flux - _continuum(flux) < residual / 2))
