"""The template star as a specreduce Trace."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np
from specreduce.tracing import Trace
from specutils import Spectrum

from .._numerics.base.arrays import Floats
from .._numerics.base.polynomials import TERMS, column_basis
from .._reading.frame import MASK_TREATMENTS, Image
from .fitting import run
from .images import ImageOptions, image_options, read_image
from .options import FitOptions, make_settings
from .sources import Positions, position_of, template_sources


@dataclass(eq=False, repr=False)
class TemplateTrace(FitOptions, ImageOptions, Trace):
    """The trace and spatial profile of an isolated star.

    It can be used wherever specreduce takes a `~specreduce.tracing.Trace`. ``trace + 50`` is the
    same curve moved 50 pixels along the slit. The moved trace remembers its star, which
    `BlendExtract` and `ProfileExtract` use as their template.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData` or image-like
        Any image that `deblend` takes, with or without its sky.
    guess : float or sequence of float
        The star's position at the middle column, to about a pixel. With several stars the trace
        is that of the first, and `BlendExtract` interpolates between them all.
    **options
        The keywords of `deblend`, except ``fit_positions``, ``separations`` and ``progress``. An
        extraction along this trace inherits ``spectral_axis``, ``disp_axis`` and the options of
        the fit, and also the noise options if it has no noise information of its own. A 1-D
        ``spectral_axis`` is taken to hold along the star's trace, unless ``spectral_axis_row``
        says otherwise, and is corrected from there for the slit's tilt to each source.

    Attributes
    ----------
    trace : `~numpy.ma.MaskedArray`
        The centre in each column, masked where it is off the detector.
    trace_pos : float
        The centre at the middle column.
    fwhm : ndarray
        The profile's full width at half maximum in each column, in pixels.
    spectrum : `~specutils.Spectrum`
        The star's own spectrum.

    References
    ----------
    * Hynes, R. I. 2002, "An optimal extraction of spatially blended spectra", A&A, 382, 752

    Examples
    --------
    >>> from blendextract import TemplateTrace, simulate
    >>> ccd = simulate([46], [1000], template=16.4, shape=(64, 256), seed=1).image
    >>> trace = TemplateTrace(ccd, guess=16)
    >>> print(f"{trace.trace_pos:.1f} {(trace + 30).trace_pos:.1f}")
    16.4 46.4
    """

    image: Image
    guess: Positions
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __post_init__(self) -> None:
        stars = template_sources(self.guess)
        if not stars:
            raise ValueError("guess must give the position of a star.")
        self._frame = read_image(self.image, **image_options(vars(self)))
        self._result = run([self._frame], stars, make_settings(vars(self), self._frame.shape[1]))
        outcome = self._result._record.outcome
        self._stars = outcome.positions[: len(stars)].tolist()
        self.disp_axis = self._frame.disp_axis
        self.fwhm = outcome.widths[0]
        self.trace_pos = self._stars[0]
        self._place(outcome.traces[0])

    def __repr__(self) -> str:
        return f"<TemplateTrace at {self.trace_pos:.2f}, FWHM {np.median(self.fwhm):.2f} px>"

    @property
    def spectrum(self) -> Spectrum:
        """The extracted spectrum of the template star."""
        return self._result.template

    @property
    def valid_mask_treatment_methods(self) -> list[str]:
        """The values that ``mask_treatment`` may have."""
        return list(MASK_TREATMENTS)

    def shift(self, delta: float) -> None:
        """Move the trace by ``delta`` pixels along the slit."""
        self.trace_pos += position_of(delta)
        self._place(self.trace.data + position_of(delta))

    def __add__(self, delta: float) -> TemplateTrace:
        moved = copy(self)
        moved.shift(delta)
        return moved

    def _place(self, centres: Floats) -> None:
        self.trace: np.ma.MaskedArray = np.ma.masked_outside(centres, 0, self._frame.shape[0] - 1)


def follow(trace: Trace, columns: int) -> tuple[float, Floats]:
    """Fit a polynomial to any specreduce trace.

    Return its position at the middle column, and the coefficients of the trace offset from there.
    """
    if not isinstance(trace, Trace):
        raise TypeError(f"trace_object must be a Trace, not {type(trace).__name__}.")
    centres: np.ma.MaskedArray = np.ma.masked_invalid(np.ma.asarray(trace.trace, dtype=float))
    if centres.shape != (columns,):
        raise ValueError(
            f"The trace has {centres.size} columns and the image {columns}. Check disp_axis."
        )
    known = ~np.ma.getmaskarray(centres) | isinstance(trace, TemplateTrace)
    if not known.any():
        raise ValueError("The trace is masked in every column; it must lie on the image.")
    terms = min(TERMS if known.all() else 4, int(known.sum()))
    basis = column_basis(columns)[known, :terms]
    fitted = np.linalg.lstsq(basis, centres.data[known], rcond=None)[0]
    return float(fitted[0]), np.pad(fitted[1:], (1, TERMS - terms))
