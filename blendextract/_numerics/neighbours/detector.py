"""The detector of sources that nobody listed: for finding, for neighbours and for splitting.

``significance`` has its one test and its one threshold. The other modules say where to try it.

==============  =====================================================================
``whole_slit``  peaks of the mean cut, with no model
``scan``        every row of a window that is clear of the known sources
``spots``       spots of emission lines in the pixels
``echoes``      the faint sources' negative traces in a nodded frame
``companions``  within a known source's profile, at the places that ``candidates`` picks
``hosts``       broad light under the sources
``wide``        a peak that is wider than the stars beside it: a pair, or a galaxy
==============  =====================================================================
"""

from collections.abc import Sequence

import numpy as np

from ..base.inputs import Role, Source
from ..fit.binned_fit import BinnedFit
from ..fit.blocks import Correction, NeighbourWidth
from ..fit.extraction import Extraction
from ..fit.model import Model
from ..fit.optimiser import Optimum
from ..fit.start import MOST_NEIGHBOURS
from .companions import SPLIT, find_companion
from .echoes import APART, find_echoes
from .hosts import find_hosts
from .scan import scan_window
from .significance import CONTINUA, PROFILE_ERROR, THRESHOLD, freedom_of, member_fluxes
from .spots import Spot, SpotPixels, find_spots, line_sources
from .whole_slit import cuts_of_slit, peaks_on_slit, spots_on_slit
from .wide import resolve_wide_peaks

__all__ = [
    "APART",
    "CONTINUA",
    "NARROWEST",
    "PROFILE_ERROR",
    "THRESHOLD",
    "Spot",
    "cuts_of_slit",
    "find_companion",
    "find_hosts",
    "line_sources",
    "member_fluxes",
    "peaks_on_slit",
    "resolve_wide_peaks",
    "revise_neighbours",
    "spots_on_slit",
]

NARROWEST = 0.7  # of a star's width; a hot row has less
_STALE_PROFILE = 0.025  # of the light: the pixels' residuals are from before the last fit


def revise_neighbours(
    optimum: Optimum, extractions: Sequence[Extraction] = (), *, add: bool = True, drop: bool = True
) -> Model:
    """The model with the stars that the residuals show, and without those that proved unreal.

    If there are neither, it is the optimum's own model. With `extractions`, the pixels are
    searched for spots.
    """
    model = optimum.model
    if not model.settings.find_neighbours:
        return model
    unreal = [i for fit in optimum.fits if drop for i in _unreal(model, fit)]
    echoes, replaced = find_echoes(model, optimum.fits) if add else ([], [])
    found, unreal = echoes.copy(), unreal + replaced
    # The pixels add little to what median bins have shown, but a frame of a series had no scan.
    scan = add and (not extractions or model.priors.learnt)
    corrected = (optimum.free & model.layout.select(Correction)).any()
    freedom = freedom_of(optimum) if scan and corrected else None
    for k, fit in enumerate(optimum.fits if add else ()):
        # A spot on a galaxy is one of its own lines.
        lines = _lines(extractions[k], fit) if extractions and not extractions[k].hosts else []
        others = scan_window(fit, freedom) if scan else []
        others = [row for row in others if all(abs(row - r) > model.fwhm for r in lines)]
        window = fit.binned.strip.window
        stars = (Source(row, Role.NEIGHBOUR, frame=window.frame) for row in lines + others)
        clear = [s for s in stars if all(abs(s.row - e.row) > model.fwhm for e in echoes)]
        found += filter(window.holds, clear)
    found = found[: max(MOST_NEIGHBOURS - len(model.scene.having(Role.NEIGHBOUR)), 0)]
    return model.with_sources(found, unreal) if found or unreal else model


def _lines(extraction: Extraction, fit: BinnedFit) -> list[float]:
    """The rows of the sources of emission lines that a pass has left in its residuals."""
    model, last, strip = fit.model, extraction.residuals, extraction.strip
    variance = np.maximum(last.variance, extraction.error.sky**2 * strip.cutout.variance)
    variance += fit.binned.error.at_least(_STALE_PROFILE).lasting(last.light)
    values = last.values + extraction.uneven  # which may have taken a spot for a fringe
    pixels = SpotPixels(values, variance, last.good, last.light, extraction.linear.design)
    spots = line_sources(find_spots(pixels, model.fwhm), strip.climb - strip.span[0], model.fwhm)
    known = model.positions[fit.members]
    return [spot.row for spot in spots if abs(known - spot.row).min() > APART * model.fwhm]


def _unreal(model: Model, fit: BinnedFit) -> list[int]:
    """Neighbours that a better profile shows to be too faint, close or narrow for stars."""
    sources = [model.sources[i] for i in fit.members]
    if not any(each.role is Role.NEIGHBOUR for each in sources):
        return []
    # An echo's place is known, so no flaw of a profile is likely to lie just there.
    errors = PROFILE_ERROR * np.array([each.is_stranger for each in sources])
    sigmas = abs(member_fluxes(fit).sigmas(errors)).max(axis=0)
    known = model.positions[[i for i in model.scene.known if i in fit.members]]
    unreal = []
    for member, source, its in zip(fit.members, sources, sigmas, strict=True):
        if source.role is Role.NEIGHBOUR and not source.extent:
            distance = abs(known - model.positions[member]).min() / model.fwhm
            narrow = model.of(NeighbourWidth, member)[0] < np.log(NARROWEST)
            doubtful = its < THRESHOLD or narrow or distance < APART
            # Even a proven one must go if it has wandered onto a source, whose light it would take.
            if (distance < SPLIT and not source.fixed) or (doubtful and not source.proven):
                unreal.append(member)
    return unreal
