"""The sky that is fitted together with the sources of one window.

    sky(x, y) = I(y) S(λ) + B(y) + Σ_n s_n(x) L_n(y)

The first two terms, the `pattern` and the steps, are held during a pass over the columns and
revised between passes. The s_n take up what those leave, and carry the sky's noise to the fluxes.
They have flat priors up to each column's order. So they are solved with the fluxes, and never
enter the non-linear fit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from ..base.bins import sampled_columns
from ..base.inputs import Settings
from .order import choose_sky_terms, first_sky_terms
from .pattern import SkyPattern
from .rows import review_rows
from .steps import Step, find_steps, step_image

_TERM_RANGE = (3, 7)  # the most terms that a column may have, from little blank sky to much
_FWHM_PER_TERM = 3.0  # of blank sky


@dataclass(frozen=True)
class Sky:
    """The form of the sky in one window."""

    terms: Ints  # (column,): how many polynomials; 0 where the frame has no sky
    usable: Bools  # (column, row): the good pixels, less rows that would bend the polynomials
    pattern: SkyPattern
    steps: tuple[Step, ...] = ()
    spill_share: float = 1.0  # how much of the light predicted from other windows is there

    @cached_property
    def known(self) -> Floats | float:
        """All (column, row) but the polynomials."""
        return self.pattern.image + step_image(self.steps, self.usable.shape[1])


def sky_terms(columns: int, settings: Settings) -> Ints:
    """The number of polynomials (column,) to start with."""
    return first_sky_terms(columns, settings.sky_order) * settings.fit_sky


@dataclass(frozen=True)
class SkyPixels:
    """A window less its fitted sources. Each array is (column, row)."""

    values: Floats
    weight: Floats
    good: Bools
    blank: Bools  # where the sources' light is below the noise
    spill: Floats | float  # predicted from other windows, and still in `values`
    profiles: Floats  # (column, source, row)
    lasting: Floats  # (row,): the variance that the profiles' errors leave in a row's mean


def revise_sky(sky: Sky, pixels: SkyPixels, fwhm: float, order: int | None) -> Sky:
    """The form that the last pass's `pixels` call for. An `order` that was asked for stays."""
    blank = pixels.blank
    even = pixels.values - sky.pattern.image
    steps = find_steps(even - sky.spill_share * pixels.spill, pixels.weight, pixels.profiles, pixels.lasting)
    stepped = step_image(steps, blank.shape[1])
    share, odd = review_rows(even - stepped, pixels.spill, pixels.weight * blank)
    usable = pixels.good & ~(odd & blank)
    values, weight = pixels.values - (share * pixels.spill + stepped), pixels.weight * usable
    pattern, terms = sky.pattern.refitted(values, weight), sky.terms
    if order is None:
        rows = np.median((pixels.good & blank)[sampled_columns(len(blank))].sum(axis=1))
        most = int(np.clip(rows / fwhm / _FWHM_PER_TERM, *_TERM_RANGE))
        terms = choose_sky_terms(values - pattern.image, weight, most)
    return Sky(terms, usable, pattern, steps, share)
