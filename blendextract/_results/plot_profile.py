"""Draw how the trace, the width and the wings of the profile change along the dispersion."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from .blends import blends
from .plot_style import OTHER, axis_label, legend_above, mark_off_scale
from .plot_views import source_colour, source_name
from .record import Record

_MOST_OTHERS = 5  # With more curves than this, the colours would repeat.
_LEAST_ROOM = 0.02  # A smaller change in any of the three curves does not matter.


def draw_profile(all_axes: Sequence[Axes], record: Record) -> None:
    """Fill three axes with the reference star's curves, its bins, and each other blend's curves."""
    outcome = record.outcome
    star, axis = outcome.reference, record.axes.value[outcome.reference]
    bins = np.interp(outcome.bin_columns, np.arange(len(axis)), axis)
    others = [group[0] for group in blends(outcome) if star not in group][:_MOST_OTHERS]
    curves = {
        "trace offset (pixels)": outcome.traces - outcome.positions[:, None],
        "FWHM (pixels)": outcome.widths,
        # The parameter has no upper bound at 1: wings can be stronger than a Lorentzian's.
        "wing strength\n(Gaussian 0, Lorentzian 1)": outcome.shapes,
    }
    points = outcome.bin_values - [outcome.positions[star], 0, 0]
    for axes, (name, curve), values, errors in zip(
        all_axes, curves.items(), points.T, outcome.bin_errors.T, strict=True
    ):
        first, seen = axes is all_axes[0], np.isfinite(errors)
        axes.plot(axis, curve[star], color="black", label=source_name(outcome, star) * first)
        for source in others:
            shade, label = source_colour(outcome, source), source_name(outcome, source)
            axes.plot(axis, curve[source], "--", color=shade, label=label * first)
        if seen.any():
            style: dict = {
                "fmt": ".",
                "color": OTHER,
                "linewidth": 0.6,
                "markersize": 4,
                "zorder": 1,
            }
            label = f"fits to bins of {source_name(outcome, star)}" * (axes is all_axes[1])
            axes.errorbar(bins[seen], values[seen], errors[seen], label=label, **style)
        lines = curve[[star, *others]]
        room = max(np.ptp(lines) / 2, 4 * np.median(errors[seen]) if seen.any() else 0)
        # Wild bins do not set the scale, and a constant is not magnified into a curve.
        low, high = np.clip(axes.get_ylim(), lines.min() - room, lines.max() + room)
        axes.set_ylim(min(low, lines.min() - _LEAST_ROOM), max(high, lines.max() + _LEAST_ROOM))
        mark_off_scale(axes, bins[seen], values[seen])
        axes.set(xlabel=axis_label(record.axes.unit), ylabel=name)
        legend_above(axes, 3)
