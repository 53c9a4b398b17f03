"""Simulated exposures for the tests of `read_frame`."""

import warnings

import numpy as np
from astropy.io import fits

from blendextract import BlendWarning, read_frame
from blendextract._reading.notes import reading_notes

GAIN, READ_NOISE = 2.0, 5.0
STATED = {"GAIN": GAIN, "RDNOISE": READ_NOISE, "DISPAXIS": 1}


def stars(shape=(100, 600), peaks=(4000, 600), slope=1.0):
    """Electrons from stars whose spectra rise and fall by about ``slope``."""
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    spectrum = 1 + 0.7 * slope * np.sin(5 * columns / shape[1])
    offset = rows - 0.004 * columns
    return sum(
        peak * spectrum * np.exp(-0.5 * ((offset - shape[0] * (0.3 + 0.14 * i)) / 2.2) ** 2)
        for i, peak in enumerate(peaks)
    )


def sky(shape=(100, 600), continuum=60, lines=9):
    """Electrons from a sky with emission lines."""
    columns = np.arange(shape[1])
    centres = shape[1] * (0.06 + 0.88 * np.linspace(0, 1, lines) ** 1.3)
    spectrum = sum(900 * np.exp(-0.5 * ((columns - at) / 1.8) ** 2) for at in centres)
    return np.zeros(shape) + continuum + spectrum


def expose(electrons, seed=0, gain=GAIN):
    """Return the noisy frame in ADU, and its true standard deviation."""
    rng = np.random.default_rng(seed)
    noisy = rng.poisson(electrons) + rng.normal(0, READ_NOISE, electrons.shape)
    return noisy / gain, np.sqrt(electrons + READ_NOISE**2) / gain


def header(cards):
    return fits.Header(
        [
            (k if len(k) <= 8 else f"HIERARCH {k}", *np.array(v, object, ndmin=1))
            for k, v in cards.items()
        ]
    )


def save(folder, data, cards=STATED, extensions=(), name="frame.fits"):
    path = folder / name
    fits.HDUList([fits.PrimaryHDU(data, header(cards)), *extensions]).writeto(path, overwrite=True)
    return path


def read(path, **options):
    """Return the frame, its notes and its warnings, which must all be the package's own."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ccd = read_frame(path, **options)
    assert [str(w.message) for w in caught if w.category is not BlendWarning] == []
    return ccd, "\n".join(reading_notes(ccd)), "\n".join(str(w.message) for w in caught)
