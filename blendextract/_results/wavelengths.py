"""Each source's own wavelengths, which differ from row to row of a tilted slit."""

from dataclasses import replace

import astropy.units as u
import numpy as np

from .._numerics.base.arrays import Floats
from .._numerics.base.slit import Slit
from .._numerics.report.outcome import Outcome
from .._numerics.sky.lines import line_width, shifts_along_slit
from .._reading.frame import Frame
from .._warnings import Notice

NOTABLE_SHIFT = 0.5  # columns; this is a few times the usual error of an arc's solution


def source_wavelengths(frame: Frame, outcome: Outcome) -> tuple[u.Quantity, list[Notice]]:
    """Return the wavelengths (measured, column) along each trace, and any warning about them.

    A 2-D solution is read along the traces. A 1-D solution for a known row is shifted to each trace
    by the tilt of the sky lines. Any other is used for all sources, with a warning if the tilt
    matters.
    """
    solution, traces = frame.wavelengths, outcome.traces[: len(outcome.flux)]
    axes = np.array([solution.along(trace).value for trace in traces])
    notices = []
    if solution.is_2d:
        pass
    elif solution.row is not None:
        origin = np.broadcast_to(solution.row, frame.shape[1])
        shifts = shifts_along_slit(Slit(replace(frame, sky=None)), origin, traces)
        axes = shifted(axes, shifts)
        no_lines = not shifts.any() and np.isnan(line_width(outcome.sky_under(outcome.reference)))
        if no_lines and isinstance(solution.row, float):
            text = (
                "The sky has no lines to show the slit's tilt, so every source has the wavelengths "
                f"of row {solution.row:g}. If the slit is tilted, give a 2-D spectral_axis."
            )
            notices.append(Notice("no sky lines", text))
    elif solution.unit != u.pix and (shift := shift_between_sources(outcome)) > NOTABLE_SHIFT:
        rows = outcome.positions[: len(axes)]
        step = np.median(abs(np.gradient(axes[0])))
        text = (
            f"The slit is tilted, so a line lies {shift:.1f} pixels ({shift * step:.3g} "
            f"{solution.unit}) apart at rows {rows.min():.0f} and {rows.max():.0f}, but all "
            "sources were given the same wavelengths. Give the row at which these hold with "
            "spectral_axis_row=."
        )
        notices.append(Notice("tilted slit", text))
    return u.Quantity(axes, solution.unit), notices


def shift_between_sources(outcome: Outcome) -> float:
    """Return how many columns the tilt moves a line over the rows that the sources span."""
    tilts = [((w.first + w.stop) / 2, w.tilt) for w in outcome.conditions if w.tilt is not None]
    if not tilts:
        return 0.0
    positions = outcome.positions[: len(outcome.flux)]
    rows = np.linspace(positions.min(), positions.max())
    slopes = np.tan(np.radians(np.interp(rows, *np.transpose(tilts))))
    return float(np.ptp(np.cumsum(slopes) - (slopes + slopes[0]) / 2) * (rows[1] - rows[0]))


def shifted(axes: Floats, shifts: Floats) -> Floats:
    """Interpolate the `axes` (source, column) at each column plus its shift.

    Beyond either end, an axis is extrapolated linearly.
    """
    count = axes.shape[1]
    if count < 2 or not shifts.any():
        return axes
    places = np.arange(count) + shifts
    left = np.floor(places).astype(int).clip(0, count - 2)
    lower, upper = (np.take_along_axis(axes, left + k, axis=1) for k in (0, 1))
    return lower + (places - left) * (upper - lower)
