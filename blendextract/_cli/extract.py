"""``blendextract extract``."""

import glob
import sys
from argparse import Namespace
from concurrent.futures import BrokenExecutor
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from .._files.names import as_path
from .._operations.deblend import deblend
from .._operations.every_slit import OneSolutionError, best_of, calibrated
from .._operations.options import make_settings
from .._operations.sources import ExtendedSource
from .._results.measuring import MeasuredSpectra
from .._results.result import BlendResult
from .._warnings import warn
from .progress import PATIENCE, Progress
from .shared import (
    beside,
    check_outputs,
    fit_file,
    holding_warnings,
    read_and_report,
    reading_options,
    report_and_save,
    stem_of,
)
from .workers import worker_pool

_Result = TypeVar("_Result", bound=MeasuredSpectra)


def run(options: Namespace) -> None:
    # Not every shell expands wildcards.
    files = [
        name
        for given in options.files
        for name in ([given] if as_path(given).exists() else sorted(glob.glob(given)) or [given])
    ]
    output = as_path(options.output or f"{stem_of(files[0])}_deblended.fits")
    picture = None
    if options.plot is not None:
        usual = output.with_name(output.name.removesuffix(".gz")).with_suffix(".png")
        picture = as_path(options.plot) if options.plot else usual
    inputs = [*files, options.bias, *(options.wavelengths or ()), options.profile]
    check_outputs(output, picture, inputs, options.overwrite)
    solutions = options.wavelengths or [None]
    request = {
        "template": options.template,
        "sources": options.sources
        and [ExtendedSource(row, shape=shape) if shape else row for row, shape in options.sources],
        "spectral_axis": solutions if solutions[1:] else solutions[0],
        "spectral_axis_row": options.spectral_axis_row,
        "fit_positions": not options.fix_positions,
        "separations": dict(options.separation or ()),
        "trust_template": options.trust_template or None,
        "profile": options.profile and BlendResult.read(options.profile),
        "preset": options.preset,
        "sky": options.sky,
    }
    if len(files) > 1:
        _run_series(files, request, output, picture, options)
        return
    if not (options.sources or options.template or options.fix_positions or options.separation):
        _run_slits(files[0], request, output, picture, inputs, options)
        return
    if solutions[1:]:
        raise ValueError("positions choose one slit, so give --wavelengths only once")
    ccd = read_and_report(files[0], options)
    with holding_warnings() as caught, closing(Progress("step", PATIENCE)) as progress:
        result = _with_ratios(deblend(ccd, progress=progress, **request), options)
    result.meta["file"] = files[0]
    report_and_save(result, caught, output, picture, options)


def _run_slits(
    file: str,
    request: dict[str, Any],
    output: Path,
    picture: Path | None,
    inputs: list[Any],
    options: Namespace,
) -> None:
    """Write a result for each slit. The best gets the `output`, and the others names beside it."""
    make_settings(request)
    slits = fit_file(file, options, request)
    best = best_of(slits)
    try:
        slits = calibrated(slits, request)
    except OneSolutionError:
        warn(
            f"The wavelengths were given to the {slits[best].name} alone, and the others keep the "
            "frame's own. Repeat --wavelengths for each slit, by rising row."
        )
        slits[best] = calibrated([slits[best]], request)[0]
    names = [
        (output, picture)
        if k == best
        else (beside(output, s.tag), picture and beside(picture, s.tag))
        for k, s in enumerate(slits)
    ]
    for own_output, own_picture in names:
        check_outputs(own_output, own_picture, inputs, options.overwrite)
    results = [slit.result() for slit in slits]
    results[best] = _with_ratios(results[best], options)
    for slit, result, (own_output, own_picture) in zip(slits, results, names, strict=True):
        if slits[1:]:
            print(f"\n== The {slit.name}\n")
        result.meta["file"] = file
        report_and_save(result, [], own_output, own_picture, options)


def _with_ratios(result: _Result, options: Namespace) -> _Result:
    for numerator, denominator, (ratio, error, *ends) in options.ratio or ():
        band = [end * result._axes.unit for end in ends]
        result = result.with_ratio(
            ratio, error, *band, numerator=numerator, denominator=denominator
        )
    return result


def _run_series(
    files: list[str],
    request: dict[str, Any],
    output: Path,
    picture: Path | None,
    options: Namespace,
) -> None:
    from .._series.checkpoint import Checkpoint
    from .._series.deblend_series import deblend_series

    store = Checkpoint(output.with_name(f"{output.name}.parts"))
    try:
        with (
            worker_pool(min(options.jobs, len(files))) as pool,
            holding_warnings() as caught,
            closing(Progress()) as progress,
        ):
            result = deblend_series(
                files,
                executor=pool,
                checkpoint=store.folder,
                progress=progress,
                **request,
                **reading_options(options),
            )
            result = _with_ratios(result, options)
    except BrokenExecutor:
        raise OSError(
            "a worker was killed, perhaps for lack of memory; run again with fewer --jobs"
        ) from None
    except KeyboardInterrupt:
        print(
            f"\nFinished frames are kept in {store.folder}; run the same command to go on.",
            file=sys.stderr,
            end="",
        )
        raise
    finally:
        if not any(store.folder.iterdir()):
            store.remove()
    report_and_save(result, caught, output, picture, options)
    store.remove()
