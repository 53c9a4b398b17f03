"""Average a window's columns into the bins on which the non-linear parameters are fitted.

The profile changes slowly along the dispersion, so bins hold nearly all that the pixels say about
it, and are far quicker to fit.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ..base.arrays import Floats, Ints, ratio
from ..base.bins import Bins, choose_bounds, even_bounds
from ..columns.measure_error import error_of_bins
from ..columns.model_error import ModelError, Residuals
from ..sky.curvature import curved_sky
from .extraction import Extraction
from .model import Model
from .profiles import Profiles
from .strip import Strip

_NO_SAY = 1e-4  # a bin with this share of its weight still has a flux, but moves no profile
_LINE = 5.0  # sigma above the continuum, for a bin to hold an emission line


@dataclass(frozen=True, eq=False)
class BinnedStrip:
    """The bins of one window, with their weights and the terms of the sky that are fitted."""

    strip: Strip
    bins: Bins
    members: list[int]
    sky: Floats  # (bin,): the sky's level
    curves: Floats  # (bin, curve, row): the shapes of its curvature
    weight: Floats  # (bin, row): the inverse variance, including the model's errors
    error: ModelError = field(default_factory=ModelError)  # that the weights allow for
    # The rows of each step in the background. Their heights are fitted in every bin, or the profile
    # would be distorted to fit them.
    steps: tuple[range, ...] = ()
    say: Floats | float = 1.0  # (bin, 1): a further factor on the weights, once they are measured
    # (bin, 3): what the binning adds to every centre, log width and shape
    offsets: Floats | float = 0.0

    def measured_error(
        self, bins: Residuals, unknown: Floats, fwhm: float
    ) -> tuple[ModelError, Floats]:
        """Return the error model and each bin's profile error; see `error_of_bins`."""
        return error_of_bins(bins, unknown, self.uneven(fwhm), self.error.correlation, fwhm)

    def uneven(self, fwhm: float) -> Floats:
        """The error (bin, row) that the slit's illumination leaves in the sky."""
        return self.strip.pattern.uneven(self.bins.bounds, fwhm)

    @property
    def flaws(self) -> Floats | None:
        """The slit's uneven illumination I − 1 (bin, row), or None if it is even."""
        return self.strip.pattern.flaws(self.bins.columns.astype(int))

    def curved(self, model: Model) -> Floats:
        """The sky's curvature (bin, row) in a model."""
        amplitudes = model.curvature(self.members, self.bins.basis)
        return curved_sky(amplitudes, self.curves, self.strip.typical_noise, self.sky[:, None])


def bin_medians(strip: Strip, model: Model) -> BinnedStrip:
    """Bin a window by medians, which are safe to use before any cosmic ray has been rejected."""
    bins = strip.median_bins
    bins = replace(bins, precision=bins.precision * strip.inside[bins.columns.astype(int)])
    sky, curves = strip.sky_level(bins.columns), strip.curves_at(bins.columns.astype(int))
    return BinnedStrip(strip, bins, strip.members(model), sky, curves, bins.precision)


def bin_bounds(extraction: Extraction) -> Ints:
    """Choose the bins' bounds (bin + 1,) from the fluxes of a pass."""
    model, strip, columns = extraction.model, extraction.strip, len(extraction.flux)
    if size := strip.settings.bin_size:
        bounds = even_bounds(columns, round(columns / size))
    else:
        wanted = [i in model.scene.known for i in extraction.members]
        trace_offset = abs(np.diff(strip.trace_offset)).sum() / model.fwhm
        precision = ratio(1, extraction.flux_variance)
        bounds = choose_bounds(extraction.flux, precision, wanted, trace_offset)
    return np.union1d(bounds, np.array(model.scene.gaps, int))


def bin_residuals(extraction: Extraction, bounds: Ints) -> BinnedStrip:
    """Bin a window after a pass, as the model plus the weighted mean of the residuals.

    The model of a bin is Σ F_k P_k, with the bin's mean fluxes and the profiles at its middle
    column. A plain mean of the pixels would be smeared by a sloping trace, and dented where pixels
    were rejected.
    """
    model, strip, members = extraction.model, extraction.strip, extraction.members
    precision, correlation = ratio(1, extraction.flux_variance), extraction.error.correlation

    def total(image: Floats) -> Floats:
        return np.add.reduceat(image, bounds[:-1])

    weight = total(extraction.weight)
    residual = ratio(total(extraction.weight * extraction.residuals.values), weight)
    sky = ratio(total(extraction.weight.sum(axis=1) * extraction.sky_level), weight.sum(axis=1))
    weight /= correlation.gain_along_dispersion
    bins = Bins(bounds, strip.span[0], residual, weight)
    flux = ratio(total(extraction.flux * precision), total(precision))
    say: Floats | float = 1.0
    if model.scene.lines_only:
        # Any continuum may be a flaw of the slit, which must not move the source from its lines.
        sigmas = (flux - np.median(flux, axis=0)) * np.sqrt(total(precision))
        lines = sigmas.max(axis=1, keepdims=True) > _LINE
        say = np.where(lines | ~lines.any(), 1, _NO_SAY)
    profiles = Profiles(model, bins.basis)
    flaws = strip.pattern.flaws(bins.columns.astype(int))
    light = sum(
        f[:, None] * profiles.shares(i, bins.edges, flaws)
        for i, f in zip(members, flux.T, strict=True)
    )
    steps = tuple(step.rows for step in extraction.sky.steps)
    error, curves = ModelError(correlation=correlation), strip.curves_at(bins.columns.astype(int))
    binned = BinnedStrip(strip, bins, members, sky, curves, weight, error, steps, say)
    return replace(binned, bins=replace(bins, data=residual + light + binned.curved(model)))
