"""A penalty that keeps the reference star's profile physical where the data alone would not.

Several wrong profiles fit the data as well as the true one:

- Without an isolated star, a negative lobe can cancel an excess of flux in a source beside it.
- Broad wings can take the place of the sky on a crowded slit, and a broad core on a short one.
- The correction can make up for almost any core, so the core could drift to any width or shape.

The penalty is Σ (excess / leeway)², evaluated in five columns. An *excess* is the amount by which
the width or the shape lies outside its range, or by which the wings are negative or far above those
of a Lorentzian or of the core. The *leeway* is the excess that adds 1 to χ². The penalty is 0 for
any ordinary profile.
"""

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.polynomials import polynomial_basis
from ..profile.arguments import AMPLITUDES, LOG_WIDTH, SHAPE
from .model import Model

_WING_LEEWAY = 1e-3  # of the peak, at each of about a hundred places
_CORE_LEEWAY = 0.01  # in log width and in shape
_SHAPE_RANGE = (-0.1, 1.05)
_LEAST_ADDED = 1 / 6  # the correction may always add this fraction of the highest allowed wings
_PLAIN_WINGS = 50.0  # it may add all of them if the star's peak is this many times the sky
_NARROWEST = 1 / 6  # of the first measured FWHM, which may be that of several stars
_NUDGE = 1e-7  # the step in the shape for its finite difference
_BASIS = polynomial_basis(np.arange(5.0), 5)


def penalty(model: Model) -> float:
    """What the penalty adds to χ²."""
    return float(np.sum(_excess(model, _arguments(model)) ** 2))


def penalty_equations(model: Model, free: Bools) -> tuple[Floats | float, Floats | float]:
    """Half the penalty's curvature (free, free) and downhill slope (free,)."""
    values = _arguments(model)
    excess = _excess(model, values)
    column, limit = np.nonzero(excess)
    if not column.size:
        return 0.0, 0.0
    by_argument = np.zeros((*excess.shape, values.shape[1]))  # (column, limit, argument)
    by_argument[:, 0, LOG_WIDTH] = 1 / _CORE_LEEWAY
    by_argument[:, 2:, AMPLITUDES] = model.tables.wing_modes / _WING_LEEWAY
    values[:, SHAPE] += _NUDGE  # the shape moves both the wings and their upper limit
    by_argument[..., SHAPE] = (_excess(model, values) - excess) / _NUDGE
    by_parameter = by_argument[column, limit] @ model.layout.derivatives[model.scene.star]
    parameter, term = np.nonzero(free)
    slopes = by_parameter[:, parameter] * _BASIS[column][:, term]
    return slopes.T @ slopes, -excess[column, limit] @ slopes


def _arguments(model: Model) -> Floats:
    """Return the arguments (column, argument) of the reference star's profile in five columns."""
    return _BASIS @ model.arguments[model.scene.star].T


def _excess(model: Model, values: Floats) -> Floats:
    """The excess (column, limit), in leeways, of the width, the shape and the wings' heights."""
    shape, in_the_middle = values[:, SHAPE], _BASIS[:, 1] == 0
    widest = np.where(in_the_middle, model.widest_core, model.scene.widest)
    width = values[:, LOG_WIDTH]
    allowed_width = np.clip(width, np.log(_NARROWEST * model.scene.fwhm), np.log(widest))
    amplitudes = model.tables.with_given(values[:, AMPLITUDES], _BASIS)
    heights = model.tables.wing_heights(np.maximum(shape, 0), amplitudes)
    highest = model.tables.highest_wings + 2 * _WING_LEEWAY
    if model.settings.profile in (None, "moffat", "voigt"):
        # Wings far fainter than the sky cannot be told from a crowd of faint stars.
        core = heights - values[:, AMPLITUDES] @ model.tables.wing_modes.T
        share = max(_LEAST_ADDED, model.scene.over_sky / _PLAIN_WINGS)
        highest = np.minimum(highest, core + share * model.tables.highest_wings)
    allowed = np.clip(heights, -2 * _WING_LEEWAY, highest)
    beyond = (
        np.column_stack([width - allowed_width, shape - np.clip(shape, *_SHAPE_RANGE)])
        / _CORE_LEEWAY
    )
    return np.hstack([beyond, (heights - allowed) / _WING_LEEWAY])
