"""The one way in to the tests for sources that nobody listed.

======================  ================  =====================================================
Function                Module            Looks for
======================  ================  =====================================================
`revise_neighbours`     ``bumps``         star-sized excesses in the bins, clear of the sources
..                      ``line_sources``  spots of an emission line in the pixels
..                      ``echoes``        the faint sources' negative traces in a nodded frame
`find_hosts`            ``hosts``         a galaxy under the sources
`find_companion`        ``companions``    a source inside another's profile, or one that is two
`peaks_on_slit`         ``whole_slit``    peaks of the mean cut, with no model
`line_spots_on_slit`    ``whole_slit``    spots of emission lines, with no model
======================  ================  =====================================================

The peaks of the mean cut also place the windows, and so are measured in ``tracing``.
"""

from collections.abc import Sequence

from ..base.inputs import Role, Source
from ..fit.extraction import Extraction
from ..fit.model import Model
from ..fit.optimiser import Optimum
from ..fit.start import MOST_NEIGHBOURS
from .bumps import find_bumps, unreal_neighbours
from .companions import find_companion
from .echoes import find_echoes
from .hosts import find_hosts
from .line_sources import find_line_sources
from .whole_slit import CLEAR_LINE, line_spots_on_slit, peaks_on_slit

__all__ = [
    "CLEAR_LINE",
    "find_companion",
    "find_hosts",
    "line_spots_on_slit",
    "peaks_on_slit",
    "revise_neighbours",
]

_STALE_PROFILE = 0.025  # of the light: the pixels' residuals are from before the last fit


def revise_neighbours(
    optimum: Optimum, extractions: Sequence[Extraction] = (), *, add: bool = True, drop: bool = True
) -> Model:
    """The model with the stars that the residuals show, and without those that proved unreal.

    If there are neither, it is the optimum's own model. With `extractions`, the pixels are
    searched as well as the bins.
    """
    model = optimum.model
    if not model.settings.find_neighbours:
        return model
    unreal = [i for fit in optimum.fits if drop for i in unreal_neighbours(model, fit)]
    echoes, replaced = find_echoes(model, optimum.fits) if add else ([], [])
    found, unreal = echoes.copy(), unreal + replaced
    for k, fit in enumerate(optimum.fits if add else ()):
        error = fit.binned.error.at_least(_STALE_PROFILE)
        # A spot on a galaxy is one of its own lines.
        spots = extractions and not extractions[k].hosts
        lines = find_line_sources(model, extractions[k], error) if spots else []
        bumps = [b for b in find_bumps(model, fit) if all(abs(b - r) > model.fwhm for r in lines)]
        window = fit.binned.strip.window
        stars = (Source(row, Role.NEIGHBOUR, frame=window.frame) for row in lines + bumps)
        clear = [s for s in stars if all(abs(s.row - e.row) > model.fwhm for e in echoes)]
        found += filter(window.holds, clear)
    found = found[: max(MOST_NEIGHBOURS - len(model.scene.having(Role.NEIGHBOUR)), 0)]
    return model.with_sources(found, unreal) if found or unreal else model
