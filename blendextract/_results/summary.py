"""Summarise the result of one frame. The summary of a series is built from the same parts."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable

from .._numerics.base.arrays import ratio
from .._numerics.base.robust import finite_median
from .._numerics.report.flags import Flag
from .._numerics.report.outcome import CAUSES, Conditions, Outcome
from .record import Record
from .rendering import Block, Cells, cells, rounded
from .trust import frame_verdicts, mean_flux
from .wavelengths import NOTABLE_SHIFT, shift_between_sources

_LEADING_FORMATS = {"position": ".3f", "flux": ".5g", "error": ".3g"}
_FORMATS = {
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


def source_table(record: Record) -> QTable:
    """Return the table of `BlendResult.summary`, with a row for each listed source."""
    outcome = record.outcome
    table = QTable([_figures(outcome, source) for source in range(outcome.listed)])
    verdicts = frame_verdicts(outcome, record.warnings)
    return finished(table, _FORMATS | _BUDGET_FORMATS, record, verdicts)


def finished(table: QTable, formats: Mapping[str, str], record: Any, verdicts: list[str]) -> QTable:
    """Give a frame's or a series' table its units, its formats and the verdict on each source."""
    for name in "flux", "error":
        table[name] = table[name].value << record.unit
    for name in table.colnames:
        table[name].info.format = (_LEADING_FORMATS | dict(formats))[name]
    table.add_column(verdicts, name="trust", index=table.colnames.index("error") + 1)
    if ratios := record.meta.get("ratios"):
        table.meta["ratios"] = deepcopy(ratios)
    return table


def leading_blocks(table: QTable, record: Any) -> list[Block]:
    """Return what a user asks first: each flux, its whole error, and the reasons to doubt it."""
    pairs = list(zip(table["flux"].value, table["error"].value, strict=True))
    fluxes, errors = zip(*(rounded(*pair) for pair in pairs), strict=True)
    columns = cells(table, ["position"]).columns | {
        "flux": list(fluxes),
        "error": list(errors),
        "error/flux": [f"{e / abs(f):.2%}" if abs(f) > e else "" for f, e in pairs],
        "trust": table["trust"].tolist(),
    }
    return [
        "Mean flux per column, with its whole error (noise and systematic):",
        Cells(columns),
        *_given_lines(record.meta),
        *_ratio_lines(record.meta, record.axes.unit),
        *numbered(record.warnings),
    ]


def numbered(warnings: Sequence[str]) -> list[str]:
    """Give the warnings the numbers by which the ``trust`` column refers to them."""
    return [f"Warning {number}: {text}" for number, text in enumerate(warnings, 1)]


def describe(record: Record) -> list[Block]:
    """Return the summary of one frame, to be rendered as text or as HTML."""
    outcome, axes, table = record.outcome, record.axes, source_table(record)
    first, last = axes.value[0, [0, -1]]
    blocks: list[Block] = [
        f"BlendResult: {outcome.listed} source{'s' * (outcome.listed != 1)} in {record.unit}, "
        f"{axes.shape[1]} columns from {first:.6g} to {last:.6g} {axes.unit}",
        *leading_blocks(table, record),
        "",
        _scene_line(outcome),
        *_noise_lines(outcome),
        *filter(None, map(_conditions_line, outcome.conditions)),
        *_tilt_lines(outcome, axes),
        *(f"gap at column {x}: the traces step by {rise:+.2f} px" for x, rise in outcome.gaps),
        *_flag_lines(outcome),
        cells(table, [name for name in table.colnames if name in _FORMATS]),
    ]
    # Files of format 1 have no error budget.
    if np.isfinite(outcome.budget).any():
        names = [name for name in _BUDGET_FORMATS if np.isfinite(table[name]).any()]
        blocks += ["", "Error of the summed flux, by cause:", cells(table, names)]
    return blocks


def _given_lines(meta: Mapping[str, Any]) -> list[str]:
    """Say whether the fit started from the user's own profile, or shape of a galaxy."""
    lines = []
    if meta.get("options", {}).get("profile") == "given":
        lines.append("given: the profile of a point source, from which the fit started")
    for number, source in enumerate(meta.get("sources", ())):
        # Only a shape that was cut from an image has a seeing of its own.
        if "seeing" in (source.get("extent") or ()):
            lines.append(f"given: the shape of source {number}, from which the fit started")
    return lines


def _ratio_lines(meta: Mapping[str, Any], unit: u.UnitBase) -> list[str]:
    """Describe each ratio that was given with `with_ratio`."""
    return [
        "given: source {numerator} / source {denominator} = {ratio:.4g} +/- {error:.2g} from "
        "{band[0]:.6g} to {band[1]:.6g} {unit}; measured {measured[0]:.4g} +/- "
        "{measured[1]:.2g}".format(**each, unit=unit)
        for each in meta.get("ratios", ())
    ]


def _scene_line(outcome: Outcome) -> str:
    """Name what was fitted besides the listed sources, and give the seeing."""

    def at(label: str, positions: np.ndarray) -> list[str]:
        rows = ", ".join(f"{position:.1f}" for position in sorted(positions))
        return [f"{label} at {rows}"] if rows else []

    measured, columns = outcome.flux.shape
    facts = [
        *(at("template", outcome.positions[outcome.listed : measured]) or ["no template"]),
        f"FWHM {outcome.widths[outcome.reference, columns // 2]:.2f} px",
        *at("unlisted neighbours fitted", outcome.unlisted(extended=False)),
        *at("unlisted host fitted", outcome.unlisted(extended=True)),
    ]
    return f"The fit: {'; '.join(facts)}"


def _flag_lines(outcome: Outcome) -> list[str]:
    """Count the columns that have each flag."""
    counts = {flag.name: np.count_nonzero(outcome.flags & flag.value) for flag in Flag}
    listed = ", ".join(f"{count} {name}" for name, count in counts.items() if count)
    return [f"flagged columns: {listed}"] if listed else []


def _noise_lines(outcome: Outcome) -> list[str]:
    """Describe the frame's noise, if it was found to differ from what was stated."""
    factor, rho = outcome.noise_factors[0], outcome.correlations[0, 0]
    facts = [f"{factor:.2f} times that stated"] * bool(factor != 1)
    facts += [f"correlated by {rho:.2f} between neighbouring columns"] * bool(rho)
    return [f"noise {' and '.join(facts)}, which the errors allow for"] if facts else []


def _tilt_lines(outcome: Outcome, axes: u.Quantity) -> list[str]:
    """Say how far the tilt moves a line between sources, if their spectra are in pixels."""
    shift = shift_between_sources(outcome)
    if axes.unit != u.pix or (axes != axes[0]).any() or shift < NOTABLE_SHIFT:
        return []
    return [
        f"the tilt moves a line by up to {shift:.1f} px between sources; see spectral_axis_row="
    ]


def _conditions_line(found: Conditions) -> str:
    """Describe the flaws of the slit and the detector in one window. A clean one gets no text."""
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
    return f"rows {found.first} to {found.stop - 1}: {'; '.join(facts)}" if facts else ""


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
    mean, error = mean_flux(outcome, source)
    figures = {
        "position": outcome.positions[source],
        "flux": mean,
        "error": error,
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
