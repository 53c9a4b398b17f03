"""The sky that is fitted together with the sources of one window.

    sky(x, y) = I(y) S(λ) + steps(y) + C(x, y) + Σ_n s_n(x) L_n(y) + Σ_j b_j(x) B_j(x, y)

I is the slit's illumination and S the sky spectrum. The first two parts belong to the whole window.
They are held fixed during a pass over the columns, and revised between passes. So is the
``curvature`` C, which is fitted with the profiles. The others are solved with the fluxes in each
column, so the sky's noise reaches the fluxes' errors. The coefficients s_n of the polynomials L_n
are free, and the b_j have the priors of ``background``.
"""

from dataclasses import dataclass, field
from functools import cached_property

from ..base.arrays import Floats
from ..base.inputs import Settings
from .background import Background
from .curvature import STRAIGHT
from .pattern import SkyPattern
from .steps import Step, step_image


@dataclass(frozen=True)
class Sky:
    """The sky model of one window, which is `rows` rows high."""

    rows: int
    pattern: SkyPattern
    steps: tuple[Step, ...] = ()
    background: Background = field(default_factory=Background)

    @cached_property
    def known(self) -> Floats | float:
        """The part of the sky (column, row) that is held fixed during a pass."""
        return self.pattern.image + step_image(self.steps, self.rows)


def free_terms(settings: Settings) -> int:
    """Return the number of free sky polynomials in each column, or 0 if no sky is fitted."""
    order = settings.sky_order
    return (STRAIGHT if order is None else order + 1) * settings.fit_sky
