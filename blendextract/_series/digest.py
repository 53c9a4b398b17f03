"""The small part of each frame's result that a series keeps in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from .._numerics.base.arrays import Bools, Floats, bridged
from .._numerics.base.robust import finite_median
from .._numerics.report.flags import Flag
from .._results.record import Record
from .._warnings import Notice

_PIXELS_PER_FWHM = 1.5  # the effective number of sky pixels in an optimal extraction, per FWHM
_DAMAGED = Flag.BAD_PIXEL | Flag.COSMIC_RAY | Flag.POOR_FIT


@dataclass(frozen=True)
class Digest:
    """One frame's spectra (measured, column), in its own columns, and a few figures of its fit."""

    axes: u.Quantity
    flux: Floats
    variance: Floats
    damaged: Bools  # (column,): where lost pixels or a poor fit may have raised the variance
    struck: Bools  # (measured, column): where a pixel in a source's core was rejected
    error: Floats  # (measured,): the whole error of each mean flux
    reference: int
    position: float
    fwhm: float
    flexure: float
    sky: float
    chi2: float
    rejected: int
    sky_variance: float  # of a flux, in the absence of the sources' own light
    notices: tuple[Notice, ...]

    def undamaged_variance(self, source: int) -> Floats:
        """Estimate a source's variance (column,) without damage, by interpolating across it."""
        variance = self.variance[source]
        clean = np.isfinite(variance) & ~self.damaged
        return np.minimum(variance, bridged(variance, clean)) if clean.any() else variance


def digest_of(record: Record, kinds: Sequence[str]) -> Digest:
    """The digest of a record whose warnings are of these `kinds`."""
    outcome = record.outcome
    fwhm = float(outcome.widths[outcome.reference, outcome.flux.shape[1] // 2])
    hits = [outcome.hit_columns(source) for source in range(len(outcome.flux))]
    return Digest(
        axes=record.axes,
        flux=outcome.flux,
        variance=outcome.sigma**2,
        damaged=outcome.flags & _DAMAGED.value > 0,
        struck=np.array([np.bincount(each, minlength=len(outcome.flags)) > 0 for each in hits]),
        error=np.linalg.norm(outcome.budget, axis=1),
        reference=outcome.reference,
        position=float(outcome.positions[outcome.reference]),
        fwhm=fwhm,
        flexure=np.nan if record.meta["flexure"] is None else record.meta["flexure"],
        sky=np.nan if record.meta["sky"] is None else record.meta["sky"],
        chi2=finite_median(outcome.chi2),
        rejected=sum(map(len, hits[: outcome.listed])),
        sky_variance=_PIXELS_PER_FWHM * fwhm * outcome.sky_noise**2,
        notices=tuple(map(Notice, kinds, record.warnings)),
    )
