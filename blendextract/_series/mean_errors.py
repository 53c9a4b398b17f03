"""The systematic errors of the averaged spectra, and the correlations of their noise.

The error of the profile is much the same in every exposure, so it does not average down. A frame's
error modes M (mode, measured × column) are therefore treated as shared by all frames, except for
those that come from its own seeing and noise. The average gets the frames' weighted mean covariance
Σ w MᵀM. Only the leading modes of that are kept, and they are rescaled so that the error in each
column is the frames' mean error.
"""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from .._numerics.base.arrays import Bools, Floats, ratio
from .._results.record import Record
from .light_curves import band_in_frame
from .resampling import Resampler

_SPARE = 1.5  # times as many modes as one frame has are kept, since seeing changes their shapes


@dataclass(frozen=True)
class MeanErrors:
    """The errors of the average that need each frame's full result, and not only its digest."""

    error_modes: Floats  # (mode, measured, column)
    between_sources: Floats  # (column, measured, measured): the correlation of the noise
    between_columns: Floats  # (measured, lag): the noise's correlation along the dispersion
    curve_errors: Floats  # (listed, frame): of a light curve of the whole spectrum


class ErrorSum:
    """Accumulates `MeanErrors` frame by frame, so that memory does not grow with the series."""

    def __init__(self, axes: u.Quantity, listed: int, frames: int) -> None:
        self._axes, (measured, columns) = axes, axes.shape
        self._modes, self._kept = np.zeros((0, measured, columns)), 0
        self._norms: Floats | None = None
        self._error, self._weight = np.zeros((2, measured, columns))
        self._sources, self._columns = np.zeros((columns, measured, measured)), np.zeros(())
        self._curves = np.full((listed, frames), np.nan)

    def add(self, index: int, record: Record, weights: Floats, scale: float, hits: Bools) -> None:
        """Add a frame, with its `weights` (measured,), throughput and `hits` (measured, column)."""
        outcome = record.outcome
        relative = outcome.listed < len(outcome.flux)
        errors = band_in_frame(record, [(None, None)], relative, hits, self._axes, least=0)[1, :, 0]
        self._curves[:, index] = errors if relative else errors / scale
        grids = [Resampler(*pair) for pair in zip(record.axes, self._axes, strict=True)]
        shared = outcome.error_modes[outcome.own_modes :] / scale
        modes = np.stack(
            [grid.patterns(shared[:, i], outcome.masked[i]) for i, grid in enumerate(grids)], axis=1
        )
        seen = weights[:, None] * [~g.lost(m) for g, m in zip(grids, outcome.masked, strict=True)]
        self._error += seen * np.linalg.norm(modes, axis=0)
        self._weight += seen
        if self._norms is None:
            self._norms = np.linalg.norm(modes, axis=(0, 2))[:, None]
        self._kept = max(self._kept, int(_SPARE * len(modes)))
        # All sources get the same weight here, so that an error which cancels in their ratio still
        # does.
        self._modes = self._leading(np.concatenate([self._modes, np.sqrt(weights.mean()) * modes]))

        sigma = np.nan_to_num(outcome.sigma.T)
        correlation = ratio(np.nan_to_num(outcome.covariance), sigma[:, None] * sigma[..., None])
        self._sources += weights.mean() * correlation[grids[0].nearest]
        self._columns = self._columns + weights[:, None] * outcome.correlations

    def _leading(self, modes: Floats) -> Floats:
        """Compress `modes` to their leading principal components, with all sources scaled alike."""
        if len(modes) <= self._kept:
            return modes
        even = ratio(modes, self._norms).reshape(len(modes), -1)
        directions = np.linalg.eigh(even @ even.T)[1][:, ::-1][:, : self._kept]
        return np.tensordot(directions, modes, (0, 0))

    def total(self) -> MeanErrors:
        factor = ratio(ratio(self._error, self._weight), np.linalg.norm(self._modes, axis=0))
        root = np.sqrt(np.einsum("xii->xi", self._sources))
        sources = ratio(self._sources, root[:, None] * root[..., None])
        np.einsum("xii->xi", sources)[:] = 1
        modes = (self._modes * factor).astype(np.float32)
        return MeanErrors(modes, sources, self._columns, self._curves)
