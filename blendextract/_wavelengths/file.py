"""Wavelengths from a file: a text or ECSV table, or a FITS table, image or header."""

import bz2
import gzip
import math
import re
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning

from .._files.chips import is_of_mosaic, other_chip, same_chip
from .._files.names import File
from .._warnings import BlendWarning, warn
from .filling import filled
from .header import holds_wavelengths
from .keywords import keyword
from .solution import Shape, Wavelengths, from_values
from .table import from_table, from_text, names_wavelengths
from .text import decode, split_table
from .units import parse_axis_unit
from .wcs import from_header

MAX_TEXT_BYTES = 8 * 2**20


def from_file(path: File, shape: Shape, disp_axis: int, frame: Mapping[str, Any]) -> Wavelengths:
    """Read wavelengths from a file, whose format is recognised by its content.

    `frame` is the image's header, which is used to choose the right chip of a mosaic.
    """
    origin = f"the file {path.name!r}"
    content = _first_bytes(path)
    if content.startswith(b"SIMPLE  ="):
        return _from_fits(path, origin, shape, disp_axis, frame)
    if len(content) > MAX_TEXT_BYTES:
        raise ValueError(
            f"Cannot read {origin}: text tables are limited to {MAX_TEXT_BYTES >> 20} MiB; give "
            "one row per pixel, or a FITS image."
        )
    text = decode(content, origin)
    if not text.lstrip().startswith("# %ECSV"):
        return from_text(split_table(text, origin), shape, disp_axis)
    try:
        table = Table.read(text.strip().split("\n"), format="ascii.ecsv")
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"Cannot read {origin} as ECSV: {' '.join(str(error).split())}") from None
    return from_table(table, origin, shape, disp_axis)


def _first_bytes(path: File) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_TEXT_BYTES + 1)
        if content.startswith((b"\x1f\x8b", b"BZh")):
            unpacker = bz2 if content.startswith(b"BZh") else gzip
            with path.open("rb") as file, unpacker.open(file) as packed:
                content = packed.read(MAX_TEXT_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        kind = type(error) if isinstance(error, OSError) else OSError
        cause = getattr(error, "strerror", None) or error
        raise kind(f"Cannot read wavelengths from {str(path)!r}: {cause}.") from None
    return content


def _from_fits(
    path: File, origin: str, shape: Shape, disp_axis: int, frame: Mapping[str, Any]
) -> Wavelengths:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", AstropyWarning)  # remarks on headers and units
        warnings.simplefilter("always", BlendWarning)
        try:
            with path.open("rb") as file, fits.open(file, memmap=False) as hdus:
                found = _from_hdus(hdus, origin, shape, disp_axis, frame)
        except (OSError, TypeError, EOFError, fits.VerifyError) as error:
            raise OSError(f"Cannot read {origin}: it is truncated or damaged.") from error
    for warning in caught:
        warnings.warn(warning.message, stacklevel=2)
    return found


def _from_hdus(
    hdus: fits.HDUList, origin: str, shape: Shape, disp_axis: int, frame: Mapping[str, Any]
) -> Wavelengths:
    """Read the wavelengths from a FITS file's HDUs.

    Data that are labelled as wavelengths come first, then a solution in a header's keywords. The
    last resort is the data of the file's only HDU that has any.
    """
    with_data = [hdu for hdu in hdus if keyword(hdu.header, "NAXIS")]
    labelled = [hdu for hdu in with_data if _is_labelled(hdu)]
    if len(labelled) > 1:
        if (number := same_chip(frame, labelled)) is None:
            names = ", ".join(str(hdus.index(hdu)) for hdu in labelled)
            raise ValueError(
                f"HDUs {names} of {origin} all hold wavelengths; save the one you mean."
            )
        labelled = [labelled[number]]
    if not labelled:
        for hdu in _of_chip([hdu for hdu in with_data if hdu.is_image], frame, origin):
            if found := from_header(hdu.header, origin, shape, disp_axis):
                return found
        if len(with_data) != 1:
            raise ValueError(
                f"No HDU of {origin} is marked as wavelengths; name it, or its column, WAVELENGTH."
            )
    hdu = (labelled or with_data)[0]
    if hdu.is_image and math.prod(hdu.shape) not in (shape[1], math.prod(shape)):
        raise ValueError(
            f"The image in {origin} has shape {hdu.shape}; give {shape[1]} wavelengths, or one "
            "for each pixel of the frame."
        )
    try:
        data = hdu.data
    except ValueError as error:
        raise OSError from error
    if not hdu.is_image:
        return from_table(Table.read(hdu), origin, shape, disp_axis)
    unit = parse_axis_unit(keyword(hdu.header, "BUNIT"))
    data = data.squeeze()
    # The wavelength images of PypeIt and JWST state no unit, and have no values off the slit.
    if data.ndim == 2 and (
        hdu.name.endswith("WAVEIMG") or hdus[0].header.get("TELESCOP") == "JWST"
    ):
        unit = unit or (u.AA if hdu.name.endswith("WAVEIMG") else u.um)
        data = np.where(data > 0, data.astype(float), np.nan)
        data = filled(data) if disp_axis else filled(data.T).T
    return from_values(data, unit, origin, shape, disp_axis=disp_axis, remedy="set BUNIT")


def _of_chip(images: list[Any], frame: Mapping[str, Any], origin: str) -> list[Any]:
    """Return the images whose headers may hold the frame's solution.

    In a mosaic with a solution for each chip, that is only the image of the frame's own chip.
    """
    solved = [h for h in images if any(holds_wavelengths(h.header, axis) for axis in (1, 2))]
    # The planes of errors and flags repeat the solution of their chip.
    kinds = [re.sub(r"\d", "", hdu.name) for hdu in solved]
    chips = [hdu for hdu, kind in zip(solved, kinds, strict=True) if kind == kinds[0]]
    if len(chips) == 1 and is_of_mosaic(frame) and (number := same_chip(frame, solved)):
        chips = images = [solved[number]]  # chips with names such as BLUE and RED
    if len(chips) > 1:
        if (number := same_chip(frame, chips)) is not None:
            chips = images = [chips[number]]
        else:
            doubt = f"Nothing tells which of the {len(chips)} solutions in {origin} is the frame's"
            if is_of_mosaic(frame):
                raise ValueError(f"{doubt}; give that HDU's header.")
            warn(f"{doubt}, so the first is used; give that HDU's header.")
    if chips and (evidence := other_chip(frame, chips[0])):
        raise ValueError(f"The wavelengths in {origin} are of another chip: its {evidence}.")
    return images


def _is_labelled(hdu: Any) -> bool:
    if not hdu.is_image:
        return any(map(names_wavelengths, hdu.columns.names))
    named = names_wavelengths(hdu.name) or hdu.name.endswith(("WAVEIMG", "WAVEMAP"))
    return named or parse_axis_unit(keyword(hdu.header, "BUNIT")) not in (None, u.pix)
