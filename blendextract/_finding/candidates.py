"""The places on each slit of a frame at which there may be sources, if none were given.

The candidates are ridges and emission lines. They only tell the selection where to start, and it
may drop any of them or add others.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.base.arrays import Bools
from .._numerics.base.slit import Slit
from .._numerics.selection.emission_lines import LineDetection
from .._numerics.tracing.locate import locate
from .._numerics.tracing.ridges import Ridge
from .._numerics.tracing.slit_ends import Edge, ends_about
from .._numerics.tracing.slits import Located
from .._numerics.tracing.tracer import USUAL_FWHM, FirstTrace
from .._numerics.tracing.windows import Window, between
from .line_sources import lines_in, lines_on_false_trace, trace_through

MOST_PEAKS = 40  # This bounds the time that the search of a crowded slit takes.


@dataclass(frozen=True)
class Candidates:
    """The candidates on one slit, and what the user must be told was left out or assumed."""

    guide: FirstTrace  # The clearest ridge, or else the clearest source of lines.
    edges: list[Edge]
    ridges: Sequence[Ridge]
    lines: list[LineDetection]
    left_out: int = 0  # The number of peaks beyond `MOST_PEAKS`.
    joined: tuple[float, ...] = ()  # The rows of lines that were taken for those of one source.

    def pixels(self, slit: Slit) -> Bools:
        """Flag the pixels (row, column) that are on this slit."""
        star, height = self.guide, slit.shape[0]
        ends = ends_about(
            self.edges, np.array([star.row, *(e.row for e in self.ridges)]), star.fwhm, height
        )
        return between(np.arange(height), *ends.rows(slit.trace_offset(star.path))).T

    def holds(self, row: float) -> bool:
        """Whether a row of the middle column is on this slit."""
        return all((row - e.row) * (self.guide.row - e.row) > 0 for e in self.edges)


def first_look(slit: Slit) -> list[Candidates]:
    """Return the candidates of each slit that has any, the slit with the clearest ridge first."""
    return [found for each in locate(slit) if (found := _candidates(slit, each))]


def _candidates(slit: Slit, located: Located) -> Candidates | None:
    height, edges, peaks = slit.shape[0], located.edges, located.rows.tolist()
    star = FirstTrace(0, located.middle(height), USUAL_FWHM, located.path)
    if peaks:
        best = located.ridges[0]
        star = FirstTrace(0, best.row, best.fwhm, located.path, best.snr)
    ends = ends_about(edges, np.array(peaks or [star.row]), star.fwhm, height)
    window = Window(0, -0.5, height - 0.5, ends)
    if peaks and lines_on_false_trace(slit, star):
        star, peaks = replace(star, path=0 * star.path, snr=0.0), []
    lines = [line for line in lines_in(slit, window, star) if window.holds(line.source)]
    lines = lines[: MOST_PEAKS // 2]
    if peaks:
        return Candidates(
            star, edges, located.ridges[:MOST_PEAKS], lines, max(len(peaks) - MOST_PEAKS, 0)
        )
    if not lines:
        return None
    star = FirstTrace(0, lines[0].row, lines[0].fwhm, star.path)
    if not (trace := trace_through(lines, slit.shape)):
        return Candidates(star, edges, [], lines)
    star = replace(star, row=trace[0], path=star.path + trace[1])
    rows = tuple(sorted(line.row for line in lines))
    return Candidates(star, edges, [], [replace(lines[0], row=star.row)], joined=rows)
