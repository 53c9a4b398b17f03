"""The changes that might improve a list of sources. Each gives the draft of a new fit.

A move never decides whether a source is real; `choice` does. The trials are kept few by testing the
residuals first (`estimates`), and many windows end with that test.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.arrays import ratio
from ..base.inputs import Extent, Source
from ..base.polynomials import TERMS
from ..fit.binned_fit import BinnedFit, fit_bins
from ..fit.binned_strip import bin_medians
from ..fit.blocks import Core, Correction, Position, Size, Width
from ..fit.stages import with_steps
from ..profile.cores import FWHM_PER_SIGMA
from .appearance import COMPACT, NEAREST, breadth, has_sharp_core, is_odd, primary_of
from .estimates import gains_of_another
from .trial import CHARGE, Draft, Trial

_WORTH_A_FIT = 0.55 * CHARGE  # A window is amiss if one more source would gain this much.
_AS_GOOD = 0.5  # A star and a galaxy are both tried if each would gain this share of the other.
_POOR = 0.03  # A stiff profile fits most stars to within this share of their light.
_VERY_POOR = 0.1  # No real star in focus departs from it by this share.
_WIDER = 1.07  # Few stars of one slit differ in width by this factor.
# The rest are in FWHM.
_REACH = 3.0  # A misfit this close to a star may be caused by that star's profile.
# These are the trial offsets of a star's two parts, and their width.
_SPLITS = (-0.26, 0.26, 0.65), (-0.12, 0.8, 0.9), (-0.8, 0.12, 0.9)
_DISCS = 0.6, 2.0  # The trial sizes of a galaxy.
_LEAST_SLIT = 9.0  # On a shorter slit, a galaxy cannot be told from the sky.
# A galaxy that is really one, two or three stars has a breadth in these ranges.
_BREADTHS = (0, COMPACT), (1.1, 3.0), (COMPACT, 4.5)


class _Place(NamedTuple):
    """The best place for one more source of some size, and the estimated gain."""

    gain: float
    source: Source
    size: float


def is_amiss(trial: Trial) -> bool:
    """Whether one more star would be worth a fit, in any window."""
    return any(_best_place(trial, fit, 0).gain > _WORTH_A_FIT for fit in trial.fits)


def richer(trial: Trial, fit: BinnedFit) -> Iterator[Draft]:
    """Yield the moves that could mend the window of a `fit`. There are none if nothing is amiss."""
    for i in (i for i in fit.members if i in trial.unlisted and not trial.is_star(i)):
        # A galaxy's cusp can absorb a point source, and leave no trace in the residuals.
        if has_sharp_core(trial, i):
            yield from _parted(trial, i)
    has_room = fit.binned.strip.usable_rows > _LEAST_SLIT * trial.model.scene.fwhm
    star = _best_place(trial, fit, 0)
    discs = [_best_place(trial, fit, size * trial.fwhm) for size in _DISCS if has_room]
    worst = max([star, *discs], key=lambda each: each.gain)
    stars = [i for i in fit.members if trial.is_star(i)]
    brightest = max(stars, key=trial.mean_flux, default=None)
    # A profile can absorb a whole companion, and leave nothing in the residuals.
    if strained := brightest is not None and _is_strained(trial, brightest):
        yield _split(trial, max(stars, key=trial.mean_flux))
    if worst.gain < _WORTH_A_FIT * trial.excess:
        return
    if draft := _other_steps(trial, fit):
        yield draft
    distance = abs(trial.rows[stars] - star.source.row).min(initial=np.inf) / trial.fwhm
    if distance > NEAREST and star.gain > _AS_GOOD * worst.gain:
        yield trial.changed(more=[star.source], afresh=distance < _REACH)
    if discs and (disc := max(discs, key=lambda each: each.gain)).gain > _AS_GOOD * worst.gain:
        yield _sized(trial.changed(more=[disc.source], afresh=True), disc.size)
    distances = abs(trial.rows[stars] - worst.source.row) / trial.fwhm
    if distances.min(initial=np.inf) < _REACH:
        nearest = stars[distances.argmin()]
        if not (strained and nearest == brightest):
            yield _split(trial, nearest)
        is_broad = worst.size or fit.binned.error.profile > _POOR / 2
        if has_room and nearest in trial.unlisted and is_broad:
            yield as_galaxy(trial, nearest)
    for i in fit.members:
        is_near = abs(trial.rows[i] - worst.source.row) < _REACH * trial.fwhm
        if i in trial.unlisted and i not in stars and is_near:
            yield from as_stars(trial, i)


def _is_strained(trial: Trial, star: int) -> bool:
    """Whether a star is wider than the other window's, or has an odd profile if there is none."""
    if len(trial.fits) == 1:
        return trial.draft.learns_profile and is_odd(trial)
    widths = {i: trial.at_middle.geometry(i)[1][0] for i in trial.members if trial.is_star(i)}
    return bool(widths[star] > _WIDER * min(widths.values()))


