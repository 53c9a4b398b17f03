"""Choose the *neighbours*: sources that are not wanted, but whose light the fit must model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Floats, ratio
from ..base.inputs import Extent, Role, Source
from ..fit.solution import LeftOut
from ..tracing.windows import Window
from .chosen import Chosen

MOST_NEIGHBOURS = 24  # Each adds a flux to every column, so many more would make the fit slow.
APART = 0.8  # A negative trace within this many FWHM of a source would take some of its flux.
_HARMLESS = 0.01  # A neighbour that changes no wanted flux by this share needs no warning.
_SHARES = (0.02, 1.5)  # A star's negative trace has between these shares of its flux.
_SKY_BIAS = 0.02  # An unfitted source changes others by this share of its flux, by raising the sky.


@dataclass(frozen=True)
class Neighbours:
    """The neighbours of a fit, and a warning of any that had to be left out."""

    sources: list[Source]
    chosen: list[Chosen]  # The selection's records of the positive ones, which come first.
    doubts: tuple[LeftOut, ...]


def neighbours_of(
    wanted: Sequence[Chosen], others: Sequence[Chosen], windows: Sequence[Window]
) -> Neighbours:
    """Return those of the `others` that lie in the `windows`, as neighbours of the `wanted`.

    If there are over `MOST_NEIGHBOURS`, those with the greatest `contamination` are kept.
    """
    others = [each for each in others if any(w.holds(_as_neighbour(each)) for w in windows)]
    ranked = sorted(others, key=lambda each: -contamination(each, wanted))
    kept = [each for each in others if each in ranked[:MOST_NEIGHBOURS]]
    positive, negative = ([each for each in kept if (each.flux < 0) == sign] for sign in (0, 1))
    traces = _negative_traces(wanted, negative, kept, windows)
    harmful = tuple(e.row for e in ranked[MOST_NEIGHBOURS:] if contamination(e, wanted) > _HARMLESS)
    doubts = (LeftOut(harmful),) if harmful else ()
    return Neighbours([*map(_as_neighbour, positive), *traces], positive, doubts)


def contamination(other: Chosen, wanted: Sequence[Chosen]) -> float:
    """Return the largest share by which a source could change a wanted flux if not fitted.

    This is an upper limit. It takes the wings to be Lorentzian, since no telescope's are stronger,
    and adds the source's effect on the fitted sky.
    """
    rows, flux = np.array([(each.row, each.flux) for each in wanted]).T
    wings = 1 / (1 + (2 * (rows - other.row) / (other.fwhm + 4 * other.size)) ** 2)
    return float(abs(ratio(other.flux, flux) * (wings + _SKY_BIAS)).max())


def _as_neighbour(each: Chosen) -> Source:
    """Return a chosen source in the form that the fit takes."""
    extent = Extent(None, None) if each.size else None
    return Source(each.row, Role.NEIGHBOUR, extent=extent, frame=each.frame)


def _negative_traces(
    wanted: Sequence[Chosen], negative: list[Chosen], kept: list[Chosen], windows: Sequence[Window]
) -> list[Source]:
    """Return the negative traces to fit in a difference of nodded frames.

    Each star has a negative trace at every *throw*, the distance between two nod positions. The
    traces that were detected give the throws, and the throws give the rows of those too faint to
    detect.
    """
    stars = {i: each for i, each in enumerate(wanted) if not each.size}
    left, found = sorted(negative, key=lambda each: each.flux), []
    taken = [each.row for each in (*wanted, *kept)]

    def traces(trough: Chosen, star: Chosen) -> list[tuple[Source, Chosen | None]]:
        """Pair each star's trace at the throw from `star` to `trough` with any detected there."""
        pairs = []
        for i, each in stars.items():
            row = each.row + trough.row - star.row
            trace = Source(row, Role.NEIGHBOUR, frame=each.frame, negative_of=i)
            near = [n for n in left if abs(n.row - row) < APART * n.fwhm]
            if each.frame == star.frame and any(window.holds(trace) for window in windows):
                pairs.append((trace, min(near, key=lambda n: abs(n.row - row), default=None)))
        return pairs

    def support(trough: Chosen, star: Chosen) -> tuple[float, float]:
        """Rank a throw by how many detected traces it explains, and then by its shortness."""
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
        if trough.size or not origins:
            found.append(_as_neighbour(left.pop(0)))
            continue
        for trace, seen in traces(trough, max(origins, key=lambda star: support(trough, star))):
            if seen in left:
                left.remove(seen)
            elif _distance(taken, trace.row) < APART * trough.fwhm:
                continue
            found.append(trace)
            taken.append(trace.row)
        left = [each for each in left if each != trough]
    return found


def _distance(rows: Sequence[float] | Floats, row: float) -> float:
    """Return the distance from a `row` to the nearest of the `rows`."""
    return float(abs(np.subtract(rows, row)).min())
