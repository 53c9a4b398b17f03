"""Files laid out as pipelines lay them out, around one simulated exposure."""

from functools import cache

import numpy as np
from astropy.io import fits

from blendextract import simulate
from blendextract._reading.frame import as_frame

SHAPE = (64, 200)
ROWS, COLUMNS = np.mgrid[: SHAPE[0], : SHAPE[1]]


@cache
def exposure():
    return simulate([40, 45], [20_000, 2000], template=15, shape=SHAPE, read_noise=4, seed=3)


def pixels():
    return exposure().image.data.copy()


def variance():
    return np.maximum(pixels(), 0) + 16.0


def plane(name, data, version=1, **cards):
    """An image extension. Two underscores in a keyword stand for a hyphen."""
    header = fits.Header({key.replace("__", "-"): value for key, value in cards.items()})
    return fits.ImageHDU(data, header, name, ver=version)


def science(name="SCI", data=None, version=1, **cards):
    cards = {"BUNIT": "electron", "RDNOISE": 4.0, "DISPAXIS": 1} | cards
    cards = {key: value for key, value in cards.items() if value is not None}
    return plane(name, pixels() if data is None else data, version, **cards)


def saved(folder, *hdus, name="frame.fits", **primary):
    path = folder / name
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *hdus]).writeto(path)
    return path


def wavelengths_of(image, **options):
    """The wavelengths (row, column) that a fit of this image would use."""
    found = as_frame(image, **options).wavelengths
    return found.grid(0, found.shape[0]) * found.unit
