"""The far wings that the sources in one window send into another."""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Floats
from ..base.inputs import Source
from .binned_fit import BinnedFit
from .model import Model
from .strip import Strip

_PROFILES = 48  # far wings change slowly, so neighbouring columns share a profile
_NEGLIGIBLE = 0.003  # of a pixel's noise


class Spill:
    """Keeps each source's latest flux, from bins or from every column."""

    def __init__(self) -> None:
        self._fluxes: dict[Source, tuple[Floats, Floats]] = {}

    def note_bins(self, fits: Sequence[BinnedFit]) -> None:
        for fit in fits:
            # A flux that rests on next to no pixels is mere noise.
            coverage = np.einsum(
                "bsr,br->bs", fit.design[:, : len(fit.slopes)], fit.strip.weight > 0
            )
            for member, flux in zip(
                fit.strip.members, (fit.flux * (coverage > 0.05)).T, strict=True
            ):
                self._fluxes[fit.model.sources[member]] = fit.strip.bins.columns, flux

    def note_columns(self, model: Model, strip: Strip) -> None:
        for member, flux in zip(strip.members, strip.measured_flux.T, strict=True):
            self._fluxes[model.sources[member]] = np.arange(len(flux), dtype=float), flux

    def into(self, strip: Strip, model: Model, values: Floats, columns: Floats) -> Floats | float:
        """The light (column, row) in some `columns` of a strip, where the model has `values`."""
        spill: Floats | float = 0.0
        count = len(columns)
        stride = -(-count // _PROFILES)
        middles = np.minimum(np.arange(0, count, stride) + stride // 2, count - 1)
        inside = strip.inside[columns[middles].astype(int)]
        for source, (measured_at, flux) in self._fluxes.items():
            foreign = source.frame == strip.window.frame and not strip.window.holds(source)
            if foreign and not source.extent and source in model.sources:
                shares = model.profile(model.sources.index(source), values[middles], strip.edges)
                brightest = abs(shares * inside).max() * np.mean(abs(flux))
                if brightest > _NEGLIGIBLE * strip.typical_noise:
                    level = np.interp(columns, measured_at, flux)[:, None]
                    spill += level * np.repeat(shares, stride, axis=0)[:count]
        return spill
