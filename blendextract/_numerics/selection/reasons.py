"""The reasons that an astronomer would accept for calling some light a source.

A better χ² is no reason by itself, since no model of a real star or a real slit is exact. A source
needs one of these:

1. **A peak of its own,** which is higher than the slit's flaws and a bright star's reflections.
2. **A spectrum that differs** from that of whatever else could have made the light. Real profiles
   change with wavelength too, so a companion must explain most of its primary's change.
3. **A profile that differs:** another star, or a given profile, has no such light beside it.

A shoulder with a star's own spectrum, and nothing to compare it with, stays in that star. In this
module, `others` are the lists that were already chosen for other rows of the frame.
"""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Floats, ratio
from ..tracing.ridges import SLIT_FLAWS
from .appearance import (
    NEAREST,
    beside,
    chromatism,
    contrast,
    is_nucleus,
    is_seen_whole,
    leaders_of,
    makes_peak,
    primary_of,
    too_near,
)
from .estimates import flux_covariance
from .trial import CHARGE, Trial

DEFOCUS_SPLIT = 1.5  # The two peaks of a defocused star are at most this many FWHM apart.
GHOSTS = 1e-3  # Reflections of the brightest star may have this share of its light.
_RING = 0.1  # One side of a diffraction ring has at most this share of its star's light.
_FOCUS = 0.7  # Within this many FWHM, a focus that changes with wavelength imitates any companion.
_OWN_COLOUR = 0.03  # A part of a profile follows its star's spectrum to this share in each bin.
_UNLIKE = 30.0  # Two spectra differ if their χ² exceeds their number of bins by this.
_STEADY = 0.0015  # Noise alone gives a bright star's profile this much `chromatism`.
_STARS_DIFFER = 0.1  # At any one place, two stars of a slit may differ by this share of the light.
_BY_PROFILE = (
    1.5 * CHARGE
)  # No two stars are quite alike, so that reason needs this much more gain.
_WITNESS = 0.1  # A star with less of the primary's flux is too lost in its light to compare.
_WOULD_SHOW = 5.0  # Another star must be bright enough to show the light at this many sigma.
_TWIN = 0.5, 3.0  # Two parts of profiles are alike within this many FWHM, and this factor in light.
_SMALL = 0.04  # A stiff profile may miss this share of a real star's light.
_GLARE = 4.0  # A bright thing that cannot be modelled spoils the rows within this many FWHM.
_CLEAR = 2.5  # Light beyond this many FWHM hardly reaches a source.
_CROSSING = 2.0  # No star departs from the trace of another by this many FWHM.
_LITTLE = 0.1  # Under this share of the two best bins' (S/N)², the other bins count as dark.


def has_reason(trial: Trial, source: int, without: Trial | None, others: Sequence[Trial]) -> bool:
    """Whether an unlisted source has a reason.

    If it has no peak of its own, the fit of the list `without` it must be given.
    """
    primary = primary_of(trial, source)
    if too_near(trial, source):
        return False
    if without and primary is not None:
        if not _is_distinct(trial, source, primary, without, others):
            return False
    elif _may_be_ghost(trial, source, others):
        return False
    is_sky = _may_be_flaw(trial, source) or _is_background(trial, source)
    return is_plain(trial, source) or not is_sky


def has_peak(trial: Trial, source: int) -> bool:
    """Whether a source makes a peak that is no galaxy's cusp, no ring and no horn of bad focus."""
    members, primary = trial.home(source)[0].members, primary_of(trial, source)
    if not makes_peak(trial, source) or any(
        is_nucleus(trial, source, i) or (is_nucleus(trial, i, source) and i not in trial.unlisted)
        for i in members
    ):
        return False
    if primary is None or not trial.is_star(primary):
        return True
    offset, share = beside(trial, source, primary)
    is_horn = abs(offset) < DEFOCUS_SPLIT and trial.is_star(source)
    return not (is_horn or (share < _RING and _has_twin(trial, primary, -offset, share)))


def is_plain(trial: Trial, source: int) -> bool:
    """Whether a source is the one that stands for a ridge that is plain to the eye."""
    fit, slot = trial.home(source)
    misses = abs(np.subtract.outer(trial.cuts(source).plain, trial.rows[fit.members]))
    return bool(np.any((misses.argmin(axis=1) == slot) & (misses[:, slot] < trial.fwhm)))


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
    if stands_out > _STARS_DIFFER and beside(new, source, primary)[1] > _SMALL:
        return False
    by_spectrum = _explains(new, old, primary, primary) and _differs(
        new, source, new.flux(primary), _UNLIKE / 4
    )
    return not (by_spectrum or _has_own_profile(new, source, primary, others))


