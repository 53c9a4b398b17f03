"""Find the image in a FITS file, with the uncertainty and mask that go with it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty

from .fits_file import check_size, open_fits, reporting_damage
from .headers import merged_header
from .notes import Notes

HduKey = int | str | tuple[str, int]

_UNCERTAINTIES = {
    **dict.fromkeys(["ERR", "ERRS", "ERROR", "SIGMA", "STDDEV", "UNCERT"], StdDevUncertainty),
    **dict.fromkeys(["VAR", "VARIANCE", "STAT"], VarianceUncertainty),
    **dict.fromkeys(["IVAR", "INVVAR"], InverseVariance),
}
_MASKS = {"DQ", "MASK", "BPM", "QUAL", "QUALITY"}


@dataclass
class StoredImage:
    """An image as its file gives it, in double precision."""

    data: np.ndarray
    header: fits.Header
    mask: np.ndarray
    uncertainty: NDUncertainty | None
    ceiling: float | None  # where its integers run out; None for floating point


def read_stored_image(path: Path, key: HduKey | None, notes: Notes) -> StoredImage:
    """Read the HDU asked for, or else the science image."""
    with open_fits(path) as hdus:
        if "BXFORMAT" in hdus[0].header:
            raise ValueError(f"{path} is a result of blendextract, not a frame")
        with reporting_damage(path):
            for hdu in hdus:
                _mend_names(hdu.header)
        index = _science_index(hdus, path, notes) if key is None else _index_of(key, hdus, path)
        hdu = hdus[index]
        check_size(hdu.shape, path)
        notes.lines["image"] = _label(hdus, index)
        others = [i for i in _frames(hdus) if i != index and not _is_companion(hdus[i])]
        if others and key is None:
            notes.lines["image"] += f"; the file also has {_labels(hdus, others)}"

        data, ceiling = _pixels(hdu, path)
        mask, uncertainty = ~np.isfinite(data), None
        for i in _companions(hdus, index):
            if _shape(hdus[i]) != data.shape:
                notes.warn(
                    "extension's shape",
                    f"{_label(hdus, i)} has not the image's shape and is ignored",
                )
            elif _role(hdus[i]) in _MASKS:
                flagged = _pixels(hdus[i], path)[0] != 0
                mask |= flagged
                notes.lines["image"] += f"; mask from {_label(hdus, i)}"
                if flagged.mean() > 0.8:
                    notes.warn(
                        "mask inverted",
                        f"{_label(hdus, i)} masks {flagged.mean():.0%} of the pixels; "
                        "if it marks the good ones, invert it",
                    )
            elif uncertainty is None:
                uncertainty = _uncertainty(hdus, i, path, notes)
        header = merged_header(hdu.header, hdus[0].header if index else None)
    return StoredImage(data, header, mask, uncertainty, ceiling)


def _mend_names(header: fits.Header) -> None:
    """Mend the cards that are read before the header as a whole is repaired."""
    for keyword in ("EXTNAME", "EXTVER", "BSCALE", "BZERO", "BLANK", "UTYPE"):
        if keyword in header:
            header.cards[keyword].verify("silentfix+ignore")


def _shape(hdu: Any) -> tuple[int, ...]:
    """The shape of an image without its outer axes of length 1; empty for anything else."""
    shape = tuple(hdu.shape) if getattr(hdu, "is_image", False) else ()
    while len(shape) > 2 and shape[0] == 1:
        shape = shape[1:]
    return shape


def _frames(hdus: list[Any]) -> list[int]:
    return [i for i, shape in enumerate(map(_shape, hdus)) if len(shape) == 2 and min(shape) > 1]


def _words(hdu: Any) -> list[str]:
    return re.split(r"[ ._-]", str(hdu.name).upper())


def _role(hdu: Any) -> str:
    """The word that says what an extension holds: ERR in ``ERR``, ``CHIP1.ERR`` or ``ERR2``."""
    words = (word.rstrip("0123456789") for word in reversed(_words(hdu)))
    return next((word for word in words if word), "")


def _is_companion(hdu: Any) -> bool:
    return _role(hdu) in _UNCERTAINTIES or _role(hdu) in _MASKS


def _label(hdus: list[Any], index: int) -> str:
    return f"HDU {index} ({hdus[index].name})" if hdus[index].name else f"HDU {index}"


def _labels(hdus: list[Any], indices: list[int]) -> str:
    return ", ".join(_label(hdus, i) for i in indices[:4]) + (" and more" if indices[4:] else "")


def _contents(hdu: Any) -> str:
    shape = _shape(hdu)
    if not shape or 0 in shape:
        return "a table" if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) else "no data"
    size = " x ".join(map(str, shape[::-1]))
    if sum(length > 1 for length in shape) < 2:
        return f"a 1-D array of {size}"
    return f"a cube of {size}; save one plane of it" if len(shape) > 2 else "errors or flags"


def _science_index(hdus: list[Any], path: Path, notes: Notes) -> int:
    images = [i for i in _frames(hdus) if not _is_companion(hdus[i])]
    if not images:
        found = ", ".join(f"HDU {i} has {_contents(hdu)}" for i, hdu in enumerate(hdus[:4]))
        raise ValueError(f"{path} holds no 2-D image: {found}")
    images = [i for i in images if _role(hdus[i]) in ("SCI", "SCIENCE")] or images
    first = hdus[images[0]]
    alike = [
        i
        for i in images[1:]
        if _role(hdus[i]) in (_role(first), "") and _shape(hdus[i]) == _shape(first)
    ]
    if alike:
        notes.warn(
            "several images",
            f"read {_label(hdus, images[0])}, but the frame could also be {_labels(hdus, alike)}; "
            "choose with hdu= (--hdu)",
        )
    return images[0]


def _index_of(key: HduKey, hdus: list[Any], path: Path) -> int:
    frames = _frames(hdus)
    choices = f"its images are {_labels(hdus, frames)}" if frames else "it holds no 2-D image"
    if isinstance(key, str | tuple):
        name, version = (key, None) if isinstance(key, str) else key
        matches = [
            i
            for i, hdu in enumerate(hdus)
            if str(hdu.name).upper() == name.strip().upper() and version in (None, hdu.ver)
        ]
    else:
        matches = [int(key) % len(hdus)] if -len(hdus) <= key < len(hdus) else []
    if not matches:
        raise ValueError(f"{path} has no HDU {key!r}; {choices}")
    if matches[0] not in frames:
        raise ValueError(
            f"HDU {key!r} of {path} is not a 2-D image: it has {_contents(hdus[matches[0]])}; "
            f"{choices}"
        )
    return matches[0]


def _companions(hdus: list[Any], index: int) -> list[int]:
    """The uncertainty and mask extensions of an image: by EXTVER, by name, or else by order."""
    frames = _frames(hdus)
    images = [i for i in frames if not _is_companion(hdus[i])]
    companions = [i for i in frames if i not in images]
    if index not in images:
        return []
    if len(images) == 1:
        return companions
    peers = [i for i in images if _role(hdus[i]) == _role(hdus[index])]

    def tag(i: int) -> tuple[Any, list[str]]:
        return hdus[i].ver, re.findall(r"\d+", str(hdus[i].name))

    if len(peers) > 1 and all(tag(i) != tag(index) for i in peers if i != index):
        return [i for i in companions if tag(i) == tag(index)]
    if len(peers) == 1 and _role(hdus[index]) in ("SCI", "SCIENCE"):
        plain = [i for i in companions if len(_words(hdus[i])) == 1]
        if plain:
            return plain
    following = min([i for i in images if i > index], default=len(hdus))
    return [i for i in companions if index < i < following]


def _pixels(hdu: Any, path: Path) -> tuple[np.ndarray, float | None]:
    """Scale an HDU's values in double precision, and find the largest that its type can hold."""
    with reporting_damage(path):
        scale, zero = float(hdu.header.get("BSCALE", 1)), float(hdu.header.get("BZERO", 0))
        blank = hdu.header.get("BLANK")
        stored = hdu.data.reshape(_shape(hdu))
    with np.errstate(invalid="ignore"):  # signalling NaNs
        data = stored.astype(float)
    del hdu.data
    if scale != 1:
        data *= scale
    if zero:
        data += zero
    if stored.dtype.kind == "f":
        return data, None
    if isinstance(blank, int):
        data[stored == blank] = np.nan
    # Integers scaled to span the data reach their limit without any saturation. Some
    # controllers stop one short of it.
    return data, (np.iinfo(stored.dtype).max - 1 + zero if scale == 1 else None)


def _uncertainty(hdus: list[Any], index: int, path: Path, notes: Notes) -> NDUncertainty | None:
    hdu = hdus[index]
    named = {kind.__name__: kind for kind in _UNCERTAINTIES.values()}
    kind = named.get(hdu.header.get("UTYPE"), _UNCERTAINTIES[_role(hdu)])
    values = _pixels(hdu, path)[0]
    if not np.any(values > 0):
        notes.warn(
            "empty uncertainty", f"{_label(hdus, index)} holds no positive value and is ignored"
        )
        return None
    notes.lines["uncertainty"] = f"{kind.__name__}, from {_label(hdus, index)}"
    return kind(values, copy=False)
