"""The sky that is fitted together with the sources of one window.

    sky(x, y) = I(y) S(λ) + B(y) + patches(x, y) + Σ_n s_n(x) L_n(y)

The first three terms are held during a pass over the columns, and revised between passes. The s_n
take up what those leave, and carry the sky's noise to the fluxes. They have flat priors up to each
column's order. So they are solved with the fluxes, and never enter the non-linear fit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from ..base.bins import sampled_columns
from ..base.inputs import Settings
from ..columns.model_error import LEAST_PROFILE, ROUGH_PROFILE, ModelError, Residuals
from .order import choose_sky_terms, first_sky_terms
from .patches import Patches, PatchPixels, fit_patches, patchy_columns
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
    patches: Patches | None = None
    spill_share: float = 1.0  # how much of the light predicted from other windows is there

    @cached_property
    def known(self) -> Floats | float:
        """All (column, row) but the polynomials."""
        known = self.pattern.image + step_image(self.steps, self.usable.shape[1])
        return known + self.patches.image if self.patches else known


def sky_terms(columns: int, settings: Settings) -> Ints:
    """The number of polynomials (column,) to start with."""
    return first_sky_terms(columns, settings.sky_order) * settings.fit_sky


@dataclass(frozen=True)
class SkyPixels:
    """A window less its fitted sources. Images are (column, row)."""

    values: Floats
    last: Residuals  # of the whole fit, with the true noise as their variance
    error: ModelError
    rejected: Bools
    spill: Floats | float  # predicted from other windows, and still in `values`
    profiles: Floats  # (column, member, row)
    hosts: list[int]  # the members that are extended
    starlight: Floats  # that of the others


def revise_sky(sky: Sky, pixels: SkyPixels, fwhm: float, order: int | None) -> Sky:
    """The form that the last pass's `pixels` call for. An `order` that was asked for stays."""
    last, sampled = pixels.last, sampled_columns(len(pixels.values))
    squared, kept = last.light**2, last.good & ~pixels.rejected
    blank = squared < last.variance
    # The wings must not steer choices about the sky.
    weight = kept / (last.variance + pixels.error.at_least(ROUGH_PROFILE).lasting(last.light))
    even = pixels.values - sky.pattern.image
    light, error = np.sqrt(squared[sampled].mean(axis=0)), max(pixels.error.profile, LEAST_PROFILE)
    steps = find_steps(even - sky.spill_share * pixels.spill, weight, pixels.profiles, light, error)
    stepped = step_image(steps, blank.shape[1])
    share, odd = review_rows(even - stepped, pixels.spill, weight * blank)
    usable = last.good & ~(odd & blank)
    values = pixels.values - (share * pixels.spill + stepped)
    weight *= usable

    patches = _revise_patches(sky, pixels, values, weight, fwhm, order)
    if patches:
        values -= patches.image
    pattern, terms = sky.pattern.refitted(values, weight), sky.terms
    if order is None:
        rows = np.median((last.good & blank)[sampled].sum(axis=1))
        most = int(np.clip(rows / fwhm / _FWHM_PER_TERM, *_TERM_RANGE))
        terms = choose_sky_terms(values - pattern.image, weight, most)
    return Sky(terms, usable, pattern, steps, patches, share)


def _revise_patches(
    sky: Sky, pixels: SkyPixels, values: Floats, weight: Floats, fwhm: float, order: int | None
) -> Patches | None:
    """The patches in `values`, which lack the steps and the spill. `weight` is the sky's."""
    last = pixels.last
    if pixels.hosts:  # whose light is just where their lines are
        weight = last.good / (last.variance + (ROUGH_PROFILE * pixels.starlight) ** 2)
    left = last.values + sky.patches.image if sky.patches else last.values
    columns = patchy_columns(left, weight, fwhm)
    if not columns.size:
        return None
    weight = last.good / (last.variance + pixels.error.lasting(last.light))
    terms = int(first_sky_terms(1, order)[0])
    uneven = values - sky.pattern.image
    given = PatchPixels(uneven, weight, pixels.rejected, pixels.profiles, pixels.hosts, terms)
    return fit_patches(given, columns, fwhm)
