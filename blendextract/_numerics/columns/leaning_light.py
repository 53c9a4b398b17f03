"""The light that a leaning slit moves between columns.

A row away from a source's centre sees its spectrum displaced by d = lean(y) − lean(centre), so its
light is F(x + d) P(y). That couples neighbouring columns, but weakly. So each pass takes the part
(F(x + d) − F(x)) P(y) as known from the pass before: a Jacobi solution of the banded equations.
"""

import numpy as np
from scipy.interpolate import make_interp_spline

from ..base.arrays import Floats, ratio

SPLINE_DEGREE = 5
_NODES = 8  # a column, in the table of each spectrum
_NOISY = 3.0  # times a spectrum's usual error, for a column to be bridged
_CLEAR = 10.0  # sigma, for it to stand all the same


def moved_light(
    lean: Floats, profiles: Floats, flux: Floats, variance: Floats, degree: int = SPLINE_DEGREE
) -> Floats:
    """Σ_k (F_k(x + d) − F_k(x)) P_k(y), of shape (column, row) like the `lean`.

    `profiles` is (column, source, row), and `flux` and its `variance` are (column, source).
    """
    count = len(lean)
    columns, moved = np.arange(count), np.zeros(lean.shape)
    for profile, values, spread in zip(
        profiles.transpose(1, 0, 2), flux.T, variance.T, strict=True
    ):
        sound = (spread <= _NOISY**2 * np.median(spread)) | (values**2 > _CLEAR**2 * spread)
        if count <= degree:
            break
        values = np.interp(columns, columns[sound], values[sound])
        nodes = np.arange((count - 1) * _NODES + 2) / _NODES
        table = make_interp_spline(columns, values, degree, check_finite=False)(nodes)
        core = profile**2
        own = ratio(np.einsum("xr,xr->x", core, lean), core.sum(axis=1))
        place = lean + (columns - own)[:, None]
        np.clip(place, 0, count - 1, out=place)
        place *= _NODES
        node = place.astype(np.intp)
        place -= node
        place *= np.diff(table).take(node)
        place += table.take(node)
        place -= values[:, None]
        place *= profile
        moved += place
    return moved
