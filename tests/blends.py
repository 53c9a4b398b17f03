"""Small simulated blends, and comparisons with their truth."""

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty

from blendextract import simulate

COLUMNS = 384
ALONG = np.linspace(-1, 1, COLUMNS)
ROWS = [80.2, 84.3]
WHERE = {"template": 30, "sources": [80, 84.5]}


def line(column, width=2.5):
    return np.exp(-0.5 * ((np.arange(COLUMNS) - column) / width) ** 2)


BRIGHT = 2e4 * (1 + 0.3 * ALONG) * (1 + line(100))
FAINT = 1e3 * (1 - 0.3 * ALONG) * (1 + 2 * line(270))


def blend(positions=ROWS, fluxes=(BRIGHT, FAINT), **options):
    defaults = {"template": 30.3, "shape": (128, COLUMNS), "trace": 2.0, "seed": 1}
    return simulate(positions, fluxes, **defaults | options)


def remade(image, data=None, variance=None, mask=None, **options):
    """A copy of a simulated image with some of its arrays replaced."""
    return CCDData(
        image.data.copy() if data is None else data,
        unit=image.unit,
        uncertainty=VarianceUncertainty(
            image.uncertainty.array.copy() if variance is None else variance
        ),
        mask=mask,
        **options,
    )


def fluxes(result):
    return np.array([spectrum.flux.value for spectrum in result.spectra])


def sigmas(result):
    return np.sqrt([s.uncertainty.represent_as(VarianceUncertainty).array for s in result.spectra])


def pulls(result, truth):
    return (fluxes(result) - truth.flux[: len(result.spectra)]) / sigmas(result)


def assert_recovers(result, truth, share=0.02, scatter=1.2):
    """Each source's total is right, and its columns scatter as their errors say."""
    flux, true = fluxes(result), truth.flux[: len(result.spectra)]
    np.testing.assert_allclose(flux.sum(axis=1), true.sum(axis=1), rtol=share)
    rms = np.sqrt(np.mean(pulls(result, truth) ** 2, axis=1))
    assert np.all((rms > 0.85) & (rms < scatter)), rms
