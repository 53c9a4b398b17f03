"""The light that a tilted slit moves between columns.

A row away from a source's centre sees its spectrum displaced by d = tilt(y) − tilt(centre), so its
light is F(x + d) P(y). That couples neighbouring columns, but only weakly. So each pass takes the
part (F(x + d) − F(x)) P(y) as known from the pass before, which is a Jacobi iteration of the banded
equations.
"""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import BSpline
from scipy.ndimage import spline_filter1d

from ..base.arrays import Floats, ratio

_DEGREE, _ROUGHER_DEGREE = 5, 3  # of the spline through each spectrum
_NODES = 8  # per column, in the upsampled table of each spectrum
_NOISY = 3.0  # a column with this many times the usual error is interpolated over
_CLEAR = 10.0  # sigma; a noisy column whose flux is this significant is kept
_FAINT_WINGS = 5e-4  # of the peak


def moved_light(
    tilt: Floats, profiles: Floats, flux: Floats, variance: Floats, *, doubt: bool = False
) -> Floats:
    """Σ_k (F_k(x + d) − F_k(x)) P_k(y), of shape (column, row) like the `tilt`.

    `profiles` is (column, source, row), and `flux` and its `variance` are (column, source). With
    `doubt`, this returns an estimate of the interpolation error instead: the change in the result
    if a spline of lower degree is put through the F_k.
    """
    count = len(tilt)
    columns, moved = np.arange(count), np.zeros(tilt.shape)
    for whole, values, spread in zip(profiles.swapaxes(0, 1), flux.T, variance.T, strict=True):
        heights = whole[:: max(count // 16, 1)].max(axis=0)
        lit = np.flatnonzero(heights > _FAINT_WINGS * heights.max())
        if count <= _DEGREE or not lit.size:
            continue
        rows = slice(lit[0], lit[-1] + 1)
        sound = (spread <= _NOISY**2 * np.median(spread)) | (values**2 > _CLEAR**2 * spread)
        values = np.interp(columns, columns[sound], values[sound])
        table, profile = _upsampled(values, _DEGREE), whole[:, rows]
        if doubt:
            table, values = table - _upsampled(values, _ROUGHER_DEGREE), 0 * values
        core = profile**2
        own = ratio(np.einsum("xr,xr->x", core, tilt[:, rows]), core.sum(axis=1))
        place = tilt[:, rows] + (columns - own)[:, None]
        np.clip(place, 0, count - 1, out=place)
        place *= _NODES
        node = place.astype(np.intp)
        place -= node
        place *= np.diff(table).take(node)
        place += table.take(node)
        place -= values[:, None]
        place *= profile
        moved[:, rows] += place
    return moved


def _upsampled(values: Floats, degree: int) -> Floats:
    """The spline of that odd `degree` through `values` (column,), at the nodes (column × node,)."""
    coefficients = spline_filter1d(values, degree, mode="mirror")
    coefficients = np.pad(coefficients, (degree // 2, degree // 2 + 1), "reflect")
    return (sliding_window_view(coefficients, degree + 1) @ _basis(degree)).ravel()


@cache
def _basis(degree: int) -> Floats:
    """The weight (coefficient, node) of each nearby coefficient at the nodes of one column."""
    places = degree - np.arange(degree + 1)[:, None] + np.arange(_NODES) / _NODES
    return BSpline.basis_element(np.arange(degree + 2))(places)
