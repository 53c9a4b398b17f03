"""The systematic errors of the averaged spectra, and how well the frames agree with them.

The profile errs alike in every exposure, so a frame's error modes M are shared by all, but for
those of its own seeing and noise. The average has the frames' mean covariance Σ w MᵀM, of which
the leading modes are kept. Those are scaled to the frames' mean error in each column.
"""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from .._numerics.base.arrays import Bools, Floats, ratio
from .._results.record import Record
from .light_curves import band_in_frame
from .resampling import Resampler

_SPARE = 1.5  # times a frame's modes are kept, since seeing changes their shapes


@dataclass(frozen=True)
class MeanErrors:
    """What only the frames' whole results can say of their average."""

    error_modes: Floats  # (mode, measured, column)
    between_sources: Floats  # (column, measured, measured): the correlation of the noise
    between_columns: Floats  # (measured, lag)
    curve_errors: Floats  # (listed, frame): of a light curve of the whole spectrum


class ErrorSum:
    """Takes the frames one at a time, so that memory does not grow with them."""

    def __init__(self, axes: u.Quantity, listed: int, frames: int) -> None:
        self._axes, (measured, columns) = axes, axes.shape
        self._modes, self._kept = np.zeros((0, measured, columns)), 0
        self._norms: Floats | None = None
        self._error, self._weight = np.zeros((2, measured, columns))
        self._sources, self._columns = np.zeros((columns, measured, measured)), np.zeros(())
        self._curves = np.full((listed, frames), np.nan)

    def add(self, index: int, record: Record, weights: Floats, scale: float, hits: Bools) -> None:
        """One frame, with its `weights` (measured,), throughput and `hits` (measured, column)."""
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
        # One weight for all sources keeps what cancels in their ratio.
        self._modes = self._leading(np.concatenate([self._modes, np.sqrt(weights.mean()) * modes]))

        sigma = np.nan_to_num(outcome.sigma.T)
        correlation = ratio(np.nan_to_num(outcome.covariance), sigma[:, None] * sigma[..., None])
        self._sources += weights.mean() * correlation[grids[0].nearest]
        self._columns = self._columns + weights[:, None] * outcome.correlations

    def _leading(self, modes: Floats) -> Floats:
        """The modes that hold the most of each source's error."""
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
