"""Mask the traces that a quick fit of the search could not model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import label

from .._numerics.base.arrays import Bools, Floats
from .._numerics.base.inputs import Cutout, Pixels
from .._numerics.base.slit import Slit
from .._numerics.neighbours import detector

_WINGS = 1e-3  # of a negative trace's depth, beyond which its light does no harm
_STAR = 3.5  # FWHM either side, for the same


@dataclass(frozen=True)
class _PartlyHidden:
    """`pixels` without the `hidden` rows (row,), which move with a `climb` (column,)."""

    pixels: Pixels
    hidden: Bools
    climb: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape

    def cut(self, first: int, stop: int) -> Cutout:
        cutout = self.pixels.cut(first, stop)
        rows = np.arange(first, stop) - self.climb.round().astype(int)[:, None]
        good = cutout.good & ~self.hidden.take(rows, mode="clip")
        variance = np.where(good, cutout.variance, 1)
        return replace(cutout, data=cutout.data * good, variance=variance, good=good)

    def lean(self, first: int, stop: int) -> Floats | None:
        return self.pixels.lean(first, stop)


def without_negative_traces(slit: Slit, climb: Floats, fwhm: float) -> Slit:
    """The slit with the rows that they darken masked, as in a difference of nodded frames.

    Each is a copy of a whole blend, so it cannot be fitted until that blend has been split.
    """
    hidden = np.zeros(slit.shape[0], bool)
    for own, cut in detector.cuts_of_slit(slit, climb, fwhm):
        for trough in (int(row) - cut.rows[0] for row in cut.troughs() if int(row) in own):
            runs = label(cut.light < np.minimum(_WINGS * cut.light[trough], -2 * cut.noise))[0]
            hidden[cut.rows[runs == runs[trough]]] = True
    return _without(slit, hidden, climb)


def without_stars(slit: Slit, rows: list[float], climb: Floats, fwhm: float) -> Slit:
    """The slit with the stars at some `rows` masked."""
    near = abs(np.arange(slit.shape[0])[:, None] - np.array(rows)) < _STAR * fwhm
    return _without(slit, near.any(axis=1), climb)


def _without(slit: Slit, hidden: Bools, climb: Floats) -> Slit:
    if not hidden.any():
        return slit
    masked = Slit(_PartlyHidden(slit.pixels, hidden, climb))
    masked.keep_all()
    return masked
