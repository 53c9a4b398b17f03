"""Draw one view's cut across the slit, with each source's part of the light."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._numerics.report.outcome import Outcome
from .plot_style import MASKED, OTHER, flux_label, legend_above
from .plot_views import View, is_repeated, source_colour
from .record import Record

_HIGH_CONTRAST = 12  # A source so many times fainter than the peak is lost on a linear scale.
_NOTABLE = 0.03  # A source outside the view is drawn if it adds this share of the faintest peak.


def draw_cut(top: Axes, bottom: Axes, record: Record, view: View) -> None:
    """Draw the mean of a few columns in `top`, and its residual in `bottom`."""
    outcome = record.outcome
    columns = slice(*outcome.cut_columns[view.cut])
    slit = outcome.rows - view.trace_offset[columns].mean()
    fitted = np.isfinite(outcome.sky[:, columns]).any(axis=1)
    near = (slit >= view.low) & (slit <= view.high) & fitted
    slit, light = slit[near], outcome.cut_light[view.cut][:, near]
    model = outcome.model[near, columns].mean(axis=1)
    residual, sigma = (each[near] for each in _mean_residual(outcome, columns))

    top.plot(slit, model + residual, "k.", markersize=5, zorder=3, label="data")
    top.plot(slit, model, color="black", linewidth=0.7, zorder=2.5, label="model")
    faintest = light[view.seen].max(axis=1, initial=0).min()
    for source, part in enumerate(light):
        notable = abs(part).max(initial=0) > _NOTABLE * faintest
        if source in view.seen or (notable and not is_repeated(outcome, source)):
            _draw_part(top, outcome, source, slit, part, source in view.sources)
    if (lost := np.isnan(residual)).any():
        top.plot(slit[lost], model[lost], "x", color=MASKED, zorder=3, label="no data")
    if not lost.all():
        _choose_scale(top, model.max(), max(faintest, 5 * float(np.nanmedian(sigma))))
    top.set_ylabel(flux_label(record.unit, "data − sky"))
    top.tick_params(labelbottom=False)
    legend_above(top, 3)

    bottom.sharex(top)
    bottom.axhline(0, color=OTHER, linewidth=0.5)
    bottom.errorbar(slit, residual, sigma, fmt="k.", markersize=3, linewidth=0.6)
    bottom.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    bottom.set_xlabel(f"slit (pixels); mean of columns {columns.start}–{columns.stop - 1}")
    bottom.set_ylabel("residual")


def _mean_residual(outcome: Outcome, columns: slice) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's mean residual and its error, without masked and rejected pixels."""
    residual, sigma = outcome.residual[:, columns], outcome.pixel_sigma[:, columns].astype(float)
    usable = np.isfinite(residual) & ~outcome.rejected[:, columns]
    count = np.where(usable.any(axis=1), usable.sum(axis=1), np.nan)
    total, variance = (np.where(usable, each, 0).sum(axis=1) for each in (residual, sigma**2))
    return total / count, np.sqrt(variance) / count


def _draw_part(
    axes: Axes, outcome: Outcome, source: int, slit: np.ndarray, light: np.ndarray, own: bool
) -> None:
    """Draw one source's light, which is shaded if the view is of that source."""
    shade, role = source_colour(outcome, source), outcome.role(source)
    label = {"source": f"source {source}", "template": "template", "neighbour": "unlisted"}[role]
    known = label in axes.get_legend_handles_labels()[1]
    style = "-" if own else "--"
    axes.plot(slit, light, style, color=shade, linewidth=1.1, label=None if known else label)
    if own:
        axes.fill_between(slit, light, color=shade, alpha=0.2, linewidth=0)


def _choose_scale(axes: Axes, peak: float, faint: float) -> None:
    """If a `faint` source would not show, make the scale logarithmic above its height."""
    if peak > _HIGH_CONTRAST * faint > 0:
        axes.set_yscale("asinh", linear_width=faint / 2)
        decades = 10.0 ** np.arange(np.ceil(np.log10(faint / 4)), np.log10(peak))
        axes.set_yticks([0, *decades], [f"{tick:g}" for tick in (0, *decades)])
        axes.set_yticks(np.outer(decades, range(2, 10)).ravel(), minor=True)
        axes.set_ylim(min(axes.dataLim.y0, 0) - faint / 10, 1.3 * axes.dataLim.y1)
