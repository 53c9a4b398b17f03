"""Choose what each view of a result shows: one blend, or one star on its own."""

from dataclasses import dataclass

import numpy as np

from .._numerics.base.arrays import ratio
from .._numerics.base.robust import finite_median
from .._numerics.report.outcome import Outcome
from .blends import blends, reaches
from .plot_style import OTHER, colour

_MOST_SOURCES = 4  # More spectra than this in one view would be too small to read.
_MARGIN = 1.75  # A view goes so many times a source's reach beyond it, to show some sky.
_LEAST_MARGIN = 6.0  # An undersampled star still gets so many rows on either side.


@dataclass(frozen=True)
class View:
    """Some sources and the part of the slit around them.

    The view follows the trace. Its slit coordinate is a pixel's row minus the `trace_offset` of the
    pixel's column, so each source lies level, at its position.
    """

    sources: list[int]
    seen: list[int]  # These are all the fitted sources that lie in the view, listed or not.
    trace_offset: np.ndarray  # (column,)
    low: float
    high: float
    cut: int  # This is the index of the stored cut in which all of the sources are clearest.


def views(outcome: Outcome) -> list[View]:
    """Return the views: the blends with most sources first, and the templates last."""
    groups = sorted(blends(outcome, _MOST_SOURCES), key=lambda group: (-len(group), min(group)))
    templates = range(outcome.listed, len(outcome.flux))
    groups += [[source] for source in templates if not is_repeated(outcome, source)]
    return [_view(outcome, group) for group in groups]


def is_repeated(outcome: Outcome, source: int) -> bool:
    """Tell whether this is a template that is also a listed source."""
    is_template = outcome.role(source) == "template"
    return is_template and outcome.positions[source] in outcome.positions[: outcome.listed]


def source_name(outcome: Outcome, source: int) -> str:
    names = {"source": f"source {source}", "template": "template", "neighbour": "unlisted"}
    return f"{names[outcome.role(source)]} at {outcome.positions[source]:.1f}"


def source_colour(outcome: Outcome, source: int) -> str:
    return colour(source) if source < outcome.listed else OTHER


def _view(outcome: Outcome, sources: list[int]) -> View:
    positions = outcome.positions[sources]
    margins = np.maximum(_MARGIN * reaches(outcome)[sources], _LEAST_MARGIN)
    offset = (outcome.traces[sources] - positions[:, None]).mean(axis=0)
    low, high = float((positions - margins).min()), float((positions + margins).max())
    inside = np.flatnonzero((outcome.positions >= low) & (outcome.positions <= high)).tolist()
    seen = [source for source in inside if source in sources or not is_repeated(outcome, source)]
    return View(sources, seen, offset, low, high, _clearest_cut(outcome, seen, sources[0]))


def _clearest_cut(outcome: Outcome, sources: list[int], central: int) -> int:
    """Choose the cut in which the product of the sources' signal-to-noise ratios is highest."""
    if not outcome.model.size:
        return 0
    noise = np.array(
        [finite_median(outcome.sigma[central, start:stop]) for start, stop in outcome.cut_columns]
    )
    # The peak is used and not the sum, since a steep trace smears a cut.
    peaks = outcome.cut_light[:, sources].max(axis=2)  # (cut, source)
    clarity = ratio(peaks, np.nan_to_num(noise)[:, None])
    # The floor keeps a source with no light from deciding.
    return int(ratio(clarity, abs(clarity).max(axis=0)).clip(0.01).prod(axis=1).argmax())
