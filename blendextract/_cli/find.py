"""``blendextract find``."""

import shlex
from argparse import Namespace

from .._operations.find_sources import find_sources
from .shared import read_and_report, reading_options

_WORTH_EXTRACTING = 1.0  # signal-to-noise per column


def run(options: Namespace) -> None:
    table = find_sources(read_and_report(options.file, options))
    if not len(table):
        print(
            "No source stands above the noise. If the frame has some, check --disp-axis and --hdu."
        )
        return
    print(*table.pformat(max_lines=-1, max_width=-1), sep="\n")

    is_template = table["template"] & (len(table) > 1)
    wanted = ~is_template & (table["snr"] >= _WORTH_EXTRACTING)
    if not wanted.any():
        wanted = ~is_template
    file = f"./{options.file}" if options.file.startswith("-") else options.file
    words = ["blendextract", "extract", file]
    for flag, chosen in ("--template", is_template), ("--sources", wanted):
        if chosen.any():
            words += [flag, *(f"{position:.1f}" for position in table["position"][chosen])]
    for name, value in reading_options(options).items():
        text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
        words += [
            f"--{name.replace('_', '-')}",
            text.removesuffix(".0") if isinstance(value, float) else text,
        ]
    print("\nKeep the sources that you want, and run:", shlex.join([*words, "--plot"]), sep="\n")
