"""The picture of a search: the frame and its profile along the slit, with each source numbered."""

import numpy as np
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from scipy.ndimage import minimum_filter1d

from .._numerics.base.arrays import Floats
from .._numerics.base.polynomials import TERMS
from .._numerics.base.robust import masked_median
from .._numerics.base.slit import Slit
from .._numerics.tracing.straightened import straighten
from .._reading.frame import Frame
from .._results.plot_style import MASKED, OTHER, colour, page, set_title
from .description import Found

_MOST_COLUMNS = 700
_HEIGHT = 10.0  # This is in inches.
_LABELS = 48  # So many labels fit in that height.


def plot_search(pixels: Frame, slits: list[tuple[Floats, list[Found]]], title: str) -> Figure:
    """Draw a frame with the path (term,) and the sources of each of its `slits`, the best first."""
    slit, unit = Slit(pixels), str(pixels.unit)
    numbered = sorted(
        ((entry, k, slit.trace_offset(path)) for path, own in slits for k, entry in enumerate(own)),
        key=lambda each: each[0].position,
    )
    found = [entry for entry, *_ in numbered]
    figure, (rows, columns) = page(), slit.shape
    figure.set_figheight(_HEIGHT)
    frame, profile, labels = figure.subplots(1, 3, sharey=True, width_ratios=(6, 2, 1.6))
    step = -(-columns // _MOST_COLUMNS)
    cutout = slit.pixels.cut(0, rows)
    light = cutout.data - masked_median(cutout.data, cutout.good)[:, None]
    starts = np.arange(0, columns, step)
    count = np.add.reduceat(cutout.good, starts)
    image = np.add.reduceat(light * cutout.good, starts) / np.where(count, count, np.nan)
    noise = float(np.sqrt(np.median(cutout.variance[cutout.good]) / step)) if count.any() else 1.0
    peak = max(float(np.percentile(np.nan_to_num(image), 99.8)), 8 * noise)
    frame.imshow(
        image.T,
        "gray_r",
        AsinhNorm(3 * noise, -2 * noise, peak),
        aspect="auto",
        origin="lower",
        extent=(-0.5, len(starts) * step - 0.5, -0.5, rows - 0.5),
    )
    frame.set(xlabel="column (pixels)", ylabel="slit (pixels)", facecolor=MASKED)
    name = "the frame minus each column's median" + "; masked pixels are green" * (not count.all())
    frame.set_title(name, loc="left", fontsize="medium")

    along = straighten(slit, 0, rows, slit.trace_offset(slits[0][0] if slits else np.zeros(TERMS)))
    cut, linear = along.mean(along.light), 10 * min(float(np.median(along.cut_noise)), noise)
    profile.plot(cut, along.rows, color="black", linewidth=0.7)
    profile.set_xscale("asinh", linear_width=linear)
    lowest = np.interp([e.position for e in found], along.rows, minimum_filter1d(cut, 21))
    profile.set_xlim(min(-linear, 1.5 * lowest.min(initial=0)), 2 * max(cut.max(), linear))
    decades = 10.0 ** np.arange(np.ceil(np.log10(linear)), np.log10(profile.get_xlim()[1]))
    ticks = [0, *decades[:: 1 + (len(decades) > 3)]]
    profile.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    profile.set_xlabel(f"flux per pixel ({unit})" if unit else "flux per pixel", parse_math=False)
    profile.set_title("mean along the trace", loc="left", fontsize="medium")

    labels.set_axis_off()
    places = _spread([entry.position for entry in found], rows)
    for (entry, number, trace_offset), place in zip(numbered, places, strict=True):
        shade = colour(number)
        for end in np.array_split(np.arange(columns), 31)[::15]:
            frame.plot(end, entry.position + trace_offset[end], color=shade)
        profile.axhline(entry.position, color=shade, linewidth=0.6, zorder=0)
        labels.plot([0, 0.12], [entry.position, place], color=OTHER, linewidth=0.6)
        labels.text(0.15, place, _label(number, entry), color=shade, va="center", fontsize="small")
    labels.set(xlim=(0, 1), ylim=(-0.5, rows - 0.5))
    set_title(figure, title + " — no sources" * (not found))
    return figure


def _label(number: int, entry: Found) -> str:
    kinds = {"template": entry.template, "extended": entry.extended, "lines": entry.lines_only}
    return " ".join([f"{number}: {entry.position:.1f}", *(k for k in kinds if kinds[k])])


def _spread(positions: list[float], rows: int) -> np.ndarray:
    """Place the labels as near to the rising `positions` as they can be without overlapping."""
    gaps = rows / max(_LABELS, len(positions)) * np.arange(len(positions))
    lowered = np.subtract(positions, gaps)
    middle = (np.maximum.accumulate(lowered) + np.minimum.accumulate(lowered[::-1])[::-1]) / 2
    return np.clip(middle, 0, rows - 1 - gaps.max(initial=0)) + gaps
