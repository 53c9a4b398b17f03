"""The reasons that an astronomer would accept for calling some light a source.

A better χ² is no reason by itself, since no model of a real star or a real slit is exact. A source
needs one of these:

1. **A peak of its own,** which is none of the `impostors`.
2. **A spectrum that differs** from its neighbour's. Real profiles change with wavelength too, so a
   companion must also explain most of its primary's change.
3. **A profile that differs:** another star, or a given profile, has no such light beside it.

A shoulder with a star's own spectrum, and nothing to compare it with, stays in that star. In this
module, `others` are the lists that were already chosen for other rows of the frame.
"""

from collections.abc import Sequence

import numpy as np

from .appearance import (
    beside,
    chromatism,
    contrast,
    is_compact,
    is_nucleus,
    is_plain,
    leaders_of,
    makes_peak,
    primary_of,
    too_near,
)
from .estimates import UNLIKE, differs
from .impostors import GLARE, RING, may_be_ghost, may_be_sky
from .trial import CHARGE, Trial

DEFOCUS_SPLIT = 1.5  # The two peaks of a defocused star are at most this many FWHM apart.
_FOCUS = 0.7  # Within this many FWHM, a focus that changes with wavelength imitates any companion.
_STEADY = 0.0015  # Noise alone gives a bright star's profile this much `chromatism`.
_STARS_DIFFER = 0.1  # At any one place, two stars of a slit may differ by this share of the light.
_BY_PROFILE = 1.5 * CHARGE  # No two stars are quite alike, so that reason needs this much gain.
_BROAD = 4 * CHARGE  # A hidden step or curve of the sky can give a galaxy with no peak this much.
_WITNESS = 0.1  # A star with less of the primary's flux is too lost in its light to compare.
_WOULD_SHOW = 5.0  # Another star must be bright enough to show the light at this many sigma.
_TWIN = 0.25, 1.7  # Two shoulders are alike within this many FWHM, and this factor in light.
_SMALL = 0.04  # A stiff profile may miss this share of a real star's light.
_ON_THE_WAY = UNLIKE / 4  # Errors are still wide while a list grows, so less is asked of a colour.


def has_reason(trial: Trial, source: int, without: Trial | None, others: Sequence[Trial]) -> bool:
    """Whether an unlisted source has a reason.

    If it has no peak of its own, the fit of the list `without` it must be given.
    """
    if too_near(trial, source) or (may_be_sky(trial, source) and not is_plain(trial, source)):
        return False
    if without and (primary := primary_of(trial, source)) is not None:
        return _is_distinct(trial, source, primary, without, others)
    return not may_be_ghost(trial, source, others)


def has_peak(trial: Trial, source: int) -> bool:
    """Whether a source makes a peak that is no galaxy's cusp, no ring and no horn of bad focus."""
    members, primary = trial.home(source)[0].members, primary_of(trial, source)
    is_cusp = any(is_nucleus(trial, source, i) for i in members)
    is_host = any(is_nucleus(trial, i, source) for i in members if i not in trial.unlisted)
    if is_cusp or is_host or not makes_peak(trial, source):
        return False
    if primary is None or not trial.is_star(primary):
        return True
    offset, share = beside(trial, source, primary)
    is_horn = abs(offset) < DEFOCUS_SPLIT and trial.is_star(source)
    return not (is_horn or (share < RING and _has_twin(trial, primary, -offset, share)))


def is_patch(new: Trial, old: Trial, others: Sequence[Trial]) -> bool:
    """Whether a source that was added to an `old` list only mends a little of a star's profile.

    It would be dropped in the end for want of a reason, so the search saves time by not adding it.
    """
    source = len(old.model.sources)
    if source != len(new.model.sources) - 1 or has_peak(new, source):
        return False
    primary, stands_out = primary_of(new, source), contrast(new, source)
    if primary is None or not new.is_star(primary) or stands_out > 1:
        return False
    is_large = stands_out > _STARS_DIFFER and beside(new, source, primary)[1] > _SMALL
    is_unlike = differs(new, source, new.flux(primary), _ON_THE_WAY)
    by_spectrum = is_unlike and _explains(new, primary, old, primary)
    return not (is_large or by_spectrum or _has_own_profile(new, source, primary, others))


def is_within_focus(trial: Trial, source: int) -> bool:
    """Whether a star is so close to another that only its colour could show it, and does not."""
    return trial.is_star(source) and any(
        abs(beside(trial, source, i)[0]) < _FOCUS and not differs(trial, source, trial.flux(i))
        for i in leaders_of(trial, source)
        if trial.is_star(i)
    )


def shared_parts(trial: Trial) -> list[int]:
    """Return the unlisted sources that have a star's spectrum, and a twin beside another star.

    They are a part of the profile, and must go together, or each would make the others look real.
    """
    pairs = ((i, primary_of(trial, i)) for i in trial.unlisted if not has_peak(trial, i))
    parts = {i: star for i, star in pairs if star is not None and trial.is_star(star)}
    stars = set(parts.values())
    return [
        i
        for i, star in parts.items()
        if any(_has_twin(trial, other, *beside(trial, i, star)) for other in stars - {star, i})
        if not differs(trial, i, trial.flux(star))
    ]


