"""The changes that might improve a list of sources. Each gives the draft of a new fit.

A move never decides whether a source is real; `choice` does. The trials are kept few by testing the
residuals first (`estimates`), and many windows end with that test.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.inputs import Extent, Source
from ..fit.binned_fit import BinnedFit
from ..fit.blocks import Position, Size, Width
from .appearance import NEAREST, breadth
from .estimates import gains_of_another
from .trial import CHARGE, Draft, Trial

_WORTH_A_FIT = 0.55 * CHARGE  # A window is amiss if one more source would gain this much.
_AS_GOOD = 0.5  # A star and a galaxy are both tried if each would gain this share of the other.
# The rest are in FWHM.
_REACH = 3.0  # A misfit this close to a star may be caused by that star's profile.
# These are the trial offsets of a star's two parts, and their width.
_SPLITS = (-0.26, 0.26, 0.65), (-0.12, 0.8, 0.9), (-0.8, 0.12, 0.9)
_DISCS = 0.6, 2.0  # The trial sizes of a galaxy.
_LEAST_SLIT = 9.0  # On a shorter slit, a galaxy cannot be told from the sky.
# A galaxy that is really one, two or three stars has a breadth in these ranges.
_BREADTHS = (0, 1.8), (1.1, 3.0), (1.8, 4.5)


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
    has_room = fit.binned.strip.usable_rows > _LEAST_SLIT * trial.model.scene.fwhm
    star = _best_place(trial, fit, 0)
    discs = [_best_place(trial, fit, size * trial.fwhm) for size in _DISCS if has_room]
    worst = max([star, *discs], key=lambda each: each.gain)
    if worst.gain < _WORTH_A_FIT * trial.excess:
        return
    stars = [i for i in fit.members if trial.is_star(i)]
    distance = abs(trial.rows[stars] - star.source.row).min(initial=np.inf) / trial.fwhm
    if distance > NEAREST and star.gain > _AS_GOOD * worst.gain:
        yield trial.changed(more=[star.source], afresh=distance < _REACH)
    if discs and (disc := max(discs, key=lambda each: each.gain)).gain > _AS_GOOD * worst.gain:
        yield _sized(trial.changed(more=[disc.source], afresh=True), disc.size)
    distances = abs(trial.rows[stars] - worst.source.row) / trial.fwhm
    if distances.min(initial=np.inf) < _REACH:
        yield _split(trial, nearest := stars[distances.argmin()])
        if has_room and nearest in trial.unlisted:
            yield as_galaxy(trial, nearest)
    for i in fit.members:
        if i in trial.unlisted and i not in stars:
            yield from as_stars(trial, i)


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
            draft = draft.having(Width, 0, np.log(width * trial.model.fwhm))
        tried.append(draft.fitted(steps=2))
    return min(tried, key=lambda each: each.cost).again()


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
    light = np.cumsum(abs(trial.at_middle.shares(galaxy, fit.bins.edges)[0]))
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
            for j in (j for j in stars if j in trial.unlisted and misses[j] < misses[i] and can_move):
                return _moved(trial.changed([j], [_like(trial, j, trial.rows[i])]), i, trial.rows[j])
    return None
