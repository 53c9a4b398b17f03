"""Band fluxes frame by frame, raw or relative to the templates."""

import numpy as np

from .._numerics.base.arrays import Floats
from .._results.bands import BandEnd, band_means, band_shares, ratio_of_means
from .._results.record import Record

_LEAST_COVERED = 0.8  # of the band's columns


def band_in_frame(
    record: Record, lower: BandEnd, upper: BandEnd, relative: bool
) -> tuple[Floats, Floats]:
    """Each source's value and whole error. NaN where too much of the band is masked."""
    outcome = record.outcome
    shares = band_shares(record.axes, lower, upper)
    templates = list(range(outcome.listed, len(outcome.flux))) if relative else []
    values, errors = np.full((2, outcome.listed), np.nan)
    for source in range(outcome.listed):
        involved = [source, *templates]
        usable = shares[involved] * ~outcome.masked[involved].any(axis=0)
        if (usable.sum(axis=1) < _LEAST_COVERED * shares[involved].sum(axis=1)).any():
            continue
        mean, statistical, systematic = band_means(outcome, involved, usable)
        covariance = statistical + systematic
        if relative:
            total = np.array([[1] + [0] * len(templates), [0] + [1] * len(templates)])
            values[source], errors[source] = ratio_of_means(
                total @ mean, total @ covariance @ total.T
            )
        else:
            values[source], errors[source] = mean[0], np.sqrt(covariance[0, 0])
    return values, errors
