"""Deblend a series of frames in one call."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor

import astropy.units as u
from astropy.nddata import NDData
from astropy.time import Time

from .._files.names import Readable, is_file
from .._operations.options import (
    CorrectionName,
    Preset,
    Profile,
    SkyTreatment,
    make_settings,
    naming_its_options,
)
from .._operations.request import given_sources
from .._operations.separations import Separations
from .._operations.sources import Positions, Sources
from .._reading.bias import Bias
from .._reading.frame import Image, MaskTreatment
from .._reading.hdus import HduKey
from .._reading.numbers import Number, positive_number
from .._reading.variance import PixelVariance
from .._warnings import Notice, warn
from .._wavelengths.resolve import SpectralAxis, is_list_of_solutions
from .assembly import assemble
from .checkpoint import Checkpoint
from .passes import Frames, Passes
from .reading import READING_OPTIONS, Reading, portable
from .result import SeriesResult


@naming_its_options
def deblend_series(
    frames: Iterable[Image | Readable],
    template: Positions | None = None,
    sources: Sources | None = None,
    executor: Executor | None = None,
    *,
    times: Time | Sequence[Time | str] | None = None,
    least_transparency: float = 0.1,
    keep_images: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[str, int, int], object] | None = None,
    fit_positions: bool | Iterable[bool] = True,
    separations: Separations | None = None,
    hdu: HduKey | None = None,
    bias: Bias | None = None,
    saturation: Number | None = None,
    spectral_axis: SpectralAxis | Sequence[SpectralAxis] | None = None,
    spectral_axis_row: Number | None = None,
    disp_axis: int | None = None,
    variance: PixelVariance | None = None,
    gain: Number | None = None,
    read_noise: Number | None = None,
    mask_treatment: MaskTreatment = "apply",
    preset: Preset | None = None,
    profile: Profile | None = None,
    correction: CorrectionName | None = None,
    trace_order: int | None = None,
    profile_order: int | None = None,
    drift_order: int | None = None,
    fit_width: bool | None = None,
    refine_profile: bool | None = None,
    sky: SkyTreatment | None = None,
    sky_order: int | None = None,
    window: Number | None = None,
    bin_size: int | None = None,
    clip: float | None = None,
    find_neighbours: bool | None = None,
    trust_template: bool | None = None,
) -> SeriesResult:
    """Deblend many frames of one field, and return averaged spectra and light curves.

    Each frame is extracted as in `deblend`. The seeing, pointing and flexure are fitted in each
    frame, while whatever does not change, such as the separations, is learnt from all frames
    together. Narrow spikes that appear in only one exposure are left out of the averages. A frame
    that cannot be read or fitted is masked, with a warning. See :doc:`/series`.

    The frames are read one at a time, twice each, and their results are kept in a scratch file, so
    a long series needs little memory.

    Parameters
    ----------
    frames : iterable of path-like, file-like or image-like
        FITS files for `read_frame`, or any images that `deblend` takes. At most 100,000.
    template, sources
        The positions in the first frame, as for `deblend`. The stars are found again in each of
        the other frames. Light curves are relative to the templates, so choose one yourself if
        the brightest isolated star may be variable.
    executor : `concurrent.futures.Executor`, optional
        An executor to fit the frames, such as a process pool or Dask's ``client.get_executor()``.
        Its workers must be able to open any paths given.
    times : `~astropy.time.Time`, optional
        The middle of each exposure. By default the times come from the headers.
    least_transparency : float
        A frame is masked if its template has less than this fraction of its usual count rate. With
        no template and several sources, it is masked if all the sources are that faint.
    keep_images : bool, optional
        Whether each frame's result keeps its model, sky and residual. By default they are kept
        if they come to under 1 GiB in all.
    checkpoint : path-like, optional
        A folder in which to save finished frames. After an interruption, the same call resumes from
        them.
    progress : callable, optional
        A function that is called as ``progress(stage, done, total)`` whenever a frame finishes,
        with the name of the stage and its numbers of finished and total frames.
    fit_positions : bool or sequence of bool
        False holds a source at the distance from the template that it has in the first frame.
    hdu, bias, saturation
        As for `read_frame`, if the frames are files.
    spectral_axis : optional
        One wavelength solution as for `deblend`, which holds for the first frame. The others are
        registered to it by the lines of the sky or the template. It may also be a list with a
        solution for each frame. Those are used without registration, as are any solutions in the
        frames' headers.
    separations, spectral_axis_row, disp_axis, variance, gain, read_noise, mask_treatment
        As for `deblend`.
    preset, profile, correction, trace_order, profile_order, drift_order, fit_width
        As for `deblend`.
    refine_profile, sky, sky_order, window, bin_size, clip, find_neighbours, trust_template
        As for `deblend`.

    Returns
    -------
    SeriesResult
        The averaged spectra, the light curves and each frame's own result.

    References
    ----------
    * Hynes, R. I. 2002, "An optimal extraction of spatially blended spectra", A&A, 382, 752
    * Horne, K. 1986, "An optimal extraction algorithm for CCD spectroscopy", PASP, 98, 609

    Examples
    --------
    The stars move by one pixel along the slit between these two exposures:

    >>> from blendextract import deblend_series, simulate
    >>> frames = [
    ...     simulate([44 + k, 48 + k], [5000, 1000], template=16 + k, shape=(64, 256), seed=k).image
    ...     for k in range(2)
    ... ]
    >>> series = deblend_series(frames, template=16, sources=[44, 48])
    >>> series.frames["shift"].value.round().tolist()
    [0.0, 1.0]
    """
    arguments = dict(locals())
    if is_file(frames) or isinstance(frames, NDData) or getattr(frames, "ndim", 3) == 2:
        raise TypeError("frames must be a list of frames or paths. Use deblend for a single frame.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError("executor must be an Executor, such as Dask's client.get_executor().")
    least = positive_number("least_transparency", least_transparency, [u.one], zero=True)
    if least >= 1:
        raise ValueError(f"least_transparency must be below 1, not {least:g}")
    solutions = []
    if is_list_of_solutions(spectral_axis):
        solutions, arguments["spectral_axis"] = [*map(portable, arguments["spectral_axis"])], None
    arguments |= {name: portable(arguments[name]) for name in ("bias", "spectral_axis")}
    reading = Reading({name: arguments[name] for name in READING_OPTIONS})
    make_settings(arguments)  # a bad option is refused before any frame is read
    everyone = given_sources(sources, template, fit_positions, separations)
    night = Frames(frames, reading, solutions)
    moments = None if times is None else Time(times)
    if moments is not None and moments.shape != (len(night.names),):
        raise ValueError(f"times must have one value for each of the {len(night.names)} frames.")

    store = None if checkpoint is None else Checkpoint(checkpoint)
    passes = Passes(night, executor, store, progress or (lambda stage, done, total: None))
    first, plan = passes.fit_first(reading, everyone, arguments)
    learnt = passes.align(
        plan, first, [night[first], plan.reading.options, repr(everyone), repr(plan.settings)]
    )
    passes.extract(plan, learnt, keep_images)

    notes = list(plan.notices)
    if first:
        text = (
            f"The positions were applied to {night.names[first]}, the first frame that could be "
            "used. Check that they hold there."
        )
        notes.append(Notice("later first frame", text))
    result = SeriesResult(
        assemble(passes, plan, moments, least, notes, {"least_transparency": least})
    )
    for message in result.warnings:
        warn(message)
    return result
