"""The sky that is fitted together with the sources of one window.

    sky(x, y) = Σ_n s_n(x) L_n(y) + lines(x, y)

This is the block of parameters that is linear. The s_n have flat priors up to each column's
order, and their derivatives are the polynomials L_n themselves. So they are solved with the
fluxes, and never enter the non-linear fit. The rest is held during a pass over the columns, and
revised between passes.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from ..base.bins import sampled_columns
from ..base.inputs import Settings
from .blank_rows import review_rows
from .order import choose_sky_terms, first_sky_terms
from .tilted_lines import follow_sky_lines

_TERM_RANGE = (3, 7)  # the most terms that a column may have, from little blank sky to much
_FWHM_PER_TERM = 3.0  # of blank sky


@dataclass(frozen=True)
class Sky:
    """The form of the sky in one window."""

    terms: Ints  # (column,): how many polynomials; 0 where the frame has no sky
    usable: Bools  # (column, row): the good pixels, less rows that would bend the polynomials
    lines: Floats | float = 0.0  # (column, row): tilted lines, if the wavelengths show a tilt
    spill_share: float = 1.0  # how much of the light predicted from other windows is there


def sky_terms(columns: int, settings: Settings) -> Ints:
    """The number of polynomials (column,) to start with."""
    return first_sky_terms(columns, settings.sky_order) * settings.fit_sky


def first_sky_lines(
    tilted: Floats, data: Floats, light: Floats, variance: Floats, good: Bools
) -> Floats:
    """The tilted lines in `data`, from the pixels where a rough source `light` is faint."""
    weight = good / (variance + light**2)
    return follow_sky_lines(tilted, data - light, weight, rounds=4)


@dataclass(frozen=True)
class SkyPixels:
    """A window less its fitted sources. Each array is (column, row)."""

    values: Floats
    weight: Floats
    good: Bools
    blank: Bools  # where the sources' light is below the noise
    spill: Floats | float  # predicted from other windows, and still in `values`
    tilted: Floats | None  # each pixel's wavelength, as a column of the middle row


def revise_sky(sky: Sky, pixels: SkyPixels, fwhm: float, order: int | None) -> Sky:
    """The form that the last pass's `pixels` call for. An `order` that was asked for stays."""
    blank = pixels.blank
    share, odd = review_rows(pixels.values - sky.lines, pixels.spill, pixels.weight * blank)
    usable = pixels.good & ~(odd & blank)
    values, weight = pixels.values - share * pixels.spill, pixels.weight * usable
    lines, terms = sky.lines, sky.terms
    if pixels.tilted is not None:
        lines = follow_sky_lines(pixels.tilted, values, weight, rounds=2)
    if order is None:
        rows = np.median((pixels.good & blank)[sampled_columns(len(blank))].sum(axis=1))
        most = int(np.clip(rows / fwhm / _FWHM_PER_TERM, *_TERM_RANGE))
        terms = choose_sky_terms(values - lines, weight, most)
    return Sky(terms, usable, lines, share)
