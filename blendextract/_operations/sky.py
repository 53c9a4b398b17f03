"""The sky as a specreduce Background."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NoReturn

import astropy.units as u
import numpy as np
from specreduce.background import Background
from specreduce.tracing import Trace
from specutils import Spectrum

from .._numerics.base.polynomials import TERMS
from .._numerics.base.slit import Slit
from .._numerics.sky.image import fit_sky_image
from .._reading.frame import Frame, Image, MaskTreatment
from .._reading.numbers import Number, positive_number, whole_number
from .._reading.variance import PixelVariance
from .._warnings import warn
from .._wavelengths.resolve import SpectralAxis
from .images import SkySubtracted, as_spectrum, image_options, read_image
from .options import make_settings
from .sources import Sources, as_list, check_on_frame, position_of
from .trace import follow


class SkyBackground(Background):
    """The sky of a long-slit frame, fitted as a polynomial along the slit in each column.

    It can be used in place of specreduce's `~specreduce.background.Background`. The sky is fitted
    separately near each group of sources, and in pieces of about 80 rows along the rest of the
    slit. The sources, other stars and cosmic rays are left out, and the fit follows tilted sky
    lines and uneven slit illumination. ``image - sky`` subtracts the sky and adds its variance to
    the image's.

    `deblend` does not need this step, because it fits the sky together with the sources.

    Parameters
    ----------
    image : `~astropy.nddata.CCDData` or image-like
        Any image that `deblend` takes.
    exclude : sequence of float or `~specreduce.tracing.Trace`
        The sources' positions at the middle column. The excluded rows follow the curve of the
        traces.
    width : float, optional
        The number of rows to leave out about each source. The default is 8 FWHM, or less on a
        crowded slit.
    order : int, optional
        The polynomial's order. By default it is 1, and up to 3 in the columns that need it.
    clip : float, optional
        Pixels this many sigma from the fit are rejected. The default is 4.5.
    spectral_axis, disp_axis, variance, gain, read_noise, mask_treatment
        As for `deblend`.

    References
    ----------
    * Horne, K. 1986, "An optimal extraction algorithm for CCD spectroscopy", PASP, 98, 609

    Examples
    --------
    >>> from blendextract import SkyBackground, simulate
    >>> ccd = simulate([32], [1000], template=None, sky=100, shape=(64, 256), seed=1).image
    >>> sky = SkyBackground(ccd, exclude=[32])
    >>> print(sky.bkg_spectrum().flux.mean().round(-1))
    100.0 electron

    Once the sky is subtracted, each column sums to the flux of the star:

    >>> subtracted = ccd - sky
    >>> print(subtracted.flux.sum(axis=0).mean().round(-2))
    1000.0 electron
    """

    def __init__(
        self,
        image: Image,
        exclude: Sources | Trace | Iterable[Number | Trace] | None = (),
        *,
        width: Number | None = None,
        order: int | None = None,
        clip: float | None = None,
        spectral_axis: SpectralAxis | None = None,
        disp_axis: int | None = None,
        variance: PixelVariance | None = None,
        gain: Number | None = None,
        read_noise: Number | None = None,
        mask_treatment: MaskTreatment = "apply",
    ) -> None:
        self._options = image_options(locals())
        self._frame = frame = self._read(image)
        rows = [
            follow(item, frame.shape[1])[0] if isinstance(item, Trace) else position_of(item)
            for item in ([exclude] if isinstance(exclude, Trace) else as_list(exclude))
        ]
        check_on_frame(rows, frame.shape[0])
        if order is not None:
            order = whole_number("order", order, 0, TERMS - 1)
        if width is not None:
            width = positive_number("width", width, [u.pix])
        settings = make_settings({"sky_order": order, "clip": clip})
        self._sky = fit_sky_image(Slit(frame, rows), rows, width, settings)
        self._rows = rows
        near = np.round(rows).astype(int).clip(0, frame.shape[0] - 1) if rows else slice(None)
        self._near = self._sky.sky[near], self._sky.variance[near]
        if np.isnan(self._near[0]).all():
            raise ValueError(
                "No sky is left between the excluded rows and the masked pixels. Lower width."
            )
        if lost := int((np.isnan(self._near[0]).any(axis=0) & frame.whole.good.any(axis=1)).sum()):
            warn(f"{lost} columns have too few sky pixels, and are masked. Lower width or order.")

        self.image, self.width, self.sigma = image, width, settings.clip
        self.traces: list[Trace] = []
        self.statistic, self.mask_treatment = "polynomial", self._options["mask_treatment"]
        self.disp_axis, self.crossdisp_axis = frame.disp_axis, 1 - frame.disp_axis
        self.bkg_wimage = frame.oriented(self._sky.used).astype(float)

    def __repr__(self) -> str:
        return f"<SkyBackground: {self._frame.shape} pixels, excluding {self._rows}>"

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    @classmethod
    def two_sided(
        cls, image: Image, trace_object: Trace, separation: float, **kwargs: Any
    ) -> Background:
        """Return specreduce's own two-sided `~specreduce.background.Background`."""
        return Background.two_sided(image, trace_object, separation, **kwargs)

    @classmethod
    def one_sided(
        cls, image: Image, trace_object: Trace, separation: float, **kwargs: Any
    ) -> Background:
        """Return specreduce's own one-sided `~specreduce.background.Background`."""
        return Background.one_sided(image, trace_object, separation, **kwargs)

    def bkg_image(self, image: Image | None = None) -> Spectrum:
        """Return the sky in every pixel, with its uncertainty."""
        sky = self._sky
        return as_spectrum(self._matching(image), sky.sky.copy(), sky.variance, np.isnan(sky.sky))

    def bkg_spectrum(self, image: Image | None = None) -> Spectrum:
        """Return the spectrum of the sky, as a flux per pixel.

        It is the mean over the excluded positions, or over the whole slit if there are none.
        """
        sky, variance = self._near
        # Nearby rows share one polynomial, so their errors are treated as fully correlated.
        mean, sigma = (np.ma.masked_invalid(v).mean(axis=0) for v in (sky, np.sqrt(variance)))
        flux, mask = mean.filled(np.nan), np.ma.getmaskarray(mean)
        return as_spectrum(self._matching(image), flux, sigma.filled(np.nan) ** 2, mask)

    def sub_image(self, image: Image | None = None) -> Spectrum:
        """Return an image with the sky subtracted and the sky's variance added.

        By default ``image`` is the one to which the sky was fitted.
        """
        frame, sky = self._matching(image), self._sky
        data = frame.data - sky.sky
        variance = frame.variance.of(slice(None), frame.whole.data).T + sky.variance
        mask = ~frame.whole.good.T | np.isnan(sky.sky)
        subtracted = as_spectrum(frame, data, variance, mask, SkySubtracted)
        subtracted.removed = frame.wavelengths, sky
        return subtracted

    def sub_spectrum(self, image: Image | None = None) -> Spectrum:
        """Return the sum along the slit of `sub_image`, without its masked pixels."""
        frame, sky = self._matching(image), self._sky
        good = frame.whole.good.T & ~np.isnan(sky.sky)
        flux = np.where(good, frame.whole.data.T - sky.sky, 0).sum(axis=0)
        variance = np.where(good, frame.whole.variance.T, 0).sum(axis=0)
        variance += np.where(good, np.sqrt(sky.variance), 0).sum(axis=0) ** 2
        return as_spectrum(frame, flux, variance, good.sum(axis=0) == 0)

    def __rsub__(self, image: Image) -> Spectrum:
        return self.sub_image(image)

    def __neg__(self) -> NoReturn:
        # An NDCube subtracts by adding the negative, and never calls __rsub__.
        raise TypeError("Subtract the sky from an NDCube with sky.sub_image(cube).")

    def _read(self, image: Image) -> Frame:
        frame = read_image(image, **self._options)
        return (
            frame
            if frame.sky is None
            else replace(frame, data=frame.data - frame.sky.sky, sky=None)
        )

    def _matching(self, image: Image | None) -> Frame:
        if image is None:
            return self._frame
        frame = self._read(image)
        if frame.shape != self._frame.shape or frame.unit != self._frame.unit:
            raise ValueError(
                f"The sky is for a frame of {self._frame.shape} pixels in {self._frame.unit}, not "
                f"{frame.shape} in {frame.unit}."
            )
        return frame
