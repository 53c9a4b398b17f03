"""A peak that is wider than the stars of its window is two stars, or else a galaxy."""

from dataclasses import replace

import numpy as np

from ..base.arrays import Floats
from ..base.inputs import Role, Source
from ..fit.binned_fit import BinnedFit
from ..fit.blocks import NeighbourWidth, Position
from ..fit.model import Model
from ..fit.optimiser import Optimum
from ..fit.scene import Scene
from ..fit.stages import optimise_windows
from ..profile.arguments import LOG_WIDTH
from ..profile.cores import FWHM_PER_SIGMA, SPAN
from .hosts import RIVAL, host_at, may_hide_host
from .significance import THRESHOLD

_WIDER = 1.12  # times a star's width; neighbours on one slit share theirs far better
_MEASURABLE = 50.0  # sigma, for a source to show its width
_CLEAR = 3.0  # its contrast; in another's wings, it grows to mend their shape


def resolve_wide_peaks(scene: Scene, optimum: Optimum) -> Scene | None:
    """The `scene` with each window's brightest wide peak as a pair or a galaxy. None if none.

    The `optimum` must have its correction, or a width would stand in for it. What the user
    listed as a star stays one.
    """
    if not (scene.settings.find_neighbours and any(map(_may_have_one, optimum.fits))):
        return None
    if scene.searched:
        own = optimum.model.in_scene(replace(optimum.model.scene, own_widths=True))
        optimum = _refitted(own, optimum)
    wide = [(fit, i) for fit in optimum.fits if _may_have_one(fit) for i in _too_wide(fit)[:1]]
    sources = list(scene.sources)
    for fit, i in wide:
        pair, galaxy = _as_pair(optimum, fit, i), host_at(float(fit.model.positions[i]))
        parts = [galaxy] if pair is None else [Source(float(row), Role.NEIGHBOUR) for row in pair]
        if fit.model.sources[i].role is Role.LISTED:
            first = parts.pop(0)
            sources[i] = replace(sources[i], row=first.row, extent=first.extent)
        sources += [replace(part, proven=True) for part in parts]
    return replace(scene, sources=tuple(sources)) if wide else None


def _may_have_one(fit: BinnedFit) -> bool:
    return len(fit.members) > 1 and may_hide_host(fit)


def _refitted(model: Model, optimum: Optimum) -> Optimum:
    binned = [each.for_model(model) for each in optimum.binned]
    return optimise_windows(model, binned, model.free, RIVAL)


def _widths(fit: BinnedFit) -> Floats:
    """Each member's core width (member,) over that of the narrowest that is surely a star's."""
    model = fit.model
    widths = np.exp(model.arguments[fit.members, LOG_WIDTH, 0])
    given = [not (model.sources[i].is_stranger or model.scene.searched) for i in fit.members]
    sure = (fit.significance() > _MEASURABLE) | given
    return np.where(given, 1, widths / widths[sure].min(initial=widths.max()))


def _too_wide(fit: BinnedFit) -> list[int]:
    """Those that matter, brightest first: near a source that is wanted, or brighter than it."""
    model, members = fit.model, np.array(fit.members)
    near = abs(model.positions[members, None] - model.positions[members]) < SPAN * model.fwhm
    wanted = np.isin(members, model.scene.returned) & (members[:, None] != members)
    wide = (_widths(fit) > _WIDER) & (fit.significance() > _MEASURABLE) & (fit.mean_flux > 0)
    brighter = fit.mean_flux[:, None] > fit.mean_flux
    wide &= ((near | brighter) & wanted).any(axis=1)
    return [
        int(members[k]) for k in np.argsort(-fit.mean_flux) if wide[k] and fit.contrast(k) > _CLEAR
    ]


def _as_pair(optimum: Optimum, fit: BinnedFit, source: int) -> Floats | None:
    """The rows of two stars, brighter first, if they fit a peak better and neither is wide.

    They start ±d from it, where d² is the variance that the peak has beyond a star's.
    """
    old, ratio = fit.model, _widths(fit)[fit.members.index(source)]
    half = old.fwhm * np.sqrt(ratio**2 - 1) / FWHM_PER_SIGMA
    model = old.with_sources([Source(float(old.positions[source] + half), Role.NEIGHBOUR)])
    position = model.layout.row(Position, source), 0
    model = model.with_coefficients(position, model.coefficients[position] - half)
    if (row := model.layout.rows.get((NeighbourWidth, source))) is not None:
        model = model.with_coefficients((row, 0), model.coefficients[row, 0] - np.log(ratio))
    split, pair = _refitted(model, optimum), [source, len(old.sources)]
    home = next(each for each in split.fits if source in each.members)
    if pair[1] not in home.members or optimum.chi2 - split.chi2 < THRESHOLD**2:
        return None
    slots = [home.members.index(i) for i in pair]
    flux = home.mean_flux[slots]
    if flux.min() <= 0 or _widths(home)[slots].max() > _WIDER:
        return None
    return split.model.positions[pair][np.argsort(-flux)]
