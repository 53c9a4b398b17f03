"""The commands and their flags."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

from .._version import __version__

_SHAPES = ("sersic", "gaussian")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="blendextract",
        description="Separate the spectra of stars that overlap on a long slit.",
    )
    parser.add_argument("--version", action="version", version=f"blendextract {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        # Without abbreviations, a new flag can never break an old script.
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "deblend a simulated frame, and compare with the truth")
    demo.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="the result file, by default a new blendextract-demo.fits",
    )
    _add_overwrite(demo)

    find = command("find", "list the sources on every slit, and print the command to extract them")
    find.add_argument("file", metavar="FILE", help="a FITS frame")
    find.add_argument(
        "--plot",
        nargs="?",
        const="",
        metavar="FILE",
        help="save a picture of the frame and its sources, by default as NAME_sources.png",
    )
    _add_overwrite(find)
    _add_reading(find)

    extract = command("extract", "separate the spectra in one frame, or in a series of frames")
    extract.add_argument(
        "files", nargs="+", metavar="FILE", help="FITS frames; several make a series"
    )
    extract.add_argument(
        "--sources",
        nargs="+",
        type=_source,
        metavar="ROW",
        help="0-based positions along the slit at the middle column, accurate to about a pixel; "
        "add :sersic or :gaussian for a galaxy, as in 61.5:sersic; "
        "by default, every source on every slit",
    )
    extract.add_argument(
        "--template",
        nargs="+",
        type=float,
        metavar="ROW",
        help="the positions of isolated stars, if any, from which to learn the trace and profile",
    )
    extract.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="the result file, by default the first frame's name with _deblended.fits",
    )
    extract.add_argument(
        "--plot",
        nargs="?",
        const="",
        metavar="FILE",
        help="save a picture, by default as a PNG beside the output",
    )
    _add_overwrite(extract)
    extract.add_argument(
        "--wavelengths",
        action="append",
        metavar="FILE",
        help="take the wavelengths from a text or FITS table, a wavelength image or a calibrated "
        "spectrum; repeat it for each order or slit, by rising row",
    )
    extract.add_argument(
        "--spectral-axis-row",
        type=float,
        metavar="ROW",
        help="the position along a tilted slit at which a 1-D wavelength solution holds",
    )
    extract.add_argument("--fix-positions", action="store_true", help="do not refine the positions")
    extract.add_argument(
        "--separation",
        action="append",
        type=_separation,
        metavar="I,J=PIXELS,ERROR",
        help="a distance known from imaging between two of --sources, counted from 0, as in "
        "0,1=4.86,0.02; repeat it for more pairs",
    )
    extract.add_argument(
        "--ratio",
        action="append",
        type=_ratio,
        metavar="I,J=RATIO,ERROR[,LOWER,UPPER]",
        help="the flux of source I over that of source J, known from imaging, in a band in the "
        "unit of the spectral axis, as in 1,0=0.1,0.001,5000,6000; repeat it for more ratios",
    )
    extract.add_argument(
        "--profile",
        metavar="FILE",
        help="take the spatial profile from the result file of a star in another exposure",
    )
    extract.add_argument(
        "--trust-template",
        action="store_true",
        help="assume that the blend has the template's profile, apart from its width and wings",
    )
    extract.add_argument(
        "--sky",
        choices=["fit", "subtract", "none"],
        help="fit the sky with the sources (default), subtract it first, or take it to be zero",
    )
    extract.add_argument("--preset", choices=["hynes2002"], help="make the choices of Hynes (2002)")
    extract.add_argument(
        "--jobs",
        type=_count,
        default=1,
        metavar="N",
        help="the number of processes that fit a series (default 1)",
    )
    _add_reading(extract)
    return parser.parse_args(arguments)


def _add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the frame", "By default these come from the file.")
    group.add_argument(
        "--hdu",
        type=_hdu,
        help="the image's index or name, NAME,VERSION, or a slit's name, as in slit12",
    )
    group.add_argument("--gain", type=float, help="electrons per ADU")
    group.add_argument("--read-noise", type=float, metavar="NOISE", help="in electrons")
    group.add_argument("--bias", type=_level_or_file, help="a bias level or FITS frame to subtract")
    group.add_argument(
        "--saturation", type=float, metavar="LEVEL", help="mask pixels at or above this level"
    )
    group.add_argument(
        "--disp-axis", type=int, choices=[1, 0], help="the dispersion: 1 horizontal, 0 vertical"
    )


def _source(text: str) -> tuple[float, str]:
    row, _, shape = text.partition(":")
    try:
        if shape in ("", *_SHAPES):
            return float(row), shape
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a position such as 80.5 or 61.5:sersic")


def _separation(text: str) -> tuple[tuple[int, int], tuple[float, float]]:
    try:
        (i, j), (distance, error) = (part.split(",") for part in text.split("="))
        return (int(i), int(j)), (float(distance), float(error))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not like 0,1=4.86,0.02") from None


def _ratio(text: str) -> tuple[int, int, list[float]]:
    try:
        (i, j), figures = (part.split(",") for part in text.split("="))
        numbers = [float(each) for each in figures]
        if len(numbers) in (2, 4) and int(i) != int(j) and min(int(i), int(j), *numbers[:2]) >= 0:
            return int(i), int(j), numbers
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not like 1,0=0.1,0.001 or 1,0=0.1,0.001,5000,6000, with two different "
        "sources and no negative ratio or error"
    )


def _hdu(text: str) -> int | str | tuple[str, int]:
    name, _, version = text.rpartition(",")
    if version.removeprefix("-").isdecimal():
        return (name, int(version)) if name else int(version)
    return text


def _level_or_file(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _count(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 1024:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to 1024")
    return int(text)
