"""Draw the data, the model and the residual of one view, straightened along the trace."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from .._numerics.report.outcome import Outcome
from .plot_style import MASKED, OTHER, colour_bar, legend_above
from .plot_views import View, source_colour
from .record import Record

_MOST_COLUMNS = 350  # Columns are binned down to this many, about what the page can resolve.
_SAMPLES = 4  # Each pixel is sampled so many times along the slit, so that a trace shows no steps.
_RESIDUAL_RANGE = 5.0  # The colours of the residual span so many sigma each way.
_NOT_FITTED = "0.85"


class _Pixels(NamedTuple):
    """A view's pixels (sample, column) at the slit coordinates `slit` (sample,)."""

    slit: np.ndarray
    model: np.ndarray  # It is NaN where nothing was fitted.
    residual: np.ndarray  # It is NaN in masked pixels too.
    sigma: np.ndarray
    rejected: np.ndarray


def draw_images(all_axes: Sequence[Axes], record: Record, view: View) -> None:
    """Fill three axes with the data, the model and the residual."""
    pixels = _straightened(record.outcome, view)
    columns = pixels.model.shape[1]
    step = -(-columns // _MOST_COLUMNS)
    starts = np.arange(0, columns, step)

    def total(image: np.ndarray | float, where: np.ndarray) -> np.ndarray:
        sums = np.add.reduceat(np.where(where, image, 0), starts, axis=1)
        return np.where(np.logical_or.reduceat(where, starts, axis=1), sums, np.nan)

    fitted, good = np.isfinite(pixels.model), np.isfinite(pixels.residual)
    kept = good & ~pixels.rejected
    data = total(pixels.model + pixels.residual, good) / total(1, good)
    model = total(pixels.model, fitted) / total(1, fitted)
    deviation = total(pixels.residual, kept) / np.sqrt(total(pixels.sigma**2, kept))
    masked = total(1, fitted & ~good) / total(1, fitted)

    noise = float(np.median(pixels.sigma[kept])) / np.sqrt(step) if kept.any() else 1.0
    stretch, ticks = _stretch(model, noise)
    unit, span = str(record.unit), Normalize(-_RESIDUAL_RANGE, _RESIDUAL_RANGE)
    pictures = {
        "data − sky": (data, "magma", stretch, unit, ticks),
        "model": (model, "magma", stretch, unit, ticks),
        "residual": (deviation, "RdBu_r", span, "σ", [-4.0, 0.0, 4.0]),
    }
    half = 0.5 / _SAMPLES
    extent = (-0.5, len(starts) * step - 0.5, pixels.slit[0] - half, pixels.slit[-1] + half)
    style: dict = {
        "aspect": "auto",
        "origin": "lower",
        "extent": extent,
        "interpolation": "nearest",
    }
    for axes, (name, picture) in zip(all_axes, pictures.items(), strict=True):
        image, colours, norm, label, marks = picture
        colour_bar(axes, axes.imshow(image, colours, norm, **style), label, marks)
        if name != "model" and np.isfinite(masked).any():
            # Even one masked pixel in a bin must show.
            opacity = 0.5 + 0.5 * np.nan_to_num(masked)
            axes.imshow(masked, ListedColormap([MASKED]), alpha=opacity, **style)
        axes.set(xlim=(-0.5, columns - 0.5), ylim=extent[2:], facecolor=_NOT_FITTED)
        axes.set(ylabel="slit (pixels)", autoscale_on=False)
        axes.set_title(name, loc="left", fontsize="small", pad=3)
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.tick_params(labelbottom=name == "residual")
        _mark_sources(axes, record.outcome, view)
    all_axes[-1].set_xlabel("column (pixels)" + f", binned by {step}" * (step > 1))
    _mark_rejected(all_axes[2], record.outcome, view)
    _mark_cut(all_axes[0], record.outcome, view)
    if np.isfinite(masked).any():
        all_axes[2].fill_between([], [], color=MASKED, label="masked")
    if np.isnan(model).any():
        all_axes[1].fill_between([], [], color=_NOT_FITTED, label="not fitted")
    for axes in all_axes:
        legend_above(axes, right=True)


def _straightened(outcome: Outcome, view: View) -> _Pixels:
    """Shift each column by its trace offset. No pixel is interpolated, so its noise is kept."""
    slit = np.arange(view.low, view.high, 1 / _SAMPLES)
    rows = np.rint(slit[:, None] + view.trace_offset).astype(int)
    at = np.searchsorted(outcome.rows, rows).clip(0, len(outcome.rows) - 1)
    index = at, np.arange(rows.shape[1])
    fitted = (outcome.rows[at] == rows) & np.isfinite(outcome.sky[index])
    # The view ends where the slit or the fitted rows do, so that no part of it is blank.
    share = fitted.mean(axis=1)
    first, last = np.flatnonzero(share >= 0.5 * share.max())[[0, -1]]
    shown = slice(first, last + 1)
    model, residual, sigma = (
        np.where(fitted, image[index].astype(float), np.nan)[shown]
        for image in (outcome.model, outcome.residual, outcome.pixel_sigma)
    )
    return _Pixels(slit[shown], model, residual, sigma, (outcome.rejected[index] & fitted)[shown])


def _stretch(model: np.ndarray, noise: float) -> tuple[AsinhNorm, list[float]]:
    """Return a scale that shows both the noise and the brightest trace, and its ticks."""
    lowest, highest = np.percentile(np.nan_to_num(model), [1, 99.8])
    peak = max(highest, 5 * noise)
    # A scale that is logarithmic over too many decades would merge a pair into one broad band.
    linear = max(3 * noise, peak / 100)
    stretch = AsinhNorm(linear, max(min(lowest, -noise), -peak), peak)
    ticks = [0.0]
    for tick in 10 ** np.floor(np.log10(peak)) * np.array([5, 2, 1, 0.1, 0.01]):
        if tick <= peak and all(abs(stretch(tick) - stretch(each)) > 0.18 for each in ticks):
            ticks.append(tick)
    return stretch, ticks


def _mark_sources(axes: Axes, outcome: Outcome, view: View) -> None:
    """Point from the left edge at every fitted source, in the colour of its spectrum."""
    for source in view.seen:
        axes.plot(
            0.008,
            outcome.positions[source],
            ">",
            color=source_colour(outcome, source),
            markeredgecolor="white",
            markeredgewidth=0.6,
            transform=axes.get_yaxis_transform(),
        )


def _mark_rejected(axes: Axes, outcome: Outcome, view: View) -> None:
    row, column = np.nonzero(outcome.rejected)
    slit = outcome.rows[row] - view.trace_offset[column]
    low, high = axes.get_ylim()
    if (inside := (slit >= low) & (slit <= high)).any():
        style: dict = {"facecolors": "none", "edgecolors": "black", "linewidths": 0.5}
        axes.scatter(column[inside], slit[inside], 14, label="rejected", **style)


def _mark_cut(axes: Axes, outcome: Outcome, view: View) -> None:
    middle = (outcome.cut_columns[view.cut].sum() - 1) / 2
    top = axes.get_xaxis_transform()
    axes.plot(middle, 0.92, "v", color="white", markeredgecolor=OTHER, transform=top, label="cut")
