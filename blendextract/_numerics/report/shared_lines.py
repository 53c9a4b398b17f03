"""Measure how much of a point source's light a galaxy has taken, from the source's own lines.

A galaxy is free to change its shape along the dispersion, so it can take a share α of a bright
quasar beside it. The continuum cannot show that, but the quasar's emission lines then appear in
the galaxy's spectrum. With e each spectrum's excess over its continuum, and w the precision,

    α = Σ w e_galaxy e_points / Σ w e_points²

over the columns of those lines. The galaxy may truly have the same lines, as a quasar's host does.
So any share up to α may be a leak. Nothing is subtracted, and the rms of α / √3 becomes an error.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import median_filter

from ..base.arrays import Floats, ratio
from ..fit.solution import FrameFit

_CONTINUUM = 129  # columns: twice as many as a quasar's broad line fills
_LINE = 0.5  # of the continuum; weaker features may be the atmosphere's, which all sources share
_CLEAR = 5.0  # sigma
_OVERLAP = 0.01  # a point source with less of its own profile in the galaxy's cannot leak into it


@dataclass(frozen=True, eq=False)
class SharedLines:
    """A galaxy whose spectrum holds a `share` of the lines of the point sources on it."""

    galaxy: int
    share: float
    mode: Floats  # (source, column): the error that it gives to each flux


def shared_lines(fit: FrameFit) -> Iterator[SharedLines]:
    """Yield each measured galaxy that clearly shows the lines of the point sources on it."""
    scene = fit.model.scene
    for extraction in fit.extractions:
        own = [i for i in extraction.members if i in scene.known]
        flux, shares = extraction.measured_flux.T, extraction.profiles[len(extraction.flux) // 2]
        for slot in (slot for slot in extraction.hosts if slot < len(own)):
            overlap = ratio(shares @ shares[slot], (shares**2).sum(axis=1))[: len(own)]
            points = np.flatnonzero(scene.points[own] * (overlap > _OVERLAP))
            light = flux[points].sum(axis=0)
            both = np.array([light, flux[slot]])
            lines, taken = both - [median_filter(each, _CONTINUUM, mode="mirror") for each in both]
            noise = extraction.flux_variance[:, points].sum(axis=1)
            # A line that is stronger in the galaxy is the galaxy's own.
            used = lines > np.max([_LINE * abs(light - lines), _CLEAR * np.sqrt(noise), taken], 0)
            weight = ratio(used * lines, extraction.flux_variance[:, slot])
            if (power := weight @ lines) and weight @ taken > _CLEAR * np.sqrt(power):
                share, mode = weight @ taken / power, np.zeros((len(scene.known), len(light)))
                mode[own[slot]] = share * light
                mode[np.take(own, points)] = -share * overlap[points, None] * light
                yield SharedLines(own[slot], float(share), mode / np.sqrt(3))
