"""Summarise a series: each source's average, and whether the exposures agree."""

import numpy as np
from astropy.table import QTable, Row
from scipy.special import chdtrc

from .._numerics.base.arrays import ratio
from .._numerics.base.robust import finite_median
from .._results.bands import band_means
from .._results.rendering import Block, cells
from .._results.summary import finished, leading_blocks
from .._results.trust import verdict
from .record import SeriesRecord

_FORMATS = {
    "snr": ".1f",
    "systematic": ".2%",
    "chi2": ".1f",
    "dof": "d",
    "scatter": ".2%",
    "rejected": "d",
    "masked": "d",
    "size": ".2f",
    "index": ".2f",
}
_UNLIKELY = 1e-3  # The exposures are said to disagree if their χ² is less likely than this.


def source_table(record: SeriesRecord) -> QTable:
    """Return the table of `SeriesResult.summary`, with a row for each listed source."""
    table = QTable([_figures(record, source) for source in range(record.listed)])
    extents = next(record.used())[1].outcome.extents[: record.listed]
    if np.isfinite(extents).any():
        table["size"], table["index"] = extents.T
    # The sources move from frame to frame, so no warning is pinned on one of them alone.
    numbers = range(1, len(record.warnings) + 1)
    verdicts = [
        verdict(record.average, source, numbers, ["exposures disagree"] * _varies(row))
        for source, row in enumerate(table)
    ]
    return finished(table, _FORMATS, record, verdicts)


def describe(record: SeriesRecord) -> list[Block]:
    """Return the summary of a series, to be rendered as text or as HTML."""
    frames, table = record.frames, source_table(record)
    seeing, chi2 = (frames[name][~frames["masked"]] for name in ("fwhm", "chi2"))
    return [
        f"SeriesResult: {len(record.results)} frames, {frames['masked'].sum()} masked; "
        f"the averages of {record.listed} source{'s' * (record.listed != 1)} in {record.unit}",
        *leading_blocks(table, record),
        *_disagreement_lines(record, table),
        "",
        f"The fits: FWHM {seeing.min():.2f} to {seeing.max():.2f} px; "
        f"median chi2 {np.median(chi2):.2f}",
        "The averages, and chi2 of each source's light curve against a constant:",
        cells(table, [name for name in table.colnames if name in _FORMATS]),
    ]


def _varies(row: Row) -> bool:
    return bool(row["dof"] and chdtrc(row["dof"], row["chi2"]) < _UNLIKELY)


def _disagreement_lines(record: SeriesRecord, table: QTable) -> list[str]:
    """Name the sources whose light curves are not constant, with the likely causes."""
    varying = [row for row in table if _varies(row)]
    if not varying:
        return []
    which = ", ".join(f"{row['position']:.1f} (by {row['scatter']:.1%})" for row in varying)
    causes = (
        "the source or the template varies, or that their slit losses differ, as when they are "
        "not centred alike or one is extended"
        if record.listed < len(record.flux)
        else "the source varies, or that cloud or slit losses do, which no template corrects"
    )
    return [
        f"The exposures disagree for the source{'s' * (len(varying) > 1)} at {which}. The "
        f"likely causes are that {causes}. The averages' errors do not include this."
    ]


def _figures(record: SeriesRecord, source: int) -> dict[str, float]:
    average = record.average
    usable = ~average.masked[source]
    flux = average.flux[source, usable]
    mean, noise, systematic = band_means(average, [source], 1.0 * usable[None])
    chi2, dof, scatter = _against_a_constant(record, source)
    return {
        "position": record.positions[source],
        "flux": mean[0],
        "error": np.sqrt(noise[0, 0] + systematic[0, 0]),
        "snr": finite_median(flux / average.sigma[source, usable]),
        "systematic": float(ratio(np.sqrt(systematic[0, 0]), abs(mean[0]))),
        "chi2": chi2,
        "dof": dof,
        "scatter": float(ratio(scatter, abs(mean[0]))),
        "rejected": int(record.hits[source].sum()),
        "masked": int(np.sum(~usable)),
    }


def _against_a_constant(record: SeriesRecord, source: int) -> tuple[float, int, float]:
    """Test a light curve against a constant, and return χ², its degrees of freedom and the rms.

    The test is of each frame's mean offset from the average. Unlike the mean flux, that does not
    depend on which of the frame's columns are masked.
    """
    offsets = record.flux[source] / record.frames["throughput"][:, None] - record.mean_flux[source]
    known = np.isfinite(offsets) & ~record.hits[source]
    offset = ratio(np.where(known, offsets, 0).sum(axis=1), known.sum(axis=1))
    error = record.errors.curve_errors[source]
    if record.listed < len(record.flux):
        templates = record.mean_flux[record.listed :].sum(axis=0)
        if np.array_equal(templates, record.mean_flux[source], equal_nan=True):
            return 0.0, 0, 0.0  # The source is the template itself.
        error = error * abs(templates[np.isfinite(templates)].mean())
    used = known.any(axis=1) & (error > 0) & (record.weights[source] > 0)
    if used.sum() < 2:
        return 0.0, 0, 0.0
    offset, weight = offset[used], error[used] ** -2.0
    chi2 = weight @ (offset - np.average(offset, weights=weight)) ** 2
    return float(chi2), int(used.sum()) - 1, float(offset.std(ddof=1))
