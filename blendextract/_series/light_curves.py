"""Band fluxes frame by frame, raw or relative to the templates."""

from collections.abc import Sequence
from dataclasses import replace

import astropy.units as u
import numpy as np

from .._numerics.base.arrays import Bools, Floats
from .._results.bands import BandEnd, band_means, band_shares, ratio_of_means
from .._results.record import Record
from .resampling import Resampler

Band = tuple[BandEnd, BandEnd]
_LEAST_COVERED = 0.8  # the fraction of a band's columns that must be usable


def band_in_frame(
    record: Record,
    bands: Sequence[Band],
    relative: bool,
    hits: Bools,
    axes: u.Quantity,
    least: float = _LEAST_COVERED,
) -> Floats:
    """Return one frame's mean flux in each band, and its error, as (2, source, band).

    If `relative`, each is divided by the templates' total. Both are NaN where less than the
    fraction `least` of the band is usable. The `hits` (measured, column), on the series' `axes`,
    are left out.

    The error omits that of the pooled parameters, which moves a whole light curve and adds nothing
    to its scatter.
    """
    outcome = record.outcome
    pooled = np.s_[outcome.own_modes : outcome.own_modes + outcome.pooled_modes]
    outcome = replace(outcome, error_modes=np.delete(outcome.error_modes, pooled, axis=0))
    masked = outcome.masked.copy()
    for source in np.flatnonzero(hits.any(axis=1)).tolist():
        masked[source] |= hits[source, Resampler(axes[source], record.axes[source]).nearest]
    templates = list(range(outcome.listed, len(outcome.flux))) if relative else []
    total = np.array([[1] + [0] * len(templates), [0] + [1] * len(templates)])
    found = np.full((2, outcome.listed, len(bands)), np.nan)
    for band, (lower, upper) in enumerate(bands):
        shares = band_shares(record.axes, lower, upper, may_miss=True)
        for source in range(outcome.listed):
            involved = [source, *templates]
            usable = shares[involved] * ~masked[involved].any(axis=0)
            whole = shares[involved].sum(axis=1)
            if not usable.any(axis=1).all() or (usable.sum(axis=1) < least * whole).any():
                continue
            mean, statistical, systematic = band_means(outcome, involved, usable)
            covariance = statistical + systematic
            if relative:
                found[:, source, band] = ratio_of_means(total @ mean, total @ covariance @ total.T)
            else:
                found[:, source, band] = mean[0], np.sqrt(covariance[0, 0])
    return found


def as_bands(lower: object, upper: object, axes: u.Quantity) -> tuple[list[Band], bool]:
    """Return a list of bands, and whether `lower` or `upper` was a list and not a single value."""
    ends = [list(end) if np.iterable(end) else None for end in (lower, upper)]
    counts = {len(each) for each in ends if each is not None}
    if len(counts) > 1 or 0 in counts:
        raise ValueError("lower and upper must have one value each, or one for each band.")
    count = max(counts, default=1)
    lowers, uppers = (each or [end] * count for each, end in zip(ends, (lower, upper), strict=True))
    bands = list(zip(lowers, uppers, strict=True))
    for band in bands:
        band_shares(axes, *band)  # raises an error if the band misses the spectrum
    return bands, bool(counts)
