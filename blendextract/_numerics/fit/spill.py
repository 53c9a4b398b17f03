"""The far wings that the sources in one window send into another."""

from collections.abc import Mapping

import numpy as np

from ..base.arrays import Floats
from ..base.inputs import Source
from ..base.polynomials import polynomial_basis
from .model import Model
from .profiles import Profiles
from .strip import Strip

_PROFILES = 48  # far wings change slowly, so neighbouring columns share a profile
_NEGLIGIBLE = 0.003  # of a pixel's noise

# Each source's latest flux, from bins or from every column: the columns, and the flux at them.
Spectra = Mapping[Source, tuple[Floats, Floats]]


def spill_into(strip: Strip, model: Model, spectra: Spectra, columns: Floats) -> Floats | float:
    """Σ F_k P_k (column, row) at some `columns` of a strip, over the stars of other windows."""
    foreign = [
        source
        for source in spectra
        if source.frame == strip.window.frame and not strip.window.holds(source)
        if not source.extent and source in model.sources
    ]
    spill: Floats | float = 0.0
    if not foreign:
        return spill
    count = len(columns)
    stride = -(-count // _PROFILES)
    middles = columns[np.minimum(np.arange(0, count, stride) + stride // 2, count - 1)]
    profiles = Profiles(model, polynomial_basis(middles, len(strip.climb)))
    inside = strip.inside[middles.astype(int)]
    for source in foreign:
        measured_at, flux = spectra[source]
        shares = profiles.shares(model.sources.index(source), strip.edges)
        if abs(shares * inside).max() * np.mean(abs(flux)) > _NEGLIGIBLE * strip.typical_noise:
            level = np.interp(columns, measured_at, flux)[:, None]
            spill += level * np.repeat(shares, stride, axis=0)[:count]
    return spill
