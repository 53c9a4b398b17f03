"""What the commands have in common: reading a frame, and saving a result and its picture."""

import os
import re
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from astropy.nddata import CCDData

from .._files.atomic import atomic_file, check_writable
from .._files.names import as_path
from .._numerics.base.progress import reporting_to
from .._operations.every_slit import FittedSlit, fit_every_slit, images_in
from .._operations.images import read_image
from .._reading.notes import reading_notes
from .._reading.read_frame import read_frame
from .._warnings import BlendWarning
from .progress import PATIENCE, Progress
from .remedies import in_flags

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_LONGEST_STEM = 215  # bytes, of the 255 that file systems allow a name


def reading_options(options: Namespace) -> dict[str, Any]:
    names = "hdu", "gain", "read_noise", "bias", "saturation", "disp_axis"
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def read_and_report(path: str, options: Namespace, hdu: int | None = None) -> CCDData:
    ccd = read_frame(path, **{"hdu": hdu, **reading_options(options)})
    print(f"{path}: {ccd.shape[1]} x {ccd.shape[0]} pixels")
    print(*(f"  {line}" for line in reading_notes(ccd)), "", sep="\n", flush=True)
    return ccd


def fit_file(path: str, options: Namespace, request: Mapping[str, Any]) -> list[FittedSlit]:
    """Fit every slit in a file, reporting on each image as it is read."""
    hdus = images_in(as_path(path), options.hdu)
    with closing(Progress("step", PATIENCE)) as progress, reporting_to(progress):
        return fit_every_slit(
            hdus, lambda hdu: read_image(read_and_report(path, options, hdu)), request
        )


def beside(path: Path, tag: str) -> Path:
    """Return the name of another slit's file, which has a `tag` before the suffixes of `path`."""
    suffix = "".join(path.suffixes[-2 if path.suffix == ".gz" else -1 :])
    return path.with_name(f"{path.name.removesuffix(suffix)}{tag}{suffix}")


def stem_of(file: str) -> str:
    """Return a file's name without its folder and FITS suffixes, short enough to add new ones."""
    stem = re.sub(r"(?i)(\.(fits?|fts))?(\.(gz|bz2|xz|fz))?$", "", Path(file).name, count=1)
    while len(os.fsencode(stem)) > _LONGEST_STEM:
        stem = stem[:-1]
    return stem


def check_outputs(
    output: Path | None, picture: Path | None, inputs: Sequence[Any], overwrite: bool
) -> None:
    """Check that the outputs can be written, so that a bad name is refused before a long fit."""
    if picture and picture.suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot {picture}: the name must end in {', '.join(_PICTURES)}")
    if picture and output and picture.resolve() == output.resolve():
        raise ValueError(f"{output} is given for both the result and the picture")
    files = [as_path(name) for name in inputs if isinstance(name, str)]
    for path in filter(None, (output, picture)):
        if path.exists() and any(file.exists() and path.samefile(file) for file in files):
            raise ValueError(f"{path} is an input, which is never replaced; give another output")
        check_writable(path, overwrite)


@contextmanager
def holding_warnings() -> Iterator[list[Any]]:
    """Collect warnings, so that those which a result prints itself are not shown twice."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", BlendWarning)
        yield caught


def report_and_save(
    result: Any, caught: list[Any], output: Path, picture: Path | None, options: Namespace
) -> None:
    for warning in caught:
        if str(warning.message) not in result.warnings:
            warnings.warn(warning.message, stacklevel=1)
    result.write(output, overwrite=options.overwrite)
    print(in_flags(str(result), options), f"\nwrote {output}", sep="\n")
    if picture:
        from .._results.plot_style import page

        figure = result.plot(figure=page())
        for text in figure.findobj(lambda artist: artist.get_gid() == "warnings"):
            text.set_text(in_flags(text.get_text(), options))
        save_picture(figure, picture, options.overwrite)


def save_picture(figure: Any, picture: Path, overwrite: bool) -> None:
    with atomic_file(picture, overwrite) as file, warnings.catch_warnings():
        # The title holds the file's name, which may have characters that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=picture.suffix[1:].lower(), dpi=110)
    print(f"wrote {picture}")
