"""Draw one spectrum with its errors, and mark what is masked, rejected or off the scale."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import convolve1d, median_filter, minimum_filter1d

from .._numerics.base.robust import finite_median
from .._numerics.report.outcome import Fluxes, Outcome, Phantom
from .plot_style import MASKED, OTHER, mark_off_scale, once
from .trust import NO_WARNINGS

_POOR_COLUMN = 4.0  # A column with so many times the usual error does not set the scale.
_NOISY = 8.0  # Below this signal-to-noise ratio per column, a smoothed spectrum is drawn too.
_SMOOTHED_POINTS = 150  # The smoothed spectrum has about this many independent points.
_VERDICT_WIDTH = 42  # A line of more characters would run into the name of the source.


def draw_spectrum(
    axes: Axes, axis: np.ndarray, fluxes: Fluxes, source: int, shade: str, hits: np.ndarray
) -> None:
    """Draw a source's spectrum. `hits` are the columns in which something was rejected."""
    flux, sigma = fluxes.flux[source], fluxes.sigma[source]
    width = 2 * (len(flux) // (2 * _SMOOTHED_POINTS)) + 1
    noisy = width > 1 and finite_median(abs(flux) / sigma) < _NOISY
    axes.axhline(0, color="0.8", linewidth=0.6, zorder=0)
    axes.plot(axis, flux, color=shade, linewidth=0.6, alpha=0.35 if noisy else 1)
    if noisy:
        label = once(axes, f"mean of {width} columns")
        axes.plot(axis, _smoothed(flux, sigma, width), color=shade, linewidth=0.9, label=label)
    axes.plot(axis, sigma, color="black", linewidth=0.6, label=once(axes, "statistical error"))
    systematic = fluxes.systematic[source]
    axes.plot(axis, systematic, "k--", linewidth=0.8, label=once(axes, "systematic error"))
    low, high = _limits(flux, sigma)
    margin = 0.08 * (high - low or 1.0)
    axes.set_ylim(low - margin, high + margin)
    axes.margins(x=0.01)
    mark_off_scale(axes, axis, flux)
    _mark_columns(axes, axis, fluxes.masked[source], np.unique(hits))


def name_spectrum(axes: Axes, name: str, shade: str, verdict: str = NO_WARNINGS) -> None:
    """Put a source's name above its axes, with any reasons to doubt it."""
    axes.set_title(name, loc="left", color=shade, fontsize="medium", fontweight="bold", pad=3)
    if verdict != NO_WARNINGS:
        text = textwrap.fill(verdict, _VERDICT_WIDTH)
        axes.set_title(text, loc="right", color="firebrick", fontsize="small", pad=3)


def draw_phantom(axes: Axes, axis: np.ndarray, outcome: Outcome, phantom: Phantom) -> None:
    """Draw the flux that a phantom's leak from the primary would give its source: ideally zero."""
    columns, primary = np.arange(len(axis)), outcome.flux[phantom.host]
    nearest = abs(columns[:, None] - phantom.columns).argmin(axis=1)
    level = np.array([finite_median(primary[nearest == k]) for k in range(len(phantom.columns))])
    beside_primary = phantom.star == phantom.host
    places, leaks = np.interp(phantom.columns, columns, axis), level * phantom.shares
    axes.errorbar(
        places,
        leaks,
        abs(level) * phantom.errors,
        fmt="o" if beside_primary else "s",
        color=OTHER,
        markerfacecolor=OTHER if beside_primary else "white",
        markersize=4,
        label=once(axes, "phantom" if beside_primary else "phantom by template"),
    )
    mark_off_scale(axes, places, leaks)


def _smoothed(flux: np.ndarray, sigma: np.ndarray, width: int) -> np.ndarray:
    """Return a running mean, in which columns with unusually large errors count for less."""
    sound = np.isfinite(flux) & (sigma > 0)
    weight = np.where(sound, 1 / np.maximum(sigma / finite_median(sigma), 1) ** 2, 0)
    total, weights = convolve1d([np.where(sound, flux, 0) * weight, weight], np.ones(width))
    return total / np.where(sound, weights, np.nan)


def _limits(flux: np.ndarray, sigma: np.ndarray) -> tuple[float, float]:
    """Return the range of a spectrum and its lines, without its edges, spikes and poor columns."""
    sound = np.isfinite(flux) & np.isfinite(sigma)
    if sound.any():
        # A line's own photons raise its error, but not beyond its flux.
        sound &= sigma <= np.maximum(_POOR_COLUMN * np.median(sigma[sound]), flux / 3)
    inner = minimum_filter1d(sound, 2 * (1 + len(flux) // 200) + 1, mode="constant")
    # Where bad columns are everywhere, few columns are far from one.
    sound = inner if 2 * inner.sum() > sound.sum() else sound
    if not sound.any():
        return 0.0, 0.0
    values, usual = flux[sound], np.median(sigma[sound])
    smooth = median_filter(values, 3, mode="mirror")
    low, high = min(np.percentile(values, 0.5), 0), max(smooth.max() + usual, 0)
    return float(low), float(min(values.max(), 1.5 * high) if high else high)


def _mark_columns(axes: Axes, axis: np.ndarray, masked: np.ndarray, hits: np.ndarray) -> None:
    """Shade the masked columns, and put a tick under each one with a rejected pixel."""
    whole_height = axes.get_xaxis_transform()
    if masked.any():
        edges = np.interp(np.arange(len(axis) + 1) - 0.5, np.arange(len(axis)), axis)
        runs = edges[np.flatnonzero(np.diff(np.r_[0, masked, 0]))].reshape(-1, 2)
        spans = [(start, stop - start) for start, stop in runs]
        style: dict = {"color": MASKED, "alpha": 0.5, "linewidth": 0.8, "zorder": 0}
        axes.broken_barh(spans, (0, 1), transform=whole_height, label=once(axes, "masked"), **style)
    if hits.size:
        style = {"color": "firebrick", "markersize": 5, "markeredgewidth": 0.7}
        height, label = np.full(hits.size, 0.03), once(axes, "rejected")
        axes.plot(axis[hits], height, "|", transform=whole_height, label=label, **style)
