"""One frame's result as a FITS file. ``docs/files.rst`` describes the layout."""

import io
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from .._input.variance import POWERS
from .._numerics.outcome import Outcome
from .._results.result import Record
from .fits_file import open_fits, reporting_damage
from .parts import (
    check_kind,
    facts_hdu,
    native,
    primary_hdu,
    read_facts,
    result_file,
    table_hdu,
    unit_text,
)

_IN_FLUX_UNIT = ("model", "sky", "residual", "pixel_sigma", "error_modes", "cut_light")
_ARRAYS = (
    *_IN_FLUX_UNIT,
    "rejected",
    "rows",
    "covariance",
    "traces",
    "widths",
    "shapes",
    "cut_columns",
    "bin_columns",
    "bin_values",
    "bin_errors",
)
_NUMBERS = ("listed", "height", "reference")


def write_result(record: Record, path: str | os.PathLike[str], overwrite: bool) -> None:
    with result_file(path, overwrite) as file:
        file.write(to_bytes(record))


def read_result(path: str | os.PathLike[str]) -> Record:
    file = Path(path).expanduser()
    with open_fits(file) as hdus:
        check_kind(hdus[0].header, "frame", file)
        with reporting_damage(file):
            return _record(hdus)


def to_bytes(record: Record) -> bytes:
    outcome = record.outcome
    hdus = [primary_hdu("frame", record.header), _spectra_hdu(record), _sources_hdu(outcome)]
    for name in _ARRAYS:
        array = getattr(outcome, name)
        hdus.append(
            fits.ImageHDU(array.view(np.uint8) if array.dtype == bool else array, name=name)
        )
        if name in _IN_FLUX_UNIT and (unit := unit_text(record.unit)):
            hdus[-1].header["BUNIT"] = unit
    facts = {
        "unit": record.unit.to_string(),
        "axis_unit": record.axes.unit.to_string(),
        "uncertainty": record.uncertainty_class.__name__,
        "disp_axis": record.disp_axis,
        **{name: int(getattr(outcome, name)) for name in _NUMBERS},
        "meta": record.meta,
        "warnings": record.warnings,
    }
    hdus += [table_hdu("HEADER", {"card": _cards(record.header)}), facts_hdu(facts)]
    stream = io.BytesIO()
    fits.HDUList(hdus).writeto(stream, output_verify="ignore")
    return stream.getvalue()


def from_bytes(content: bytes) -> Record:
    with fits.open(io.BytesIO(content)) as hdus:
        return _record(list(hdus))


def source_labels(listed: int, measured: int) -> list[str]:
    """The suffixes of table columns: indices into the spectra, then ``t0`` on for templates."""
    return [*map(str, range(listed)), *(f"t{i}" for i in range(measured - listed))]


def _spectra_hdu(record: Record) -> fits.BinTableHDU:
    outcome, columns = record.outcome, {}
    for i, label in enumerate(source_labels(outcome.listed, len(outcome.flux))):
        columns |= {
            f"wavelength_{label}": record.axes[i],
            f"flux_{label}": outcome.flux[i] << record.unit,
            f"error_{label}": outcome.sigma[i] << record.unit,
            f"systematic_{label}": outcome.systematic[i] << record.unit,
            f"mask_{label}": outcome.masked[i],
        }
    return table_hdu("SPECTRA", columns | {"chi2": outcome.chi2, "flags": outcome.flags})


def _sources_hdu(outcome: Outcome) -> fits.BinTableHDU:
    columns = {
        "role": [outcome.role(i) for i in range(len(outcome.positions))],
        "position": outcome.positions << u.pix,
        "position_error": outcome.position_errors << u.pix,
        "size": outcome.extents[:, 0] << u.pix,
        "index": outcome.extents[:, 1],
    }
    return table_hdu("SOURCES", columns)


def _cards(header: fits.Header) -> list[str]:
    with warnings.catch_warnings(action="ignore", category=fits.verify.VerifyWarning):
        text = header.tostring(padding=False).encode("ascii", "replace").decode()
    return [text[start : start + 80] for start in range(0, len(text), 80)]


def _record(hdus: Sequence[Any]) -> Record:
    named = {hdu.name: hdu for hdu in hdus}
    facts = read_facts(named["META"])
    spectra, sources = named["SPECTRA"].data, named["SOURCES"].data
    arrays = {name: _array(named[name.upper()]) for name in _ARRAYS}
    arrays["rejected"] = arrays["rejected"].astype(bool)
    labels = source_labels(facts["listed"], arrays["covariance"].shape[1])

    def stacked(name: str) -> np.ndarray:
        return np.array([native(spectra[f"{name}_{label}"]) for label in labels])

    outcome = Outcome(
        flux=stacked("flux"),
        masked=stacked("mask"),
        chi2=native(spectra["chi2"]),
        flags=native(spectra["flags"]),
        positions=native(sources["position"]),
        position_errors=native(sources["position_error"]),
        extents=np.column_stack([native(sources["size"]), native(sources["index"])]),
        **{name: facts[name] for name in _NUMBERS},
        **arrays,
    )
    cards = "".join(card.ljust(80) for card in named["HEADER"].data["card"])
    return Record(
        outcome=outcome,
        axes=stacked("wavelength") << u.Unit(facts["axis_unit"]),
        unit=u.Unit(facts["unit"], parse_strict="silent"),
        uncertainty_class={kind.__name__: kind for kind in POWERS}[facts["uncertainty"]],
        disp_axis=facts["disp_axis"],
        header=fits.Header.fromstring(cards),
        meta=facts["meta"],
        warnings=tuple(facts["warnings"]),
    )


def _array(hdu: Any) -> np.ndarray:
    return np.zeros(hdu.shape) if hdu.data is None else native(hdu.data)
