"""Where a slit ends on the detector: two smooth curves that run with the traces.

Stars and galaxies add light to the sky, and fade away gradually. An *edge* is where a level that
many rows hold falls steeply to a lower one, and the sky's spectrum does not go on beyond it. The
edges of a frame are found without regard to its sources. A slit's ends are those on either side.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter, minimum_filter1d

from ..base.arrays import Floats, Ints, ratio
from ..base.polynomials import column_basis, smooth
from ..base.robust import MAD_TO_SIGMA, robust_sigma
from .straightened import Straightened

_BAD_ROWS = 5  # a running median of so many rows is blind to one or two bad ones
_FALLS = (
    4,
    8,
    16,
    32,
    64,
)  # rows over which the light may fall, from a sharp end to a vignetted one
_SHARP = 8  # rows; no galaxy's light ends within so few
_CLEAR = 7.0  # sigma
_LEAST_FALL = 0.25  # of the sky, which dust and uneven jaws do not reach
_LEVEL = 0.15  # the most by which level rows differ, as a share of the fall
# The sky is level in at least so many rows, and in so many times the rows of its fall. The flank of
# a star is level in under 0.6 times those.
_HELD_ROWS, _HELD = (12, 48), 1.5
_GENTLE = 0.2  # the most by which they slope, as a share of the fall's slope
_LOOK_BACK = 96  # rows in which those are counted
_CONTINUUM = 31  # columns in the running median that a sky line stands above
_LINE, _LINE_COLUMNS = 5.0, 8  # a sky has lines if so many sigma are reached in so many columns
_TILT = 0.2  # columns per row: the most by which sky lines lean
_MARGIN = 2.7  # times the σ of an edge's blur, inside which the slit passes 99.7% of the light
_CLIPPED_BLUR = 0.58  # what is left of that σ once `_LEVEL` is cut off the top and the foot
_IN_FOCUS = 1.5  # rows: that σ for a sharp end
_LEAST_SKY = 3.0  # FWHM that a soft end must leave beside a source
_ORDER = 2  # of the polynomial by which an end may depart from the trace
_LEAST_ERROR = 0.3  # rows, of an edge's place in one bin


@dataclass(frozen=True)
class SlitEnds:
    """The polynomial coefficients of each end's row minus the trace offset.

    An end that was not found has no coefficients.
    """

    height: int  # of the detector
    lower: tuple[float, ...] = ()
    upper: tuple[float, ...] = ()

    @property
    def middle_rows(self) -> tuple[float, float]:
        """The lower and upper rows in the middle column."""
        return (*self.lower, -0.5)[0], (*self.upper, self.height - 0.5)[0]

    def rows(self, trace_offset: Floats) -> tuple[Floats, Floats]:
        """Return the lower and upper rows (column,) between which the slit passes light."""
        lower, upper = (
            trace_offset + column_basis(len(trace_offset))[:, : len(end)] @ end
            if end
            else 0 * trace_offset + beyond
            for end, beyond in ((self.lower, -np.inf), (self.upper, np.inf))
        )
        return np.maximum(lower, -0.5), np.minimum(upper, self.height - 0.5)


@dataclass(frozen=True)
class Edge:
    """A boundary of the sky, which is half lit at `row` in the middle column."""

    row: float
    lit_side: int  # 1 if the sky lies in the higher rows, and −1 if in the lower
    fall: float  # the light that is lost across it
    margin: float = 0.0  # the rows on either side that are partly lit
    bend: tuple[float, ...] = ()  # its departure from the trace, from the linear term on


def ends_about(edges: Sequence[Edge], sources: Floats, fwhm: float, height: int) -> SlitEnds:
    """Return the nearest of the rising `edges` below and above some `sources` (source,).

    An end keeps clear of the partly lit rows if it can, but it never cuts off a source's centre.
    """

    def end(beyond: list[Edge], source: float, side: int) -> tuple[float, ...]:
        if not beyond:
            return ()
        edge = beyond[0]
        room = side * (edge.row - source)
        margin = min(edge.margin, max(room - _LEAST_SKY * fwhm, _MARGIN * _IN_FOCUS))
        return float(source + side * max(room - margin, 1 / 2)), *edge.bend

    low, high = sources.min(), sources.max()
    lower = end([each for each in edges[::-1] if each.row < low], low, -1)
    return SlitEnds(height, lower, end([each for each in edges if each.row > high], high, 1))


def find_edges(frame: Straightened) -> list[Edge]:
    """Return the edges of the sky in a frame, by rising row."""
    cut = frame.mean(frame.light) + frame.mean_level
    cut = median_filter(cut, _BAD_ROWS, mode="nearest")
    # Rows can be compared only if they hold much the same bins.
    count = frame.seen.sum(axis=0)
    index = np.flatnonzero(count > count.max() / 2)
    edges = [
        _measured(frame, *fall, lit_side=-step)
        for step in (1, -1)
        for fall in _falls(frame, cut, index[::step])
        if _sky_ends(frame, cut, *fall)
    ]
    return sorted(edges, key=lambda edge: edge.row)


def _falls(frame: Straightened, cut: Floats, index: Ints) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Yield the falls of a `cut` along the rows `index`: the level rows, the slope and the foot."""
    if len(index) <= _HELD_ROWS[0]:
        return
    light, noise = cut[index], frame.cut_noise[index]
    behind = sliding_window_view(
        np.pad(light, (_LOOK_BACK - 1, 0), constant_values=np.nan), _LOOK_BACK
    )
    least = np.maximum(_CLEAR * noise, _LEAST_FALL * (light - frame.mean_level + frame.sky))
    used = np.zeros(len(index), bool)
    for length in _FALLS:
        foot, further = (_lowest_ahead(light, n) for n in (length, length + length // 2))
        fall = light - foot
        # A slope may have a bright rim on it, but no star.
        steady = (foot - further < _LEVEL * fall) & (-_lowest_ahead(-light, length) < light + fall)
        tops = np.flatnonzero((fall > least) & steady & (_lowest_ahead(1.0 * ~used, length) > 0))
        # Rows count back from the top of the fall, for as long as they are lit.
        change = (behind[tops, ::-1] - light[tops, None]) / fall[tops, None]
        # A star's halo tilts the sky, but far more gently than an end.
        gentle = (abs(np.gradient(change, axis=1)) * length < _GENTLE) & (change < 1)
        held = ((abs(change) < _LEVEL) | gentle) & np.logical_and.accumulate(
            change > -1 / 2, axis=1
        )
        enough = held.sum(axis=1) >= np.clip(_HELD * length, *_HELD_ROWS)
        # One fall is found from several rows, and the deepest is kept.
        for k in sorted(np.flatnonzero(enough), key=lambda k: -fall[tops[k]]):
            top = tops[k]
            bottom = top + int(light[top : top + length + 1].argmin())
            if not used[top : bottom + 1].any():
                used[top : bottom + 1] = True
                level = top - np.flatnonzero(held[k])[: _HELD_ROWS[0]]
                yield index[level], index[top : bottom + 1], index[bottom : bottom + 3]


def _lowest_ahead(light: Floats, length: int) -> Floats:
    """The least of each row's `light` (row,) and that of the next `length` rows."""
    return minimum_filter1d(light, length + 1, mode="nearest", origin=-(length // 2))


def _sky_ends(frame: Straightened, cut: Floats, level: Ints, slope: Ints, foot: Ints) -> bool:
    """Whether the light that is lost in a fall is the sky's."""
    inside, beyond = (_lines(frame.spectrum(frame.rows[rows])) for rows in (level[:3], foot))
    # On a tilted slit the lines lie in other columns beyond the fall.
    most = int(np.ceil(_TILT * abs(level[0] - foot[-1])))
    beyond = max((np.roll(beyond, lag) for lag in range(-most, most + 1)), key=inside.dot)
    # The plateau of a galaxy, or a step between amplifiers, leaves the sky's lines as they are,
    # though a galaxy may add its own.
    (kept, lit_lines), (copied, dark_lines) = _share_of(inside, beyond), _share_of(beyond, inside)
    if 1 / 2 < copied < 2 and dark_lines > lit_lines / 3:
        return False
    if lit_lines:
        return kept < 1 / 2
    lit, dark = np.median(cut[level]), np.median(cut[foot])
    # A star may lie at the edge of its host. Observers seldom put one at the end of the slit.
    if np.ptp(level[:3]) >= _BAD_ROWS or abs(level[0] - slope[0]) >= _BAD_ROWS:
        return bool(abs(dark) < _LEVEL * lit)
    if dark < lit / 2:
        return bool(dark > -lit)  # A negative trace falls far below 0.
    # If a bias level remains, an end must be sharp, and have the sky's spectrum.
    fall = np.median(frame.light[:, level], axis=1) - np.median(frame.light[:, foot], axis=1)
    noise = np.median(frame.noise[:, foot])
    varies = robust_sigma(fall - np.median(fall)) > _LEVEL * (lit - dark) + noise
    return bool(len(slope) <= _SHARP + 1 and varies)


def has_lines(spectrum: Floats) -> bool:
    """Whether the `spectrum` (column,) of some rows of sky has emission lines."""
    lines = _lines(spectrum)
    return _share_of(lines, lines)[1] > 0


def _lines(spectrum: Floats) -> Floats:
    """Subtract the continuum from a `spectrum` (column,), and any single bad columns."""
    return median_filter(spectrum, 3) - median_filter(spectrum, _CONTINUUM)


def _share_of(lines: Floats, other: Floats) -> tuple[float, int]:
    """Return the strength of one spectrum's `lines` in the `other`, and the columns they fill."""
    size = abs(lines)
    noise = MAD_TO_SIGMA * median_filter(size, 3 * _CONTINUUM)
    clear = lines > _LINE * np.maximum(noise, size.mean())
    if clear.sum() < _LINE_COLUMNS:
        return 0.0, 0
    return float(np.median(other[clear] / lines[clear])), int(clear.sum())


def _measured(frame: Straightened, level: Ints, slope: Ints, foot: Ints, lit_side: int) -> Edge:
    """Measure an edge in each bin, since it need not be quite parallel to the trace.

    Let f be the share of the sky's light in each row of the `slope`. The edge lies Σ f rows beyond
    the first of them, and is blurred by σ = √π Σ f (1 − f).
    """
    dark = np.median(frame.light[:, foot], axis=1)
    fall = np.median(frame.light[:, level], axis=1) - dark
    rows = (slope[0] - lit_side * np.arange(-_SHARP // 2, len(slope))).clip(0, len(frame.rows) - 1)
    light, noise = frame.light[:, rows] - dark[:, None], frame.noise[:, foot].mean(axis=1)
    seen = frame.seen[:, rows].all(axis=1)
    clear = seen & (fall > _CLEAR * noise)
    # The mean of the bins comes first. Slow changes on either side are no part of the fall.
    mean = frame.weight[:, foot[0]] * (seen | ~seen.any())
    share = ratio(np.vstack([mean @ light, light[clear]]), np.r_[mean @ fall, fall[clear]][:, None])
    share = np.clip((share - _LEVEL) / (1 - 2 * _LEVEL), 0, 1)
    places = frame.rows[slope[0]] - lit_side * (share.sum(axis=1) - _SHARP // 2 - 0.5)
    blur = np.median(np.sqrt(np.pi) * (share * (1 - share)).sum(axis=1)) / _CLIPPED_BLUR
    curve = places[:1]
    if clear.sum() > len(clear) / 2:
        errors = np.hypot(noise[clear] / fall[clear] * np.sqrt(len(slope)), _LEAST_ERROR)
        curve = smooth(frame.bins.basis[clear], places[1:], errors, _ORDER)[: _ORDER + 1]
    row, *bend = curve.tolist()
    lost = float(ratio(mean @ fall, mean.sum()))
    return Edge(row, lit_side, lost, float(_MARGIN * blur + 0.5), tuple(bend))
