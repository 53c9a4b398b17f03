"""The whole deblend of one frame in one call."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from .._numerics.base.progress import reporting_to
from .._reading.frame import Image, MaskTreatment
from .._reading.numbers import Number
from .._reading.variance import PixelVariance
from .._results.result import BlendResult
from .._wavelengths.resolve import SpectralAxis
from .fitting import run, with_warnings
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
from .unaided import fit_best_slit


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

    The trace and the spatial profile of a point source are learnt from an isolated *template* star,
    if there is one, and from the sources themselves. The fluxes of all sources and the sky are then
    fitted together in each column, by weighted least squares with cosmic rays rejected. This is the
    optimal extraction of Horne (1986), as extended to blends by Hynes (2002); see :doc:`/method`.

    A *column* is one pixel along the dispersion, and a *row* is one pixel along the slit. Positions
    are 0-based rows at the middle column, with N.0 the centre of pixel N. They need only be
    accurate to about a pixel.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData` or image-like
        The bias-subtracted frame, with or without its sky. It may also be an
        `~astropy.nddata.NDData`, a 2-D `~specutils.Spectrum` or an `~ndcube.NDCube`. A Quantity
        or a plain array needs ``variance``, or ``gain`` and ``read_noise``. The image is never
        modified.
    template : float or sequence of float, optional
        The position of an isolated star, or of several. If `sources` are given without one, the
        profile is learnt from them alone.
    sources : sequence of float or `ExtendedSource`, optional
        The positions of the sources to extract. By default these are all that `find_sources`
        finds, in order along the slit, except for any `template` that is given. If neither
        argument is given, isolated stars serve as templates and are also returned as sources.
        If the frame has several slits or orders, only the best is searched; see `deblend_slits`.
    spectral_axis : optional
        The wavelengths, in any of the forms that :doc:`/wavelengths` lists. By default the image's
        own wavelengths are used, or pixels if it has none.
    spectral_axis_row : float, optional
        The position along the slit at which a 1-D wavelength solution holds, such as the row
        where the arc was extracted. The slit's tilt is then measured from the sky lines, and each
        source gets its own wavelengths.
    disp_axis : {1, 0}, optional
        The numpy axis of dispersion: 1 is horizontal and 0 vertical. By default it comes from
        the image's spectral axis or ``DISPAXIS``. Failing those it is 1, unless no `sources` are
        given and the image clearly shows vertical spectra.
    variance : array or `~astropy.units.Quantity`, optional
        Each pixel's variance, in place of the image's uncertainty.
    gain, read_noise : float or `~astropy.units.Quantity`, optional
        The gain in electrons per unit of the image, and the read noise in electrons. They replace
        the image's uncertainty, and require that its sky has not been subtracted. An image in
        electrons needs no gain.
    mask_treatment : str
        How to treat masked pixels, as in specreduce. ``"apply"`` leaves them out, ``"ignore"``
        uses them, and ``"propagate"`` masks their whole column. Pixels that are not finite are
        never used.
    fit_positions : bool or sequence of bool
        Whether to refine the positions, for all sources or for each. False holds a source at the
        position given.
    separations : dict, optional
        Distances known from imaging, as ``{(i, j): (pixels, error)}`` for the sources of index
        ``i`` and ``j``. Each is a prior on the distance alone, so the position of the blend as a
        whole is still fitted. An error of 0 fixes the distance.

    Returns
    -------
    BlendResult
        The spectra, their errors and the diagnostics of the fit.

    Other Parameters
    ----------------
    preset : {"hynes2002"}, optional
        Make the choices of Hynes (2002): ``profile="voigt"``, ``correction="symmetric"``,
        ``drift_order=0``, ``fit_width=False``, ``refine_profile=False``, ``trust_template=True``
        and ``sky="subtract"``. Options that are given explicitly override the preset.
    profile : {"moffat", "voigt", "gaussian", "measured"}, callable or `BlendResult`
        The analytic core of the spatial profile. A ``"measured"`` profile has finer detail, and
        suits a frame that is out of focus. By default the core is a Moffat function, unless a
        measured profile fits much better.

        The profile may also come from outside the frame. Give either the result for a star in
        another exposure, or a function ``profile(offset, column)`` that returns the brightness
        at an array of offsets from the centre, on any scale and before integration over the
        pixels. The fit departs from it only as far as the data require; see :doc:`/knowledge`.
    correction : {"full", "symmetric", "none"}
        The numerical correction to the core. The default, ``"full"``, may be asymmetric and vary
        with wavelength. A ``"symmetric"`` correction is also the same at all wavelengths.
    trace_order, profile_order, drift_order : int, optional
        The orders, up to 8, of the polynomials in wavelength that describe the trace, the profile,
        and the change in a blend's distance from the template. By default they are chosen from
        the data.
    fit_width : bool
        Whether a blend may be wider or narrower than the template. True by default.
    refine_profile : bool
        Whether the blend helps to determine the profile, as well as the template. True by default.
    sky : {"fit", "subtract", "none"}
        Fit the sky together with the sources, which is the default; fit and subtract it first; or
        take it to be zero. Where negative traces fill a short slit, as when a pipeline has
        subtracted nods, the default is ``"none"``.
    sky_order : int, optional
        The order of the sky's polynomial along the slit. By default it is 1, and higher in the
        columns that need it. Fringes and nebular lines are fitted whatever the order.
    window : float, optional
        The number of rows to fit on either side of a group of sources. The default is 10 FWHM, and
        at least 30 rows.
    bin_size : int, optional
        The number of columns to bin when fitting the profile. By default it is chosen from the
        data.
    clip : float
        Pixels this many sigma from the model are rejected. The default is 4.5, and the minimum is
        3. ``numpy.inf`` turns rejection off.
    find_neighbours : bool
        Whether to find and fit stars that were not listed. True by default. If it is False,
        nothing is searched for, so an unlisted star shows only as a poor fit.
    trust_template : bool
        Whether to assume that a blend has the template's profile, apart from its width and wings.
        The errors are then smaller, and too small if the assumption is wrong. False by default.
    progress : callable, optional
        A function that is called during the fit as ``progress(stage, done, total)``, with the name
        of a stage and its numbers of finished and total steps.

    Raises
    ------
    ValueError
        If no spectrum is found, there is no star at a template's position, two sources share a
        position, a position is off the frame, or the image has no noise information.

    Warns
    -----
    BlendWarning
        If the result may be wrong; see :doc:`/judging`.

    References
    ----------
    * Hynes, R. I. 2002, "An optimal extraction of spatially blended spectra", A&A, 382, 752
    * Horne, K. 1986, "An optimal extraction algorithm for CCD spectroscopy", PASP, 98, 609

    Examples
    --------
    Separate a star from a companion that is 20 times fainter and one FWHM away:

    >>> from blendextract import deblend, simulate
    >>> ccd = simulate([44.2, 48.3], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
    >>> result = deblend(ccd, template=16, sources=[44, 48])
    >>> primary, companion = result.spectra
    >>> print(result.positions.round(1), companion.flux.mean().round(-2))
    [44.2 48.3] 1000.0 electron

    With no positions, every source on the slit is found and extracted:

    >>> print(deblend(ccd).positions.round())
    [16. 44. 48.]
    """
    arguments = dict(locals())
    make_settings(arguments)  # a bad option is refused before the image is read
    given = given_sources(sources, template, fit_positions, separations)
    frame = read_image(image, look=sources is None, **image_options(arguments))
    settings = make_settings(arguments, frame.shape[1])
    with reporting_to(progress):
        if sources is None:
            return with_warnings(fit_best_slit(frame, given, settings).result())
        return run([frame], given, settings)
