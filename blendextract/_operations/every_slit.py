"""Fit every slit of an image, or of all the images in a file, each with its own wavelengths."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._files.names import File
from .._finding.candidates import Candidates
from .._numerics.base.slit import Slit
from .._numerics.base.threads import one_thread
from .._numerics.tracing.tracer import NoStarError
from .._reading.frame import Frame, with_wavelengths
from .._reading.hdus import slit_name
from .._reading.stored_image import frames_in
from .._results.result import BlendResult
from .._warnings import warn
from .._wavelengths.filling import of_one_slit
from .._wavelengths.resolve import is_list_of_solutions
from .fitting import Fitted
from .options import make_settings
from .unaided import NO_SPECTRUM, fit_slit, listed, looked_at


class NothingToFitError(NoStarError):
    """No image has a spectrum. The first that could be read is kept, to be drawn."""

    def __init__(self, message: str, frame: Frame | None = None) -> None:
        super().__init__(message)
        self.frame = frame


class OneSolutionError(ValueError):
    """One 1-D wavelength solution was given for several slits."""


@dataclass(frozen=True)
class FittedSlit:
    """One slit's fit, and where that slit lies."""

    fitted: Fitted
    seen: Candidates
    rank: int  # 0 for the slit of its image's clearest ridge
    hdu: int | None = None  # its image's index, if the file has several

    @property
    def row(self) -> float:
        """The row of its clearest ridge."""
        return self.seen.guide.row

    @property
    def name(self) -> str:
        return f"slit at row {self.row:.0f}" + ("" if self.hdu is None else f" of HDU {self.hdu}")

    @property
    def tag(self) -> str:
        """The part of a file's name that tells this slit from the others."""
        return ("" if self.hdu is None else f"_hdu{self.hdu}") + f"_row{self.row:.0f}"

    def result(self) -> BlendResult:
        result = self.fitted.result()
        if self.hdu is not None:
            result.meta["hdu"] = self.hdu
        return result


def images_in(file: File, hdu: Any) -> list[int | None]:
    """Return the indices of a file's slits or chips, or only None if it has one or `hdu` chose."""
    several = frames_in(file) if hdu is None else []
    return [*several] if several[1:] else [None]


@one_thread()
def fit_every_slit(
    hdus: Sequence[int | None], read: Callable[[int | None], Frame], options: Mapping[str, Any]
) -> list[FittedSlit]:
    """Fit the slits of each image that `read` gives, and return them by image and rising row.

    An image or a slit that fails gets a warning, and does not cost the others their spectra.
    """
    found, failures, first = [], [], None
    for hdu in hdus:
        image = "the frame" if hdu is None else f"HDU {hdu}"
        own: list[FittedSlit] = []
        try:
            frame = read(hdu)
            first, settings = first or frame, make_settings(options, frame.shape[1])
            slit, slits = looked_at(frame)
        except ValueError as error:
            failures.append((image, error))
            continue
        for seen in slits:
            try:
                if fitted := fit_slit(frame, slit, seen, settings):
                    own.append(FittedSlit(fitted, seen, len(own), hdu))
            except ValueError as error:
                failures.append((f"the slit at row {seen.guide.row:.0f} of {image}", error))
        found += sorted(own, key=lambda each: each.row)
        if not own:
            failures.append((image, NoStarError(NO_SPECTRUM)))
    if not found:
        cause = failures[0][1]
        raise NothingToFitError(str(cause), first) if isinstance(cause, NoStarError) else cause
    for place, cause in failures:
        warn(f"There are no spectra from {place}. {cause}")
    return found


def best_of(slits: Sequence[FittedSlit]) -> int:
    """Return the index of the slit with the clearest ridge. A mosaic's first chip comes first."""
    leaders = [k for k, slit in enumerate(slits) if not slit.rank]
    if not all(slit_name(slits[k].fitted.frame.header) for k in leaders):
        return leaders[0]
    return max(leaders, key=lambda k: slits[k].seen.guide.snr)


@one_thread()
def calibrated(slits: list[FittedSlit], arguments: Mapping[str, Any]) -> list[FittedSlit]:
    """Give each slit its own part of the ``spectral_axis`` among a call's `arguments`."""
    solutions, rows = arguments["spectral_axis"], arguments["spectral_axis_row"]
    if solutions is None and rows is None:
        return slits
    where = f"the frame has {len(slits)} slits or orders, at rows {listed([s.row for s in slits])}"
    each = list(solutions) if is_list_of_solutions(solutions) else [solutions] * len(slits)
    rows = list(rows) if np.ndim(rows) else [rows] * len(slits)
    if not len(slits) == len(each) == len(rows):
        raise ValueError(f"Give spectral_axis and spectral_axis_row one entry for each: {where}.")
    done = []
    for slit, solution, row in zip(slits, each, rows, strict=True):
        frame, pixels = slit.fitted.frame, Slit(slit.fitted.frame)
        own = of_one_slit(solution, frame.oriented(slit.seen.pixels(pixels)), frame.disp_axis)
        frame = with_wavelengths(frame, own, row)
        shared = solution is solutions is not None and len(slits) > 1
        if shared and own is solution and not frame.wavelengths.is_2d:
            raise OneSolutionError(
                f"One 1-D spectral_axis was given, but {where}. Give one for each."
            )
        fitted: Fitted | None = replace(slit.fitted, frame=frame)
        if frame.wavelengths.is_2d:
            # The fit takes the slit's tilt from such a solution.
            frame, settings = replace(frame, sky=None), make_settings(arguments, frame.shape[1])
            fitted = fit_slit(frame, Slit(frame), slit.seen, settings)
        done.append(replace(slit, fitted=fitted or replace(slit.fitted, frame=frame)))
    return done
