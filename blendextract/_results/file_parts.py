"""The pieces that result files are made of: the primary header, tables, units and text."""

import gzip
import json
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from .._files.atomic import atomic_file, naming_failures
from .._files.names import Writable
from .._numerics.report.outcome import Fluxes
from .._reading.variance import POWERS
from .._version import __version__
from .spectrum import fits_unit

FORMAT = 3
READERS = {"frame": "BlendResult.read", "series": "SeriesResult.read"}
_TFORMS = {"f8": "D", "f4": "E", "i8": "K", "i4": "J", "i2": "I", "b1": "L"}


@contextmanager
def result_file(path: Writable, overwrite: bool) -> Iterator[Any]:
    """Yield a file to write a result to.

    An open file is used as it is. A path is written atomically, and compressed if it ends in
    ``.gz``.
    """
    if not isinstance(path, str | os.PathLike):
        if not hasattr(path, "write"):
            raise TypeError(f"Give a path or an open file, not {type(path).__name__}.")
        name = getattr(path, "name", None)
        with naming_failures(name if isinstance(name, str) else "the open file"):
            yield path
        return
    with atomic_file(path, overwrite) as file:
        if Path(path).suffix == ".gz":
            with gzip.GzipFile("", "wb", 3, file) as packed:
                yield packed
        else:
            yield file


def primary_hdu(kind: str, image_header: Mapping[str, Any]) -> fits.PrimaryHDU:
    hdu = fits.PrimaryHDU()
    hdu.header["CREATOR"] = f"blendextract {__version__}"
    hdu.header["BXFORMAT"] = FORMAT, "version of this file's layout"
    hdu.header["BXKIND"] = kind, f"open with {READERS[kind]}"
    for keyword in "OBJECT", "DATE-OBS", "TELESCOP", "INSTRUME":
        value = image_header.get(keyword)
        if isinstance(value, str) and value.isascii() and value.isprintable():
            hdu.header[keyword] = value
    return hdu


def check_kind(header: fits.Header, kind: str, name: object) -> None:
    version, found = header.get("BXFORMAT"), header.get("BXKIND")
    if not isinstance(version, int):
        raise ValueError(f"{name} is not a blendextract result; open frames with read_frame")
    if version > FORMAT or found not in READERS:
        raise ValueError(
            f"{name} has format {version}, from {header.get('CREATOR')}; upgrade blendextract"
        )
    if found != kind:
        raise ValueError(f"{name} holds the result of a {found}; open it with {READERS[found]}")


def unit_text(unit: u.UnitBase) -> str | None:
    try:
        return fits_unit(unit).to_string("fits") or None
    except ValueError:
        return None


def table_hdu(name: str, columns: Mapping[str, Any]) -> fits.BinTableHDU:
    """Make a binary table from columns that are 1-D arrays, Quantities or lists of ASCII text."""
    built = []
    for title, values in columns.items():
        unit = unit_text(values.unit) if isinstance(values, u.Quantity) else None
        array = np.asarray(values)
        if array.dtype.kind == "U":
            array = array.astype("S")
        form = _TFORMS.get(array.dtype.str[1:], f"{array.itemsize}A")
        built.append(fits.Column(title, form, unit, array=array))
    return fits.BinTableHDU.from_columns(built, name=name)


def image_hdu(name: str, array: np.ndarray, unit: u.UnitBase | None = None) -> fits.ImageHDU:
    hdu = fits.ImageHDU(array.view(np.uint8) if array.dtype == bool else array, name=name)
    if unit is not None and (text := unit_text(unit)):
        hdu.header["BUNIT"] = text
    return hdu


def source_labels(listed: int, measured: int) -> list[str]:
    """Return the suffixes of table columns: 0, 1, ... for sources and t0, t1, ... for templates."""
    return [*map(str, range(listed)), *(f"t{i}" for i in range(measured - listed))]


def spectra_columns(fluxes: Fluxes, axes: u.Quantity, unit: u.UnitBase) -> dict[str, Any]:
    """Return the columns of the table of spectra, five for each source and template."""
    columns: dict[str, Any] = {}
    for i, label in enumerate(source_labels(fluxes.listed, len(fluxes.flux))):
        columns |= {
            f"wavelength_{label}": axes[i],
            f"flux_{label}": fluxes.flux[i] << unit,
            f"error_{label}": fluxes.sigma[i] << unit,
            f"systematic_{label}": fluxes.systematic[i] << unit,
            f"mask_{label}": fluxes.masked[i],
        }
    return columns


def stacked_columns(table: fits.BinTableHDU, name: str, labels: list[str]) -> np.ndarray:
    return np.array([native(table.data[f"{name}_{label}"]) for label in labels])


def description_hdus(record: Any, more: Mapping[str, Any]) -> list[fits.BinTableHDU]:
    """Make the tables that hold the image's header and say how the result was made.

    The facts, including any `more`, are stored as JSON, which can hold any text in the ASCII that
    FITS requires.
    """
    with warnings.catch_warnings(action="ignore", category=fits.verify.VerifyWarning):
        text = record.header.tostring(padding=False).encode("ascii", "replace").decode()
    facts = {
        "unit": record.unit.to_string(),
        "axis_unit": record.axes.unit.to_string(),
        "uncertainty": record.uncertainty_class.__name__,
        "meta": record.meta,
        "warnings": record.warnings,
        **more,
    }
    values = [json.dumps(value, default=_as_json) for value in facts.values()]
    return [
        table_hdu("HEADER", {"card": [text[i : i + 80] for i in range(0, len(text), 80)]}),
        table_hdu("META", {"key": list(facts), "value": values}),
    ]


def read_description(named: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read the tables that `description_hdus` makes.

    Return the fields that the records of a frame and of a series have in common, and all the stored
    facts.
    """
    table = named["META"].data
    facts = dict(zip(table["key"], map(json.loads, table["value"]), strict=True))
    facts["axis_unit"] = u.Unit(facts["axis_unit"])
    cards = "".join(card.ljust(80) for card in named["HEADER"].data["card"])
    fields = {
        "unit": u.Unit(facts["unit"], parse_strict="silent"),
        "uncertainty_class": {kind.__name__: kind for kind in POWERS}[facts["uncertainty"]],
        "header": fits.Header.fromstring(cards),
        "meta": facts["meta"],
        "warnings": tuple(facts["warnings"]),
    }
    return fields, facts


def _as_json(value: Any) -> Any:
    """Convert a value that JSON cannot hold, such as one that a user has added to ``meta``."""
    plain = isinstance(value, np.ndarray | np.generic) and not isinstance(value, u.Quantity)
    return value.tolist() if plain else str(value)


def array_of(hdu: fits.ImageHDU) -> np.ndarray:
    """Return an HDU's pixels, even if one of its axes has length 0 and so it has no data."""
    return np.zeros(hdu.shape, np.float32) if hdu.data is None else native(hdu.data)


def native(array: Any) -> np.ndarray:
    """Return a copy as a plain array in the machine's byte order."""
    return np.array(array, dtype=array.dtype.newbyteorder("="))
