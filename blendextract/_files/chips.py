"""Tell which of a mosaic's images in another file, such as a bias, goes with a frame."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

PLACE_KEYWORD = "BXCHIP"
# In order of how finely they divide a mosaic.
_CHIP_KEYWORDS = (
    *("AMPNAME", "ESO DET CHIP ID", "ESO DET CHIP1 ID", "ESO DET CHIP NAME"),
    *("CCDNAME", "CCD-ID", "CCDID", "CHIPID", "CCDCHIP", "DET-ID", "DETSEC"),
)


def place_in_mosaic(hdu: Any, number: int, count: int) -> str:
    """Return the value of `PLACE_KEYWORD`, which records which of its file's images a frame was."""
    return f"{hdu.name},{hdu.ver} ({number + 1} of {count})"


def same_chip(frame: Mapping[str, Any], candidates: Sequence[Any]) -> int | None:
    """Return the index of the HDU from the same chip as the `frame` header, or None if unclear."""
    for matches in _likenesses(frame, candidates):
        if sum(matches) == 1:
            return matches.index(True)
    return None


def is_of_mosaic(frame: Mapping[str, Any]) -> bool:
    """Whether the frame was one of several images in its file."""
    return not str(frame.get(PLACE_KEYWORD, " of 1)")).endswith(" of 1)")


def other_chip(frame: Mapping[str, Any], hdu: Any) -> str | None:
    """Return the evidence, if there is any, that an HDU is from another chip than the frame."""
    for name in _CHIP_KEYWORDS[:-1]:  # DETSEC is left out, since trimming changes it.
        ours, theirs = frame.get(name), hdu.header.get(name)
        if ours is not None and theirs is not None and _plain(ours) != _plain(theirs):
            return f"{name} is {theirs!r}, and the frame's {ours!r}"
    ours = str(frame.get(PLACE_KEYWORD)).rpartition(",")[0]
    numbered = re.search(r"\d", ours) and re.sub(r"\d+", "0", ours) == re.sub(r"\d+", "0", hdu.name)
    return f"name is {hdu.name}, and the frame's {ours}" if numbered and ours != hdu.name else None


def _plain(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name)).upper()


def _likenesses(frame: Mapping[str, Any], hdus: Sequence[Any]) -> Iterator[list[bool]]:
    """Yield which of the HDUs match the frame, by one test after another.

    The most reliable tests come first: the chip's name, then the extension's name and version, and
    last the order in the file.
    """
    for keyword in _CHIP_KEYWORDS:
        if keyword in frame:
            yield [_plain(hdu.header.get(keyword)) == _plain(frame[keyword]) for hdu in hdus]
    place = re.fullmatch(r"(.*),(-?\d+) \((\d+) of (\d+)\)", str(frame.get(PLACE_KEYWORD)))
    if place is None and "EXTNAME" not in frame:
        return
    name = place[1] if place else str(frame["EXTNAME"]).upper()
    version = int(place[2]) if place else frame.get("EXTVER", 1)
    yield [(hdu.name, hdu.ver) == (name, version) for hdu in hdus]
    if numbers := re.findall(r"\d+", name):
        yield [re.findall(r"\d+", hdu.name) == numbers for hdu in hdus]
    if len({hdu.ver for hdu in hdus}) == len(hdus) and (version > 1 or not numbers):
        unnumbered = place and version == 1 and place[3] != "1"
        yield [hdu.ver == version and not unnumbered for hdu in hdus]
    if place and int(place[4]) == len(hdus):
        yield [index + 1 == int(place[3]) for index in range(len(hdus))]
