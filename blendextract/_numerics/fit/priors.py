"""Gaussian priors on the polynomials' coefficients.

Each coefficient θ has a prior N(mean, σ²). The evidence sets σ, between a lower bound (`least`) and
an upper one (`most`). So a faint frame gets low orders and a small correction, while a bright one
gets as much detail as it can support. The figures for each kind of parameter are in `blocks`.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Floats
from ..base.polynomials import TERMS


@dataclass(frozen=True)
class Prior:
    """The range of σ for one parameter."""

    least: tuple[float, ...]  # for each order in turn; a term whose value is 0 or missing is held
    most: float
    typical: tuple[float, ...] = ()  # for a difference between stars: its size on real slits

    def of_order(self, order: int | None) -> "Prior":
        """Return a prior with wide σ for each term up to `order`, and no more. None keeps this."""
        if order is None:
            return self
        return Prior(self.least[:1] + (self.most / 2,) * order, self.most)

    def up_to(self, order: int | None) -> "Prior":
        """Return the prior with the terms beyond `order` held. None changes nothing."""
        return self if order is None else replace(self, least=self.least[: order + 1])

    def times(self, factor: float) -> "Prior":
        """Return the prior with every σ multiplied by `factor`."""
        return Prior(
            tuple(factor * s for s in self.least),
            factor * self.most,
            tuple(factor * s for s in self.typical),
        )

    def widths(self) -> Floats:
        """The least σ (term,)."""
        return _padded(self.least)

    def typical_widths(self) -> Floats:
        """The typical σ (term,)."""
        return _padded(self.typical)


def _padded(widths: tuple[float, ...]) -> Floats:
    return np.array(widths + (0.0,) * (TERMS - len(widths)))


HELD = Prior((0.0,), 0.0)


@dataclass(frozen=True)
class LearntPrior:
    """One parameter's prior (term,), as learnt from other stars or frames.

    The evidence may widen its σ, unless it is `firm`.
    """

    mean: Floats
    sigma: Floats
    firm: bool = False
    of_mean: Floats | float = 0.0  # the σ of the prior on the mean over those frames


@dataclass(frozen=True, eq=False)
class Priors:
    """The priors of all coefficients, each (parameter, term)."""

    mean: Floats
    sigma: Floats
    least: Floats  # of sigma; 0 for a coefficient that is held
    most: Floats
    learnt: bool = False  # whether they come from other stars or frames

    def __post_init__(self) -> None:
        for array in self.mean, self.sigma, self.least, self.most:
            array.flags.writeable = False
