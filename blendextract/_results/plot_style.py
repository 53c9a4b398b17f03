"""What the pictures share: figures, colours, labels and limits."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import median_filter, minimum_filter1d

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MOST_AXES, _MOST_COLUMNS = 5, 3
_MOST_WARNINGS, _WARNING_WIDTH = 8, 14  # on a page; characters to the inch
_POOR_COLUMN = 4.0  # times the usual error
OTHER = "0.45"
PAGE_SIZE = (13.0, 10.0)
PANEL_SIZE = (9.0, 6.0)


def colour(source: int) -> str:
    return _COLOURS[source % len(_COLOURS)]


def page() -> Figure:
    """A figure that needs no screen."""
    return Figure(PAGE_SIZE, layout="constrained")


def source_axes(figure: Any, sources: int, label: str, unit: str = "") -> list[Axes]:
    """Axes for each source, stacked in up to three columns. Beyond those, they share in turn."""
    count = min(sources, _MOST_AXES * _MOST_COLUMNS)
    columns = -(-count // _MOST_AXES)
    grid = figure.subplots(-(-count // columns), columns, sharex=True, squeeze=False)
    for spare in grid.ravel()[count:]:
        spare.remove()
    for axes in grid.ravel()[count - columns : count]:
        axes.set_xlabel(label)
        axes.xaxis.set_tick_params(labelbottom=True)
    for axes in grid[:, 0]:
        axes.set_ylabel(unit, parse_math=False)
    return [grid.flat[source % count] for source in range(sources)]


def legend_above(axes: Axes, columns: int = 5) -> None:
    """A legend that hides no data."""
    axes.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        fontsize="x-small",
        frameon=False,
        borderaxespad=0,
        borderpad=0.1,
        columnspacing=1,
        handlelength=1.3,
        labelspacing=0.1,
    )


def draw(
    panels: Mapping[str, Callable[[Any, Any], None]],
    record: Any,
    panel: str | None,
    figure: Figure | None,
) -> Figure:
    """Draw one of four panels, or all of them on a page."""
    if panel is not None and panel not in panels:
        raise ValueError(f"panel must be one of {', '.join(panels)}, not {panel!r}")
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=PANEL_SIZE if panel else PAGE_SIZE, layout="constrained")
    if panel:
        panels[panel](figure, record)
    else:
        parts = np.ravel(figure.subfigures(2, 2, width_ratios=(3, 2)))  # type: ignore[arg-type]
        for part, fill in zip(parts, panels.values(), strict=True):
            fill(part, record)
    name = str(record.meta["text"].get("OBJECT") or record.header.get("OBJECT") or "").strip()
    set_title(figure, name)
    if record.warnings:
        _print_warnings(figure, record.warnings)
    return figure


def set_title(figure: Figure, text: str) -> None:
    """A title of the user's own text, which is neither TeX nor mathematics."""
    figure.suptitle(_drawable(text), parse_math=False, usetex=False)


def _drawable(text: str) -> str:
    """With escapes for what no font has: control characters, and a name's undecodable bytes."""
    return "".join(c if c == "\n" or c.isprintable() else ascii(c)[1:-1] for c in text)


def _print_warnings(figure: Figure, warnings: Sequence[str]) -> None:
    width = round(_WARNING_WIDTH * figure.get_figwidth())
    lines = [textwrap.fill(f"Warning: {text}", width) for text in warnings[:_MOST_WARNINGS]]
    more = len(warnings) - _MOST_WARNINGS
    lines += [f"The summary has {more} more."] * (more > 0)
    figure.supxlabel(
        _drawable("\n".join(lines)),
        x=0.01,
        ha="left",
        fontsize="small",
        color="firebrick",
        gid="warnings",
        parse_math=False,
        usetex=False,
    )


def axis_label(unit: u.UnitBase) -> str:
    if unit == u.pix:
        return "column (pixels)"
    kind = "wavelength" if unit.is_equivalent(u.m) else str(unit.physical_type).split("/")[0]
    return f"{kind} ({unit})"


def _limits(flux: np.ndarray, sigma: np.ndarray) -> tuple[float, float]:
    """The range of a spectrum with its lines, but not its edges, spikes and poor columns."""
    sound = np.isfinite(flux) & np.isfinite(sigma)
    if sound.any():
        # A line's own photons raise its error, but not beyond its flux.
        sound &= sigma <= np.maximum(_POOR_COLUMN * np.median(sigma[sound]), flux / 10)
    sound = minimum_filter1d(sound, 2 * (1 + len(flux) // 200) + 1, mode="constant")
    if not sound.any():
        return 0.0, 0.0
    values, usual = flux[sound], np.median(sigma[sound])
    smooth = median_filter(values, 3, mode="mirror")
    low, high = min(np.percentile(values, 0.5), 0), max(smooth.max() + usual, 0)
    return float(low), float(min(values.max(), 1.5 * high) if high else high)


def once(axes: Axes, label: str) -> str | None:
    """The label, unless a legend of its panel has it already."""
    known = (
        each.get_legend_handles_labels()[1]
        for each in axes.figure.axes
        if each.figure is axes.figure
    )
    return None if any(label in labels for labels in known) else label


def draw_spectrum(
    axes: Axes,
    axis: np.ndarray,
    flux: np.ndarray,
    errors: tuple[np.ndarray, np.ndarray],
    shade: str,
    label: str,
) -> None:
    sigma, systematic = errors
    earlier = axes.get_ylim() if axes.lines else (0.0, 0.0)
    axes.fill_between(axis, flux - sigma, flux + sigma, color=shade, alpha=0.25, linewidth=0)
    axes.plot(axis, flux, color=shade, linewidth=0.6, label=label)
    axes.plot(axis, sigma, color="black", linewidth=0.6, label=once(axes, "1σ"))
    axes.plot(axis, systematic, "k--", linewidth=0.8, label=once(axes, "systematic"))
    low, high = _limits(flux, sigma)
    margin = 0.07 * (high - low or 1.0)
    axes.set_ylim(min(low - margin, earlier[0]), max(high + margin, earlier[1]))
