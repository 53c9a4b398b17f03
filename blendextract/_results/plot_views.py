"""Choose what each view of a result shows: one blend, or one star on its own."""

from dataclasses import dataclass

import numpy as np

from .._numerics.base.arrays import ratio
from .._numerics.report.outcome import Outcome
from .blends import blends, reaches
from .plot_style import OTHER, colour

_MOST_SOURCES = 4  # More spectra than this in one view would be too small to read.
_MARGIN = 1.75  # A view goes so many times a source's reach beyond it, to show some sky.


@dataclass(frozen=True)
class View:
    """Some sources and the part of the slit around them.

    The view follows the trace. Its slit coordinate is a pixel's row minus the `trace_offset` of the
    pixel's column, so each source lies level, at its position.
    """

    sources: list[int]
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
    positions, margins = outcome.positions[sources], _MARGIN * reaches(outcome)[sources]
    offset = (outcome.traces[sources] - positions[:, None]).mean(axis=0)
    low, high = (positions - margins).min(), (positions + margins).max()
    cut = 0
    if outcome.model.size:
        peaks = outcome.cut_light[:, sources].max(axis=2)  # (cut, source)
        # The product is high only where every source is near its own best. The floor keeps a
        # source with no light from deciding.
        shares = ratio(peaks, abs(peaks).max(axis=0))
        cut = int(shares.clip(0.01).prod(axis=1).argmax())
    return View(sources, offset, float(low), float(high), cut)
