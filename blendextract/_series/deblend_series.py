"""A whole night in one call."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

import astropy.units as u
from astropy.nddata import NDData
from astropy.time import Time
from specutils import Spectrum

from .._operations.options import make_settings
from .._operations.sources import listed_sources, template_sources
from .._reading.numbers import positive_number
from .._warnings import warn
from .assembly import assemble
from .checkpoint import Checkpoint
from .passes import Frames, Passes
from .result import SeriesResult
from .tasks import READING_OPTIONS, Reading


def deblend_series(
    frames: Iterable[Any],
    template: Any = None,
    sources: Any = None,
    executor: Executor | None = None,
    *,
    times: Any = None,
    least_transparency: float = 0.1,
    keep_images: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    fit_positions: Any = True,
    **options: Any,
) -> SeriesResult:
    """Deblend many frames of one field, for averaged spectra and light curves.

    Seeing and pointing are fitted in each frame, and whatever does not change is learnt from
    them all. Frames are read one at a time, twice, and their results wait in a scratch file. One
    that cannot be read or fitted is masked, with a warning.

    Parameters
    ----------
    frames : iterable of path-like or image-like
        FITS files for `read_frame`, or any images that `deblend` takes. At most 100,000.
    template, sources
        As for `deblend`, in the first frame. The stars are found again in each of the others.
    executor : `concurrent.futures.Executor`, optional
        Where to run the frames, such as a process pool or Dask's ``client.get_executor()``. Its
        workers must be able to open any paths given.
    times : `~astropy.time.Time`, optional
        The middle of each exposure, in place of the headers'.
    least_transparency : float
        A frame is masked if its template, or without one each of several sources, has less than
        this share of its usual count rate.
    keep_images : bool, optional
        Whether each frame's result keeps its model, sky and residual. By default they are kept
        if they come to under 1 GiB in all.
    checkpoint : path-like, optional
        A folder for finished frames. The same call after an interruption goes on from there.
    progress : callable, optional
        Called with the stage's name, the frames done and their total, as each one finishes.
    fit_positions : bool or sequence of bool
        False holds a source at the distance from the template that it has in the first frame.
    **options
        The other keywords of `deblend`, and for files those of `read_frame`.

    Returns
    -------
    SeriesResult

    Examples
    --------
    >>> from blendextract import deblend_series, simulate
    >>> night = (simulate([80 + k, 84 + k], [5000, 1000], template=30 + k, seed=k) for k in (0, 1))
    >>> frames = [exposure.image for exposure in night]
    >>> series = deblend_series(frames, template=30, sources=[80, 84])
    >>> series.frames["shift"].value.round().tolist()
    [0.0, 1.0]
    """
    if isinstance(frames, str | os.PathLike | NDData) or getattr(frames, "ndim", 3) == 2:
        raise TypeError("frames must be a list of frames or paths. Use deblend for a single frame.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError("executor must be an Executor, such as Dask's client.get_executor().")
    least = positive_number("least_transparency", least_transparency, [u.one], zero=True)
    if least >= 1:
        raise ValueError(f"least_transparency must be below 1, not {least:g}")
    if (
        isinstance(axis := options.get("spectral_axis"), Spectrum)
        and axis.spectral_axis.unit != u.pix
    ):
        options["spectral_axis"] = axis.spectral_axis.quantity
    reading = Reading({name: options.pop(name) for name in READING_OPTIONS if name in options})
    settings = make_settings(options)
    everyone = [*listed_sources(sources, fit_positions), *template_sources(template)]
    night = Frames(frames, reading)
    moments = None if times is None else Time(times)
    if moments is not None and moments.shape != (len(night.names),):
        raise ValueError(f"times must have one value for each of the {len(night.names)} frames.")

    store = None if checkpoint is None else Checkpoint(checkpoint)
    passes = Passes(night, executor, store, progress or (lambda stage, done, total: None))
    first, plan = passes.pilot(reading, everyone, settings)
    learnt = passes.look(plan, [night[first], reading.options, repr(everyone), repr(settings)])
    passes.extract(plan, learnt, keep_images)

    notes = list(plan.warnings)
    if first:
        notes.append(
            f"The positions were applied to {night.names[first]}, the first frame that could be "
            "used. Check that they hold there."
        )
    result = SeriesResult(assemble(passes, moments, least, notes, {"least_transparency": least}))
    for message in result.warnings:
        warn(message)
    return result
