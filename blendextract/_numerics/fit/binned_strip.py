"""A window's columns gathered into the bins that the non-linear fit runs on."""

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

# No slit is more even than the first share of the sky, nor any bias than the second of the noise.
_CURVED = 0.002, 0.015


@dataclass(frozen=True, eq=False)
class BinnedStrip:
    strip: Strip
    bins: Bins
    members: list[int]
    sky_terms: Ints  # (bin,)
    weight: Floats  # (bin, row): the bins' precision, less what the model's errors cost
    error: ModelError = field(default_factory=ModelError)  # that the weights allow for
    steps: tuple[range, ...] = ()  # their heights stay free, or the profile would bend to them
    curves: Floats | None = None  # (bin, term, row): more of the sky, each with a prior of 0 ± 1

    @property
    def flaws(self) -> Floats | None:
        """I − 1 (bin, row)."""
        return self.strip.pattern.flaws(self.bins.columns.astype(int))


def bin_medians(strip: Strip, model: Model) -> BinnedStrip:
    """Median bins, which serve before any cosmic ray has been found."""
    bins = strip.median_bins
    bins = replace(bins, precision=bins.precision * strip.inside[bins.columns.astype(int)])
    terms = np.full(len(bins.data), free_terms(strip.settings))
    return BinnedStrip(strip, bins, strip.members(model), terms, bins.precision)


def bin_residuals(extraction: Extraction) -> BinnedStrip:
    """Bins that hold Σ mean F_k P_k at their middle column, plus their weighted mean residual.

    A plain mean would be smeared by a tilted trace, and dented by rejected pixels.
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
    # The residuals lack whatever any of their columns took for sky.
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
    """The sky's broad polynomials (bin, term, row) beyond the `free` (bin,), times their σ.

    A star's wings take up a slight curve of the sky, so no residual would ask for it. It is the
    same in all bins, so each of them gets its variance times their number.
    """
    strip, first = extraction.strip, free_terms(extraction.strip.settings)
    stop = first + extraction.sky.background.curves
    sky, noise = np.multiply(_CURVED, [1, strip.typical_noise])
    sigma = np.sqrt(len(free)) * np.hypot(sky * strip.sky_level(bins.columns), noise)
    sigmas = sigma[:, None] * (np.arange(first, stop) >= free[:, None])
    return sigmas[..., None] * sky_basis(len(bins.rows), stop)[first:]
