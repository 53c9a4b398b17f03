"""A pair of stars on a slit of any shape, drawn in closed form with none of the package's code."""

import warnings
from dataclasses import dataclass

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.special import ndtr

from blendextract import deblend

ROWS, COLUMNS, READ_VARIANCE = 150, 400, 20.0
ROW, ALONG = np.arange(ROWS)[:, None], np.linspace(-1, 1, COLUMNS)
MIDDLE = 74.3


@dataclass(frozen=True)
class Scene:
    seed: int = 1
    fwhm: float = 3.5
    flux: float = 1e4  # of the brighter star, in electrons a column
    contrast: float = 5.0
    colour: float = 0.2  # the stars' spectra slope by this much, in opposite senses
    separation: float = 2.0  # FWHM
    slope: float = 3.0  # rows that the traces rise from the middle column to the last
    bow: float = 0.0  # and rows that they rise to either end
    slit: float = np.inf  # FWHM from each star to the slit's end
    sky: float = 150.0
    hits: int = 0

    @property
    def rows(self):
        return MIDDLE + np.array([0, self.separation * self.fwhm])

    @property
    def path(self):
        return self.slope * ALONG + self.bow * ALONG**2

    @property
    def spectra(self):
        lines = 1 + np.exp(-0.5 * ((ALONG - np.array([[-0.4], [0.55]])) / 0.012) ** 2)
        continua = 1 + np.outer([self.colour, -self.colour], ALONG)
        return self.flux * np.array([[1], [1 / self.contrast]]) * continua * lines

    def light(self):
        lines = np.exp(-0.5 * ((ALONG[:, None] - [-0.8, -0.55, -0.1, 0.3, 0.7]) / 0.008) ** 2)
        light = self.sky * (1 + 8 * lines.sum(axis=1)) * np.ones((ROWS, 1))
        width = self.fwhm / 3.8 * (1 - 0.05 * ALONG)
        for row, spectrum in zip(self.rows, self.spectra, strict=True):
            offset = ROW - row - self.path
            # Three Gaussians, which no core of the package is.
            for share, sigma in (0.72, 1.5 * width), (0.22, 2.8 * width), (0.06, 5.5 * width):
                inside = ndtr((offset + 0.5) / sigma) - ndtr((offset - 0.5) / sigma)
                light += share * spectrum * inside
        half = (abs(self.separation) / 2 + self.slit) * self.fwhm
        return light * ndtr(half - abs(ROW - self.rows.mean() - self.path))

    def data(self):
        rng = np.random.default_rng(self.seed)
        noisy = rng.poisson(self.light()) + rng.normal(0, READ_VARIANCE**0.5, (ROWS, COLUMNS))
        return noisy + winding_tracks(rng, self.hits, noisy.shape)

    def fitted(self, data=None):
        data = self.data() if data is None else data
        noise = VarianceUncertainty(data.clip(0) + READ_VARIANCE)
        image = CCDData(data, unit="electron", uncertainty=noise)
        with warnings.catch_warnings(action="ignore"):
            return deblend(image, sources=list(np.round(2 * self.rows) / 2))


def winding_tracks(rng, count, shape, blur=0.6):
    """Cosmic rays on a thick chip: up to 15 pixels long, with soft edges."""
    charge = np.zeros(shape)
    for _ in range(count):
        angles = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, 0.25, rng.integers(1, 16)))
        steps = np.cumsum([np.sin(angles), np.cos(angles)], axis=1)
        pixels = (rng.uniform(0, shape)[:, None] + steps) % np.array(shape)[:, None]
        np.add.at(charge, tuple(pixels.astype(int)), 10 ** rng.uniform(3, 4.3))
    return gaussian_filter(charge, blur)


scenes = st.builds(
    Scene,
    seed=st.integers(0, 10_000),
    fwhm=st.floats(2.8, 5),
    flux=st.floats(3.5, 4.7).map(lambda power: 10**power),
    contrast=st.floats(1, 10),
    colour=st.floats(-0.4, 0.4),
    separation=st.floats(1.4, 3.5) | st.floats(-3.5, -1.4),
    slope=st.floats(-8, 8),
    bow=st.floats(-20, 20),
    slit=st.just(np.inf) | st.floats(5, 9),
    sky=st.floats(40, 600),
    hits=st.integers(0, 30),
)
