"""What the blank rows of a window show when all its columns are averaged."""

import numpy as np

from ..base.arrays import Bools, Floats, ratio
from ..base.robust import RobustFit, robust_fit
from ..columns.least_squares import sky_basis

_ODD = 5.0  # sigma
_SPILL_SIGMA = 0.3  # far wings are extrapolated, and a mask or an amplifier may cut them off
_LEAST_ROWS = 16


def review_rows(sky: Floats, spill: Floats | float, weight: Floats) -> tuple[float, Bools]:
    """The share of the predicted `spill` that is really there, and the rows (row,) to leave out.

    It fits mean sky(y) = share × spill(y) + a parabola, to images (column, row). A row that stands
    off that all along, such as a hot row or a step between amplifiers, would bend the sky under the
    sources.
    """
    total = weight.sum(axis=0)
    seen = total > 0.1 * total.max()
    if seen.sum() < _LEAST_ROWS or len(sky) < _LEAST_ROWS:
        return 1.0, np.zeros(len(total), bool)
    # Rows differ in the columns that they cover, so each column's level comes off first.
    share = ratio(weight, weight.sum(axis=1, keepdims=True))

    def mean(image: Floats) -> Floats:
        level = np.einsum("xr,xr->x", share, image)
        return ratio(np.einsum("xr,xr->r", weight, image) - level @ weight, total)[seen]

    extra = mean(spill) if isinstance(spill, np.ndarray) else np.zeros(seen.sum())
    target, noise = mean(sky) - extra, total[seen] ** -0.5
    design = np.column_stack([extra, sky_basis(len(total), 3).T[seen]])
    prior = np.diag([_SPILL_SIGMA**-2, 0, 0, 0])

    def fit(last: RobustFit[float]) -> tuple[float, Floats]:
        weighted = design.T * last.trust / (last.scatter * noise) ** 2
        fitted = np.linalg.solve(weighted @ design + prior, weighted @ target)
        return 1 + fitted[0], (target - design @ fitted) / noise

    robust = robust_fit(fit, 1.0, np.ones(len(target), bool), knee=_ODD / 2, rounds=6)
    odd = np.zeros(len(total), bool)
    odd[seen] = abs(robust.deviation) > _ODD * robust.scatter
    return float(np.clip(robust.solution, 0, 1.5)), odd