def _other_steps(trial: Trial, fit: BinnedFit) -> Draft | None:
    """Give a window the steps and hot rows that it now shows, unless it has just those."""
    # A correction that has bent to fit a step would hide it.
    plain = trial.model.with_coefficients(trial.model.layout.select(Correction), 0)
    steps = with_steps(fit_bins(plain, bin_medians(fit.binned.strip, plain))).steps
    draft = trial.again()
    windows = [replace(e, steps=steps) if e is fit.binned else e for e in draft.windows]
    return None if steps == fit.binned.steps else replace(draft, windows=windows)


def _best_place(trial: Trial, fit: BinnedFit, size: float) -> _Place:
    """Find the best place for a star, or a galaxy of some `size`. Only nods give negative ones."""
    (rows, gains), window = gains_of_another(trial, fit, size), fit.binned.strip.window
    gains = gains[: 1 + window.nodded]
    negative, best = np.unravel_index(gains.argmax(), gains.shape)
    extent, sign = Extent(None, None) if size else None, -1 if negative else 1
    source = Source(float(rows[best]), extent=extent, frame=window.frame, found=True, sign=sign)
    return _Place(float(gains.max()), source, size)


def _like(trial: Trial, source: int, row: float, extent: Extent | None = None) -> Source:
    """Return a new source at a `row`, with the frame and the sign of another."""
    own = trial.model.sources[source]
    new = Source(row, extent=extent, frame=own.frame, found=True, sign=own.sign or 1)
    return trial.cuts(source).placed(new, row)


def _sized(draft: Draft, size: float) -> Draft:
    """Return a `draft` whose last source, a galaxy, has this half-light radius in rows."""
    return draft.having(Size, len(draft.model.sources) - 1, np.log(size))


def _moved(draft: Draft, source: int, row: float) -> Draft:
    """Return a `draft` with a source at a `row`, unless the caller tied it to another."""
    is_tied = draft.model.scene.leader(source) is not None
    return draft if is_tied else draft.having(Position, source, row)


def _split(trial: Trial, star: int) -> Draft:
    """Replace a star by two narrower ones. If it was given, the nearer one stays given."""
    tried = []
    for *offsets, width in _SPLITS:
        rows = trial.rows[star] + np.multiply(offsets, trial.fwhm)
        near, far = rows[np.argsort(abs(rows - trial.model.sources[star].row))]
        draft = _moved(trial.changed(more=[_like(trial, star, far)], afresh=True), star, near)
        if len(trial.fits) == 1:
            model, cores = draft.model, draft.model.layout.select(Core, Width) & draft.wanted
            draft = replace(draft, model=model.with_coefficients(cores, model.priors.mean[cores]))
            draft = draft.having(Width, 0, np.log(width * min(trial.fwhm, trial.model.fwhm)))
        tried.append(draft.fitted(steps=2))
    return min(tried, key=lambda each: each.cost).again()


def _parted(trial: Trial, galaxy: int) -> Iterator[Draft]:
    """Replace a galaxy by a star at its peak, if none is there, and a host on its heavier side."""
    fit, light, peak = trial.home(galaxy)[0], abs(trial.profiles[galaxy]), trial.rows[galaxy]
    if all(
        abs(trial.rows[i] - peak) > NEAREST * trial.fwhm for i in fit.members if trial.is_star(i)
    ):
        side = np.sign(light @ np.clip(fit.bins.rows - peak, -trial.fwhm, trial.fwhm))
        host = _like(trial, galaxy, peak + side * trial.fwhm, Extent(None, None))
        draft = trial.changed([galaxy], [_like(trial, galaxy, peak), host], afresh=True)
        yield _sized(draft, _DISCS[-1] * trial.fwhm)