def _is_distinct(
    trial: Trial, source: int, primary: int, without: Trial, others: Sequence[Trial]
) -> bool:
    """Whether a shoulder on a `primary` has a spectrum or a profile that shows it is a source."""
    by_spectrum = differs(trial, source, trial.flux(primary))
    by_profile = _has_own_profile(trial, source, primary, others)
    if is_compact(trial, primary):
        is_clear = abs(beside(trial, source, primary)[0]) > _FOCUS
        return trial.is_star(source) and is_clear and by_spectrum
    if not trial.is_star(primary):
        # A galaxy changes colour along the slit, so a spectrum alone must stand out from it.
        stands_out = by_spectrum and contrast(trial, source) > 1
        return trial.is_star(source) and (stands_out or by_profile)
    if not trial.is_star(source) and trial.gain_over(without) < _BROAD:
        return False
    by_profile &= trial.gain_over(without) > _BY_PROFILE
    if trial.is_star(source) and abs(beside(trial, source, primary)[0]) < _FOCUS:
        is_distinct = by_spectrum and by_profile
    else:
        same = primary - (primary > source)
        is_distinct = by_profile or (by_spectrum and _explains(trial, primary, without, same))
    # It could also be the light of a source that is held at a wrong row, or a brighter one's ring.
    for i in leaders_of(trial, source):
        own, distance = trial.model.sources[i], abs(beside(trial, source, i)[0])
        is_held = (own.fixed or own.separations) and distance < 1
        has_rings = trial.is_star(i) and distance < GLARE and beside(trial, primary, i)[1] < 1
        if (is_held or has_rings) and not differs(trial, source, trial.flux(i)):
            is_distinct &= not is_held and _has_own_profile(trial, source, i, others)
    return is_distinct


def _explains(trial: Trial, star: int, without: Trial, same: int) -> bool:
    """Whether a `star`'s profile is far steadier than in the list `without` its companion.

    There it has the index `same`.
    """
    return chromatism(trial, star) < max(chromatism(without, same) / 2, _STEADY)


def _has_own_profile(trial: Trial, source: int, primary: int, others: Sequence[Trial]) -> bool:
    """Whether the caller's profile, or the best other star, shows that no star would look so."""
    if contrast(trial, source) < _STARS_DIFFER:
        return False
    if trial.model.settings.given_profile:
        return True
    # A galaxy may have any shape, but no part of it is as sharp as a star.
    on_star = trial.is_star(primary)
    offset, share = beside(trial, source, primary) if on_star else (0.0, 1.0)
    witnesses = [
        (_snr_beside(each, star, offset), each, star)
        for each in (trial, *others)
        for star in each.members
        if not (each is trial and star in (source, primary))
        if _shows_profile(each, star, _WITNESS * trial.mean_flux(primary) * on_star)
    ]
    if not witnesses:
        return False
    snr, its, star = max(witnesses, key=lambda each: each[0])
    if on_star and _has_twin(its, star, offset, share, (source, primary) if its is trial else ()):
        return False
    # A close shoulder is mostly a shift and a widening, of which each star has its own.
    visible = min(abs(offset), 1) ** 3 if on_star and trial.is_star(source) else 1
    return min(share, 1) * visible * snr > _WOULD_SHOW


def _shows_profile(trial: Trial, source: int, least_flux: float) -> bool:
    """Whether a source is a bright star that stands on its own, and that the profile fits."""
    is_clear = source not in trial.unlisted or has_peak(trial, source)
    fits = trial.cuts(source).error.profile < _STARS_DIFFER
    return trial.is_star(source) and is_clear and fits and trial.mean_flux(source) > least_flux


def _snr_beside(trial: Trial, star: int, offset: float) -> float:
    """Return the S/N that a `star` would have at an `offset` in FWHM, with the errors there."""
    fit = trial.home(star)[0]
    shares = fit.profiles.shifted(star, fit.bins.edges, np.array([offset * trial.fwhm]))[:, 0]
    return float(np.sqrt(trial.flux(star) ** 2 @ (shares**2 * fit.binned.weight).sum(axis=1)))


def _has_twin(
    trial: Trial, star: int, offset: float, share: float, but: Sequence[int] = ()
) -> bool:
    """Whether a `star` has an unlisted source at this `offset`, with about this `share`."""
    twins = (beside(trial, i, star) for i in trial.unlisted if i != star and i not in but)
    # Of two equal peaks, either may have been taken for the star.
    ways = [(offset, share), (-offset, 1 / share)] if share > 1 / _TWIN[1] else [(offset, share)]
    return any(
        abs(place - there) < _TWIN[0] and part / _TWIN[1] < light < part * _TWIN[1]
        for place, light in twins
        for there, part in ways
    )
