"""Where to try sources along the whole slit, before anything has been fitted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..base.arrays import Floats
from ..base.robust import masked_median
from ..base.slit import PIECE, Slit
from ..sky.pattern import rough_light
from ..tracing.slit_profile import SlitProfile, profile_of_bins
from .spots import Spot, SpotPixels, find_spots

_OWN_LINES = 1.0  # a star's lines may be as bright as its continuum


def cuts_of_slit(
    slit: Slit, climb: Floats, fwhm: float, share: float = 1.0
) -> Iterator[tuple[range, SlitProfile]]:
    """The mean cut along a `climb` (column,), in tiles that overlap, and each tile's own rows.

    It is of the middle `share` of the columns.
    """
    for own, rows in _tiles(slit, int(8 * fwhm + np.ptp(climb))):
        bins = slit.median_bins(*rows)
        along = abs(bins.basis[:, 1, None])
        bins = replace(bins, precision=bins.precision * (along <= max(share, along.min())))
        if cut := profile_of_bins(bins, climb, fwhm):
            yield own, cut


def peaks_on_slit(slit: Slit, climb: Floats, fwhm: float, share: float = 1.0) -> list[float]:
    """The peaks of `cuts_of_slit` that are no flaws, highest first."""
    peaks = [
        (rise, row)
        for own, cut in cuts_of_slit(slit, climb, fwhm, share)
        for row in cut.stars()
        if int(row) in own and (rise := cut.rise(row)) > 0
    ]
    return [row for _, row in sorted(peaks, reverse=True)]


def spots_on_slit(slit: Slit, fwhm: float) -> list[Spot]:
    """The star-sized spots that lie off the continua, at their detector rows, clearest first."""
    spots = []
    for own, rows in _tiles(slit, int(4 * fwhm)):
        cutout, light = slit.cut(*rows), rough_light(slit.median_bins(*rows))[0]
        values = cutout.data - light
        values -= masked_median(values, cutout.good)[:, None]
        pixels = SpotPixels(values, cutout.variance + (_OWN_LINES * light) ** 2, cutout.good, light)
        found = (replace(spot, row=spot.row + rows[0]) for spot in find_spots(pixels, fwhm))
        spots += [spot for spot in found if round(spot.row) in own]
    return sorted(spots, key=lambda spot: -spot.sigmas)


def _tiles(slit: Slit, margin: int) -> Iterator[tuple[range, tuple[int, int]]]:
    """Each tile's own rows, and its first and stop with a `margin`."""
    height = slit.shape[0]
    for first in range(0, height, PIECE):
        stop = min(first + PIECE, height)
        yield range(first, stop), (max(first - margin, 0), min(stop + margin, height))
