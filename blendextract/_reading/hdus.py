"""Find the image among a file's HDUs, and the extensions that go with it."""

import re
from typing import Any

from astropy.io import fits

from .._files.chips import is_of_mosaic, other_chip, same_chip
from .._files.names import File
from .notes import Notes
from .planes import SCIENCE, Plane, is_science, last_word, name_words, plane_of

HduKey = int | str | tuple[str, int]
_SLIT_KEYWORDS = ("SLTNAME", "SLITNAME", "SLITID", "SLITNO", "MDFROW")


def slit_name(header: fits.Header) -> str:
    """Return the name that a pipeline gave to an extension's slit, or an empty string."""
    return next((str(header[key]).strip() for key in _SLIT_KEYWORDS if key in header), "")


def image_shape(hdu: Any) -> tuple[int, ...]:
    """Return an image's shape without leading axes of length 1, or () for any other HDU."""
    shape = tuple(hdu.shape) if getattr(hdu, "is_image", False) else ()
    while len(shape) > 2 and shape[0] == 1:
        shape = shape[1:]
    return shape


class Images:
    """The 2-D HDUs of a file.

    `indices` lists those that hold images, as opposed to errors, weights, flags or wavelengths.
    """

    def __init__(self, hdus: list[Any], file: File) -> None:
        self._hdus, self._file = hdus, file
        shapes = enumerate(map(image_shape, hdus))
        self._planes = [i for i, shape in shapes if len(shape) == 2 and min(shape) > 1]
        self.indices = [i for i in self._planes if plane_of(hdus[i]) is Plane.IMAGE]
        if not self.indices:
            # With no other image, one named like SCI_WAVELENGTH is a wavelength-calibrated frame.
            self.indices = [i for i in self._planes if plane_of(hdus[i]) is Plane.WAVELENGTH]

    def label(self, index: int) -> str:
        hdu = self._hdus[index]
        name = ", slit ".join(map(str, filter(None, [hdu.name, slit_name(hdu.header)])))
        return f"HDU {index} ({name})" if name else f"HDU {index}"

    def labels(self, indices: list[int]) -> str:
        return ", ".join(map(self.label, indices[:4])) + (" and more" if indices[4:] else "")

    def frames(self) -> list[int]:
        """Return the science image and all others that could equally be it: slits, or chips."""
        first = self._candidates()[0]
        return [first, *(index for index in self._alike(first) if index != first)]

    def science(self, notes: Notes) -> int:
        """Return the index of the science image, with a warning if others could equally be it."""
        first, *rivals = self.frames()
        if rivals:
            notes.warn(
                "several images",
                f"read {self.label(first)}, but the frame could also be {self.labels(rivals)}; "
                "choose with hdu= (--hdu)",
            )
        return first

    def chips(self, index: int) -> list[int]:
        """Return the images that may form a mosaic with the one at `index`, including that one."""
        alike, shape = self._alike(index), image_shape(self._hdus[index])
        if alike[1:] or is_science(self._hdus[index]):
            return alike
        return [i for i in self.indices if image_shape(self._hdus[i]) == shape]

    def _alike(self, index: int) -> list[int]:
        own = self._hdus[index]
        return [
            i
            for i, hdu in ((i, self._hdus[i]) for i in self.indices)
            if (last_word(hdu) in SCIENCE and last_word(own) in SCIENCE)
            or (last_word(hdu) in (last_word(own), "") and image_shape(hdu) == image_shape(own))
        ]

    def of_chip(self, header: fits.Header, shape: tuple[int, ...], notes: Notes) -> int:
        """Return the index of the image from the same chip as a frame of this header and shape."""
        candidates = self._candidates()
        fitting = [i for i in candidates if image_shape(self._hdus[i]) == shape]
        first = (fitting or candidates)[0]
        chips = self.chips(first) if is_of_mosaic(header) else self._alike(first)
        number = same_chip(header, [self._hdus[i] for i in chips]) if chips[1:] else 0
        if number is None:
            doubt = f"nothing tells which of {self.labels(chips)} of {self._file.name} is"
            remedy = "give that HDU's data, or save it on its own"
            if is_of_mosaic(header):
                raise ValueError(f"{doubt} the frame's chip; {remedy}")
            notes.warn("chip unknown", f"{doubt} the frame's chip, so the first is used; {remedy}")
        index = chips[number or 0]
        if evidence := other_chip(header, self._hdus[index]):
            raise ValueError(f"{self._file.name} is of another chip: its {evidence}")
        return index

    def named(self, key: HduKey) -> int:
        hdus = self._hdus
        choices = f"its images are {self.labels(self._planes)}"
        choices = choices if self._planes else "it holds no 2-D image"
        if isinstance(key, str | tuple):
            name, version = (key, None) if isinstance(key, str) else key
            matches = [
                i
                for i, hdu in enumerate(hdus)
                if str(hdu.name).upper() == name.strip().upper() and version in (None, hdu.ver)
            ]
            if not matches and version is None:
                # On the command line a bare number is an index, so "slit 12" names a slit too.
                names = name.strip().upper(), name.strip().upper().removeprefix("SLIT").strip()
                slits = {i: slit_name(hdus[i].header).upper() for i in self.indices}
                matches = [i for i, slit in slits.items() if slit and slit in names]
        else:
            matches = [int(key) % len(hdus)] if -len(hdus) <= key < len(hdus) else []
        if not matches:
            raise ValueError(f"{self._file} has no HDU {key!r}; {choices}")
        if (images := [i for i in matches if i in self._planes])[1:]:
            raise ValueError(
                f"{key!r} fits several extensions of {self._file}: "
                f"{', '.join(map(self.label, images))}; choose one by its index with hdu= (--hdu)"
            )
        if not images:
            raise ValueError(
                f"HDU {key!r} of {self._file} is not a 2-D image: it has "
                f"{_contents(hdus[matches[0]])}; {choices}"
            )
        return images[0]

    def companions(self, index: int) -> list[int]:
        """Return the indices of the planes, such as errors and flags, that belong to an image.

        If the file has several images, the planes are those that the image's header names, or else
        those whose ``EXTVER`` and name match it, or else those between it and the next image.
        """
        hdus, images, own = self._hdus, self.indices, self._hdus[index]
        planes = [i for i in self._planes if i not in images]
        if index not in images:
            return []
        if len(images) == 1:
            return planes
        pointers = {str(own.header.get(name)).upper() for name in ("ERRDATA", "QUALDATA")}
        if pointed := [i for i in planes if hdus[i].name.upper() in pointers]:
            return [i for i in pointed if hdus[i].ver == own.ver] or pointed
        peers = [i for i in images if last_word(hdus[i]) == last_word(own)]

        def tag(i: int) -> tuple[Any, list[str]]:
            return hdus[i].ver, re.findall(r"\d+", str(hdus[i].name))

        if len(peers) > 1 and all(tag(i) != tag(index) for i in peers if i != index):
            return [i for i in planes if tag(i) == tag(index)]
        if len(peers) == 1 and last_word(own) in SCIENCE:
            for prefix in name_words(own)[:-1], []:
                if alike := [i for i in planes if name_words(hdus[i])[:-1] == prefix]:
                    return alike
        following = min([i for i in images if i > index], default=len(hdus))
        return [i for i in planes if index < i < following]

    def _candidates(self) -> list[int]:
        if not self.indices:
            found = (f"HDU {i} has {_contents(hdu)}" for i, hdu in enumerate(self._hdus[:4]))
            raise ValueError(f"{self._file} holds no 2-D image: {', '.join(found)}")
        return [i for i in self.indices if is_science(self._hdus[i])] or self.indices


def _contents(hdu: Any) -> str:
    shape = image_shape(hdu)
    if not shape or 0 in shape:
        return "a table" if isinstance(hdu, fits.BinTableHDU | fits.TableHDU) else "no data"
    size = " x ".join(map(str, shape[::-1]))
    if sum(length > 1 for length in shape) < 2:
        return f"a 1-D array of {size}"
    return f"a cube of {size}; save one plane of it" if len(shape) > 2 else "errors or flags"
