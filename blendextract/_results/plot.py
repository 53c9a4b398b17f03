"""The picture of one frame's fit: the paper's figures 1 to 3, and the residuals."""

from typing import Any

import numpy as np
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure

from .._numerics.base.robust import finite_median
from .._numerics.report.outcome import Outcome, Phantom
from .plot_style import (
    OTHER,
    axis_label,
    colour,
    draw,
    draw_spectrum,
    legend_above,
    once,
    source_axes,
)
from .record import Record

_MARGIN = 4.0  # FWHM shown beyond the sources
_MOST_IMAGE_COLUMNS = 400
_MOST_CUTS = 3


def plot_result(record: Record, panel: str | None, figure: Figure | None) -> Figure:
    panels = {"images": _images, "cuts": _cuts, "spectra": _spectra, "profile": _profile}
    return draw(panels, record, panel, figure)


def _label(outcome: Outcome, source: int) -> str:
    return f"{outcome.role(source)} at {outcome.positions[source]:.1f}"


def _blends(outcome: Outcome, sources: range) -> list[list[int]]:
    """The sources in groups that overlap."""
    ordered = sorted(sources, key=lambda i: outcome.positions[i])
    gaps = np.diff(outcome.positions[ordered]) > 2 * _MARGIN * np.median(outcome.widths)
    return [part.tolist() for part in np.split(ordered, np.flatnonzero(gaps) + 1) if part.size]


def _rows_near(outcome: Outcome, sources: list[int], columns: slice) -> np.ndarray:
    traces, margin = outcome.traces[sources, columns], _MARGIN * np.median(outcome.widths)
    sizes = np.nan_to_num(outcome.extents[sources, 0])
    margin += 2 * sizes.max()
    return (outcome.rows > traces.min() - margin) & (outcome.rows < traces.max() + margin)


def _says_no_images(figure: Any, outcome: Outcome) -> bool:
    if not outcome.model.size:
        figure.text(0.5, 0.5, "The images were not kept; use keep_images=True.", ha="center")
    return not outcome.model.size


