"""Find spikes that appear in only one exposure and are narrower than the spectral resolution.

A cosmic ray that has the shape of a star along the slit is not rejected by the fit of its own
frame. It does show in the residual r of that frame's spectrum from the median of all frames.
Fitting a pattern k to r, whose variance is V, lowers χ² by

    z² = (Σ k r / V)² / Σ (k² / V)

A *hit* is a run of one or a few columns whose z² is large, and larger than that of an unresolved
line at about the same place. So a real flare is kept, however strong it is, because the
spectrograph has spread its light over the width of a line.
"""

from collections.abc import Mapping

import astropy.units as u
import numpy as np
from scipy.ndimage import correlate1d, label, maximum, maximum_filter1d, mean, median_filter

from .._numerics.base.arrays import Bools, Floats, bridged, ratio
from .._numerics.base.robust import masked_median, robust_sigma
from .._numerics.profile.cores import FWHM_PER_SIGMA
from .digest import Digest
from .resampling import Resampler

_LIMIT = 4.5  # sigma, which noise exceeds once in 150,000 columns
_STRUCK_LIMIT = 3.0  # the limit where the frame's own fit rejected pixels on the source
_RUN_LIMIT = 2.0  # sigma: adjoining columns above this form one run with such a hit
# The fraction of a run's columns that must have rejected pixels. A flare that a cosmic ray crosses
# by chance has fewer.
_STRUCK = 0.3
_MARGIN = 3.0  # χ² by which a hit must fit better than a line
# The FWHM of a hit of several columns, as a fraction of a line's. A spike of about 0.7 is fitted
# equally well by both.
_NARROWER = 0.5
_REACH = 0.8  # FWHM of such a hit, beyond which it has next to no light
_CONTINUUM = 31  # columns, over which a source's changes from frame to frame are smooth
# Seeing and guiding shift a line and change its width from frame to frame. These fractions of the
# spectrum's slope and curvature are added to its error.
_SLIDE, _SHARPNESS = 0.2, 0.3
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
    """Return the median (column,) of spectra (frame, column), and its variance.

    The spectra are first brought to one continuum level. The median is NaN where fewer than two
    frames have data. Where their number is even, the continuum is added as one more value, so that
    of two frames the one with a spike is the outlier.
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
    """Mark the hits (column,) in one frame's `flux`, by comparing it with the `usual` spectrum.

    `struck` marks the columns in which the frame's own fit rejected pixels on the source, and
    `fwhm` is the width of an unresolved line in columns.
    """
    residual = flux - usual
    known = np.isfinite(residual) & (variance > 0)
    residual = np.where(known, residual - _continuum(residual), 0)
    weight = ratio(1, np.where(known, variance, 0))
    weight /= max(robust_sigma((residual * np.sqrt(weight))[known]), 1) ** 2

    def gain(pattern: Floats) -> Floats:
        """z² (column,) of a `pattern` that is centred on each column."""
        pull = correlate1d(residual * weight, pattern, mode="constant")
        return ratio(pull**2, correlate1d(weight, pattern**2, mode="constant"))

    def of_bells(width: float) -> Floats:
        """z² (2, column) of a Gaussian of this FWHM, centred on each column and between columns."""
        offsets = np.arange(-int(width) - 2, int(width) + 3) - np.array([[0], [0.5]])
        return np.array(
            [gain(bell) for bell in np.exp(-((offsets * FWHM_PER_SIGMA / width) ** 2) / 2)]
        )

    sharp, lines = _NARROWER * fwhm, maximum_filter1d(of_bells(fwhm).max(axis=0), 3)
    gains = np.vstack([gain(np.ones(1)), of_bells(sharp)])
    best = gains == maximum_filter1d(gains.max(axis=0), 3)
    best &= (gains > _LIMIT**2) & (gains > lines + _MARGIN)
    hits, columns = best[0], np.arange(len(flux))
    for centre in *np.flatnonzero(best[1]), *np.flatnonzero(best[2]) + 0.5:
        hits |= abs(columns - centre) <= max(_REACH * sharp, 0.5)
    # A cosmic ray that runs along the dispersion may be as wide as a line. It is recognised because
    # the frame's own fit rejected part of it.
    runs, count = label(gains[0] > _RUN_LIMIT**2)
    numbers = np.arange(count + 1)
    tracks = maximum(gains[0], runs, numbers) > _STRUCK_LIMIT**2
    tracks &= mean(struck, runs, numbers) > _STRUCK
    hits |= tracks[runs] & (runs > 0)
    # A negative residual counts only if the frame's own spectrum has a dip there. Otherwise the hit
    # is in the other frames.
    return hits & known & ((residual > 0) | (flux - _continuum(flux) < residual / 2))
