"""The sources of a scene, and the priors of the profile that they are fitted with.

Each argument of a source's profile (``profile.arguments``) is a polynomial along the dispersion,
and the sum of three parts: one for the frame, one for the window, and the source's own. Every
coefficient is kept in units of its prior's σ, so its cost is its square.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ..base.arrays import Floats, Ints
from ..base.gaps import MOST_GAPS
from ..profile.arguments import (
    ARGUMENTS,
    CENTRE,
    FIRST_ABERRATION,
    FIRST_MODE,
    FIRST_SHAPE_MODE,
    LOG_INDEX,
    LOG_SIZE,
    LOG_WIDTH,
    SHAPE,
)
from ..profile.host_modes import FINENESS, INNER_MODES, NUCLEUS

_KURTOSIS, _SKEW = FIRST_ABERRATION, FIRST_ABERRATION + 1
#: Scattered light makes a halo, which is a sum of three. These are their radii, in FWHM.
HALOES = np.array([1.5, 4.0, 10.0])
FIRST_HALO = ARGUMENTS  # their shares of the light follow the arguments of the profile
_FAR = 50.0  # FWHM between stars that differ as `DIFFERENCE` says


@dataclass(frozen=True, eq=False)
class Terms:
    """Some coefficients (coefficient,): the argument and order of each, and its prior's σ."""

    arguments: Ints
    orders: Ints
    sigmas: Floats

    @classmethod
    def of(cls, priors: Mapping[int, tuple[float, ...]]) -> "Terms":
        """From each argument's σ for the orders 0, 1, 2 and so on. A σ of 0 holds that term."""
        rows = [(a, n, s) for a, each in priors.items() for n, s in enumerate(each) if s]
        return cls(*map(np.array, zip(*rows, strict=True)))

    def __len__(self) -> int:
        return len(self.sigmas)

    def index(self, argument: int, order: int = 0) -> int:
        return int(np.flatnonzero((self.arguments == argument) & (self.orders == order))[0])


# Centres are in FWHM. A profile may have almost any shape, as in bad focus, but its shape changes
# little with wavelength. So a companion shows by its spectrum, or by lying beside one star only.
FRAME = Terms.of(
    {
        CENTRE: (0, 0.3, 0.15, 0.05, 0.03, 0.02, 0.01, 0, 0) + (0.3,) * MOST_GAPS,
        LOG_WIDTH: (0.4, 0.12, 0.08, 0.03, 0.02, 0.01),
        SHAPE: (0.25, 0.05, 0.03),
        _KURTOSIS: (0.06, 0.01, 0.005),
        _SKEW: (0.04, 0.01, 0.005),
        **{FIRST_ABERRATION + m: (s, s / 6) for m, s in enumerate((0.02, 0.02, 0.005, 0.005), 2)},
        **{FIRST_MODE + m: (0.006 / (1 + (m / 6) ** 2),) for m in range(20)},
        **{FIRST_HALO + k: (0.04, 0.02, 0.01) for k in range(len(HALOES))},
    }
)
# Between real stars that lie far apart on one slit.
DIFFERENCE = Terms.of(
    {
        CENTRE: (0, 0.25, 0.08, 0.02),
        LOG_WIDTH: (0.04, 0.02, 0.01),
        SHAPE: (0.04,),
        _KURTOSIS: (0.006, 0.004),
        _SKEW: (0.012, 0.008),
    }
)
#: The factor on each σ, of the frame and then the window, for an irregular profile. That may be
#: out of focus or have rings, and the focus may change along the slit.
IRREGULAR = np.r_[
    np.where((FRAME.arguments >= FIRST_MODE) & (FRAME.arguments < FIRST_ABERRATION), 12, 1)
    * np.where((FRAME.arguments >= FIRST_ABERRATION) & (FRAME.arguments < FIRST_HALO) & (FRAME.orders == 0), 3, 1)
    * np.where((FRAME.arguments == CENTRE) & (FRAME.orders > 1), 4, 1),
    np.where((DIFFERENCE.arguments == LOG_WIDTH) & (DIFFERENCE.orders == 0), 10, np.where(DIFFERENCE.arguments >= _KURTOSIS, 3, 1)),
]
_STAR = {CENTRE: (1, 0.25, 0.08), LOG_WIDTH: (0.04, 0.02), _SKEW: (0.012,)}
_SHAPE_MODES = {
    FIRST_SHAPE_MODE + m: (0.35, 0.2) if m == NUCLEUS else (0.2, 0.1) if m < INNER_MODES else (0.05,)
    for m in range(len(FINENESS))
    if FINENESS[m] < 2 or m == NUCLEUS
}


class Kind(Enum):
    STAR = auto()
    GALAXY = auto()
    STEP = auto()  # in the sky's level, between amplifiers or at an end of the slit
    ORDER = auto()  # a trace that crosses the others: another order, or a ghost


OWN = {
    Kind.STAR: Terms.of(_STAR),
    Kind.GALAXY: Terms.of({CENTRE: _STAR[CENTRE], LOG_SIZE: (1.0,), LOG_INDEX: (0.6,), **_SHAPE_MODES}),
    Kind.STEP: Terms.of({CENTRE: (1, 0.5), LOG_WIDTH: (1.0,)}),
    Kind.ORDER: Terms.of({CENTRE: (1, 2, 0.5)}),
}


def share_of_difference(distance: float) -> float:
    """How much of a `DIFFERENCE` stars have that are this many FWHM apart.

    It shrinks as the root of the distance, as for anything that wanders, but not to nothing.
    """
    return float(np.sqrt((abs(distance) + 1) / _FAR))


@dataclass(frozen=True, eq=False)
class Component:
    """One source of a scene."""

    row: float  # the mean of its position's prior
    kind: Kind
    values: Floats  # its own coefficients, of which the first is its position
    sign: int = 1  # of its flux; 0 allows either
    given: int | None = None  # which of the caller's sources it is
    leeway: float = 0.0  # rows: the σ of a given position

    @classmethod
    def at(cls, row: float, kind: Kind = Kind.STAR, sign: int = 1) -> "Component":
        """A source that nobody listed, with the profile of its neighbours."""
        return cls(float(row), kind, np.zeros(len(OWN[kind])), sign)
