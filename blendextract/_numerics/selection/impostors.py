"""The things that make a peak along the slit and are no source: sky, ghosts and other orders."""

from collections.abc import Sequence

import numpy as np

from ..tracing.ridges import SLIT_FLAWS
from .appearance import (
    NEAREST,
    beside,
    breadth,
    contrast,
    is_nucleus,
    is_plain,
    is_seen_whole,
    leaders_of,
)
from .estimates import differs, loss
from .trial import CHARGE, Trial

GHOSTS = 1e-3  # Reflections of the brightest star may have this share of its light.
# A star's rings and glare have up to this share of its light, and reach this many FWHM.
RING, GLARE = 0.1, 4.0
_CLEAR = 2.5  # Faint light beyond this many FWHM hardly reaches a source.
_CROSSING = 2.0  # No star departs from the trace of another by this many FWHM.
_MERGES = 3.0  # Within this many FWHM of another, a source may make no ridge.
_UNSEEN = 2.5 * CHARGE  # Flaws that are too faint for a ridge can gain this much.
_LITTLE = 0.1  # Under this share of the two best bins' (S/N)², the other bins count as dark.


def is_trace(trial: Trial, source: int) -> bool:
    """Whether a source may be listed: it is positive, with light along the spectrum or in lines.

    Unless its ridge is plain, it must also be wholly seen, and clear of any star's glare. The host
    of a nucleus is not listed apart from it.
    """
    members = trial.home(source)[0].members
    if trial.mean_flux(source) <= 0 or any(is_nucleus(trial, i, source, NEAREST) for i in members):
        return False
    if is_plain(trial, source):
        in_three_bins = np.sort(trial.power(source))[:-2].sum() > CHARGE
        return source == trial.model.scene.reference or in_three_bins or _runs_along(trial, source)
    if _was_missed(trial, source):
        return False
    is_clear = not any(_in_glare(trial, source, i) for i in leaders_of(trial, source))
    return is_clear and is_seen_whole(trial, source) and _runs_along(trial, source)


def may_be_sky(trial: Trial, source: int) -> bool:
    """Whether the sky can take some light.

    That is so if it is as low as the slit's flaws and has the sky's spectrum, or if it is no trace
    and lies far from all sources.
    """
    (fit, slot), sky = trial.home(source), trial.cuts(source).sky_light
    height, weight = abs(trial.flux(source)) * fit.shares[:, slot].max(axis=1), trial.power(source)
    if weight @ height < SLIT_FLAWS * (weight @ sky) and not differs(trial, source, sky):
        return True
    if any(abs(beside(trial, source, i)[0]) < _CLEAR for i in fit.members if i != source):
        return False
    is_bounded = trial.is_star(source) or is_seen_whole(trial, source)
    return not (is_bounded and _runs_along(trial, source))


def may_be_ghost(trial: Trial, source: int, others: Sequence[Trial]) -> bool:
    """Whether a source could be a reflection of the brightest one, in this list or the `others`."""
    everything = ((each, i) for each in (trial, *others) for i in each.members)
    owner, star = max(everything, key=lambda pair: pair[0].mean_flux(pair[1]))
    if abs(trial.mean_flux(source)) > GHOSTS * owner.mean_flux(star):
        return False
    columns = owner.cuts(star).bins.columns
    order, wanted = np.argsort(columns), trial.cuts(source).bins.columns
    return not differs(trial, source, np.interp(wanted, columns[order], owner.flux(star)[order]))


def _in_glare(trial: Trial, source: int, star: int) -> bool:
    """Whether a source may be light of a far brighter `star` that the profile does not describe.

    That is so for broad light that reaches the star, and beside a star that is not wholly seen.
    """
    offset, share = beside(trial, source, star)
    if share > RING * breadth(trial, source) or not trial.is_star(star):
        return False
    size = 0 if trial.is_star(source) else trial.at_middle.extent(source)[0] / trial.fwhm
    is_cut_off = star in trial.unlisted and not is_seen_whole(trial, star)
    return abs(offset) < max(2 * size, GLARE * is_cut_off)


def _was_missed(trial: Trial, source: int) -> bool:
    """Whether the first look saw no ridge or line here, though it would have seen a real source.

    It can only miss a star that lies on another source, or that is close to one and is not faint.
    """
    members, seen = trial.home(source)[0].members, np.array(trial.cuts(source).seen)
    if (abs(seen - trial.rows[source]) < trial.fwhm).any():
        return False
    # If every ridge is a galaxy's, nothing shows that a bump on one is a star and no knot.
    ridges = [i for i in trial.members if i not in trial.unlisted or is_plain(trial, i)]
    if trial.draft.learns_profile and ridges and not any(map(trial.is_star, ridges)):
        return True
    if contrast(trial, source) < 1:
        return False
    is_close = any(abs(beside(trial, source, i)[0]) < _MERGES for i in members if i != source)
    return len(members) > 1 and (not is_close or loss(trial, source) < _UNSEEN)


def _runs_along(trial: Trial, source: int) -> bool:
    """Whether a source has light along the spectrum or in its lines.

    Light that is nearly all in two bins, or that crosses the other traces, is more likely a ghost,
    a nebula or another order.
    """
    centre, power = trial.home(source)[0].profiles.centre, trial.power(source)
    drift = centre(source) - centre(trial.model.scene.reference)
    if (power > 1).any() and np.ptp(drift[power > 1]) > _CROSSING * trial.fwhm:
        return False
    best, in_lines = np.sort(power)[-2:].sum(), power[trial.cuts(source).in_line].sum()
    # Noise alone gives each of the other bins a power of about 1.
    little = min(best / 2, _LITTLE * best + 2 * len(power))
    return bool(power.sum() - best >= little or in_lines >= power.sum() / 2)
