"""What the pictures share: figures, colours, labels and limits."""

from collections.abc import Callable, Mapping
from typing import Any

import astropy.units as u
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MOST_AXES = 5  # one fewer than the colours, so that sources on the same axes differ
OTHER = "0.45"
PAGE_SIZE = (13.0, 10.0)
PANEL_SIZE = (9.0, 6.0)


def colour(source: int) -> str:
    return _COLOURS[source % len(_COLOURS)]


def page() -> Figure:
    """A figure that needs no screen."""
    return Figure(PAGE_SIZE, layout="constrained")


def page_title(record: Any) -> str:
    count = len(record.warnings)
    name = str(record.meta["text"].get("OBJECT") or record.header.get("OBJECT") or "").strip()
    warned = f"{count} warning{'s' * (count != 1)}: see the summary" * bool(count)
    return " — ".join(filter(None, (name, warned)))


def source_axes(figure: Any, sources: int, label: str) -> list[Axes]:
    """Stacked axes, one for each source. Beyond a few, sources share them in turn."""
    stack = figure.subplots(min(sources, _MOST_AXES), sharex=True, squeeze=False)[:, 0]
    stack[-1].set_xlabel(label)
    return [stack[source % len(stack)] for source in range(sources)]


def draw(
    panels: Mapping[str, Callable[[Any, Any], None]],
    subject: Any,
    panel: str | None,
    figure: Figure | None,
    title: str,
) -> Figure:
    """Draw one of four panels, or all of them on a page."""
    if panel is not None and panel not in panels:
        raise ValueError(f"panel must be one of {', '.join(panels)}, not {panel!r}")
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=PANEL_SIZE if panel else PAGE_SIZE, layout="constrained")
    if panel:
        panels[panel](figure, subject)
    else:
        parts = np.ravel(figure.subfigures(2, 2, width_ratios=(3, 2)))  # type: ignore[arg-type]
        for part, fill in zip(parts, panels.values(), strict=True):
            fill(part, subject)
    figure.suptitle(title, parse_math=False, usetex=False)
    return figure


def axis_label(unit: u.UnitBase) -> str:
    if unit == u.pix:
        return "column (pixels)"
    kind = "wavelength" if unit.is_equivalent(u.m) else str(unit.physical_type).split("/")[0]
    return f"{kind} ({unit})"


def _fit_limits(axes: Axes, values: np.ndarray, floor: float | None = None) -> None:
    """Frame the bulk of the values, so that a few wild ones do not flatten the rest."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return
    low, high = np.percentile(finite, [2, 98])
    span = high - low or abs(high) or 1.0
    low, high = max(finite.min(), low - span / 2), min(finite.max(), high + 6 * span)
    low = low if floor is None else min(low, floor)
    margin = 0.07 * (high - low or span)
    axes.set_ylim(low - margin, high + margin)


def once(axes: Axes, label: str) -> str | None:
    """The label, unless the legend has it already."""
    return None if label in axes.get_legend_handles_labels()[1] else label


def draw_spectrum(
    axes: Axes, axis: np.ndarray, flux: np.ndarray, sigma: np.ndarray, shade: str, label: str
) -> None:
    axes.fill_between(axis, flux - sigma, flux + sigma, color=shade, alpha=0.25, linewidth=0)
    axes.plot(axis, flux, color=shade, linewidth=0.6, label=label)
    axes.plot(axis, sigma, color="black", linewidth=0.6, label=once(axes, "1σ"))
    _fit_limits(
        axes,
        np.concatenate([line.get_ydata() for line in axes.lines if line.get_color() != "black"]),
        floor=0,
    )
