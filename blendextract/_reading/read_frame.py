"""Read an observatory's FITS file as a frame with a unit, an uncertainty and a mask."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, NDUncertainty, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS

from .._files.names import Readable, as_file
from .._numerics.base.screening import bled_columns
from .._warnings import Notice, warn
from .._wavelengths.filling import filled
from .._wavelengths.frame_wcs import frame_wcs, tabulated_wcs
from .._wavelengths.keywords import SIZE_KEYWORD, stated_unit
from .._wavelengths.units import could_be_angstrom
from . import detector
from .bias import Bias, subtract_bias
from .margins import dark_margins
from .noise import Detector, frame_variance
from .notes import Notes
from .numbers import checked_disp_axis, positive_number
from .orientation import dispersion_axis
from .overscan import overscan_level, unexposed
from .stored_image import StoredImage, read_stored_image
from .weights import uncertainty_from_weights

_SAMPLED_ROWS = 64  # Bled charge fills its whole column, so a few rows show it.
FILE_OPTIONS = ("hdu", "bias", "saturation", "gain", "read_noise", "disp_axis")


def read_frame(
    path: Readable,
    *,
    hdu: int | str | tuple[str, int] | None = None,
    gain: float | u.Quantity | None = None,
    read_noise: float | u.Quantity | None = None,
    bias: Bias | None = None,
    disp_axis: int | None = None,
    saturation: float | u.Quantity | None = None,
) -> CCDData:
    """Read a long-slit frame from a FITS file, raw or reduced.

    The frame gets the unit, uncertainty, mask and wavelengths that `deblend` needs. A value that is
    not given as an option is taken from the header or, failing that, estimated from the pixels.

    Parameters
    ----------
    path : path-like, file-like or `~astropy.io.fits.HDUList`
        A local or open FITS file: plain, tile-compressed, or packed with gzip, bzip2 or xz.
        :ref:`pipelines` lists the pipelines whose products need no options.
    hdu : int, str or (str, int), optional
        The image's index, name, or name and version, or the name of its slit. By default the first
        ``SCI`` extension, or else the first 2-D image.
    gain : float or `~astropy.units.Quantity`, optional
        The gain, in electrons per ADU.
    read_noise : float or `~astropy.units.Quantity`, optional
        The read noise, in electrons. Giving this or ``gain`` replaces any uncertainty in the file.
    bias : float, array, `~astropy.nddata.CCDData` or path-like, optional
        A bias level or frame to subtract, in the unit of the image. If the bias file is a mosaic,
        the image of the frame's own chip is used. By default the level in the overscan that
        ``BIASSEC`` names is subtracted from a raw frame. Give 0 to keep the pixels as they are.
    disp_axis : {1, 0}, optional
        The numpy axis of dispersion: 1 is horizontal and 0 is vertical.
    saturation : float or `~astropy.units.Quantity`, optional
        Pixels at or above this level, before the bias is subtracted, are masked.
        ``numpy.inf`` masks none.

    Returns
    -------
    `~astropy.nddata.CCDData`
        The image in the file's unit and orientation, with an uncertainty and a mask. Its ``wcs``
        holds any wavelengths. Its ``meta`` is the repaired header, with ``DISPAXIS`` set (1
        horizontal, 2 vertical), and ``BX...`` keywords that say which values were used and where
        they came from.

    Raises
    ------
    OSError
        If the file is missing, empty, truncated or not FITS.
    ValueError
        If it holds no 2-D image, or one of over 100 million pixels, or if the dispersion
        direction or the name in ``hdu`` is ambiguous.

    Warns
    -----
    BlendWarning
        If the noise had to be estimated or disagrees with the scatter in the sky, or if a bias
        level seems to remain.

    Examples
    --------
    Write a simulated raw frame with a gain of 2 and a bias level of 500 ADU, and read it back:

    >>> from astropy.io import fits
    >>> from blendextract import read_frame, simulate
    >>> electrons = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
    >>> header = fits.Header({"GAIN": 2.0, "RDNOISE": 5.0, "DISPAXIS": 1})
    >>> fits.writeto("raw.fits", electrons.data / 2 + 500, header)
    >>> ccd = read_frame("raw.fits", bias=500)
    >>> print(ccd.shape, ccd.unit)
    (64, 256) adu
    >>> ccd.meta["BXGAIN"]
    '2 e-/ADU, from GAIN'
    """
    options = {"hdu": hdu, "gain": gain, "read_noise": read_noise, "bias": bias}
    file = as_file(path)
    ccd, notices = load_frame(file, disp_axis=disp_axis, saturation=saturation, **options)
    for notice in notices:
        warn(f"{file.name}: {notice.text}")
    return ccd


def load_frame(
    path: Any,
    *,
    hdu: Any = None,
    gain: Any = None,
    read_noise: Any = None,
    bias: Any = None,
    disp_axis: Any = None,
    saturation: Any = None,
) -> tuple[CCDData, list[Notice]]:
    """Read a frame as `read_frame` does, but return the warnings, which a worker cannot raise."""
    gain = _checked("gain", gain, [u.electron / u.adu, u.electron / u.count])
    read_noise = _checked("read_noise", read_noise, [u.electron], zero=True)
    _checked("saturation", getattr(saturation, "value", saturation), [], infinite=True)
    disp_axis = checked_disp_axis(disp_axis)
    _check_hdu(hdu)

    file, notes = as_file(path), Notes()
    image = read_stored_image(file, hdu, notes)
    try:
        unit = detector.data_unit(image.header, notes)
        adu_gain = detector.stated_gain(image.header, gain)
        level = _checked("saturation", saturation, [unit], infinite=True)
        detector.mask_saturated(image, unit, level, adu_gain.value, notes)
        origin = "as given"
        if bias is None and not image.mask.all():
            bias, origin = overscan_level(image), "from BIASSEC"
        bias_variance = 0.0 if bias is None else subtract_bias(image, unit, bias, notes, origin)
        if image.mask.all():
            raise ValueError("every pixel is blank, flagged or saturated")
        axis = dispersion_axis(image.data, image.mask, image.header, disp_axis, notes)
        wcs = _wcs(image, axis, notes)

        per_unit = detector.electrons_per_unit(unit, image.header, adu_gain)
        from_file = gain is None and read_noise is None
        if from_file and image.uncertainty is None and image.weights is not None:
            image.uncertainty = _weighted(image, image.weights, axis, per_unit.value, notes)
        if from_file and image.uncertainty is not None:
            uncertainty = _stored_uncertainty(image.uncertainty, image.mask, bias_variance)
        else:
            stated = Detector(
                unit,
                per_unit,
                detector.stated_read_noise(image.header, read_noise, adu_gain.value),
                bias_variance if axis else np.transpose(bias_variance),
                bias_subtracted=bias is not None,
                integers=image.ceiling is not None and bias is None,
            )
            if gain is not None and not stated.gain.given:
                notes.warn(
                    "gain unused", f"gain={gain:g} is not used: BUNIT says the unit is {unit}"
                )
            uncertainty = _modelled_uncertainty(image, axis, stated, notes)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error

    # These are masked last, since they show the read noise best.
    image.mask |= unexposed(image, axis, notes)
    _mask_bled_columns(image, axis, uncertainty, notes)
    header = image.header
    header["BUNIT"] = unit.to_string()
    header["DISPAXIS"] = (2 - axis, "dispersion axis: 1 horizontal, 2 vertical")
    for number, length in enumerate(image.data.shape[::-1], 1):
        header[f"{SIZE_KEYWORD}{number}"] = length, "as read, to tell a later crop"
    if wcs is not None:
        wcs.array_shape = image.data.shape  # for slices that count from the end
    notes.store(header)
    ccd = CCDData(
        image.data, unit=unit, uncertainty=uncertainty, mask=image.mask, meta=header, wcs=wcs
    )
    return ccd, notes.notices


def _mask_bled_columns(
    image: StoredImage, axis: int, uncertainty: NDUncertainty, notes: Notes
) -> None:
    planes = image.data, image.mask, uncertainty.array
    data, mask, errors = (each.T if axis else each for each in planes)  # (column, row)
    first = max(data.shape[1] - _SAMPLED_ROWS, 0) // 2
    rows = slice(first, first + _SAMPLED_ROWS)
    good = ~mask[:, rows]
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = type(uncertainty)(errors[:, rows]).represent_as(VarianceUncertainty).array
    bled = bled_columns(np.where(good, data[:, rows], 0), np.where(good, variance, np.inf))
    if bled.any():
        mask[bled] = True
        notes.lines["bled"] = f"{bled.sum()} columns masked, which a defect has flooded with charge"


def _checked(name: str, value: Any, units: list[u.UnitBase], **allowed: bool) -> float | None:
    return None if value is None else positive_number(name, value, units, **allowed)


def _check_hdu(hdu: Any) -> None:
    versioned = isinstance(hdu, tuple) and len(hdu) == 2 and isinstance(hdu[0], str)
    if not (hdu is None or versioned or isinstance(hdu, Integral | str)):
        raise ValueError(f"hdu must be an index, a name or (name, version), not {hdu!r}")


def _wcs(image: StoredImage, axis: int, notes: Notes) -> WCS | None:
    """Return the frame's WCS, from the file's wavelength image or else from its header.

    Pixels that a wavelength image shows to be off the slit are added to the mask.
    """
    if (values := image.wavelengths) is not None:
        origin = notes.lines["wavelengths"]
        unit = image.wavelength_unit or stated_unit(image.header, 2 - axis)
        unit = unit if unit is not None and unit.is_equivalent(u.m) else None
        try:
            if unit is None and not could_be_angstrom(values[np.isfinite(values)]):
                raise ValueError("they have no unit; set BUNIT there")
            whole = filled(values) if axis else filled(values.T).T
            wcs = tabulated_wcs(whole, unit or u.AA, 2 - axis)
        except ValueError as error:
            notes.warn("wavelengths unused", f"the wavelengths {origin} are not used: {error}")
            del notes.lines["wavelengths"]
        else:
            if unit is None:
                text = f"the wavelengths {origin} have no unit and were taken as Angstrom"
                notes.warn("wavelength unit", f"{text}; set BUNIT there")
            _mask_off_slit(image, np.isfinite(values), axis)
            image.header[f"CUNIT{2 - axis}"] = (unit or u.AA).to_string("fits")
            return wcs
    found, remarks = frame_wcs(image.header, 2 - axis)
    for remark in remarks:
        notes.warn("wavelength keywords", remark)
    return found


def _mask_off_slit(image: StoredImage, on_slit: np.ndarray, axis: int) -> None:
    if not on_slit.all():
        data, mask, on_slit = (
            each if axis else each.T for each in (image.data, image.mask, on_slit)
        )
        mask |= ~on_slit | dark_margins(data, ~mask, on_slit)


def _weighted(
    image: StoredImage, weights: np.ndarray, axis: int, gain: float | None, notes: Notes
) -> NDUncertainty | None:
    data, weights, mask = (each if axis else each.T for each in (image.data, weights, image.mask))
    found = uncertainty_from_weights(data, weights, mask, gain, notes)
    return found if found is None or axis else type(found)(found.array.T, copy=False)


def _stored_uncertainty(
    uncertainty: NDUncertainty, mask: np.ndarray, bias_variance: float | np.ndarray
) -> NDUncertainty:
    """Mask the pixels with no valid uncertainty in the file, and add the noise of the bias."""
    mask |= ~(np.isfinite(uncertainty.array) & (uncertainty.array > 0))
    if not np.any(bias_variance):
        return uncertainty
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = uncertainty.represent_as(VarianceUncertainty).array + bias_variance
        return VarianceUncertainty(variance, copy=False).represent_as(type(uncertainty))


def _modelled_uncertainty(
    image: StoredImage, axis: int, stated: Detector, notes: Notes
) -> NDUncertainty:
    data, good = (image.data, ~image.mask) if axis else (image.data.T, ~image.mask.T)
    variance = frame_variance(data, good, stated, notes)
    if image.uncertainty is not None:
        notes.lines["uncertainty"] += ", in place of the file's own"
    sigma = np.sqrt(variance, out=variance)
    return StdDevUncertainty(sigma if axis else sigma.T, copy=False)
