"""Put the frames' spectra on one grid, and average them without regard to their variability."""

from collections.abc import Sequence
from dataclasses import dataclass

import astropy.units as u
import numpy as np

from .._numerics.base.arrays import Bools, Floats, ratio
from .._numerics.base.robust import finite_median
from .._results.record import Record
from .._warnings import Notice

_SAME_COLUMN = 0.02  # pixels
_PIXELS_PER_FWHM = 1.5  # of sky under an optimally weighted star


@dataclass(frozen=True)
class Digest:
    """The little that a series needs from each frame's result."""

    axes: u.Quantity
    flux: Floats
    variance: Floats
    error: Floats  # (measured,): the whole error of each mean flux
    position: float
    fwhm: float
    chi2: float
    rejected: int
    sky_variance: float  # of a flux, in the absence of the sources' own light
    notices: tuple[Notice, ...]


def digest_of(record: Record, kinds: Sequence[str]) -> Digest:
    """The digest of a record whose warnings are of these `kinds`."""
    outcome = record.outcome
    fwhm = float(outcome.widths[outcome.reference, outcome.flux.shape[1] // 2])
    return Digest(
        axes=record.axes,
        flux=outcome.flux,
        variance=outcome.sigma**2,
        error=np.linalg.norm(outcome.budget, axis=1),
        position=float(outcome.positions[outcome.reference]),
        fwhm=fwhm,
        chi2=finite_median(outcome.chi2),
        rejected=sum(len(outcome.hit_columns(i)) for i in range(outcome.listed)),
        sky_variance=_PIXELS_PER_FWHM * fwhm * outcome.sky_noise**2,
        notices=tuple(map(Notice, kinds, record.warnings)),
    )


def on_grid(values: Floats, given: u.Quantity, axes: u.Quantity, power: int = 1) -> Floats:
    """`values` (source, column) from the `given` wavelengths to `axes`, linearly.

    They stay as they are where the columns coincide. Variances take the weights to a `power` of 2.
    """
    own = given.to_value(axes.unit, u.spectral())
    if np.array_equal(own, axes.value):
        return values
    moved = np.full(axes.shape, np.nan)
    for source, (have, want) in enumerate(zip(own, axes.value, strict=True)):
        sign = 1 if have[-1] >= have[0] else -1
        margin = _SAME_COLUMN * np.ptp(have) / len(have)
        inside = (want >= have.min() - margin) & (want <= have.max() + margin)
        place = np.interp(sign * want[inside], sign * have, np.arange(len(have)))
        place = np.where(abs(place - place.round()) < _SAME_COLUMN, place.round(), place)
        low, high, share = np.floor(place).astype(int), np.ceil(place).astype(int), place % 1
        each = values[source]
        moved[source, inside] = (1 - share) ** power * each[low] + share**power * each[high]
    return moved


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
    flux: Floats, variance: Floats, weights: Floats, scale: Floats
) -> tuple[Floats, Floats]:
    """One source's mean spectrum and its variance, as in a frame of throughput 1."""
    known = np.isfinite(flux) & (weights > 0)[:, None]
    factor = np.where(weights > 0, ratio(weights, scale), 0)
    total = weights @ known
    total = np.where(total > 0, total, np.nan)
    mean = factor @ np.where(known, flux, 0) / total
    return mean, factor**2 @ np.where(known, variance, 0) / total**2
