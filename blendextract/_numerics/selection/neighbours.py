"""Which of the chosen sources the fit must model, though nobody wants their spectra."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats, ratio
from ..base.inputs import Extent, Role, Source
from ..fit.solution import LeftOut
from ..tracing.windows import Window
from .components import Kind
from .selection import Chosen

MOST_NEIGHBOURS = 24
APART = 0.8  # FWHM; a negative trace any closer would take a share of the source itself
_HARMLESS = 0.01  # of a wanted flux
_SHARES = (0.02, 1.5)  # of a star's flux, for a negative trace to be its own
_COMPACT = 1.0  # FWHM: the size of a galaxy that is about twice as wide as a star
_CLEAR = 3.0  # FWHM, beyond which the wings of such a galaxy are no higher than a star's
_SKY_BIAS = 0.02  # of a star's flux: what a source gets of it by way of the window's sky


@dataclass(frozen=True)
class Neighbours:
    """The unlisted sources of a fit."""

    sources: list[Source]
    chosen: list[Chosen]  # the first of those, as the selection has them
    doubts: tuple[LeftOut, ...]


def neighbours_of(
    wanted: Sequence[Chosen], others: Sequence[Chosen], windows: Sequence[Window]
) -> Neighbours:
    """The `others` in some `windows`. Of too many, those that could do the most harm are kept."""
    others = [
        each
        for each in others
        if each.kind is not Kind.ORDER and any(w.holds(_as_neighbour(each)) for w in windows)
        # Broad light that faint is left to the sky. As a galaxy, it would take a star's halo.
        if each.kind is Kind.STAR or contamination(each, wanted) > _HARMLESS / 2
    ]
    ranked = sorted(others, key=lambda each: -contamination(each, wanted))
    kept = [each for each in others if each in ranked[:MOST_NEIGHBOURS]]
    positive, negative = ([each for each in kept if (each.flux < 0) == sign] for sign in (0, 1))
    traces = _negative_traces(wanted, negative, kept, windows)
    harmful = tuple(e.row for e in ranked[MOST_NEIGHBOURS:] if contamination(e, wanted) > _HARMLESS)
    doubts = (LeftOut(harmful),) if harmful else ()
    return Neighbours([*(_as_neighbour(e, wanted) for e in positive), *traces], positive, doubts)


def contamination(other: Chosen, wanted: Sequence[Chosen]) -> float:
    """The largest share by which a source, if it were left out, could change a wanted flux.

    No telescope has stronger wings than a Lorentzian's, and any source biases the sky.
    """
    rows, flux = np.array([(each.row, each.flux) for each in wanted]).T
    wings = 1 / (1 + (2 * (rows - other.row) / (other.fwhm + 4 * (other.size or 0))) ** 2)
    return float(abs(ratio(other.flux, flux) * (wings + _SKY_BIAS)).max())


def _as_neighbour(each: Chosen, wanted: Sequence[Chosen] = ()) -> Source:
    """A compact galaxy that is clear of all `wanted` sources is a star of its own width.

    It then does not matter which of the two the test chose.
    """
    clear = all(abs(each.row - other.row) > _CLEAR * each.fwhm for other in wanted)
    is_galaxy = each.size and (each.size > _COMPACT * each.fwhm or not clear)
    extent = Extent(None, None) if is_galaxy else None
    return Source(each.row, Role.NEIGHBOUR, extent=extent, frame=each.frame)


def _negative_traces(
    wanted: Sequence[Chosen], negative: list[Chosen], kept: list[Chosen], windows: Sequence[Window]
) -> list[Source]:
    """In a difference of nodded frames, each star has a negative trace at every throw.

    The plain ones give the throws, and those say where the ones are that are too faint to find.
    """
    stars = {i: each for i, each in enumerate(wanted) if each.kind is Kind.STAR}
    left, found = sorted(negative, key=lambda each: each.flux), []
    taken = [each.row for each in (*wanted, *kept)]

    def traces(trough: Chosen, star: Chosen) -> list[tuple[Source, Chosen | None]]:
        """Every star's trace at the throw between these two, and the one that was found there."""
        pairs = []
        for i, each in stars.items():
            row = each.row + trough.row - star.row
            trace = Source(row, Role.NEIGHBOUR, frame=each.frame, negative_of=i)
            near = [n for n in left if abs(n.row - row) < APART * n.fwhm]
            if each.frame == star.frame and any(window.holds(trace) for window in windows):
                pairs.append((trace, min(near, key=lambda n: abs(n.row - row), default=None)))
        return pairs

    def support(trough: Chosen, star: Chosen) -> tuple[float, float]:
        found = sum(seen is not None for _, seen in traces(trough, star))
        return found, -abs(trough.row - star.row)

    while left:
        trough = left[0]
        origins = [
            star
            for star in stars.values()
            if star.frame == trough.frame
            and _SHARES[0] < -ratio(trough.flux, star.flux) < _SHARES[1]
        ]
        if trough.kind is Kind.GALAXY or not origins:
            found.append(_as_neighbour(left.pop(0)))
            continue
        for trace, seen in traces(trough, max(origins, key=lambda star: support(trough, star))):
            if seen in left:
                left.remove(seen)
            elif _distance(taken, trace.row) < APART * trough.fwhm:
                continue
            found.append(trace)
            taken.append(trace.row)
        left = [each for each in left if each is not trough]
    return found


def _distance(rows: Sequence[float] | Floats, row: float) -> float:
    return float(abs(np.subtract(rows, row)).min())
