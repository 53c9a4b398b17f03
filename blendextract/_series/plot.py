"""The picture of a series: the paper's figures 5 and 6, the spectrograms and the conditions."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._results.plot_style import (
    OTHER,
    axis_label,
    colour,
    draw,
    draw_spectrum,
    legend_above,
    source_axes,
)
from .record import SeriesRecord

_MOST_IMAGE_COLUMNS = 500


def plot_series(record: SeriesRecord, panel: str | None, figure: Figure | None) -> Figure:
    panels = {
        "spectrograms": _spectrograms,
        "light_curves": _light_curves,
        "spectra": _spectra,
        "conditions": _conditions,
    }
    return draw(panels, record, panel, figure)


def _label(record: SeriesRecord, source: int) -> str:
    return f"source at {record.positions[source]:.1f}"


def _clock(record: SeriesRecord) -> tuple[np.ndarray, str]:
    mjd = record.frames["mjd"]
    if np.isnan(mjd).any():
        return np.arange(len(mjd)), "frame"
    return 24 * (mjd - mjd.min()), f"hours from MJD {mjd.min():.4f}"


def _spectrograms(figure: Any, record: SeriesRecord) -> None:
    all_axes = source_axes(figure, record.listed, axis_label(record.axes.unit))
    columns = record.flux.shape[2]
    starts = np.arange(0, columns, -(-columns // _MOST_IMAGE_COLUMNS))
    for source, axes in enumerate(dict.fromkeys(all_axes)):
        flux = np.where(record.hits[source], np.nan, record.flux[source])
        flux /= record.frames["throughput"][:, None]
        count = np.add.reduceat(np.isfinite(flux), starts, axis=1)
        image = np.add.reduceat(np.nan_to_num(flux), starts, axis=1) / np.where(
            count, count, np.nan
        )
        low, high = np.percentile(image[count > 0], [1, 99.7]) if count.any() else (0, 1)
        axis = record.axes.value[source]
        edges = axis[np.r_[starts, columns - 1]], np.arange(len(image) + 1) - 0.5
        shown = axes.pcolormesh(*edges, image, cmap="magma", vmin=low, vmax=high, rasterized=True)
        figure.colorbar(shown, ax=axes, label=str(record.unit), pad=0.01, aspect=10)
        axes.set_title(
            f"{_label(record, source)}, over the throughput", loc="left", fontsize="medium"
        )
        axes.set_ylabel("frame")
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))


def _light_curves(figure: Any, record: SeriesRecord) -> None:
    relative = record.listed < len(record.flux)
    values, errors = record.light_curves([(None, None)], relative)[..., 0]
    clock, name = _clock(record)
    for source, axes in enumerate(source_axes(figure, record.listed, name)):
        label = _label(record, source)
        axes.errorbar(
            clock,
            values[source],
            errors[source],
            fmt=".",
            color=colour(source),
            lw=0.7,
            label=label,
        )
        axes.set_ylabel("over the template" if relative else str(record.unit))
        legend_above(axes)


def _spectra(figure: Any, record: SeriesRecord) -> None:
    for source, axes in enumerate(source_axes(figure, record.listed, axis_label(record.axes.unit))):
        flux, variance = record.mean_flux[source], record.mean_variance[source]
        label = f"{_label(record, source)}, averaged"
        errors = np.sqrt(variance), record.average.systematic[source]
        draw_spectrum(axes, record.axes.value[source], flux, errors, colour(source), label)
        axes.set_ylabel(str(record.unit))
        legend_above(axes)


def _conditions(figure: Any, record: SeriesRecord) -> None:
    clock, name = _clock(record)
    curves = {
        "FWHM (pixels)": "fwhm",
        "shift (pixels)": "shift",
        "flexure (pixels)": "flexure",
        "throughput": "throughput",
        "χ²": "chi2",
    }
    for axes, (label, key) in zip(
        source_axes(figure, len(curves), name), curves.items(), strict=True
    ):
        axes.plot(clock, record.frames[key], "k.", markersize=4)
        for moment in clock[record.frames["masked"]]:
            axes.axvline(moment, color=OTHER, linewidth=0.6, linestyle=":")
        axes.set_ylabel(label)
