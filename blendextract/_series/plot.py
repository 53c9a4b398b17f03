"""Draw a series: each source's spectrogram, light curve and average, and then the conditions.

The first two are figures 5 and 6 of Hynes (2002).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._results.plot_spectrum import draw_spectrum, name_spectrum
from .._results.plot_style import (
    MASKED,
    Drawing,
    axis_label,
    colour,
    colour_bar,
    draw,
    flux_label,
    key_below,
    legend_above,
    once,
    stacked_axes,
)
from .record import SeriesRecord
from .summary import source_table

_MOST_IMAGE_COLUMNS = 500
_STRONGEST_LINE = 4  # The colours of a spectrogram end at so many times the usual range.
_SOURCE, _CONDITIONS = 2.0, 1.9  # These are heights in inches.
_CURVES = {
    "FWHM (pixels)": "fwhm",
    "shift along the slit\n(pixels)": "shift",
    "flexure (pixels)": "flexure",
    "throughput": "throughput",
    "reduced χ²": "chi2",
}


def plot_series(record: SeriesRecord, panel: str | None, figure: Figure | None) -> Figure:
    height = _SOURCE * record.listed + 0.8  # The rest is for the x axis and the legend.
    panels = {
        "spectrograms": Drawing(partial(_spectrograms, record), height),
        "light_curves": Drawing(partial(_light_curves, record), height),
        "spectra": Drawing(partial(_spectra, record), height),
        "conditions": Drawing(partial(_conditions, record), 1.3 * len(_CURVES)),
    }
    whole = Drawing(partial(_page, record, height), height + _CONDITIONS)
    return draw(record, whole, panels, panel, figure)


def _page(record: SeriesRecord, height: float, figure: Any) -> None:
    sources, conditions = figure.subfigures(2, height_ratios=(height, _CONDITIONS))
    parts = sources.subfigures(1, 3, width_ratios=(5, 3.3, 5.7))
    for part, fill in zip(parts, (_spectrograms, _light_curves, _spectra), strict=True):
        fill(record, part)
    _draw_conditions(conditions.subplots(1, len(_CURVES), sharex=True), record)


def _name(record: SeriesRecord, source: int) -> str:
    return f"source {source} at {record.positions[source]:.1f}"


def _clock(record: SeriesRecord) -> tuple[np.ndarray, str]:
    mjd = record.frames["mjd"]
    if np.isnan(mjd).any():
        return np.arange(len(mjd)), "frame"
    return 24 * (mjd - mjd.min()), f"hours from MJD {mjd.min():.4f}"


def _set_time_axis(axes: Axes, record: SeriesRecord) -> None:
    """Mark the masked frames, and keep frames' numbers whole."""
    clock, name = _clock(record)
    for moment in clock[record.frames["masked"]]:
        axes.axvline(moment, color=MASKED, zorder=0, label=once(axes, "masked frame"))
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=(1, 2, 5, 10), integer=name == "frame"))
    axes.ticklabel_format(axis="y", useOffset=False)


def _spectrograms(record: SeriesRecord, figure: Any) -> None:
    columns = record.flux.shape[2]
    starts = np.arange(0, columns, -(-columns // _MOST_IMAGE_COLUMNS))
    for source, axes in enumerate(
        stacked_axes(figure, record.listed, axis_label(record.axes.unit))
    ):
        flux = np.where(record.hits[source], np.nan, record.flux[source])
        flux /= record.frames["throughput"][:, None]
        count = np.add.reduceat(np.isfinite(flux), starts, axis=1)
        total = np.add.reduceat(np.nan_to_num(flux), starts, axis=1)
        image = total / np.where(count, count, np.nan)
        low, high = _colour_range(image[count > 0]) if count.any() else (0, 1)
        axis = record.axes.value[source]
        edges = axis[np.r_[starts, columns - 1]], np.arange(len(image) + 1) - 0.5
        shown = axes.pcolormesh(*edges, image, cmap="magma", vmin=low, vmax=high, rasterized=True)
        colour_bar(axes, shown, flux_label(record.unit, "flux / throughput"))
        name_spectrum(axes, _name(record, source), colour(source))
        axes.set(ylabel="frame", facecolor=MASKED)
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        if not count.all():
            axes.fill_between([], [], color=MASKED, label=once(axes, "masked or rejected"))
            legend_above(axes, right=True)


def _colour_range(values: np.ndarray) -> tuple[float, float]:
    """Return a range that holds the lines, unless one is so strong that the rest would be black."""
    low, usual, high = np.percentile(values, [1, 90, 99.7])
    return low, min(high, low + _STRONGEST_LINE * (usual - low))


def _light_curves(record: SeriesRecord, figure: Any) -> None:
    relative = record.listed < len(record.flux)
    values, errors = record.light_curves([(None, None)], relative)[..., 0]
    clock, name = _clock(record)
    for source, axes in enumerate(stacked_axes(figure, record.listed, name)):
        axes.errorbar(clock, values[source], errors[source], fmt=".", color=colour(source), lw=0.7)
        _set_time_axis(axes, record)
        name_spectrum(axes, f"source {source}", colour(source))
        axes.set_ylabel("flux / template's flux" if relative else flux_label(record.unit))
        legend_above(axes, right=True)


def _spectra(record: SeriesRecord, figure: Any) -> None:
    verdicts = source_table(record)["trust"]
    all_axes = stacked_axes(figure, record.listed, axis_label(record.axes.unit))
    for source, axes in enumerate(all_axes):
        hits, shade = np.nonzero(record.hits[source])[1], colour(source)
        draw_spectrum(axes, record.axes.value[source], record.average, source, shade, hits)
        name_spectrum(axes, _name(record, source), shade, verdicts[source])
        axes.set_ylabel(flux_label(record.unit, "average flux"))
    key_below(all_axes)


def _conditions(record: SeriesRecord, figure: Any) -> None:
    all_axes = figure.subplots(len(_CURVES), sharex=True)
    _draw_conditions(all_axes, record)
    for axes in all_axes:
        axes.label_outer()


def _draw_conditions(all_axes: Sequence[Axes], record: SeriesRecord) -> None:
    clock, name = _clock(record)
    for axes, (label, key) in zip(all_axes, _CURVES.items(), strict=True):
        axes.plot(clock, record.frames[key], "k.", markersize=4)
        _set_time_axis(axes, record)
        if np.isnan(record.frames[key]).all():
            axes.text(0.5, 0.5, "not measured", ha="center", transform=axes.transAxes)
            axes.set_yticks([])
        elif key == "throughput" and record.listed == len(record.flux):
            # The points then show only the ratios of the exposure times.
            note = "not measured\nwithout a template"
            axes.text(0.5, 0.95, note, ha="center", va="top", transform=axes.transAxes)
        axes.set(xlabel=name, ylabel=label)
        legend_above(axes)
