"""Frames of short slits and orders, drawn in closed form and with none of the package's code."""

import numpy as np
from scipy.special import ndtr

COLUMNS = 320
T, Y = np.linspace(-1, 1, COLUMNS), np.arange(200.0)[:, None]
NOISE = {"gain": 1, "read_noise": 5}


def spectrum(flux):
    return flux * (1 + 0.3 * T - 0.3 * T**2)


def star(centre, fwhm=3.5):
    """Two Gaussians (row, column), which no core of the package is."""
    sigma = fwhm / 2.5
    return sum(
        share * (ndtr((Y + 0.5 - centre) / s) - ndtr((Y - 0.5 - centre) / s))
        for share, s in ((0.8, sigma), (0.2, 2 * sigma))
    )


def order(middle, sky, stars, half=26, path=0 * T, fwhm=3.5, seed=0):
    """The light of one slit, which has `stars` {row: flux} and sky lines of its own."""
    centres = np.random.default_rng(seed).uniform(-1, 1, 8)
    lines = np.exp(-0.5 * ((T[:, None] - centres) * COLUMNS / 3.2) ** 2).sum(axis=1)
    light = spectrum(sky) * (1 + 6 * lines)
    light = light + sum(spectrum(flux) * star(row + path, fwhm) for row, flux in stars.items())
    return light * ndtr((half - abs(Y - middle - path)) / 0.8)


def exposed(light, seed=1):
    rng = np.random.default_rng(seed)
    return rng.poisson(light) + rng.normal(0, NOISE["read_noise"], light.shape)


def mask():
    """Three slits, each with its own sky, path and seeing."""
    return exposed(
        order(30, 300, {28.3: 3e3}, path=2 * T, fwhm=3.0, seed=1)
        + order(97, 60, {92.4: 2e4, 101.0: 4e3}, path=-3 * T, fwhm=4.2, seed=2)
        + order(166, 150, {165.6: 800}, seed=3)
    )
