"""Penalties that keep the profile physical where the data alone would not.

Without an isolated star, a negative lobe and too much light in a source beside it fit as well as
the truth. On a crowded slit, broad wings fit as well as sky. And the correction can make up for
almost any core, so the core could wander off.
"""

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.polynomials import powers
from ..profile.tables import MODES
from .model import Model

_LEEWAY = 1e-3  # of the peak, at each of about a hundred places
_BEYOND = 0.01  # in log width and in shape
_SHAPE_RANGE = (-0.1, 1.05)
_BASIS = powers(np.arange(5.0), 5)


def penalty(model: Model) -> float:
    return float(np.sum(_excess(model) ** 2))


def penalty_equations(model: Model, free: Bools) -> tuple[Floats | float, Floats | float]:
    """The penalty's curvature and downhill slope in the free coefficients."""
    excess = _excess(model)
    column, limit = np.nonzero(excess)
    if not column.size:
        return 0.0, 0.0
    by_parameter = np.zeros((excess.shape[1], len(model.keys)))
    by_parameter[0, model.index["width", 0]] = by_parameter[1, model.index["shape", 0]] = (
        1 / _BEYOND
    )
    by_parameter[2:, -MODES:] = model.tables.wing_modes / _LEEWAY
    slopes = (by_parameter[limit, :, None] * _BASIS[column, None])[:, free]
    return slopes.T @ slopes, -excess[column, limit] @ slopes


def _excess(model: Model) -> Floats:
    """How far (column, limit) the width, shape and each place in the wings are out of bounds."""
    values = model.values(_BASIS)
    width, shape = values[:, model.index["width", 0]], values[:, model.index["shape", 0]]
    too_wide = np.maximum(width - np.log(model.widest_core), 0) * (_BASIS[:, 1] == 0)
    heights = model.tables.wing_heights(np.maximum(shape, 0), values[:, -MODES:])
    allowed = np.clip(heights, -2 * _LEEWAY, model.tables.highest_wings + 2 * _LEEWAY)
    beyond = np.column_stack([too_wide, shape - np.clip(shape, *_SHAPE_RANGE)]) / _BEYOND
    return np.hstack([beyond, (heights - allowed) / _LEEWAY])
