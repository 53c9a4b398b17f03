"""Gaussian priors on the polynomials' coefficients.

Each coefficient θ has a prior N(mean, σ²). σ follows the evidence, between a least and a most.
So a faint frame gets low orders and a small correction, and a bright one all that it can support.
The figures for each kind of parameter are in `blocks`.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Floats
from ..base.polynomials import TERMS


@dataclass(frozen=True)
class Prior:
    """The range of σ for one parameter."""

    least: tuple[float, ...]  # for each order in turn; a term with 0, or with none, is held
    most: float
    typical: tuple[float, ...] = ()  # between real stars on one slit, if it is a difference

    def of_order(self, order: int | None) -> "Prior":
        """Exactly that order, with every term free. None changes nothing."""
        if order is None:
            return self
        return Prior(self.least[:1] + (self.most / 2,) * order, self.most)

    def up_to(self, order: int | None) -> "Prior":
        """With any terms beyond that order held. None changes nothing."""
        return self if order is None else replace(self, least=self.least[: order + 1])

    def times(self, factor: float) -> "Prior":
        """With every σ scaled."""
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
    """One parameter's prior (term,), from other stars or frames. A `firm` one may not widen."""

    mean: Floats
    sigma: Floats
    firm: bool = False
    of_mean: Floats | float = 0.0  # the σ that the mean over those frames had beforehand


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
