"""Average a window's columns into the bins on which the non-linear parameters are fitted.

The profile changes slowly along the dispersion, so bins hold nearly all that the pixels say about
it, and are far quicker to fit.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ..base.arrays import Floats, Ints, ratio
from ..base.bins import Bins, choose_bounds, even_bounds
from ..columns.least_squares import sky_basis
from ..columns.model_error import ModelError
from ..sky.model import free_terms
from .extraction import Extraction
from .model import Model
from .profiles import Profiles
from .strip import Strip

# The least curvature of the sky along the slit that is assumed. The first figure is a fraction of
# the sky, since no slit is more even. The second is a fraction of the noise, since no bias is
# flatter.
_CURVED = 0.002, 0.015


@dataclass(frozen=True, eq=False)
class BinnedStrip:
    """The bins of one window, with their weights and the terms of the sky that are fitted."""

    strip: Strip
    bins: Bins
    members: list[int]
    sky_terms: Ints  # (bin,): the number of free sky polynomials
    weight: Floats  # (bin, row): the inverse variance, including the model's errors
    error: ModelError = field(default_factory=ModelError)  # that the weights allow for
    # The rows of each step in the background. Their heights are fitted in every bin, or the profile
    # would be distorted to fit them.
    steps: tuple[range, ...] = ()
    curves: Floats | None = None  # (bin, term, row): further sky terms, with priors of 0 ± 1

    @property
    def flaws(self) -> Floats | None:
        """The slit's uneven illumination I − 1 (bin, row), or None if it is even."""
        return self.strip.pattern.flaws(self.bins.columns.astype(int))


def bin_medians(strip: Strip, model: Model) -> BinnedStrip:
    """Bin a window by medians, which are safe to use before any cosmic ray has been rejected."""
    bins = strip.median_bins
    bins = replace(bins, precision=bins.precision * strip.inside[bins.columns.astype(int)])
    terms = np.full(len(bins.data), free_terms(strip.settings))
    return BinnedStrip(strip, bins, strip.members(model), terms, bins.precision)


def bin_residuals(extraction: Extraction) -> BinnedStrip:
    """Bin a window after a pass, as the model plus the weighted mean of the residuals.

    The model of a bin is Σ F_k P_k, with the bin's mean fluxes and the profiles at its middle
    column. A plain mean of the pixels would be smeared by a sloping trace, and dented where pixels
    were rejected.
    """
    model, strip, members = extraction.model, extraction.strip, extraction.members
    precision = ratio(1, extraction.flux_variance)
    columns = len(precision)
    if size := strip.settings.bin_size:
        bounds = even_bounds(columns, round(columns / size))
    else:
        wanted = [i in model.scene.known for i in members]
        trace_offset = abs(np.diff(strip.trace_offset)).sum() / model.fwhm
        bounds = choose_bounds(extraction.flux, precision, wanted, trace_offset)
    bounds = np.union1d(bounds, np.array(model.scene.gaps, int))

    def total(image: Floats) -> Floats:
        return np.add.reduceat(image, bounds[:-1])

    weight = total(extraction.weight)
    residual = ratio(total(extraction.weight * extraction.residuals.values), weight)
    correlation = extraction.error.correlation
    weight /= correlation.gain_along_dispersion
    bins = Bins(bounds, strip.span[0], residual, weight)
    flux = ratio(total(extraction.flux * precision), total(precision))
    profiles = Profiles(model, bins.basis)
    flaws = strip.pattern.flaws(bins.columns.astype(int))
    light = sum(
        f[:, None] * profiles.shares(i, bins.edges, flaws)
        for i, f in zip(members, flux.T, strict=True)
    )
    # Any sky polynomial that was fitted in one of a bin's columns is missing from its residuals, so
    # it must be free in the bin too.
    broad = np.broadcast_to(extraction.sky.background.broad, columns)
    terms = free_terms(strip.settings) + np.maximum.reduceat(broad, bounds[:-1])
    return BinnedStrip(
        strip,
        replace(bins, data=residual + light),
        members,
        terms,
        weight,
        ModelError(correlation=correlation),
        tuple(step.rows for step in extraction.sky.steps),
        _hidden_curves(extraction, bins, terms),
    )


def _hidden_curves(extraction: Extraction, bins: Bins, free: Ints) -> Floats:
    """Return the sky's broad polynomials (bin, term, row), each times the σ of its prior.

    They are those beyond the `free` (bin,) ones. A star's wings can absorb a slight curvature of
    the sky, so the residuals would never show that it is there. The curvature is the same in all
    bins and must not average down, so its variance in each is multiplied by the number of bins.
    """
    strip, first = extraction.strip, free_terms(extraction.strip.settings)
    stop = first + extraction.sky.background.curves
    sky, noise = np.multiply(_CURVED, [1, strip.typical_noise])
    sigma = np.sqrt(len(free)) * np.hypot(sky * strip.sky_level(bins.columns), noise)
    sigmas = sigma[:, None] * (np.arange(first, stop) >= free[:, None])
    return sigmas[..., None] * sky_basis(len(bins.rows), stop)[first:]
