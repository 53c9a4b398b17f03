"""How many polynomial terms the sky needs along the slit, column by column."""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ..base.arrays import Floats, Ints
from ..columns.least_squares import sky_basis

_LEAST_TERMS = 2
_SIGNIFICANT = 5.0  # sigma
_RUNS = (1, 5, 25, 125, 625)  # columns


def first_sky_terms(columns: int, order: int | None) -> Ints:
    """The terms (column,) of the `order` that was asked for, or else of a straight line."""
    return np.full(columns, _LEAST_TERMS if order is None else order + 1)


def choose_sky_terms(sky: Floats, weight: Floats, most: int) -> Ints:
    """The terms (column,), up to `most`, that `sky` (column, row) needs with its `weight`.

    It goes beyond a straight line where a column, or a run of columns, shows curvature. Each added
    term costs signal-to-noise, so only the columns that need them get them.
    """
    count, rows = sky.shape
    basis = sky_basis(rows, most)
    normal = (weight @ (basis[:, None] * basis).reshape(-1, rows).T).reshape(count, most, most)
    size = normal[:, 0, 0]
    normal += np.where(size > 0, 1e-9 * size, 1)[:, None, None] * np.eye(most)
    # The Cholesky factor turns the moments into independent scores, one for each added term.
    factor = np.linalg.cholesky(normal)
    scores = (sky * weight) @ basis.T
    for k in range(most):
        scores[:, k] -= np.einsum("xj,xj->x", factor[:, k, :k], scores[:, :k])
        scores[:, k] /= factor[:, k, k]

    needed = np.zeros(scores.shape, bool)
    for run in _RUNS:
        if run > count:
            break
        # Long runs look for a faint, steady curvature, not for one bright line among them.
        steady = scores if run == 1 else np.clip(scores, -4, 4)
        mean = uniform_filter1d(steady, run, axis=0, mode="constant")
        found = abs(mean) > _SIGNIFICANT / np.sqrt(run)
        needed |= maximum_filter1d(found, max(run, 5), axis=0)
    return np.maximum((needed * np.arange(1, most + 1)).max(axis=1), min(_LEAST_TERMS, most))
