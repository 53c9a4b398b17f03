"""A series' result as a FITS file. ``docs/files.rst`` describes the layout."""

import io
import json
from typing import Any

import numpy as np
from astropy.io import fits

from .._files.fits_file import BLOCK, plain_stream, reporting_damage
from .._files.names import Readable, Writable, as_file
from .._results.file_parts import (
    check_kind,
    description_hdus,
    image_hdu,
    native,
    primary_hdu,
    read_description,
    result_file,
    source_labels,
    stacked_columns,
    table_hdu,
)
from .record import FRAME_UNITS, SeriesRecord
from .storage import FrameResults, Shelf

_ARRAYS = ("flux", "variance", "weights", "positions")
_TEXT = ("name", "note")


def write_series(record: SeriesRecord, path: Writable, overwrite: bool) -> None:
    spectra: dict[str, Any] = {}
    for i, label in enumerate(source_labels(record.listed, len(record.flux))):
        flux, variance = record.mean_spectrum(i)
        spectra |= {
            f"wavelength_{label}": record.axes[i],
            f"flux_{label}": flux << record.unit,
            f"error_{label}": np.sqrt(variance) << record.unit,
            f"systematic_{label}": record.systematic[i] << record.unit,
            f"mask_{label}": np.isnan(flux),
        }
    frames = {
        name: [json.dumps(str(text))[1:-1] for text in values]
        if name in _TEXT
        else values * FRAME_UNITS[name]
        if name in FRAME_UNITS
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
    """A view of a stream that astropy may close, while the frames' results still need it."""

    def __init__(self, stream: Any) -> None:
        self.read, self.seek, self.tell = stream.read, stream.seek, stream.tell  # type: ignore[method-assign]


def _frame_header(index: int, size: int) -> bytes:
    cards = {"XTENSION": "IMAGE", "BITPIX": 8, "NAXIS": 1, "NAXIS1": size, "PCOUNT": 0, "GCOUNT": 1}
    return fits.Header(cards | {"EXTNAME": "FRAME", "EXTVER": index + 1}).tostring().encode()
