"""``blendextract find``."""

import shlex
from argparse import Namespace
from contextlib import closing
from pathlib import Path

from .._files.names import as_path
from .._finding.description import Found
from .._numerics.base.progress import reporting_to
from .._numerics.base.slit import Slit
from .._operations.find_sources import found_table
from .._operations.images import read_image
from .._operations.unaided import searched
from .progress import PATIENCE, Progress
from .remedies import in_flags
from .shared import check_outputs, read_and_report, reading_options, save_picture, stem_of


def run(options: Namespace) -> None:
    picture = None
    if options.plot is not None:
        picture = as_path(options.plot or f"{stem_of(options.file)}_sources.png")
    check_outputs(None, picture, [options.file, options.bias], options.overwrite)
    frame = read_image(read_and_report(options.file, options))
    slit = Slit(frame)
    with closing(Progress("step", PATIENCE)) as progress, reporting_to(progress):
        result = searched(slit)
    table = found_table(result, frame.unit)
    if len(table):
        print(*table.pformat(max_lines=-1, max_width=-1), sep="\n")
    else:
        print(in_flags(str(result.failure), options))
    if picture:
        from .._finding.plot import plot_search

        figure = plot_search(
            slit, result.found, result.guide, Path(options.file).name, str(frame.unit)
        )
        save_picture(figure, picture, options.overwrite)
    if len(table):
        _print_commands(result.found, options)


def _print_commands(found: list[Found], options: Namespace) -> None:
    templates = [entry for entry in found if entry.template and len(found) > 1]
    sources = [entry for entry in found if entry not in templates]
    positions = []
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
