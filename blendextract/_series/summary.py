"""A series in a few figures for each source, as a table and as text."""

import textwrap

import numpy as np
from astropy.table import QTable
from scipy.special import chdtrc

from .._numerics.base.arrays import ratio
from .._numerics.base.robust import finite_median
from .._results.bands import band_means
from .._results.summary import ratio_lines, warning_lines, with_ratios_in_meta
from .record import SeriesRecord

_FORMATS = {
    "position": ".3f",
    "flux": ".5g",
    "error": ".3g",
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
_UNLIKELY = 1e-3  # the chance of a χ², for the exposures to be said to disagree


def source_table(record: SeriesRecord) -> QTable:
    rows = [_figures(record, source) for source in range(record.listed)]
    extents = next(record.used())[1].outcome.extents[: record.listed]
    table = QTable(rows, units={"flux": record.unit, "error": record.unit})
    if np.isfinite(extents).any():
        table["size"], table["index"] = extents.T
    for name in table.colnames:
        table[name].info.format = _FORMATS[name]
    return with_ratios_in_meta(table, record.meta)


def describe(record: SeriesRecord) -> str:
    frames, table = record.frames, source_table(record)
    seeing, chi2 = (frames[name][~frames["masked"]] for name in ("fwhm", "chi2"))
    lines = [
        f"SeriesResult: {len(record.results)} frames, {frames['masked'].sum()} masked; "
        f"FWHM {seeing.min():.2f} to {seeing.max():.2f} px; median chi2 {np.median(chi2):.2f}",
        *ratio_lines(record.meta, record.axes.unit),
        "The averages, and chi2 of each source's light curve against a constant:",
        *table.pformat(max_lines=-1, max_width=-1),
    ]
    varying = [row for row in table if row["dof"] and chdtrc(row["dof"], row["chi2"]) < _UNLIKELY]
    if varying:
        which = ", ".join(f"{row['position']:.1f} (by {row['scatter']:.1%})" for row in varying)
        causes = (
            "the source or the template varies, or that their slit losses differ, as when they are "
            "not centred alike or one is extended"
            if record.listed < len(record.flux)
            else "the source varies, or that cloud or slit losses do, which no template corrects"
        )
        text = (
            f"The exposures disagree for the source{'s' * (len(varying) > 1)} at {which}. The "
            f"likely causes are that {causes}. The averages' errors do not include this."
        )
        lines.append(textwrap.fill(text, 100, subsequent_indent="  "))
    return "\n".join([*lines, *warning_lines(record.warnings)])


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
    """χ², its degrees of freedom and the rms of each frame's mean offset from the average.

    Offsets, unlike fluxes, do not depend on which columns a frame has.
    """
    offsets = record.flux[source] / record.frames["throughput"][:, None] - record.mean_flux[source]
    known = np.isfinite(offsets) & ~record.hits[source]
    offset = ratio(np.where(known, offsets, 0).sum(axis=1), known.sum(axis=1))
    error = record.errors.curve_errors[source]
    if record.listed < len(record.flux):
        templates = record.mean_flux[record.listed :].sum(axis=0)
        if np.array_equal(templates, record.mean_flux[source], equal_nan=True):
            return 0.0, 0, 0.0  # it is the template itself
        error = error * abs(templates[np.isfinite(templates)].mean())
    used = known.any(axis=1) & (error > 0) & (record.weights[source] > 0)
    if used.sum() < 2:
        return 0.0, 0, 0.0
    offset, weight = offset[used], error[used] ** -2.0
    chi2 = weight @ (offset - np.average(offset, weights=weight)) ** 2
    return float(chi2), int(used.sum()) - 1, float(offset.std(ddof=1))
