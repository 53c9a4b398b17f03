"""Exposures of one field, drawn from formulae, so that they can be shifted without resampling."""

import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty
from blends import COLUMNS

from blendextract import simulate

X = np.arange(COLUMNS, dtype=float)
WHERE = {"template": 30, "sources": [80, 87]}
SIGMA = 1.4  # columns, of every line


def lines(x, *columns):
    return sum(np.exp(-0.5 * ((x - column) / SIGMA) ** 2) for column in columns)


def sky(x):
    return 100 * (1 + 8 * lines(x, 41.3, 120.7, 163.2, 251.5, 330.1))


def faint(x):
    return 2000 * (1 + 4 * lines(x, 200.3))


def exposure(seed, flexure=0.0, nod=0.0, fluxes=None, template=3e4, sky=sky, **options):
    """A template at 30.3 and stars at 80.2 and 87.2. `fluxes` are functions of the column."""
    x = X - flexure
    spectra = [flux(x) if callable(flux) else flux for flux in fluxes or (1e4, faint)]
    options = {"shape": (128, COLUMNS), "trace": 2.0, "seed": seed} | options
    image = simulate(
        np.add([80.2, 87.2][: len(spectra)], nod),
        spectra,
        template=30.3 + nod if template and nod > -30 else None,
        template_flux=template(x) if callable(template) else template or 1,
        sky=sky(x) if callable(sky) else sky,
        **options,
    ).image
    image.meta.update({"MJD-OBS": 60000 + seed / 100, "EXPTIME": 600})
    return image


def difference(one, other):
    variance = VarianceUncertainty(one.uncertainty.array + other.uncertainty.array)
    return CCDData(one.data - other.data, unit=one.unit, uncertainty=variance, meta=one.meta)


def pulls(spectrum, truth):
    return (spectrum.data - truth) / np.sqrt(spectrum.uncertainty.array)
