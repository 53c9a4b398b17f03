"""``blendextract find``."""

import shlex
from argparse import Namespace
from itertools import groupby
from pathlib import Path

from .._files.names import as_path
from .._finding.description import Found, describe_sources
from .._operations.every_slit import FittedSlit, NothingToFitError, best_of
from .._operations.find_sources import found_table
from .._reading.frame import Frame
from .._warnings import warn
from .remedies import in_flags
from .shared import beside, check_outputs, fit_file, reading_options, save_picture, stem_of


def run(options: Namespace) -> None:
    picture = None
    if options.plot is not None:
        picture = as_path(options.plot or f"{stem_of(options.file)}_sources.png")
    check_outputs(None, picture, [options.file, options.bias], options.overwrite)
    try:
        slits = fit_file(options.file, options, {})
    except NothingToFitError as error:
        print(in_flags(str(error), options))
        if picture and error.frame:
            _draw(error.frame, [], picture, options)
        return
    for slit in slits:
        for note in slit.fitted.fit.notes:
            warn(note)
        if slits[1:]:
            print(f"== The {slit.name}")
        table = found_table(_found(slit), slit.fitted.frame.unit)
        print(*table.pformat(max_lines=-1, max_width=-1), "", sep="\n")
    best = slits[best_of(slits)]
    if picture:
        for hdu, group in groupby(slits, lambda slit: slit.hdu):
            own = sorted(group, key=lambda slit: slit.rank)
            name = picture if hdu == best.hdu else beside(picture, f"_hdu{hdu}")
            _draw(own[0].fitted.frame, own, name, options)
    _print_commands(_found(best), best.hdu, options)


def _found(slit: FittedSlit) -> list[Found]:
    return describe_sources(slit.fitted.fit, slit.fitted.wanted.best)


def _draw(frame: Frame, slits: list[FittedSlit], picture: Path, options: Namespace) -> None:
    from .._finding.plot import plot_search

    check_outputs(None, picture, [options.file, options.bias], options.overwrite)
    found = [(slit.fitted.star.path, _found(slit)) for slit in slits]
    save_picture(plot_search(frame, found, Path(options.file).name), picture, options.overwrite)


def _print_commands(found: list[Found], hdu: int | None, options: Namespace) -> None:
    templates = [entry for entry in found if entry.template and len(found) > 1]
    sources = [entry for entry in found if entry not in templates]
    positions = [] if hdu is None else ["--hdu", str(hdu)]
    for flag, entries in ("--template", templates), ("--sources", sources):
        words = [f"{each.position:.1f}{':sersic' * each.extended}" for each in entries]
        positions += [flag, *words] * bool(words)
    reading = []
    for name, value in reading_options(options).items():
        text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
        reading += [
            f"--{name.replace('_', '-')}",
            text.removesuffix(".0") if isinstance(value, float) else text,
        ]
    file = f"./{options.file}" if options.file.startswith("-") else options.file
    for advice, chosen in (
        ("To extract them all", []),
        ("Or keep the sources that you want", positions),
    ):
        command = shlex.join(["blendextract", "extract", file, *chosen, *reading, "--plot"])
        print(f"\n{advice}:", command, sep="\n")
