"""Every slit or order of a frame, in one call."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from .._files.names import Readable, as_file, is_file
from .._numerics.base.progress import reporting_to
from .._reading.bias import Bias
from .._reading.frame import Frame, Image, MaskTreatment
from .._reading.hdus import HduKey
from .._reading.numbers import Number
from .._reading.read_frame import FILE_OPTIONS, read_frame
from .._reading.variance import PixelVariance
from .._results.result import BlendResult
from .._warnings import warn
from .._wavelengths.resolve import SpectralAxis
from .every_slit import calibrated, fit_every_slit, images_in
from .images import image_options, read_image
from .options import (
    CorrectionName,
    Preset,
    Profile,
    SkyTreatment,
    make_settings,
    naming_its_options,
)


@naming_its_options
def deblend_slits(
    image: Image | Readable,
    *,
    hdu: HduKey | None = None,
    bias: Bias | None = None,
    saturation: Number | None = None,
    spectral_axis: SpectralAxis | Sequence[SpectralAxis] | None = None,
    spectral_axis_row: Number | Sequence[Number] | None = None,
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
    progress: Callable[[str, int, int], object] | None = None,
) -> list[BlendResult]:
    """Find and extract the sources on every slit, or in every order, of a frame.

    Each slit is treated as `deblend` treats a long slit that is given no positions. It has its own
    trace, sky, profile and wavelengths. See :doc:`/orders`.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData`, image-like, path-like or file-like
        Any image that `deblend` takes, or any file that `read_frame` takes. If a file has a slit or
        a chip in each of several extensions, they are all extracted.
    hdu, bias, saturation
        For a file, as for `read_frame`.
    spectral_axis : optional
        A list with a wavelength solution for each result, in any of the forms that
        :doc:`/wavelengths` lists, or one 2-D solution for them all. An image of wavelengths may
        hold NaN or 0 between the slits. By default the image's own wavelengths are used, or pixels
        if it has none.
    spectral_axis_row : float or sequence of float, optional
        The position along the slit at which each 1-D solution holds.
    disp_axis, variance, gain, read_noise, mask_treatment, progress
        As for `deblend`.
    preset, profile, correction, trace_order, profile_order, drift_order, fit_width
        As for `deblend`.
    refine_profile, sky, sky_order, window, bin_size, clip, find_neighbours, trust_template
        As for `deblend`.

    Returns
    -------
    list of BlendResult
        A result for each slit that has a source, in order of extension and then of rising row.
        Positions are rows of the whole image. If a file has several images, ``meta["hdu"]`` is the
        index of the result's own.

    Raises
    ------
    ValueError
        If no spectrum is found, or the solutions do not match the slits in number.

    Warns
    -----
    BlendWarning
        If a result may be wrong, or a slit could not be fitted.

    Examples
    --------
    Two slits, with dark rows between them:

    >>> import numpy as np
    >>> from blendextract import deblend_slits, simulate
    >>> lower, upper = (
    ...     simulate([row], [5000], template=None, sky=sky, shape=(64, 256), seed=1).image.data
    ...     for row, sky in [(30, 400), (25, 150)]
    ... )
    >>> dark = np.random.default_rng(1).normal(0, 5, (10, 256))
    >>> results = deblend_slits(np.vstack([lower, dark, upper]), gain=1, read_noise=5)
    >>> [result.positions.round().tolist() for result in results]
    [[30.0], [99.0]]
    """
    arguments = dict(locals())
    make_settings(arguments)  # a bad option is refused before the image is read
    reading = {name: value for name in FILE_OPTIONS if (value := arguments[name]) is not None}
    options = image_options(arguments) | {"spectral_axis": None, "spectral_axis_row": None}
    file = as_file(image) if is_file(image) else None
    if not file and (unused := reading.keys() - options.keys()):
        raise TypeError(f"{min(unused)}= is for files, but the image is in memory.")

    def read(index: int | None) -> Frame:
        if not file:
            return read_image(image, look=True, **options)
        ccd = read_frame(file, **{"hdu": index, **reading})
        return read_image(ccd, **{k: v for k, v in options.items() if k not in reading})

    with reporting_to(progress):
        slits = fit_every_slit(images_in(file, hdu) if file else [None], read, arguments)
        slits = calibrated(slits, arguments)
    results = [slit.result() for slit in slits]
    for slit, result in zip(slits, results, strict=True):
        for message in result.warnings:
            warn(f"In the {slit.name}: {message}" if slits[1:] else message)
    return results
