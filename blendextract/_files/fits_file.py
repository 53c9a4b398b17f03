"""Open a FITS file, turning every kind of damage into a one-line error."""

import bz2
import gzip
import io
import lzma
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from astropy.io import fits
from astropy.io.fits.hdu.base import ExtensionHDU
from astropy.utils.exceptions import AstropyWarning

from .names import MOST_HELD_BYTES, File

MAX_PIXELS = 100_000_000
MAX_HDUS = 1000

BLOCK = 2880
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}


@contextmanager
def open_fits(path: File) -> Iterator[list[Any]]:
    """Yield the HDUs of a complete FITS file, with integers left unscaled."""
    with plain_stream(path) as stream, warnings.catch_warnings():
        # Faults in a header are mended later, and a short file is an error here.
        warnings.simplefilter("ignore", AstropyWarning)
        size = stream.seek(0, io.SEEK_END)
        stream.seek(0)
        with reporting_damage(path):
            opened = fits.open(stream, memmap=False, do_not_scale_image_data=True, uint=False)
        with opened:
            with reporting_damage(path):
                hdus = list(opened[: MAX_HDUS + 1])
            if len(hdus) > MAX_HDUS:
                raise ValueError(f"{path} has over {MAX_HDUS} HDUs; save the frame on its own")
            with reporting_damage(path):
                # In astropy 7.0, a tile-compressed HDU has no fileinfo, but its table does.
                extent = hdus[-1].fileinfo() or hdus[-1]._bintable.fileinfo()
                end = extent["datLoc"] + extent["datSpan"]
                stream.seek(min(end, size))
                # Some writers leave out the padding of the last block.
                truncated = end - size >= BLOCK or stream.read(4) == b"XTEN"
            if truncated:
                check_size(getattr(hdus[-1], "shape", ()), path)
                raise OSError(f"{path} is truncated; copy or download it again")
            for index, hdu in enumerate(hdus):
                # If astropy cannot recognise a header, it makes an HDU that is neither of these.
                if not isinstance(hdu, fits.PrimaryHDU | ExtensionHDU):
                    raise OSError(f"{path} is damaged at HDU {index}; copy or download it again")
            yield hdus


def plain_stream(path: File) -> IO[bytes]:
    """Open a FITS file's bytes, unpacked if need be."""
    if isinstance(path, Path) and path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a FITS file")
    if isinstance(path, Path) and not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        if (stream := _unpacked(file, path)) is file:
            stack.pop_all()
    stream.seek(0)
    return stream


@contextmanager
def reporting_damage(path: File) -> Iterator[None]:
    """Report a decoder's failure, which may be of any type, as a damaged file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:80]
        raise OSError(
            f"{path} is truncated or damaged ({reason}); copy or download it again"
        ) from error


def check_size(shape: tuple[int, ...], path: File) -> None:
    """Refuse an image past the size limit."""
    if math.prod(shape) > MAX_PIXELS:
        raise ValueError(
            f"{path} holds an image of {' x '.join(map(str, shape[::-1]))} pixels, over the limit "
            f"of {MAX_PIXELS:,}; crop it to the rows around the sources"
        )


def _unpacked(file: IO[bytes], path: File) -> IO[bytes]:
    """Return the plain FITS bytes. Unpacking once is quicker than seeking in a packed file."""
    start = file.read(BLOCK)
    unpack = next((how for magic, how in _UNPACKERS.items() if start.startswith(magic)), None)
    if unpack is None:
        _check_start(start, path)
        return file
    file.seek(0)
    plain = io.BytesIO()
    with unpack(file) as packed:
        with reporting_damage(path):
            chunk = packed.read(BLOCK)
        _check_start(chunk, path)
        while chunk:
            plain.write(chunk)
            if plain.tell() > MOST_HELD_BYTES:
                raise ValueError(f"{path} unpacks to over 2 GiB; unpack it first")
            with reporting_damage(path):
                chunk = packed.read(2**22)
    return plain


def _check_start(block: bytes, path: File) -> None:
    """Refuse from its first block a file that is not FITS, or whose first image is too large."""
    if not block:
        raise OSError(f"{path} is empty")
    if not block.startswith(b"SIMPLE"):
        raise OSError(f"{path} is not a FITS file")
    cards = (block[start : start + 80] for start in range(0, len(block), 80))
    lengths = [
        card[10:].split(b"/")[0].strip()
        for card in cards
        if card.startswith((b"NAXIS1 ", b"NAXIS2 "))
    ]
    check_size(tuple(int(length) for length in lengths[::-1] if length.isdigit()), path)
