"""The pieces that result files are made of: the primary header, tables, units and text."""

import gzip
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits

from .. import __version__
from .atomic import atomic_file

FORMAT = 1
READERS = {"frame": "BlendResult.read", "series": "SeriesResult.read"}
_NEAREST_FITS_UNIT = {u.electron: u.count, u.DN: u.adu}
_TFORMS = {"f8": "D", "f4": "E", "i8": "K", "i4": "J", "i2": "I", "b1": "L"}


@contextmanager
def result_file(path: str | os.PathLike[str], overwrite: bool) -> Iterator[Any]:
    """An atomic file, packed if its name ends in ``.gz``."""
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


def fits_unit(unit: u.UnitBase) -> u.UnitBase:
    """The nearest unit that FITS knows: electrons become counts, and DN becomes ADU."""
    bases = [_NEAREST_FITS_UNIT.get(base, base) for base in unit.bases]
    return u.CompositeUnit(unit.scale, bases, unit.powers)


def unit_text(unit: u.UnitBase) -> str | None:
    try:
        return fits_unit(unit).to_string("fits") or None
    except ValueError:
        return None


def table_hdu(name: str, columns: Mapping[str, Any]) -> fits.BinTableHDU:
    """A plain table from 1-D arrays, Quantities or lists of ASCII text."""
    built = []
    for title, values in columns.items():
        unit = unit_text(values.unit) if isinstance(values, u.Quantity) else None
        array = np.asarray(values)
        if array.dtype.kind == "U":
            array = array.astype("S")
        form = _TFORMS.get(array.dtype.str[1:], f"{array.itemsize}A")
        built.append(fits.Column(title, form, unit, array=array))
    return fits.BinTableHDU.from_columns(built, name=name)


def facts_hdu(facts: Mapping[str, Any]) -> fits.BinTableHDU:
    """JSON keeps any text whole in the ASCII that FITS allows."""
    values = [json.dumps(value) for value in facts.values()]
    return table_hdu("META", {"key": list(facts), "value": values})


def read_facts(hdu: fits.BinTableHDU) -> dict[str, Any]:
    return {
        key: json.loads(value)
        for key, value in zip(hdu.data["key"], hdu.data["value"], strict=True)
    }


def native(array: Any) -> np.ndarray:
    """A plain copy in the machine's byte order."""
    return np.array(array, dtype=array.dtype.newbyteorder("="))
