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
from .._numerics.tracing.tracer import NoStarError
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

_ON_THE_STAR = 1.0  # pixels; a listed source this close to a template is taken to be that star


@dataclass(eq=False, repr=False)
class SpectralExtraction(SpecreduceOperation, ABC):
    """The abstract base class of operations that turn an image and a trace into spectra.

    `BlendExtract` and `ProfileExtract` derive from it. A subclass only needs to define
    ``__call__``, and inherits the `spectrum` property.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData` or image-like
        The frame.
    trace_object : `~specreduce.tracing.Trace`
        The trace along which to extract.

    Attributes
    ----------
    spectrum : `~specutils.Spectrum` or `~specutils.SpectrumList`
        The extracted spectrum or spectra, as returned by calling the operation.

    Examples
    --------
    An extraction that sums the 21 rows about a flat trace:

    >>> from specreduce.tracing import FlatTrace
    >>> from specutils import Spectrum
    >>> from blendextract import SpectralExtraction, simulate
    >>> class RowSum(SpectralExtraction):
    ...     def __call__(self):
    ...         row = int(self.trace_object.trace_pos)
    ...         flux = self.image.data[row - 10 : row + 11].sum(axis=0)
    ...         return Spectrum(flux * self.image.unit)
    >>> ccd = simulate([32], [1000], template=None, sky=0, shape=(64, 256), seed=1).image
    >>> print(RowSum(ccd, FlatTrace(ccd, 32)).spectrum.flux.mean().round(-2))
    1000.0 electron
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
        """The extracted spectrum or spectra, as returned by calling the operation."""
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
        # A TemplateTrace is fitted again from its star. Using it as a guide too would count that
        # star twice.
        guide = None if isinstance(trace, TemplateTrace) else trace_offset
        return frame, self._sources(origin), make_settings(options, frame.shape[1]), (origin, guide)

    @cached_property
    def result(self) -> BlendResult:
        """The full `BlendResult`. The fit runs on first use, and again if an option is changed."""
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
    """Return the listed sources followed by the template stars.

    A star that is itself to be extracted is not added again as a template. Sources at fixed offsets
    are tied to the first star, so that they move with it when its position is fitted.
    """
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

    This is `deblend` in the form of a specreduce operation. Calling it returns the spectra, and
    `result` holds the full `BlendResult` with its errors and diagnostics.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData` or image-like
        Any image that `deblend` takes, with or without its sky.
    trace_object : `~specreduce.tracing.Trace`
        A `TemplateTrace`, or any specreduce trace of the template star.
    offsets : sequence of float or `ExtendedSource`
        Each source's distance from the trace at the middle column, in pixels. An offset of 0
        makes the traced star one of the sources. The profile is then learnt from the blend itself.
    fit_positions : bool or sequence of bool
        Whether to refine the offsets. False holds an offset at the value given.
    separations : dict, optional
        Distances known from imaging, as for `deblend`. Its indices refer to ``offsets``.
    **options
        The other keywords of `deblend`, except ``progress``.

    Attributes
    ----------
    result : `BlendResult`
        The full result. The fit runs on first use, and again if an option is changed.
    spectrum : `~specutils.SpectrumList`
        The spectra, as returned by calling the operation.

    References
    ----------
    * Hynes, R. I. 2002, "An optimal extraction of spatially blended spectra", A&A, 382, 752

    Examples
    --------
    >>> from blendextract import BlendExtract, TemplateTrace, simulate
    >>> ccd = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
    >>> extract = BlendExtract(ccd, TemplateTrace(ccd, guess=16), offsets=[28, 32])
    >>> primary, companion = extract()
    >>> print(extract.result.positions.round(), companion.flux.mean().round(-2))
    [44. 48.] 1000.0 electron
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

        Any arguments replace the operation's own for this call only, and leave `result` unchanged.
        """
        given = {"disp_axis": disp_axis, "variance": variance}
        return self._with(image=image, trace_object=trace_object, **given).result.spectra


@dataclass(eq=False, repr=False)
class ProfileExtract(_FittedExtraction):
    """Extract a single source optimally, as an alternative to specreduce's ``HorneExtract``.

    The profile, the sky and any unlisted neighbours are fitted as in `deblend`. Calling the
    operation, or reading `spectrum`, gives the spectrum, and `result` holds the full `BlendResult`.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData` or image-like
        Any image that `deblend` takes, with or without its sky.
    trace_object : `~specreduce.tracing.Trace`
        Any trace of the source. For a faint source, give a `TemplateTrace` plus an offset, so
        that the template star helps to determine the profile.
    fit_positions : bool
        Whether to refine the position. False holds the offset from a template at the value given.
    **options
        The other keywords of `deblend`, except ``separations`` and ``progress``.

    Attributes
    ----------
    result : `BlendResult`
        The full result. The fit runs on first use, and again if an option is changed.
    spectrum : `~specutils.Spectrum`
        The spectrum, as returned by calling the operation.

    References
    ----------
    * Horne, K. 1986, "An optimal extraction algorithm for CCD spectroscopy", PASP, 98, 609
    * Hynes, R. I. 2002, "An optimal extraction of spatially blended spectra", A&A, 382, 752

    Examples
    --------
    Extract a faint star that lies 30 pixels along the slit from a bright one:

    >>> from blendextract import ProfileExtract, TemplateTrace, simulate
    >>> ccd = simulate([46], [1000], template=16, shape=(64, 256), seed=1).image
    >>> star = ProfileExtract(ccd, TemplateTrace(ccd, guess=16) + 30).spectrum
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

        Any arguments replace the operation's own for this call only, and leave `result` unchanged.
        """
        given = {"disp_axis": disp_axis, "variance": variance}
        return self._with(image=image, trace_object=trace_object, **given).result.spectra[0]
