"""The sources of a scene, and the priors of the profile that they are fitted with.

Each argument of a source's profile (``profile.arguments``) is a polynomial along the dispersion,
and the sum of three parts: one for the frame, one for the window, and the source's own. Every
coefficient is kept in units of its prior's σ, so that its cost is its square.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ..base.arrays import Floats, Ints
from ..base.gaps import MOST_GAPS
from ..base.knowledge import ImageCut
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

KURTOSIS, SKEW = FIRST_ABERRATION, FIRST_ABERRATION + 1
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

    def index(self, argument: int) -> int:
        """Where the constant term of an argument is."""
        return int(np.flatnonzero((self.arguments == argument) & (self.orders == 0))[0])

    def widened(self, factors: Mapping[int, tuple[float, ...]]) -> Floats:
        """The factor (coefficient,) on each σ, from those for each order. By default it is 1."""
        terms = zip(self.arguments, self.orders, strict=True)
        return np.array([(*factors.get(a, ()), *[1] * (n + 1))[n] for a, n in terms], float)


# Centres are in FWHM, and their last terms are the jumps at gaps between chips. A profile may have
# many shapes, but its shape changes little with wavelength. So a companion shows by its spectrum,
# or by lying beside one star only.
FRAME = Terms.of(
    {
        CENTRE: (0, 0.3, 0.15, 0.05, 0.03, 0.02, 0.01, 0, 0) + (0.3,) * MOST_GAPS,
        LOG_WIDTH: (0.4, 0.12, 0.08, 0.03, 0.02, 0.01),
        SHAPE: (0.25, 0.05, 0.03),
        KURTOSIS: (0.06, 0.01, 0.005),
        SKEW: (0.04, 0.01, 0.005),
        **{SKEW + 1 + m: (sigma, sigma / 6) for m, sigma in enumerate((0.02, 0.02, 0.005, 0.005))},
        **{FIRST_MODE + m: (0.006 / (1 + (m / 6) ** 2),) for m in range(20)},
        **{FIRST_HALO + k: (0.04, 0.02, 0.01) for k in range(len(HALOES))},
    }
)
#: Between real stars that lie far apart on one slit. Each window has a share of it.
DIFFERENCE = Terms.of(
    {
        CENTRE: (0, 0.25, 0.08, 0.02),
        LOG_WIDTH: (0.04, 0.02, 0.01),
        SHAPE: (0.04,),
        KURTOSIS: (0.006, 0.004),
        SKEW: (0.012, 0.008),
    }
)
#: The factor on each σ, of the frame and then of the window, for an *irregular* profile. That may
#: have horns or rings, its trace may bend at the ends, and its focus may change along the slit.
IRREGULAR = np.r_[
    FRAME.widened(
        {
            CENTRE: (1, 1, 4, 4, 4, 4, 4),
            **dict.fromkeys(range(FIRST_MODE, FIRST_ABERRATION), (12,)),
            **dict.fromkeys(range(FIRST_ABERRATION, LOG_SIZE), (3,)),
        }
    ),
    DIFFERENCE.widened({LOG_WIDTH: (10,), KURTOSIS: (3, 3), SKEW: (3, 3)}),
]


class Kind(Enum):
    """What a component is. Only stars and galaxies are sources."""

    STAR = auto()
    GALAXY = auto()
    STEP = auto()  # in the sky's level, between amplifiers or at an end of the slit
    ORDER = auto()  # a trace that crosses the others: another order, or a ghost


_TRACE = (1, 0.25, 0.08)
# A galaxy has no bump as narrow as a star, but for its nucleus.
_BROAD: list[int] = np.flatnonzero(FINENESS < 2).tolist()
_GALAXY_MODES: dict[int, tuple[float, ...]] = {
    **{FIRST_SHAPE_MODE + m: (0.2, 0.1) if m < INNER_MODES else (0.05,) for m in _BROAD},
    FIRST_SHAPE_MODE + NUCLEUS: (0.35, 0.2),
}
#: Each component's own terms. A star's are shared out by distance, as a `DIFFERENCE` is.
OWN = {
    Kind.STAR: Terms.of({CENTRE: _TRACE, LOG_WIDTH: (0.04, 0.02), SKEW: (0.012,)}),
    Kind.GALAXY: Terms.of({CENTRE: _TRACE, LOG_SIZE: (1.0,), LOG_INDEX: (0.6,), **_GALAXY_MODES}),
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
    """One member of a scene."""

    row: float  # the mean of its position's prior
    kind: Kind
    values: Floats  # its `OWN` coefficients, of which the first is its position
    sign: int = 1  # of its flux; 0 allows either
    given: int | None = None  # which of the caller's sources it is
    cut: ImageCut | None = None  # a given galaxy's light, from an image

    @classmethod
    def at(cls, row: float, kind: Kind = Kind.STAR, sign: int = 1) -> "Component":
        """One that nobody listed, with the profile of its neighbours."""
        return cls(float(row), kind, np.zeros(len(OWN[kind])), sign)

    def is_unlisted(self, kind: Kind) -> bool:
        """Whether it is of this kind, and the caller did not give it."""
        return self.given is None and self.kind is kind
