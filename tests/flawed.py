"""Frames with the flaws of real ones, drawn in closed form and with none of the package's code."""

import warnings

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty
from scipy.special import ndtr

from blendextract import deblend

COLUMN, ROW = np.meshgrid(np.arange(480.0), np.arange(140.0))
X = COLUMN[0]
READ_VARIANCE = 20.0
TEMPLATE, BRIGHT, FAINT = 28.4, 88.3, 94.1
SKY_LINES = np.array([41.0, 77.3, 139.6, 205.2, 268.9, 333.4, 371.7, 437.5])


def line(wavelength, centre, sigma=1.6):
    return np.exp(-0.5 * ((wavelength[..., None] - centre) / sigma) ** 2).sum(axis=-1)


def faint_spectrum(wavelength):
    return 900 * (1.2 - wavelength / 1200) * (1 + 1.5 * line(wavelength, 300.0, 2.5))


def bright_spectrum(wavelength):
    return 18_000 * (0.8 + wavelength / 1200) * (1 + 2 * line(wavelength, [110.0, 410.0], 1.8))


def profile(centre):
    """Three Gaussians, which no core of the package is. The FWHM is about 3.8 rows."""
    parts = (0.72, 1.5), (0.22, 2.8), (0.06, 5.5)
    return sum(
        share * (ndtr((ROW + 0.5 - centre) / sigma) - ndtr((ROW - 0.5 - centre) / sigma))
        for share, sigma in parts
    )


class Slit:
    """A template and a pair. A line lies `tilt` degrees further on in each higher row."""

    def __init__(self, sky=120.0, tilt=0.0, bend=0.0, path=0.0):
        self.sky, self.tilt, self.bend = sky, np.tan(np.radians(tilt)), bend
        self.path = 0.006 * (X - 239.5) + path

    def shift(self, row):
        return self.tilt * (row - 70) + self.bend * (row - 70) ** 2

    def sky_light(self):
        return self.sky * (1 + 9 * line(COLUMN - self.shift(ROW), SKY_LINES))

    def star(self, row, spectrum):
        centre = row + self.path
        return spectrum(COLUMN - self.shift(ROW) + self.shift(centre)) * profile(centre)

    def template(self):
        return self.star(TEMPLATE, lambda wavelength: 25_000 + 0 * wavelength)

    def stars(self, brightness=1.0, row=FAINT):
        bright = brightness * self.star(BRIGHT, bright_spectrum)
        return self.template() + bright + self.star(row, faint_spectrum)

    def light(self, **stars):
        return self.sky_light() + self.stars(**stars)

    def galaxy(self, shape, spectrum):
        """`spectrum(row)` is the light of the part at that row, in each column."""
        rows = np.arange(45.0, 135.0)
        weights = shape(rows) / shape(rows).sum()
        return sum(
            w * spectrum(r) * profile(r + self.path) for w, r in zip(weights, rows, strict=True)
        )


def exposed(light, seed=1):
    rng = np.random.default_rng(seed)
    return rng.poisson(light) + rng.normal(0, READ_VARIANCE**0.5, light.shape)


def fitted(data, sources=(88, 94), variance=None, **options):
    variance = data.clip(0) + READ_VARIANCE if variance is None else variance
    image = CCDData(data, unit="electron", uncertainty=VarianceUncertainty(variance))
    with warnings.catch_warnings(action="ignore"):
        return deblend(image, template=28, sources=sources and list(sources), **options)


def assert_faint_is_right(result, within=0.03, stated=0.06):
    """In three bands it is right within its errors, which are small, and no column is far out."""
    spectrum, true = result.spectra[-1], faint_spectrum(X)
    for band in np.split(np.arange(len(X)), 3):
        with warnings.catch_warnings(action="ignore"):  # of a gap's masked columns
            flux = result.band_flux(band[0] - 0.5, band[-1] + 0.5)
        value, error = (each[-1].value for each in flux)
        expected = true[band][~spectrum.mask[band]].mean()
        assert abs(value - expected) < max(3 * error, within * expected)
        assert error < stated * expected
    sigma = np.sqrt(spectrum.uncertainty.array + (within * true) ** 2)
    assert np.nanmax(abs(spectrum.flux.value - true) / sigma) < 5


def conditions(result):
    """What the file says of the pair's window."""
    return result._record.outcome.conditions[-1]
