"""Lay out the picture of one frame's fit: a view of each blend, and then the profile.

Together these are figures 1 to 3 of Hynes (2002), with the residuals added.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .plot_cut import draw_cut
from .plot_images import draw_images
from .plot_profile import draw_profile
from .plot_spectrum import draw_phantom, draw_spectrum, name_spectrum
from .plot_style import Drawing, axis_label, draw, flux_label, key_below, stacked_axes
from .plot_views import View, source_colour, source_name, views
from .record import Record
from .trust import NO_WARNINGS, frame_verdicts

# These are the least heights, in inches, at which each part can be read.
_VIEW, _SPECTRUM, _PROFILE = 3.5, 1.6, 2.1
_CUTS_IN_A_ROW = 3
_NO_IMAGES = "The images were not kept; use keep_images=True."


def plot_result(record: Record, panel: str | None, figure: Figure | None) -> Figure:
    shown, listed = views(record.outcome), range(record.outcome.listed)
    # A view is as tall as its spectra need, with room for their axis and legend.
    heights = [max(_VIEW, _SPECTRUM * len(view.sources) + 0.9) for view in shown] + [_PROFILE]
    rows_of_cuts = -(-len(shown) // _CUTS_IN_A_ROW)
    panels = {
        "images": Drawing(partial(_images, record, shown), _VIEW * len(shown)),
        "cuts": Drawing(partial(_cuts, record, shown), _VIEW * rows_of_cuts),
        "spectra": Drawing(partial(_spectra, record, listed), _SPECTRUM * len(listed)),
        "profile": Drawing(partial(_profile, record), 3 * _PROFILE),
    }
    whole = Drawing(partial(_page, record, shown, heights), sum(heights))
    return draw(record, whole, panels, panel, figure)


def _page(record: Record, shown: list[View], heights: list[float], figure: Any) -> None:
    *rows, last = figure.subfigures(len(heights), height_ratios=heights)
    for view, row in zip(shown, rows, strict=True):
        images, cut, spectra = row.subfigures(1, 3, width_ratios=(5.2, 3.3, 5.5))
        _images(record, [view], images)
        if record.outcome.model.size:
            _cuts(record, [view], cut)
        _spectra(record, view.sources[::-1], spectra)  # They are stacked as in the images.
        row.add_artist(_rule(row))
    draw_profile(last.subplots(1, 3), record)


def _rule(part: Any) -> Line2D:
    """Return a line along the foot of one view, which sets it off from the next."""
    return Line2D([0, 1], [0, 0], color="0.7", linewidth=0.8, transform=part.transSubfigure)


def _says_no_images(record: Record, figure: Any) -> bool:
    if not record.outcome.model.size:
        figure.text(0.5, 0.5, _NO_IMAGES, ha="center")
    return not record.outcome.model.size


def _images(record: Record, shown: list[View], figure: Any) -> None:
    if _says_no_images(record, figure):
        return
    grid = figure.subplots(3 * len(shown), sharex=True).reshape(-1, 3)
    for view, all_axes in zip(shown, grid, strict=True):
        draw_images(all_axes, record, view)


def _cuts(record: Record, shown: list[View], figure: Any) -> None:
    if _says_no_images(record, figure):
        return
    rows = -(-len(shown) // _CUTS_IN_A_ROW)
    columns = -(-len(shown) // rows)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=(3, 1) * rows)
    for number, view in enumerate(shown):
        row, column = divmod(number, columns)
        top, bottom = (figure.add_subplot(grid[2 * row + k, column]) for k in (0, 1))
        draw_cut(top, bottom, record, view)


def _spectra(record: Record, sources: Sequence[int], figure: Any) -> None:
    outcome = record.outcome
    verdicts = dict(enumerate(frame_verdicts(outcome, record.warnings)))
    all_axes = stacked_axes(figure, len(sources), axis_label(record.axes.unit))
    for source, axes in zip(sources, all_axes, strict=True):
        axis, shade = record.axes.value[source], source_colour(outcome, source)
        hits = outcome.hit_columns(source) if outcome.model.size else np.zeros(0, int)
        draw_spectrum(axes, axis, outcome, source, shade, hits)
        for phantom in outcome.phantoms:
            if phantom.source == source:
                draw_phantom(axes, axis, outcome, phantom)
        name_spectrum(axes, source_name(outcome, source), shade, verdicts.get(source, NO_WARNINGS))
        axes.set_ylabel(flux_label(record.unit))
    key_below(all_axes)


def _profile(record: Record, figure: Any) -> None:
    all_axes = figure.subplots(3, sharex=True)
    draw_profile(all_axes, record)
    for axes in all_axes:
        axes.label_outer()
