"""A result in a few figures for each source, as a table and as text."""

import textwrap
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._numerics.base.arrays import ratio
from .._numerics.base.robust import finite_median
from .._numerics.report.outcome import Outcome

_FORMATS = {
    "position": ".3f",
    "position_error": ".3f",
    "snr": ".1f",
    "correlation": "+.2f",
    "systematic": ".2%",
    "chi2": ".2f",
    "rejected": "d",
    "masked": "d",
    "size": ".2f",
    "index": ".2f",
}


def source_table(outcome: Outcome) -> QTable:
    table = QTable([_figures(outcome, source) for source in range(outcome.listed)])
    for name in table.colnames:
        table[name].format = _FORMATS[name]
    return table


def describe(outcome: Outcome, axes: u.Quantity, unit: u.UnitBase, warnings: Sequence[str]) -> str:
    def rows(label: str, positions: np.ndarray) -> list[str]:
        return [f"{label} at {', '.join(f'{p:.1f}' for p in positions)}"] if len(positions) else []

    measured, columns = outcome.flux.shape
    width = outcome.widths[outcome.reference, columns // 2]
    facts = [
        *(rows("template", outcome.positions[outcome.listed : measured]) or ["no template"]),
        f"FWHM {width:.2f} px",
        *rows("unlisted neighbours fitted", np.sort(outcome.positions[measured:])),
    ]
    return "\n".join(
        [
            f"BlendResult: {outcome.listed} source{'s' * (outcome.listed != 1)} in {unit}, "
            f"{columns} columns from {axes.value[0, 0]:.6g} to {axes.value[0, -1]:.6g} {axes.unit}",
            "; ".join(facts),
            *source_table(outcome).pformat(max_lines=-1, max_width=-1),
            *warning_lines(warnings),
        ]
    )


def warning_lines(warnings: Sequence[str]) -> list[str]:
    return [
        textwrap.fill(f"Warning: {text}", 100, subsequent_indent="  ", break_long_words=False)
        for text in warnings
    ]


def _figures(outcome: Outcome, source: int) -> dict[str, float]:
    usable = ~outcome.masked[source]
    flux, covariance = outcome.flux[source, usable], outcome.covariance[usable]
    sigma = np.sqrt(np.einsum("xii->xi", covariance))
    correlations = [
        finite_median(covariance[:, source, other] / sigma[:, source] / sigma[:, other])
        for other in range(len(outcome.flux))
        if other != source
    ]
    modes = outcome.error_modes[:, source, usable].sum(axis=1, dtype=float)
    figures = {
        "position": outcome.positions[source],
        "position_error": outcome.position_errors[source],
        "snr": finite_median(flux / sigma[:, source]),
        "correlation": max(correlations, key=abs, default=0.0),
        "systematic": float(ratio(np.linalg.norm(modes), abs(flux.sum()))),
        "chi2": finite_median(outcome.chi2[usable]),
        "rejected": len(outcome.hit_columns(source)),
        "masked": int(np.sum(~usable)),
    }
    if np.isfinite(outcome.extents).any():
        figures["size"], figures["index"] = outcome.extents[source]
    return figures
