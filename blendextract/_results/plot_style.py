"""What the pictures share: figures, colours, labels and legends."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import ScaledTranslation

from .summary import numbered

# These are Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
OTHER = "0.45"
MASKED = "#7FCDBB"  # No colour map of the images holds this green.

# Sizes are in inches. A picture is made taller than these when its sources need the room.
_PAGE_SIZE = (14.0, 5.0)
_PANEL_SIZE = (9.0, 6.0)
_TITLE_HEIGHT, _LINE_HEIGHT, _AXIS_HEIGHT = 0.3, 0.15, 0.42
_MOST_WARNINGS = 8
_CHARACTERS_PER_INCH = 14
_LONG_UNIT = 10  # A unit of more characters than this gets a line of its own.
_LEGEND: dict[str, Any] = {
    "fontsize": "small",
    "frameon": False,
    "borderaxespad": 0,
    "borderpad": 0.1,
    "columnspacing": 1,
    "handlelength": 1.3,
    "handletextpad": 0.4,
    "labelspacing": 0.1,
}


class Drawing(NamedTuple):
    """A function that fills a figure, and the height in inches that it needs."""

    fill: Callable[[Any], None]
    height: float


def colour(source: int) -> str:
    return _COLOURS[source % len(_COLOURS)]


def page() -> Figure:
    """Return a figure that needs no screen."""
    return Figure(_PAGE_SIZE, layout="constrained")


def draw(
    record: Any,
    whole: Drawing,
    panels: Mapping[str, Drawing],
    panel: str | None,
    figure: Figure | None,
) -> Figure:
    """Draw the whole page or one of the panels, with the object's name and the warnings."""
    if panel is not None and panel not in panels:
        raise ValueError(f"panel must be one of {', '.join(panels)}, not {panel!r}")
    # A panel in the caller's figure may be meant for a paper, so that figure keeps its size.
    may_grow = figure is None or (panel is None and isinstance(figure, Figure))
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=_PANEL_SIZE if panel else _PAGE_SIZE, layout="constrained")
    drawing = panels[panel] if panel else whole
    notes = _warning_lines(record.warnings, figure.bbox.width / figure.dpi)
    if may_grow:
        needed = drawing.height + _TITLE_HEIGHT + _LINE_HEIGHT * len(notes)
        figure.set_figheight(max(figure.get_figheight(), needed))
    drawing.fill(figure)
    name = str(record.meta["text"].get("OBJECT") or record.header.get("OBJECT") or "").strip()
    set_title(figure, name)
    if notes:
        figure.supxlabel(
            _drawable("\n".join(notes)),
            x=0.01,
            ha="left",
            fontsize="small",
            color="firebrick",
            gid="warnings",
            parse_math=False,
            usetex=False,
        )
    for axes in figure.axes:
        axes.tick_params(labelsize="small")
        for label in axes.xaxis.label, axes.yaxis.label:
            label.set(fontsize="small", parse_math=False)
    return figure


def set_title(figure: Figure, text: str) -> None:
    """Set a title of the user's own text, which is neither TeX nor mathematics."""
    figure.suptitle(_drawable(text), parse_math=False, usetex=False)


def _drawable(text: str) -> str:
    """Escape what no font has: control characters, and the undecodable bytes of a name."""
    return "".join(c if c == "\n" or c.isprintable() else ascii(c)[1:-1] for c in text)


def _warning_lines(warnings: Sequence[str], inches: float) -> list[str]:
    width = round(_CHARACTERS_PER_INCH * inches)
    texts = numbered(warnings[:_MOST_WARNINGS])
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        texts.append(f"The summary has {more} more.")
    return [line for text in texts for line in textwrap.wrap(text, width, break_on_hyphens=False)]


def stacked_axes(figure: Any, count: int, label: str) -> list[Axes]:
    """Return axes one above the other, which share an x axis with that label."""
    all_axes = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    all_axes[-1].set_xlabel(label)
    return all_axes


def legend_above(axes: Axes, columns: int = 4, *, right: bool = False) -> None:
    """Add a legend that hides no data, if anything in the axes has a label."""
    if axes.get_legend_handles_labels()[1]:
        corner: Any = "lower right" if right else "lower left"
        axes.legend(loc=corner, bbox_to_anchor=(int(right), 1), ncols=columns, **_LEGEND)


def key_below(all_axes: Sequence[Axes]) -> None:
    """Add one legend for a stack of axes, under the label of the lowest."""
    entries = [axes.get_legend_handles_labels() for axes in all_axes]
    handles, labels = (
        [item for each in part for item in each] for part in zip(*entries, strict=True)
    )
    lowest = all_axes[-1]
    below = lowest.transAxes + ScaledTranslation(0, -_AXIS_HEIGHT, lowest.figure.dpi_scale_trans)
    place: dict = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    place["fontsize"] = "x-small"
    lowest.legend(handles, labels, ncols=4, **_LEGEND | place)


def once(axes: Axes, label: str) -> str | None:
    """Return the label, unless a legend in the same part of the page has it already."""
    known = (
        each.get_legend_handles_labels()[1]
        for each in axes.figure.axes
        if each.figure is axes.figure
    )
    return None if any(label in labels for labels in known) else label


def colour_bar(axes: Axes, image: Any, label: str, ticks: Sequence[float] | None = None) -> None:
    """Add a colour bar, with an arrow at each end where the image goes beyond it."""
    values = np.ma.compressed(image.get_array())
    below, above = (values < image.norm.vmin).any(), (values > image.norm.vmax).any()
    bar = axes.figure.colorbar(
        image,
        cax=axes.inset_axes((1.01, 0, 0.02, 1)),
        extend=("neither", "min", "max", "both")[int(below) + 2 * int(above)],
        extendfrac=0.1,
        ticks=ticks,
        format="%g",
    )
    bar.set_label(label, fontsize="x-small", parse_math=False)
    bar.ax.tick_params(labelsize="x-small")
    bar.minorticks_off()


def mark_off_scale(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Put a triangle at the edge of the axes for each value that lies beyond it."""
    low, high = axes.get_ylim()
    for beyond, edge, marker in (y > high, 0.98, "^"), (y < low, 0.02, "v"):
        if beyond.any():
            axes.plot(
                x[beyond],
                np.full(beyond.sum(), edge),
                marker,
                color="black",
                markersize=3,
                transform=axes.get_xaxis_transform(),
                label=once(axes, "off scale"),
            )


def axis_label(unit: u.UnitBase) -> str:
    if unit == u.pix:
        return "column (pixels)"
    kind = "wavelength" if unit.is_equivalent(u.m) else str(unit.physical_type).split("/")[0]
    return f"{kind} ({unit})"


def flux_label(unit: u.UnitBase, name: str = "flux") -> str:
    space = "\n" if len(str(unit)) > _LONG_UNIT else " "
    return f"{name}{space}({unit})" if str(unit) else name