def is_trace(trial: Trial, source: int) -> bool:
    """Whether a source may be listed: it is positive, with light along the spectrum or in lines.

    It must also be wholly seen, and clear of any far brighter star that is not. The host of a
    nucleus is not listed apart from it.
    """
    members = trial.home(source)[0].members
    if trial.mean_flux(source) <= 0 or any(is_nucleus(trial, i, source, NEAREST) for i in members):
        return False
    if is_plain(trial, source):
        power = np.sort(trial.power(source))
        return (
            source == trial.model.scene.reference
            or power[:-2].sum() > CHARGE
            or _has_spectrum(trial, source)
        )
    glaring = (
        i in trial.unlisted and trial.is_star(i) and not is_seen_whole(trial, i)
        for i in leaders_of(trial, source)
        if abs(beside(trial, source, i)[0]) < _GLARE and beside(trial, source, i)[1] < _RING
    )
    return is_seen_whole(trial, source) and not any(glaring) and _has_spectrum(trial, source)


def _has_spectrum(trial: Trial, source: int) -> bool:
    """Whether a source has light along the spectrum or in its lines.

    Light that is nearly all in two bins, or that crosses the other traces, is more likely a ghost,
    a nebula or another order.
    """
    (fit, _), power = trial.home(source), trial.power(source)
    drift = (fit.profiles.centre(source) - fit.profiles.centre(trial.model.scene.reference))[
        power > 1
    ]
    if drift.size and np.ptp(drift) > _CROSSING * trial.fwhm:
        return False
    best, in_lines = np.sort(power)[-2:].sum(), power[trial.cuts(source).in_line].sum()
    # Noise alone gives each of the other bins a power of about 1.
    little = min(best / 2, _LITTLE * best + 2 * len(power))
    return bool(power.sum() - best >= little or in_lines >= power.sum() / 2)


def _is_distinct(
    trial: Trial, source: int, primary: int, without: Trial, others: Sequence[Trial]
) -> bool:
    """Whether a shoulder on a `primary` has a spectrum or a profile that shows it to be a source."""
    by_spectrum = _differs(trial, source, trial.flux(primary))
    by_profile = _has_own_profile(trial, source, primary, others)
    if not trial.is_star(primary):
        return trial.is_star(source) and (by_spectrum or by_profile)
    by_profile &= trial.gain_over(without) > _BY_PROFILE
    if trial.is_star(source) and abs(beside(trial, source, primary)[0]) < _FOCUS:
        is_distinct = by_spectrum and by_profile
    else:
        same = primary - (primary > source)
        is_distinct = by_profile or (by_spectrum and _explains(trial, without, primary, same))
    # It could also be the ring of a brighter star, or the light of one that is held at a wrong row.
    for i in leaders_of(trial, source):
        own, distance = trial.model.sources[i], abs(beside(trial, source, i)[0])
        if (own.fixed or own.separations) and distance < 1:
            is_distinct &= _differs(trial, source, trial.flux(i))
        elif trial.is_star(i) and distance < _GLARE and beside(trial, primary, i)[1] < 1:
            is_distinct &= _differs(trial, source, trial.flux(i)) or _has_own_profile(
                trial, source, i, others
            )
    return is_distinct


def _explains(trial: Trial, without: Trial, star: int, same: int) -> bool:
    """Whether a `star`'s profile is far steadier than it is, as the `same`, `without` a companion."""
    return chromatism(trial, star) < max(chromatism(without, same) / 2, _STEADY)


def _differs(trial: Trial, source: int, spectrum: Floats, by: float = _UNLIKE) -> bool:
    """Whether a source's fluxes are clearly no multiple of a `spectrum` (bin,)."""
    flux = trial.flux(source)
    precision = np.linalg.inv(flux_covariance(trial, source) + np.diag((_OWN_COLOUR * flux) ** 2))
    explained = ratio((spectrum @ precision @ flux) ** 2, spectrum @ precision @ spectrum)
    return bool(flux @ precision @ flux - explained > len(flux) + by)


