"""A penalty on a profile that dips below zero.

Without an isolated star, a negative lobe in the profile and too much light in a source beside it
fit the data as well as the truth does.
"""

import numpy as np

from .arrays import Bools, Floats
from .model import Model
from .polynomials import powers
from .profile import MODES

_ALLOWED = 2e-3  # of the peak, at each of about a hundred places
_BASIS = powers(np.arange(5.0), 5)


def negativity(model: Model) -> float:
    return float(np.sum(np.minimum(_heights(model), 0) ** 2))


def negativity_equations(model: Model, free: Bools) -> tuple[Floats | float, Floats | float]:
    """The penalty's curvature and downhill slope in the free coefficients."""
    heights = _heights(model)
    column, place = np.nonzero(heights < 0)
    if not column.size:
        return 0.0, 0.0
    parameter, term = np.nonzero(free)
    mode = parameter - (len(model.keys) - MODES)
    by_mode = model.tables.wing_modes[place][:, np.maximum(mode, 0)] * (mode >= 0)
    slopes = by_mode * _BASIS[column][:, term] / _ALLOWED
    return slopes.T @ slopes, -heights[column, place] @ slopes


def _heights(model: Model) -> Floats:
    """The profile (column, place) in units of the allowance, plus one."""
    values = model.values(_BASIS)
    shape = np.maximum(values[:, model.index["shape", 0]], 0)
    return model.tables.wing_heights(shape, values[:, -MODES:]) / _ALLOWED + 1
