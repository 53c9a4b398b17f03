"""How much freedom each polynomial coefficient has before the data speak.

Every coefficient has a Gaussian prior. Its width starts at the figure here and grows, by the
evidence, when the data ask for more. So a faint frame gets low orders and a small correction,
and a bright one gets all that it can support.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats, Ints
from ..base.polynomials import TERMS
from ..profile.tables import MODES


@dataclass(frozen=True)
class Prior:
    """Least width for each order, 0 for a coefficient that is held, and the greatest width."""

    least: tuple[float, ...]
    most: float

    def up_to(self, order: int | None) -> "Prior":
        """Exactly that order, with every term free. None changes nothing."""
        if order is None:
            return self
        return Prior(self.least[:1] + (self.most / 2,) * order, self.most)

    def widths(self) -> Floats:
        return np.pad(self.least, (0, TERMS - len(self.least)))


HELD = Prior((0.0,), 0.0)

# In pixels.
POSITION = Prior((1.5,), 1.5)
NEIGHBOUR_POSITION = Prior((1.0, 0.1, 0.02), 1.0)
PATH = Prior((0, 3, 0.5, 0.05, 0.01, 0.004, 0.002, 0.001, 0.001), 500.0)
DRIFT = Prior((0, 0.2, 0.03, 0.005, 0.002), 5.0)

# In natural logarithms.
WIDTH = Prior((1, 0.08, 0.03, 0.006, 0.002, 0.001, 0.001), 1.0)
WIDTH_RATIO = Prior((0.015, 0.004, 0.002), 0.4)
NEIGHBOUR_WIDTH = Prior((0.05,), 0.3)
SIZE = Prior((1.0,), 1.0)
SERSIC_INDEX = Prior((0.7,), 0.7)

SHAPE = Prior((0.2, 0.02, 0.01, 0.004), 0.2)
SHAPE_DIFFERENCE = Prior((0.003, 0.001), 0.05)
TYPICAL_SHAPE = 0.3

# In units of the profile's peak.
_CORRECTION_BY_ORDER = (1.0, 0.3, 0.15, 0.1)
_CORRECTION_LEAST = 3e-4
_CORRECTION_MOST = 0.3
_BAND_STARTS = (8, 18)
CORRECTION_HEADROOM = 20.0  # the correction starts this much freer than its least

MODE_IS_ODD = np.arange(MODES) % 2 == 1


def mode_prior(mode: int, correction: str, order: int | None, measured: bool) -> Prior:
    if correction == "none" or (correction == "symmetric" and MODE_IS_ODD[mode]):
        return HELD
    orders = 1 if correction == "symmetric" else TERMS if order is None else order + 1
    smoothness = 1 / (1 + (mode / (20 if measured else 8)) ** 2)
    least = tuple(_CORRECTION_LEAST * smoothness * s for s in _CORRECTION_BY_ORDER[:orders])
    return Prior(least, _CORRECTION_MOST * smoothness)


def mode_families() -> Ints:
    """Modes of one parity and a like frequency share the evidence for their width."""
    return 2 * np.searchsorted(_BAND_STARTS, np.arange(MODES), side="right") + MODE_IS_ODD
