"""One frame's result as a FITS file. ``docs/files.rst`` describes the layout."""

import io
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from .._files.fits_file import open_fits, reporting_damage
from .._files.names import Readable, Writable, as_file
from .._numerics.base.knowledge import SampledProfile
from .._numerics.columns.correlation import LAGS
from .._numerics.report.outcome import CAUSES, Conditions, Outcome, Phantom
from .file_parts import (
    array_of,
    check_kind,
    description_hdus,
    image_hdu,
    native,
    primary_hdu,
    read_description,
    result_file,
    source_labels,
    spectra_columns,
    stacked_columns,
    table_hdu,
)
from .record import Record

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
_NUMBERS = ("listed", "height", "reference", "sky_noise")
_MODE_COUNTS = ("own_modes", "pooled_modes")  # from format 3 on
_GIVEN = "GIVEN_"
# Files of format 1 lack these arrays. Each entry gives the array's shape for one source, and the
# value that fills it when such a file is read.
_ERROR_FACTS = {
    "budget": ((len(CAUSES),), np.nan),
    "noise_factors": ((), 1.0),
    "correlations": ((LAGS,), 0.0),
}


def write_result(record: Record, path: Writable, overwrite: bool) -> None:
    with result_file(path, overwrite) as file:
        file.write(to_bytes(record))


def read_result(path: Readable) -> Record:
    file = as_file(path)
    with open_fits(file) as hdus:
        check_kind(hdus[0].header, "frame", file)
        with reporting_damage(file):
            return _record(hdus)


def to_bytes(record: Record) -> bytes:
    outcome = record.outcome
    hdus = [primary_hdu("frame", record.header), _spectra_hdu(record), _sources_hdu(outcome)]
    for name in _ARRAYS:
        unit = record.unit if name in _IN_FLUX_UNIT else None
        hdus.append(image_hdu(name, getattr(outcome, name), unit))
    if outcome.profile:
        hdus += [image_hdu(f"profile_{k}", v) for k, v in vars(outcome.profile).items()]
    hdus += [image_hdu(_GIVEN + name, values) for name, values in record.given.items()]
    facts = {name: getattr(outcome, name) for name in (*_NUMBERS, *_MODE_COUNTS)}
    facts |= {name: getattr(outcome, name) for name in _ERROR_FACTS}
    facts["phantoms"] = [asdict(phantom) for phantom in outcome.phantoms]
    facts["conditions"] = [asdict(each) for each in outcome.conditions]
    facts["gaps"] = outcome.gaps
    hdus += description_hdus(record, facts | {"disp_axis": record.disp_axis})
    stream = io.BytesIO()
    fits.HDUList(hdus).writeto(stream, output_verify="ignore")
    return stream.getvalue()


def from_bytes(content: bytes) -> Record:
    with fits.open(io.BytesIO(content)) as hdus:
        return _record(list(hdus))


def _spectra_hdu(record: Record) -> fits.BinTableHDU:
    outcome = record.outcome
    columns = spectra_columns(outcome, record.axes, record.unit)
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


def _record(hdus: Sequence[Any]) -> Record:
    named = {hdu.name: hdu for hdu in hdus}
    shared, facts = read_description(named)
    spectra, sources = named["SPECTRA"].data, named["SOURCES"].data
    arrays: dict[str, Any] = {name: array_of(named[name.upper()]) for name in _ARRAYS}
    arrays["rejected"] = arrays["rejected"].astype(bool)
    labels = source_labels(facts["listed"], arrays["covariance"].shape[1])
    for name, (shape, default) in _ERROR_FACTS.items():
        arrays[name] = np.full((len(labels), *shape), facts.get(name, default), float)

    if "PROFILE_FWHM" in named:
        parts = (native(named[f"PROFILE_{name}"].data) for name in ("FWHM", "HEIGHTS"))
        arrays["profile"] = SampledProfile(*parts)
    shared["given"] = {
        name.removeprefix(_GIVEN).lower(): native(hdu.data)
        for name, hdu in named.items()
        if name.startswith(_GIVEN)
    }

    outcome = Outcome(
        phantoms=tuple(Phantom(**each) for each in facts.get("phantoms", ())),
        conditions=tuple(Conditions(**each) for each in facts.get("conditions", ())),
        gaps=tuple((column, rise) for column, rise in facts.get("gaps", ())),
        flux=stacked_columns(named["SPECTRA"], "flux", labels),
        masked=stacked_columns(named["SPECTRA"], "mask", labels),
        chi2=native(spectra["chi2"]),
        flags=native(spectra["flags"]),
        positions=native(sources["position"]),
        position_errors=native(sources["position_error"]),
        extents=np.column_stack([native(sources["size"]), native(sources["index"])]),
        **{name: facts[name] for name in _NUMBERS},
        **{name: facts.get(name, 0) for name in _MODE_COUNTS},
        **arrays,
    )
    axes = stacked_columns(named["SPECTRA"], "wavelength", labels) << facts["axis_unit"]
    return Record(outcome=outcome, axes=axes, disp_axis=facts["disp_axis"], **shared)