def _images(figure: Any, record: Record) -> None:
    outcome = record.outcome
    if _says_no_images(figure, outcome):
        return
    near = _rows_near(outcome, list(range(outcome.listed)), slice(None))
    rows, columns = outcome.rows[near], outcome.flux.shape[1]
    step = -(-columns // _MOST_IMAGE_COLUMNS)
    starts = np.arange(0, columns, step)
    rejected = outcome.rejected[near]
    kept = np.isfinite(outcome.residual[near]) & ~rejected

    def total(image: np.ndarray, where: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.where(where, image, 0), starts, axis=1)

    def mean(image: np.ndarray) -> np.ndarray:
        count = total(np.ones(image.shape), np.isfinite(image))
        return total(image, np.isfinite(image)) / np.where(count > 0, count, np.nan)

    residual, sigma = outcome.residual[near], outcome.pixel_sigma[near].astype(float)
    model = np.where(np.isfinite(outcome.sky[near]), outcome.model[near], np.nan)
    spread = np.sqrt(total(sigma**2, kept))
    deviation = total(residual, kept) / np.where(spread > 0, spread, np.nan)
    noise = float(np.median(sigma[kept])) if kept.any() else 1.0
    peak = max(np.percentile(np.nan_to_num(model), 99.9), 5 * noise)
    stretch = AsinhNorm(2 * noise, min(np.percentile(np.nan_to_num(model), 1), -noise), peak)
    pictures = {
        "data − sky": (mean(model + residual), stretch, "magma", str(record.unit)),
        "model": (mean(model), stretch, "magma", str(record.unit)),
        "residual; rejected pixels circled": (deviation, Normalize(-5, 5), "RdBu_r", "σ"),
    }
    all_axes = figure.subplots(3, sharex=True, sharey=True)
    for axes, (name, (image, norm, colours, unit)) in zip(all_axes, pictures.items(), strict=True):
        whole = np.full((rows[-1] - rows[0] + 1, len(starts)), np.nan)
        whole[rows - rows[0]] = image
        extent = (-0.5, len(starts) * step - 0.5, rows[0] - 0.5, rows[-1] + 0.5)
        shown = axes.imshow(
            whole, colours, norm, aspect="auto", origin="lower", extent=extent, interpolation="none"
        )
        ticks = [t for t in (0, *10.0 ** np.arange(-30, 30)) if t == 0 or 3 * noise < t < peak]
        ticks = ticks if norm is stretch else [-4, 0, 4]
        figure.colorbar(shown, ax=axes, label=unit, pad=0.01, aspect=10, ticks=ticks, format="%g")
        axes.set_title(name, loc="left", fontsize="medium")
        axes.set_ylabel("slit (pixels)")
    row, column = np.nonzero(rejected)
    axes.scatter(column, rows[row], 12, facecolors="none", edgecolors="black", linewidths=0.5)
    axes.set_xlabel("column (pixels)" + f", binned by {step}" * (step > 1))


def _cuts(figure: Any, record: Record) -> None:
    outcome = record.outcome
    if _says_no_images(figure, outcome):
        return
    measured = len(outcome.flux)
    groups = sorted(_blends(outcome, range(outcome.listed)), key=len, reverse=True)[
        : _MOST_CUTS - 1
    ]
    shown = any(outcome.reference in group for group in groups)
    if measured > outcome.listed and outcome.cut_light[:, outcome.reference].any() and not shown:
        groups.insert(0, [outcome.reference])
    # The stretch where the faintest source is seen best.
    strength = abs(outcome.cut_light[:, : outcome.listed]).sum(axis=2).min(axis=1)
    cut = int(strength.argmax())
    columns = slice(*outcome.cut_columns[cut])
    usable = np.isfinite(outcome.residual[:, columns]) & ~outcome.rejected[:, columns]
    count = np.where(usable.any(axis=1), usable.sum(axis=1), np.nan)
    residual = np.where(usable, outcome.residual[:, columns], 0).sum(axis=1) / count
    variance = outcome.pixel_sigma[:, columns].astype(float) ** 2
    sigma = np.sqrt(np.where(usable, variance, 0).sum(axis=1)) / count
    model = outcome.model[:, columns].mean(axis=1)

    grid = figure.subplots(2, len(groups), sharex="col", squeeze=False, height_ratios=(3, 1))
    for group, (top, bottom) in zip(groups, grid.T, strict=True):
        near = _rows_near(outcome, group, columns)
        rows = outcome.rows[near]
        top.plot(rows, (model + residual)[near], "k.", markersize=4, label=once(top, "data"))
        top.plot(rows, model[near], "k--", linewidth=0.8, label=once(top, "model"))
        for source, light in enumerate(outcome.cut_light[cut]):
            twice = outcome.positions[source] in outcome.positions[:source]
            inside = rows.size and rows[0] <= outcome.traces[source, columns.start] <= rows[-1]
            if inside and not twice:
                shade = colour(source) if source < outcome.listed else OTHER
                top.plot(
                    rows, light[near], ":", color=shade, label=f"{outcome.positions[source]:.1f}"
                )
        legend_above(top, 6 // len(groups))
        bottom.axhline(0, color=OTHER, linewidth=0.5)
        bottom.errorbar(rows, residual[near], sigma[near], fmt="k.", markersize=3, linewidth=0.6)
        bottom.set_xlabel("slit (pixels)")
    grid[0, 0].set_ylabel(f"{record.unit}, in columns {columns.start}–{columns.stop - 1}")
    grid[1, 0].set_ylabel("residual")


def _spectra(figure: Any, record: Record) -> None:
    outcome = record.outcome
    all_axes = source_axes(figure, outcome.listed, axis_label(record.axes.unit), str(record.unit))
    for source, axes in enumerate(all_axes):
        axis, flux = record.axes.value[source], outcome.flux[source]
        errors = outcome.sigma[source], outcome.systematic[source]
        draw_spectrum(axes, axis, flux, errors, colour(source), _label(outcome, source))
        for phantom in outcome.phantoms:
            if phantom.source == source:
                _draw_phantom(axes, axis, outcome, phantom)
        legend_above(axes, 5 if outcome.listed <= 5 else 2)


def _draw_phantom(axes: Any, axis: np.ndarray, outcome: Outcome, phantom: Phantom) -> None:
    """The flux that the same leak from the host would give this source: zero, if all is well."""
    columns, host = np.arange(len(axis)), outcome.flux[phantom.host]
    nearest = abs(columns[:, None] - phantom.columns).argmin(axis=1)
    level = np.array([finite_median(host[nearest == band]) for band in range(len(phantom.columns))])
    beside_host = phantom.star == phantom.host
    axes.errorbar(
        np.interp(phantom.columns, columns, axis),
        level * phantom.shares,
        abs(level) * phantom.errors,
        fmt="o" if beside_host else "s",
        color=OTHER,
        markerfacecolor=OTHER if beside_host else "white",
        markersize=4,
        label=once(axes, "phantom" if beside_host else "phantom by template"),
    )


def _profile(figure: Any, record: Record) -> None:
    outcome = record.outcome
    star, axis = outcome.reference, record.axes.value[outcome.reference]
    bins = np.interp(outcome.bin_columns, np.arange(len(axis)), axis)
    others = [b[0] for b in _blends(outcome, range(outcome.listed)) if star not in b][:5]
    curves = {
        "climb (pixels)": outcome.traces - outcome.positions[:, None],
        "FWHM (pixels)": outcome.widths,
        "wings": outcome.shapes,
    }
    points = outcome.bin_values - [outcome.positions[star], 0, 0]
    all_axes = figure.subplots(3, sharex=True)
    for axes, (name, curve), values, errors in zip(
        all_axes, curves.items(), points.T, outcome.bin_errors.T, strict=True
    ):
        seen = np.isfinite(errors)
        axes.errorbar(bins[seen], values[seen], errors[seen], fmt=".", color=OTHER, linewidth=0.6)
        axes.plot(axis, curve[star], color="black", label=_label(outcome, star))
        for source in others:
            axes.plot(
                axis, curve[source], "--", color=colour(source), label=_label(outcome, source)
            )
        low, high = axes.get_ylim()
        lines = curve[[star, *others]]
        room = max(np.ptp(lines) / 2, 4 * np.median(errors[seen]) if seen.any() else 0, 0.02)
        axes.set_ylim(max(low, lines.min() - room), min(high, lines.max() + room))
        axes.set_ylabel(name)
    legend_above(all_axes[0], 3)
    all_axes[-1].set_xlabel(axis_label(record.axes.unit))
