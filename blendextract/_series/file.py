"""Write and read the result of a series as a FITS file. ``docs/files.rst`` describes the layout."""

import io
import json
from dataclasses import fields
from typing import Any

import numpy as np
from astropy.io import fits

from .._files.fits_file import BLOCK, plain_stream, reporting_damage
from .._files.names import Readable, Writable, as_file
from .._results.file_parts import (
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
from .mean_errors import MeanErrors
from .record import SeriesRecord
from .storage import FrameResults, Shelf

_ARRAYS = ("flux", "variance", "weights", "positions")
_ERRORS = tuple(field.name for field in fields(MeanErrors))
_TEXT = ("name", "note")


def write_series(record: SeriesRecord, path: Writable, overwrite: bool) -> None:
    spectra = spectra_columns(record.average, record.axes, record.unit)
    units = record.frame_units
    frames = {
        name: [json.dumps(str(text))[1:-1] for text in values]
        if name in _TEXT
        else values * units[name]
        if name in units
        else values
        for name, values in record.frames.items()
    }
    fitted = [index for index in range(len(record.results)) if record.results.has(index)]
    facts: dict[str, Any] = {
        "listed": record.listed,
        "time_scale": record.time_scale,
        "fitted": fitted,
    }
    facts["places"] = record.places
    hdus = [
        primary_hdu("series", record.header),
        table_hdu("SPECTRA", spectra),
        table_hdu("FRAMES", frames),
        image_hdu("flux", record.flux, record.unit),
        image_hdu("variance", record.variance, record.unit**2),
        image_hdu("weights", record.weights),
        image_hdu("positions", record.positions),
        image_hdu("hits", record.hits),
        image_hdu("mean_variance", record.mean_variance, record.unit**2),
        *(
            image_hdu(
                name, getattr(record.errors, name), record.unit if name == "error_modes" else None
            )
            for name in _ERRORS
        ),
        *description_hdus(record, facts),
    ]
    with result_file(path, overwrite) as file:
        head = io.BytesIO()
        fits.HDUList(hdus).writeto(head)
        file.write(head.getbuffer())
        for index in fitted:
            content = record.results.file_content(index) or b""
            file.write(_frame_header(index, len(content)))
            file.write(content)


def read_series(path: Readable) -> SeriesRecord:
    name = as_file(path)
    stream = plain_stream(name)
    places: dict[int, tuple[int, int]] = {}
    shelf = Shelf(stream, places)
    with reporting_damage(name):
        hdus = fits.open(_Unclosing(stream), memmap=False)
    check_kind(hdus[0].header, "series", name)
    with reporting_damage(name):
        named = {key: hdus[key] for key in ("SPECTRA", "FRAMES", "HEADER", "META")}
        shared, facts = read_description(named)
        arrays: dict[str, Any] = {key: native(hdus[key].data) for key in _ARRAYS}
        table = named["FRAMES"].data
        frames = {
            key: np.array([json.loads(f'"{text}"') for text in table[key]])
            if key in _TEXT
            else native(table[key])
            for key in table.names
        }
        labels = source_labels(facts["listed"], len(arrays["flux"]))
        axes = stacked_columns(named["SPECTRA"], "wavelength", labels) << facts["axis_unit"]
        arrays["mean_flux"] = stacked_columns(named["SPECTRA"], "flux", labels)
        if hdus[0].header["BXFORMAT"] < 3:
            arrays["mean_variance"] = stacked_columns(named["SPECTRA"], "error", labels) ** 2
            arrays["hits"] = np.zeros(arrays["flux"].shape, bool)
            frames |= {name: np.full(len(table), np.nan) for name in ("flexure", "sky")}
        else:
            arrays["mean_variance"] = native(hdus["MEAN_VARIANCE"].data)
            arrays["hits"] = hdus["HITS"].data.astype(bool)
            arrays["stored_errors"] = MeanErrors(*(array_of(hdus[name]) for name in _ERRORS))
        # Walking the frames' headers by hand is far quicker than making an HDU of each.
        end = named["META"].fileinfo()
        start = end["datLoc"] + end["datSpan"]
        for index in facts["fitted"]:
            stream.seek(start)
            places[index] = start + BLOCK, fits.Header.fromstring(stream.read(BLOCK))["NAXIS1"]
            start = sum(places[index])
        if stream.seek(0, io.SEEK_END) < start:
            raise EOFError("the last frame is cut short")
    return SeriesRecord(
        results=FrameResults(shelf, len(table)),
        frames=frames,
        time_scale=facts["time_scale"],
        places=None if facts.get("places") is None else np.array(facts["places"]),
        axes=axes,
        listed=facts["listed"],
        **arrays,
        **shared,
    )


class _Unclosing(io.RawIOBase):
    """A view of a stream that astropy can close without closing the stream itself.

    The stream must stay open, because the frames' results are read from it on demand.
    """

    def __init__(self, stream: Any) -> None:
        self.read, self.seek, self.tell = stream.read, stream.seek, stream.tell  # type: ignore[method-assign]


def _frame_header(index: int, size: int) -> bytes:
    cards = {"XTENSION": "IMAGE", "BITPIX": 8, "NAXIS": 1, "NAXIS1": size, "PCOUNT": 0, "GCOUNT": 1}
    return fits.Header(cards | {"EXTNAME": "FRAME", "EXTVER": index + 1}).tostring().encode()