def merged(trial: Trial, parts: list[int]) -> Draft:
    """Drop some unlisted sources. A star that one was a close part of moves to their centroid."""
    draft, blur = trial.changed(parts), 0.0
    for part in parts:
        star = primary_of(trial, part)
        if star is None or star in parts or not trial.is_star(star):
            continue
        offset, own = trial.rows[part] - trial.rows[star], abs(trial.mean_flux(part))
        share = float(ratio(own, own + abs(trial.mean_flux(star))))
        if abs(offset) < _REACH / 2 * trial.fwhm:
            draft = _moved(
                draft, star - sum(i < star for i in parts), trial.rows[star] + share * offset
            )
            if star == trial.model.scene.reference:
                blur += share * (1 - share) * (FWHM_PER_SIGMA * offset) ** 2
    draft = draft.having(Width, 0, np.log(draft.model.fwhm**2 + blur) / 2)
    return _reshaped(draft) if blur > (NEAREST * trial.fwhm) ** 2 else draft


def odd_profile(trial: Trial) -> Iterator[Draft]:
    """Free the profile if it fits the stars of two windows poorly, as it does in bad focus."""
    errors = [fit.binned.error.profile for fit in trial.fits]
    if trial.draft.stiff and len(errors) > 1 and min(errors) > _POOR:
        yield _reshaped(trial.again())


def defocused(first: Draft, trial: Trial) -> Trial | None:
    """Fit a wide, free profile if the `trial` of a `first` draft is very poor in two windows.

    In bad focus, the narrow core of the first trial sits on one of two peaks, and no move leads
    from there to the whole profile. The new trial is returned only if it fits well.
    """
    errors = [fit.binned.error.profile for fit in trial.fits]
    if len(errors) < 2 or min(errors) < _VERY_POOR:
        return None
    for i in trial.members:
        first = _moved(first, i, first.model.sources[i].row)
    wide = _reshaped(first.having(Width, 0, np.log(2 * first.model.scene.fwhm))).settled()
    return None if fits_poorly(wide) else wide


def fits_poorly(trial: Trial) -> bool:
    """Whether the profile, once it is freed, still fits the stars of some window poorly."""
    return any(fit.reweighted(0).binned.error.profile > 2 * _POOR for fit in trial.fits)


def _reshaped(draft: Draft) -> Draft:
    """Let the correction take a quite new shape, which the evidence would be slow to allow."""
    model, layout = draft.model, draft.model.layout
    constants = layout.select(Correction) & (layout.typical == 0) & (np.arange(TERMS) == 0)
    model = model.with_priors(constants, sigma=layout.first_priors().most[constants] / 3)
    return replace(draft, model=model, stiff=False)


def as_galaxy(trial: Trial, star: int) -> Draft:
    """Replace an unlisted star by a galaxy."""
    galaxy = _like(trial, star, trial.rows[star], Extent(None, None))
    draft = trial.changed([star], [galaxy], afresh=True)
    return min((_sized(draft, size * trial.fwhm) for size in _DISCS), key=lambda each: each.chi2)


def as_points(trial: Trial, galaxies: list[int]) -> Draft:
    """Replace each of some unlisted `galaxies` by a star."""
    return trial.changed(galaxies, [_like(trial, i, trial.rows[i]) for i in galaxies])


def as_stars(trial: Trial, galaxy: int) -> Iterator[Draft]:
    """Replace an unlisted galaxy by one, two or three stars, as its breadth allows.

    The stars start at the rows that divide the galaxy's light equally.
    """
    fit = trial.home(galaxy)[0]
    light = np.cumsum(abs(trial.profiles[galaxy]))
    others = trial.rows[[i for i in fit.members if trial.is_star(i)]]
    for count, (least, most) in enumerate(_BREADTHS, 1):
        rows = np.interp(light[-1] * (np.arange(count) + 0.5) / count, light, fit.bins.edges[1:])
        clear = abs(others[:, None] - rows) > NEAREST * trial.fwhm
        if clear.all() and least <= breadth(trial, galaxy) < most:
            yield trial.changed([galaxy], [_like(trial, galaxy, row) for row in rows], afresh=True)


def swapped(trial: Trial) -> Draft | None:
    """Exchange a given star with an unlisted one that lies nearer to its given row, if any does."""
    for fit in trial.fits:
        stars = [i for i in fit.members if trial.is_star(i)]
        for i in (i for i in stars if i not in trial.unlisted):
            misses = abs(trial.rows - trial.model.sources[i].row)
            can_move = trial.model.scene.leader(i) is None and not trial.model.sources[i].fixed
            for j in (
                j for j in stars if j in trial.unlisted and misses[j] < misses[i] and can_move
            ):
                return _moved(
                    trial.changed([j], [_like(trial, j, trial.rows[i])]), i, trial.rows[j]
                )
    return None
