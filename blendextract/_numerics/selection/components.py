"""The members of a scene, and the priors of the profile that they are fitted with.

A profile has *arguments*, such as its centre, width and shape (``profile.arguments``). Each is a
polynomial along the dispersion, and is the sum of three parts: one for the whole frame (`FRAME`),
one for the window (`DIFFERENCE`), and the component's own (`OWN`). Every coefficient is stored in
units of its prior's σ, so its prior adds its square to the cost.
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
    LOG_SCALE,
    LOG_SIZE,
    LOG_WIDTH,
    SHAPE,
)
from ..profile.correction import HALOES
from ..profile.host_modes import FINENESS, INNER_MODES, NUCLEUS

KURTOSIS, SKEW = FIRST_ABERRATION, FIRST_ABERRATION + 1
#: The shares of the light in the `HALOES` come after the profile's other arguments. Here their
#: radii stay at the first seeing, so that a fit which lacks a source cannot widen them.
FIRST_FIXED_HALO = ARGUMENTS
_FAR = 50.0  # Stars this many FWHM apart differ by a whole `DIFFERENCE`.


@dataclass(frozen=True, eq=False)
class Terms:
    """A set of coefficients: the argument, order and prior σ (coefficient,) of each."""

    arguments: Ints
    orders: Ints
    sigmas: Floats

    @classmethod
    def of(cls, priors: Mapping[int, tuple[float, ...]]) -> "Terms":
        """Build the set from each argument's σ, from order 0 up. A σ of 0 omits that term."""
        rows = [(a, n, s) for a, each in priors.items() for n, s in enumerate(each) if s]
        return cls(*map(np.array, zip(*rows, strict=True)))

    def __len__(self) -> int:
        return len(self.sigmas)

    def index(self, argument: int) -> int:
        """Return the index of an argument's constant term."""
        return int(np.flatnonzero((self.arguments == argument) & (self.orders == 0))[0])

    def widened(self, factors: Mapping[int, tuple[float, ...]]) -> Floats:
        """Return a factor (coefficient,) for each σ, from `factors` by order, or else 1."""
        terms = zip(self.arguments, self.orders, strict=True)
        return np.array([(*factors.get(a, ()), *[1] * (n + 1))[n] for a, n in terms], float)


# Centres are in FWHM, and their last terms are the jumps at gaps between chips. The priors allow a
# profile many shapes, but little change of shape with wavelength. So a companion is recognised by
# its different spectrum, or by lying beside one star and not the others.
FRAME = Terms.of(
    {
        CENTRE: (0, 0.3, 0.15, 0.05, 0.03, 0.02, 0.01, 0, 0) + (0.3,) * MOST_GAPS,
        LOG_WIDTH: (0.4, 0.12, 0.08, 0.03, 0.02, 0.01),
        SHAPE: (0.25, 0.05, 0.03),
        KURTOSIS: (0.06, 0.01, 0.005),
        SKEW: (0.04, 0.01, 0.005),
        **{SKEW + 1 + m: (sigma, sigma / 6) for m, sigma in enumerate((0.02, 0.02, 0.005, 0.005))},
        **{FIRST_MODE + m: (0.006 / (1 + (m / 6) ** 2),) for m in range(20)},
        **{FIRST_FIXED_HALO + k: (0.04, 0.02, 0.01) for k in range(len(HALOES))},
    }
)
#: The differences between real stars that lie far apart on one slit. A window has a share of them
#: that grows with its distance from the traced star.
DIFFERENCE = Terms.of(
    {
        CENTRE: (0, 0.25, 0.08, 0.02),
        LOG_WIDTH: (0.04, 0.02, 0.01),
        SHAPE: (0.04,),
        KURTOSIS: (0.006, 0.004),
        SKEW: (0.012, 0.008),
    }
)
#: The factor on each σ, of the frame and then of the window, for an *irregular* profile. Such a
#: profile may have two peaks or rings, its trace may bend at the ends, and its focus may change
#: along the slit.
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
    STEP = auto()  # A step in the sky's level, between amplifiers or at an end of the slit.
    ORDER = auto()  # A trace that crosses the others: another spectral order, or a ghost.


_TRACE = (1, 0.25, 0.08)
# Apart from its nucleus, a galaxy may have no bump as narrow as a star, or it could absorb one.
_BROAD: list[int] = np.flatnonzero(FINENESS < 2).tolist()
_GALAXY_MODES: dict[int, tuple[float, ...]] = {
    **{FIRST_SHAPE_MODE + m: (0.2, 0.1) if m < INNER_MODES else (0.05,) for m in _BROAD},
    FIRST_SHAPE_MODE + NUCLEUS: (0.35, 0.2),
}
#: Each component's own terms. A star's σ are scaled by its distance from the window's brightest
#: source, with `share_of_difference`.
OWN = {
    Kind.STAR: Terms.of({CENTRE: _TRACE, LOG_WIDTH: (0.04, 0.02), SKEW: (0.012,)}),
    Kind.GALAXY: Terms.of(
        {CENTRE: _TRACE, LOG_SIZE: (1.0,), LOG_INDEX: (0.6,), LOG_SCALE: (0.2,), **_GALAXY_MODES}
    ),
    Kind.STEP: Terms.of({CENTRE: (1, 0.5), LOG_WIDTH: (1.0,)}),
    Kind.ORDER: Terms.of({CENTRE: (1, 2, 0.5)}),
}


def share_of_difference(distance: float) -> float:
    """Return the share of a `DIFFERENCE` that stars have at a `distance` in FWHM.

    It grows as the square root of the distance, as in a random walk, and is not 0 even for close
    stars.
    """
    return float(np.sqrt((abs(distance) + 1) / _FAR))


@dataclass(frozen=True, eq=False)
class Component:
    """One member of a scene: a star, a galaxy, a step in the sky or another order."""

    row: float  # The mean of its position's prior.
    kind: Kind
    values: Floats  # Its `OWN` coefficients, of which the first is its position.
    sign: int = 1  # The sign that its flux must have, or 0 to allow either.
    given: int | None = None  # Its index among the caller's sources, or None if it is unlisted.
    cut: ImageCut | None = None  # A given galaxy's light along the slit, from an image.

    @classmethod
    def at(cls, row: float, kind: Kind = Kind.STAR, sign: int = 1) -> "Component":
        """Return an unlisted component at a `row`, with the window's shared profile."""
        return cls(float(row), kind, np.zeros(len(OWN[kind])), sign)

    def is_unlisted(self, kind: Kind) -> bool:
        """Whether it is of this kind, and the caller did not give it."""
        return self.given is None and self.kind is kind
