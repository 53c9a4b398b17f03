"""The extractions, as specreduce operations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

from specreduce.core import SpecreduceOperation
from specreduce.tracing import Trace
from specutils import Spectrum, SpectrumList

from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Settings, Source
from .._numerics.tracing.first_trace import NoStarError
from .._reading.frame import Frame, Image
from .._reading.variance import PixelVariance
from .._results.result import BlendResult
from .._warnings import warn
from .fitting import run
from .images import ImageOptions, image_options, read_image
from .options import FitOptions, chosen_options, make_settings
from .separations import Separations, with_separations
from .sources import Sources, check_sources, listed_sources, template_sources
from .trace import TemplateTrace, follow

_ON_THE_STAR = 1.0  # pixels


@dataclass(eq=False, repr=False)
class SpectralExtraction(SpecreduceOperation, ABC):
    """The abstract base of operations that turn an image and a trace into spectra.

    A subclass defines ``__call__``.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData` or image-like
        The frame.
    trace_object : `~specreduce.tracing.Trace`
        Where to extract.
    """

    image: Image
    trace_object: Trace
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @abstractmethod
    def __call__(self) -> Spectrum | SpectrumList:
        """Extract, and return the spectrum or spectra."""

    @property
    def spectrum(self) -> Spectrum | SpectrumList:
        """What calling the operation returns."""
        return self()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} along a {type(self.trace_object).__name__}>"


@dataclass(eq=False, repr=False)
class _FittedExtraction(FitOptions, ImageOptions, SpectralExtraction):
    def __post_init__(self) -> None:
        frame, listed, *_ = self._inputs()
        check_sources(listed, frame.shape[0])

    def __setattr__(self, name: str, value: Any) -> None:
        # A changed option must not leave the old result in place.
        self.__dict__.pop("result", None)
        super().__setattr__(name, value)

    @abstractmethod
    def _sources(self, origin: float) -> list[Source]: ...

    def _with(self, **given: Any) -> _FittedExtraction:
        changes = {name: value for name, value in given.items() if value is not None}
        if "variance" in changes:
            changes |= {"gain": None, "read_noise": None}
        return replace(self, **changes) if changes else self

    def _inputs(self) -> tuple[Frame, list[Source], Settings, tuple[float, Floats | None]]:
        trace, reading, options = (
            self.trace_object,
            image_options(vars(self)),
            chosen_options(vars(self)),
        )
        inherits_axis = isinstance(trace, TemplateTrace) and self.spectral_axis is None
        if isinstance(trace, TemplateTrace):
            options = chosen_options(vars(trace)) | options
            for name in "spectral_axis", "disp_axis", *["spectral_axis_row"] * inherits_axis:
                reading[name] = getattr(trace, name) if reading[name] is None else reading[name]
            noise = "variance", "gain", "read_noise"
            if getattr(self.image, "uncertainty", None) is None and all(
                reading[n] is None for n in noise
            ):
                reading |= {name: getattr(trace, name) for name in noise}
        frame = read_image(self.image, **reading)
        origin, trace_offset = follow(trace, frame.shape[1])
        if inherits_axis and trace.spectral_axis is not None and frame.wavelengths.row is None:
            star = trace._result._record.outcome.traces[0]
            frame = replace(frame, wavelengths=replace(frame.wavelengths, row=star))
        # Our own trace is fitted again from its star, which must not count twice.
        guide = None if isinstance(trace, TemplateTrace) else trace_offset
        return frame, self._sources(origin), make_settings(options, frame.shape[1]), (origin, guide)

    @cached_property
    def result(self) -> BlendResult:
        """The whole `BlendResult`. The fit runs when it is first needed."""
        frame, listed, settings, (origin, guide) = self._inputs()
        trace = self.trace_object
        stars = template_sources(trace._stars if isinstance(trace, TemplateTrace) else origin)
        try:
            return run([frame], _combined(listed, stars), settings, guide)
        except NoStarError:
            if not isinstance(trace, TemplateTrace) or trace._frame.shape != frame.shape:
                raise
        warn(
            "The image has no star at the template's position, so the profile comes from the "
            "trace's own image. Check result.plot() for a change of seeing or focus."
        )
        stars = [replace(star, frame=1) for star in stars]
        return run([frame, trace._frame], [*listed, *stars], settings, guide)


def _combined(listed: list[Source], stars: list[Source]) -> list[Source]:
    """A star that is itself to be extracted is no template. Fixed offsets move with the first."""
    apart = [s for s in stars if all(abs(s.row - other.row) > _ON_THE_STAR for other in listed)]
    nearest = min(range(len(listed)), key=lambda i: abs(listed[i].row - stars[0].row))
    anchor = len(listed) if stars[0] in apart else nearest
    sources = [*listed, *apart]
    return [
        replace(s, fixed=False) if i == anchor else replace(s, tied_to=anchor) if s.fixed else s
        for i, s in enumerate(sources)
    ]


@dataclass(eq=False, repr=False)
class BlendExtract(_FittedExtraction):
    """Separate the spectra of sources at known offsets from a template star.

    Calling it returns the spectra, and ``result`` is the whole `BlendResult`.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData` or image-like
        Any image that `deblend` takes, with or without its sky.
    trace_object : `~specreduce.tracing.Trace`
        A `TemplateTrace`, or any specreduce trace of the template star.
    offsets : sequence of float or `ExtendedSource`
        Each source's distance from the trace at the middle column, in pixels. An offset of 0
        makes the traced star one of the sources, and the blend its own template.
    fit_positions : bool or sequence of bool
        False holds an offset at the value given.
    separations : dict, optional
        Distances known from imaging, as for `deblend`, by index into ``offsets``.
    **options
        The other keywords of `deblend`, but for ``progress``.

    Examples
    --------
    >>> from blendextract import BlendExtract, TemplateTrace, simulate
    >>> ccd = simulate([80, 84], [20_000, 1000], shape=(128, 256), seed=1).image
    >>> extract = BlendExtract(ccd, TemplateTrace(ccd, guess=30), offsets=[50, 54])
    >>> f, g = extract()
    >>> print(extract.result.positions.round())
    [80. 84.]
    """

    offsets: Sources
    _: KW_ONLY
    fit_positions: bool | Iterable[bool] = True
    separations: Separations | None = None

    def _sources(self, origin: float) -> list[Source]:
        listed = listed_sources(self.offsets, self.fit_positions, origin)
        return with_separations(listed, self.separations)

    def __call__(
        self,
        image: Image | None = None,
        trace_object: Trace | None = None,
        *,
        disp_axis: int | None = None,
        variance: PixelVariance | None = None,
    ) -> SpectrumList:
        """Return the spectra, in the order of ``offsets``.

        Arguments stand in for the operation's own in this call alone; ``result`` stays as it is.
        """
        given = {"disp_axis": disp_axis, "variance": variance}
        return self._with(image=image, trace_object=trace_object, **given).result.spectra


@dataclass(eq=False, repr=False)
class ProfileExtract(_FittedExtraction):
    """The optimal extraction of one source, in place of specreduce's ``HorneExtract``.

    Calling it, or ``spectrum``, returns the spectrum; ``result`` is the whole `BlendResult`.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData` or image-like
        Any image that `deblend` takes, with or without its sky.
    trace_object : `~specreduce.tracing.Trace`
        Any trace of the source. With ``template_trace + offset``, the template helps to give a
        faint source its profile.
    fit_positions : bool
        False holds the offset from a template at the value given.
    **options
        The other keywords of `deblend`, but for ``separations`` and ``progress``.

    Examples
    --------
    >>> from blendextract import ProfileExtract, TemplateTrace, simulate
    >>> ccd = simulate([80], [1000], shape=(128, 256), seed=1).image
    >>> star = ProfileExtract(ccd, TemplateTrace(ccd, guess=30) + 50).spectrum
    >>> print(star.flux.mean().round(-2))
    1000.0 electron
    """

    _: KW_ONLY
    fit_positions: bool = True

    def _sources(self, origin: float) -> list[Source]:
        return listed_sources([0], self.fit_positions, origin)

    def __call__(
        self,
        image: Image | None = None,
        trace_object: Trace | None = None,
        *,
        disp_axis: int | None = None,
        variance: PixelVariance | None = None,
    ) -> Spectrum:
        """Return the spectrum.

        Arguments stand in for the operation's own in this call alone; ``result`` stays as it is.
        """
        given = {"disp_axis": disp_axis, "variance": variance}
        return self._with(image=image, trace_object=trace_object, **given).result.spectra[0]
