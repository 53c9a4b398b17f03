"""A result in a few figures for each source, as a table and as text."""

import textwrap
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._numerics.base.arrays import ratio
from .._numerics.base.robust import finite_median
from .._numerics.report.outcome import CAUSES, Conditions, Outcome
from .record import Record
from .wavelengths import NOTABLE_SHIFT, shift_between_sources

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
_BUDGET_FORMATS = {f"from_{cause}": ".2%" for cause in CAUSES} | {
    "phantom": "+.2%",
    "phantom_error": ".2%",
}


def source_table(outcome: Outcome) -> QTable:
    table = QTable([_figures(outcome, source) for source in range(outcome.listed)])
    for name in table.colnames:
        table[name].format = (_FORMATS | _BUDGET_FORMATS)[name]
    return table


def with_ratios_in_meta(table: QTable, meta: Mapping[str, Any]) -> QTable:
    if ratios := meta.get("ratios"):
        table.meta["ratios"] = deepcopy(ratios)
    return table


def ratio_lines(meta: Mapping[str, Any], unit: u.UnitBase) -> list[str]:
    """One for each ratio that was given with `with_ratio`."""
    return [
        "given: source {numerator} / source {denominator} = {ratio:.4g} +/- {error:.2g} from "
        "{band[0]:.6g} to {band[1]:.6g} {unit}; measured {measured[0]:.4g} +/- "
        "{measured[1]:.2g}".format(**each, unit=unit)
        for each in meta.get("ratios", ())
    ]


def describe(record: Record) -> str:
    outcome, axes, unit = record.outcome, record.axes, record.unit

    def rows(label: str, positions: np.ndarray) -> list[str]:
        return [f"{label} at {', '.join(f'{p:.1f}' for p in sorted(positions))}"] * bool(
            len(positions)
        )

    measured, columns = outcome.flux.shape
    width = outcome.widths[outcome.reference, columns // 2]
    facts = [
        *(rows("template", outcome.positions[outcome.listed : measured]) or ["no template"]),
        f"FWHM {width:.2f} px",
        *rows("unlisted neighbours fitted", outcome.unlisted(extended=False)),
        *rows("unlisted host fitted", outcome.unlisted(extended=True)),
    ]
    table, budget = source_table(outcome), []
    if np.isfinite(outcome.budget).any():
        names = [name for name in _BUDGET_FORMATS if np.isfinite(table[name]).any()]
        for name in set(names) & {"phantom", "phantom_error"}:
            table[name] = [
                "" if np.isnan(v) else format(v, _BUDGET_FORMATS[name]) for v in table[name]
            ]
        budget = ["Error of the summed flux, by cause:", *table["position", *names].pformat(-1, -1)]
    return "\n".join(
        [
            f"BlendResult: {outcome.listed} source{'s' * (outcome.listed != 1)} in {unit}, "
            f"{columns} columns from {axes.value[0, 0]:.6g} to {axes.value[0, -1]:.6g} {axes.unit}",
            "; ".join(facts),
            *ratio_lines(record.meta, axes.unit),
            *_noise_lines(outcome),
            *filter(None, map(_conditions_line, outcome.conditions)),
            *_tilt_lines(outcome, axes),
            *(f"gap at column {x}: the traces step by {rise:+.2f} px" for x, rise in outcome.gaps),
            *table[[name for name in table.colnames if name in _FORMATS]].pformat(-1, -1),
            *budget,
            *warning_lines(record.warnings),
        ]
    )


def _noise_lines(outcome: Outcome) -> list[str]:
    """What the frame showed of its noise, if that is not as stated."""
    factor, rho = outcome.noise_factors[0], outcome.correlations[0, 0]
    facts = [f"{factor:.2f} times that stated"] * bool(factor != 1)
    facts += [f"correlated by {rho:.2f} between neighbouring columns"] * bool(rho)
    return [f"noise {' and '.join(facts)}, which the errors allow for"] if facts else []


def _tilt_lines(outcome: Outcome, axes: u.Quantity) -> list[str]:
    """How far the tilt moves a line between sources that are all in the frame's own columns."""
    shift = shift_between_sources(outcome)
    if axes.unit != u.pix or (axes != axes[0]).any() or shift < NOTABLE_SHIFT:
        return []
    return [
        f"the tilt moves a line by up to {shift:.1f} px between sources; see spectral_axis_row="
    ]


def _conditions_line(found: Conditions) -> str:
    """What one window showed of the slit and the detector; empty if it is clean."""
    facts = [] if found.tilt is None else [f"slit is tilted by {found.tilt:+.2f} deg"]
    if found.illumination:
        flaws = np.subtract(found.illumination, 1)
        worst = int(abs(flaws).argmax())
        facts.append(
            f"illumination varies by {flaws.std():.1%} rms "
            f"({flaws[worst]:+.1%} at row {found.first + worst})"
        )
    facts += [f"step of {height:+.3g} at row {row:.0f}" for row, height in found.steps]
    if found.saturation is not None:
        facts.append(f"saturated at {found.saturation:.5g}")
    if found.uneven_columns:
        facts.append(f"fringes or extended lines in {found.uneven_columns} columns")
    line = f"rows {found.first} to {found.stop - 1}: {'; '.join(facts)}"
    return textwrap.fill(line, 100, subsequent_indent="  ") if facts else ""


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
        if not np.array_equal(outcome.flux[other], outcome.flux[source], equal_nan=True)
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
    if np.isfinite(outcome.extents[: outcome.listed]).any():
        figures["size"], figures["index"] = outcome.extents[source]
    shares = ratio(outcome.budget[source] * usable.sum(), abs(flux.sum()))
    figures |= {f"from_{cause}": share for cause, share in zip(CAUSES, shares, strict=True)}
    own = [phantom for phantom in outcome.phantoms if phantom.source == source]
    worst = max(own, key=lambda phantom: abs(phantom.share) / phantom.error, default=None)
    figures["phantom"], figures["phantom_error"] = (
        (worst.share, worst.error) if worst else (np.nan, np.nan)
    )
    return figures
