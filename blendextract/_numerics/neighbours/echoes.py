"""Negative traces in a difference of nodded frames.

Each source has one at every throw. The brightest's is plain, and says where the others' must be,
though they may be too faint to find beside it.
"""

import numpy as np

from ..base.arrays import ratio
from ..base.inputs import Role, Source
from ..fit.binned_fit import BinnedFit
from ..fit.model import Model
from .bumps import APART

_LEAST_SHARE = 0.02  # of the brightest source's flux, for a negative trace to be its echo
_CLEAR = 10.0  # sigma


def find_echoes(model: Model, fit: BinnedFit) -> tuple[list[Source], list[int]]:
    """The echoes that a window's negative neighbours imply, and the neighbours they replace."""
    flux = dict(zip(fit.members, fit.mean_flux, strict=True))
    sigmas = dict(zip(fit.members, fit.significance(), strict=True))
    positions, window = model.positions, fit.binned.strip.window
    known = [i for i in fit.members if i in model.scene.known]
    brightest = max(known, key=lambda i: abs(flux[i]))
    stars = [i for i in known if not model.sources[i].extent and flux[i] * flux[brightest] > 0]
    strangers = [i for i in fit.members if model.sources[i].is_stranger]
    shares = {i: -ratio(flux[i], flux[brightest]) for i in strangers if sigmas[i] > _CLEAR}
    taken = [positions[i] for i in fit.members if i not in strangers]
    echoes, replaced = [], []
    for negative in sorted(shares, key=shares.__getitem__, reverse=True):
        if shares[negative] < _LEAST_SHARE or negative in replaced or brightest not in stars:
            continue
        for star in sorted(stars, key=lambda i: i != brightest):
            row = float(positions[star] + positions[negative] - positions[brightest])
            echo = Source(row, Role.NEIGHBOUR, frame=window.frame, echo_of=star)
            if window.holds(echo) and np.abs(np.subtract(taken, row)).min() > APART * model.fwhm:
                echoes.append(echo)
                taken.append(row)
                replaced += [i for i in strangers if abs(positions[i] - row) < APART * model.fwhm]
    return echoes, replaced
