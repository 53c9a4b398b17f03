"""The sky that is fitted together with the sources of one window.

    sky(x, y) = I(y) S(λ) + steps(y) + Σ_n s_n(x) L_n(y) + Σ_j b_j(x) B_j(x, y)

The first two parts belong to the whole window. They are held during a pass over the columns, and
revised between passes. The others are solved with the fluxes in each column, and carry the sky's
noise to them. The s_n are free, and the b_j have the priors of ``background``.
"""

from dataclasses import dataclass, field
from functools import cached_property

from ..base.arrays import Floats
from ..base.inputs import Settings
from .background import STRAIGHT, Background
from .pattern import SkyPattern
from .steps import Step, step_image


@dataclass(frozen=True)
class Sky:
    """The form of the sky in one window of so many `rows`."""

    rows: int
    pattern: SkyPattern
    steps: tuple[Step, ...] = ()
    background: Background = field(default_factory=Background)

    @cached_property
    def known(self) -> Floats | float:
        """The parts (column, row) that a pass holds."""
        return self.pattern.image + step_image(self.steps, self.rows)


def free_terms(settings: Settings) -> int:
    """How many polynomials are free in every column. There are none if the frame has no sky."""
    order = settings.sky_order
    return (STRAIGHT if order is None else order + 1) * settings.fit_sky
