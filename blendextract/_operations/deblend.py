"""The whole deblend of one frame in one call."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from .._numerics.base.progress import reporting_to
from .._reading.frame import Image, MaskTreatment
from .._reading.numbers import Number
from .._reading.variance import PixelVariance
from .._results.result import BlendResult
from .._wavelengths.resolve import SpectralAxis
from .fitting import run
from .images import image_options, read_image
from .options import (
    CorrectionName,
    Preset,
    Profile,
    SkyTreatment,
    make_settings,
    naming_its_options,
)
from .request import given_sources
from .separations import Separations
from .sources import Positions, Sources


@naming_its_options
def deblend(
    image: Image,
    template: Positions | None = None,
    sources: Sources | None = None,
    *,
    spectral_axis: SpectralAxis | None = None,
    spectral_axis_row: Number | None = None,
    disp_axis: int | None = None,
    variance: PixelVariance | None = None,
    gain: Number | None = None,
    read_noise: Number | None = None,
    mask_treatment: MaskTreatment = "apply",
    fit_positions: bool | Iterable[bool] = True,
    separations: Separations | None = None,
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
    progress: Callable[[str, int, int], object] | None = None,
) -> BlendResult:
    """Separate the spectra of sources that overlap on a long slit.

    Positions are 0-based pixels along the slit at the middle of the dispersion axis, with N.0
    the centre of pixel N. They need be good only to about a pixel.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData` or image-like
        The frame with its bias removed, with or without its sky: also an
        `~astropy.nddata.NDData`, a 2-D `~specutils.Spectrum`, an `~ndcube.NDCube`, or a Quantity
        or array with ``variance``, or with ``gain`` and ``read_noise``. It is never changed.
    template : float or sequence of float, optional
        The position of an isolated star, or of several. If `sources` are given without one, the
        profile is learnt from them alone.
    sources : sequence of float or `ExtendedSource`, optional
        The positions of the sources to extract. By default all that `find_sources` finds, in order
        along the slit, but for a `template` that is given. If none is, isolated stars serve as
        templates, and are returned as sources too.
    spectral_axis : optional
        The wavelengths, in any form in :doc:`/wavelengths`. By default the image's own, or else
        pixels.
    spectral_axis_row : float, optional
        The position along the slit at which a 1-D solution holds, such as that of the arc's
        spectrum. The sky's lines then show the slit's tilt, and each source gets its own
        wavelengths.
    disp_axis : {1, 0}, optional
        The numpy axis of dispersion: 1 is horizontal and 0 vertical. By default the image's
        spectral axis or ``DISPAXIS``. Failing those it is 1, unless no `sources` are given and the
        picture plainly shows otherwise.
    variance : array or `~astropy.units.Quantity`, optional
        Each pixel's variance, in place of the image's uncertainty.
    gain, read_noise : float or `~astropy.units.Quantity`, optional
        Electrons per unit of the image, and electrons, in place of its uncertainty. The image
        must still have its sky. One in electrons needs no gain.
    mask_treatment : str
        As in specreduce. ``"apply"`` leaves masked pixels out, ``"ignore"`` uses them, and
        ``"propagate"`` masks their whole column. Pixels that are not finite are never used.
    fit_positions : bool or sequence of bool
        False holds a source at the position given.
    separations : dict, optional
        Distances known from imaging, as ``{(i, j): (pixels, error)}`` for the sources of index
        ``i`` and ``j``. Each is a prior, and the blend as a whole still moves. An error of 0 holds
        the distance.

    Returns
    -------
    BlendResult

    Other Parameters
    ----------------
    preset : {"hynes2002"}, optional
        The paper's choices: ``profile="voigt"``, ``correction="symmetric"``, ``drift_order=0``,
        ``fit_width=False``, ``refine_profile=False``, ``trust_template=True`` and
        ``sky="subtract"``.
    profile : {"moffat", "voigt", "gaussian", "measured"}, callable or `BlendResult`
        The profile's analytic core, or for bad focus a ``"measured"`` profile with finer detail.
        By default Moffat, and measured where that fits much better. Or a profile from outside the
        frame: the result for a star in another exposure, or a function ``profile(offset, column)``
        that gives the light, before the pixels and on any scale, at an array of offsets from the
        centre. The fit departs from it as far as the frame asks; see :doc:`/knowledge`.
    correction : {"full", "symmetric", "none"}
        The numerical correction to the core. A full one, the default, is asymmetric and varies
        with wavelength; a symmetric one is also grey.
    trace_order, profile_order, drift_order : int, optional
        Orders, up to 8, of the polynomials in wavelength for the trace, for the profile, and for
        the blend's drift from the template. By default the data choose.
    fit_width : bool
        Whether a blend may be wider or narrower than the template. True by default.
    refine_profile : bool
        Whether the blend teaches the profile too. True by default.
    sky : {"fit", "subtract", "none"}
        Fit the sky together with the sources, which is the default; fit and subtract it first; or
        take it to be zero. Where negative traces fill a short slit, as when a pipeline has
        subtracted nods, the default is ``"none"``.
    sky_order : int, optional
        The sky's order along the slit. By default 1, and more in the columns that need it. Fringes
        and nebular lines are fitted at any order.
    window : float, optional
        The rows to fit on either side of a group of sources. By default 10 FWHM, at least 30.
    bin_size : int, optional
        The columns to bin when fitting the profile. By default the data choose.
    clip : float
        Pixels this many sigma from the model are rejected: 4.5 by default, at least 3.
        ``numpy.inf`` rejects none.
    find_neighbours : bool
        Whether to find and fit stars that were not listed. True by default.
    trust_template : bool
        True takes a blend to have the template's profile, but for width and wings. The errors
        are then smaller, and too small if it has not. False by default.
    progress : callable, optional
        Called now and then with a stage's name, its steps done and their total.

    Raises
    ------
    ValueError
        If no spectrum is found, there is no star at a template's position, two sources share a
        position, a position is off the frame, or the image has no noise information.

    Warns
    -----
    BlendWarning
        Where the result may be wrong; see :doc:`/judging`.

    Examples
    --------
    >>> from blendextract import deblend, simulate
    >>> ccd = simulate([80.2, 84.3], [20_000, 1000], template=30, seed=1).image
    >>> result = deblend(ccd, template=30, sources=[80, 84])
    >>> f, g = result.spectra
    >>> print(result.positions.round(1), g.flux.mean().round(-2))
    [80.2 84.3] 1000.0 electron
    >>> print(deblend(ccd).positions.round(1))
    [30.  80.2 84.3]
    """
    arguments = dict(locals())
    make_settings(arguments)  # a bad option is refused before the image is read
    given = given_sources(sources, template, fit_positions, separations)
    frame = read_image(image, look=sources is None, **image_options(arguments))
    with reporting_to(progress):
        return run([frame], given, make_settings(arguments, frame.shape[1]), find=sources is None)