def _has_own_profile(trial: Trial, source: int, primary: int, others: Sequence[Trial]) -> bool:
    """Whether the caller's profile, or another star, shows that no star alone would look so."""
    if contrast(trial, source) < _STARS_DIFFER:
        return False
    # A galaxy may have any shape, but no part of it is as sharp as a star.
    offset, share = beside(trial, source, primary) if trial.is_star(primary) else (np.inf, 1.0)
    # A close shoulder is mostly a shift and a widening, of which each star has its own.
    shows = min(share, 1) * (min(abs(offset), 1) ** 3 if trial.is_star(source) else 1)
    witnesses = [
        (
            _power_beside(each, star, offset),
            not _has_twin(each, star, offset, share, (source, primary) * (each is trial)),
        )
        for each in (trial, *others)
        for star in each.members
        if each.is_star(star) and not (each is trial and star in (source, primary))
        if star not in each.unlisted or has_peak(each, star)
        if each.cuts(star).error.profile < _STARS_DIFFER
        if each.mean_flux(star) > _WITNESS * trial.mean_flux(primary) or not trial.is_star(primary)
    ]
    power, lacks_it = max(witnesses, default=(0, False))
    is_given = trial.model.settings.given_profile is not None
    return is_given or bool(lacks_it and shows * np.sqrt(power) > _WOULD_SHOW)


def _power_beside(trial: Trial, star: int, offset: float) -> float:
    """Return the (S/N)² that a `star` would have at an `offset` in FWHM, with the errors there."""
    (fit, slot), rows = trial.home(star), np.nan_to_num([offset], posinf=0) * trial.fwhm
    shares = fit.profiles.shifted(star, fit.bins.edges, rows)[:, 0]
    return float(fit.flux[:, slot] ** 2 @ (shares**2 * fit.binned.weight).sum(axis=1))


def _has_twin(
    trial: Trial, star: int, offset: float, share: float, but: Sequence[int] = ()
) -> bool:
    """Whether a `star` has an unlisted source at this `offset`, with about this `share` of light."""
    twins = (beside(trial, i, star) for i in trial.unlisted if i != star and i not in but)
    # Of two equal peaks, either may have been taken for the star.
    ways = [(offset, share), (-offset, 1 / share)] if share > 1 / _TWIN[1] else [(offset, share)]
    return any(
        abs(place - there) < _TWIN[0] and part / _TWIN[1] < light < part * _TWIN[1]
        for place, light in twins
        for there, part in ways
    )


def shared_parts(trial: Trial) -> list[int]:
    """Return the unlisted sources that have a star's spectrum, and a twin beside another star.

    They are a part of the profile, and must go together, or each would make the others look real.
    """
    pairs = ((i, primary_of(trial, i)) for i in trial.unlisted if not has_peak(trial, i))
    parts = {i: star for i, star in pairs if star is not None and trial.is_star(star)}
    return [
        i
        for i, star in parts.items()
        if any(
            _has_twin(trial, k, *beside(trial, i, star)) for k in set(parts.values()) - {star, i}
        )
        if not _differs(trial, i, trial.flux(star))
    ]


def _is_background(trial: Trial, source: int) -> bool:
    """Whether light that is no trace lies so far from the sources that the sky can take it."""
    members = (i for i in trial.home(source)[0].members if i != source)
    if any(abs(beside(trial, source, i)[0]) < _CLEAR for i in members):
        return False
    is_bounded = trial.is_star(source) or is_seen_whole(trial, source)
    return not (is_bounded and _has_spectrum(trial, source))


def _may_be_flaw(trial: Trial, source: int) -> bool:
    """Whether a source could be the sky itself, where the slit is a little wider."""
    (fit, slot), sky = trial.home(source), trial.cuts(source).sky_light
    height, weight = abs(fit.flux[:, slot]) * fit.shares[:, slot].max(axis=1), trial.power(source)
    is_low = bool(weight @ height < SLIT_FLAWS * (weight @ sky))
    return is_low and not _differs(trial, source, sky)


def _may_be_ghost(trial: Trial, source: int, others: Sequence[Trial]) -> bool:
    """Whether a source could be a reflection of the brightest one."""
    everything = ((each, i) for each in (trial, *others) for i in each.members)
    owner, star = max(everything, key=lambda pair: pair[0].mean_flux(pair[1]))
    if abs(trial.mean_flux(source)) > GHOSTS * owner.mean_flux(star):
        return False
    columns = owner.cuts(star).bins.columns
    order, wanted = np.argsort(columns), trial.cuts(source).bins.columns
    return not _differs(trial, source, np.interp(wanted, columns[order], owner.flux(star)[order]))
