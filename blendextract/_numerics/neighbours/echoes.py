"""Negative traces in a difference of nodded frames.

Each source has one at every throw. The brightest's is plain, and says where the others' must be,
though they may be too faint to find beside it.
"""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import ratio
from ..base.inputs import Role, Source
from ..fit.binned_fit import BinnedFit
from ..fit.model import Model

APART = 0.8  # FWHM; a neighbour any closer would take a share of the source itself
_SHARES = (0.02, 1.5)  # of a source's flux, for a negative trace to be its echo
_CLEAR = 10.0  # sigma


def find_echoes(model: Model, fits: Sequence[BinnedFit]) -> tuple[list[Source], list[int]]:
    """The echoes that the negative neighbours imply, and the neighbours that they replace.

    A negative trace may be that of any window's brightest source. Every such throw is tried, and
    the echoes of a wrong one are soon dropped for having no flux.
    """
    sources, positions = model.sources, model.positions
    flux = {i: f for fit in fits for i, f in zip(fit.members, fit.mean_flux, strict=True)}
    stars = [i for i in model.scene.known if not sources[i].extent]
    strangers = [i for i in flux if sources[i].is_stranger]
    if not stars or all(flux[i] * flux[star] > 0 for i in strangers for star in stars):
        return [], []
    sigmas = {i: s for fit in fits for i, s in zip(fit.members, fit.significance(), strict=True)}
    homes = [[i for i in fit.members if i in stars] for fit in fits]
    leaders = [max(home, key=lambda i: abs(flux[i])) for home in homes if home]
    throws = [
        (negative, leader)
        for negative in sorted(strangers, key=lambda i: -abs(flux[i]))
        for leader in sorted(leaders, key=lambda i: abs(positions[i] - positions[negative]))
        if sigmas[negative] > _CLEAR and sources[negative].frame == sources[leader].frame
        if _SHARES[0] < -ratio(flux[negative], flux[leader]) < _SHARES[1]
    ]
    taken = [positions[i] for i in flux if i not in strangers]
    echoes: list[Source] = []
    for negative, leader in throws:
        if any(e.echo_of not in leaders and _near(model, negative, e) for e in echoes):
            continue  # it is a fainter source's, at a throw that is already known
        throw, frame = positions[negative] - positions[leader], sources[leader].frame
        for star in sorted(stars, key=lambda i: i != leader):
            echo = Source(float(positions[star] + throw), Role.NEIGHBOUR, frame=frame, echo_of=star)
            seen = any(fit.binned.strip.window.holds(echo) for fit in fits)
            clear = abs(np.subtract(taken, echo.row)).min() > APART * model.fwhm
            if seen and clear and sources[star].frame == frame:
                echoes.append(echo)
                taken.append(echo.row)
    return echoes, [i for i in strangers if any(_near(model, i, echo) for echo in echoes)]


def _near(model: Model, source: int, echo: Source) -> bool:
    return bool(abs(model.positions[source] - echo.row) < APART * model.fwhm)
