"""Look for a galaxy under the sources that nobody listed."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import grey_opening, maximum_filter1d

from ..base.arrays import Floats
from ..base.inputs import Extent, Role, Source
from ..fit.binned_fit import BinnedFit
from ..fit.blocks import NeighbourWidth
from ..fit.optimiser import Optimum, Stage, optimise
from ..fit.stages import fit_core
from ..fit.start import best_sizes
from ..tracing.peaks import SLIT_FLAWS
from ..tracing.slit_profile import CLEAR_PEAK, profile_of_bins
from .significance import THRESHOLD, refit_sigmas

# In FWHM.
_STARS = 3.0  # light that is narrower than this may be stars
_SKY = 20.0  # and light that is wider is left to the sky's polynomials
_WINGS = 12.0  # across which a star's wings may be far stronger than its core implies
_CORE = 1.5  # a neighbour this close to a galaxy's peak is that peak
_LEAST_SLIT = 9.0  # on a shorter one a galaxy is no different from the sky

_BROAD_SHARE = 0.4  # of a galaxy's light, at least, is too wide for stars; a pair has 0.25
_UNDER_A_SOURCE = 0.02  # of its height in the middle, for a galaxy to reach a source
_GROWN = 1.15  # times a star's width
RIVAL = Stage(tolerance=30, least_error=None, least_gain=3)


def find_hosts(core: Optimum) -> list[Source]:
    """For each window that lists none, a galaxy, if the fit of the `core` is far better with it."""
    if not core.model.settings.find_neighbours:
        return []
    rows = [row for fit in core.fits if (row := _broad_light(fit)) is not None]
    return [host for host in map(host_at, rows) if _is_better_with(core, host)]


def host_at(row: float) -> Source:
    """A galaxy that nobody listed."""
    return Source(row, Role.NEIGHBOUR, extent=Extent(None, None), proven=True)


def may_hide_host(fit: BinnedFit) -> bool:
    """Whether a window has a listed source, and no galaxy yet."""
    sources = [fit.model.sources[i] for i in fit.members]
    return any(s.role is Role.LISTED for s in sources) and not any(s.extent for s in sources)


def _broad_light(fit: BinnedFit) -> float | None:
    """The peak of light that is too wide for stars and too strong for their wings, if any."""
    if not may_hide_host(fit):
        return None
    model, strip = fit.model, fit.binned.strip
    sources = [model.sources[i] for i in fit.members]
    listed = [i for i in fit.members if model.sources[i].role is Role.LISTED]
    bins, fwhm = fit.bins, model.fwhm
    cut = profile_of_bins(bins, strip.climb, fwhm)
    if cut is None or strip.usable_rows < _LEAST_SLIT * fwhm:
        return None
    broad = _between_stars_and_sky(cut.light, fwhm)
    clear = np.maximum(CLEAR_PEAK * cut.noise, 2 * SLIT_FLAWS * cut.sky)
    if (broad < clear).all():
        return None
    # A star may have twice the wings of its core. A neighbour may have grown to fit the galaxy.
    grown = [
        source.is_stranger and model.of(NeighbourWidth, i)[0] > np.log(_GROWN)
        for i, source in zip(fit.members, sources, strict=True)
    ]
    light = np.einsum("bs,bsr->br", abs(fit.flux) * np.where(grown, 0.5, 2), fit.shares)
    stars = profile_of_bins(replace(bins, data=light), strip.climb, fwhm) or cut
    wings = maximum_filter1d(_between_stars_and_sky(stars.light, fwhm), round(_WINGS * fwhm))
    lower, upper = (end[len(end) // 2] for end in strip.slit_ends)
    excess = (broad - wings) * (broad > clear + wings)
    excess *= (cut.rows > lower + _CORE * fwhm) & (cut.rows < upper - _CORE * fwhm)
    under = np.interp(model.positions[listed], cut.rows, broad).max()
    if not excess.any() or under < _UNDER_A_SOURCE * broad.max():
        return None
    # An opening has a flat top, whose middle is the peak. A narrow one places it best.
    near = abs(cut.rows - cut.rows[excess.argmax()]) <= _STARS * fwhm
    top = _opened(cut.light, _CORE * fwhm)[near]
    row = float(cut.rows[near][top == top.max()].mean())
    # A bright star on its flank draws that away, and a neighbour that has grown there knows better.
    peaks = model.positions[fit.members][grown]
    row = float(next(iter(peaks[abs(peaks - row) < fwhm]), row))
    return row if strip.window.holds(Source(row)) else None


def _between_stars_and_sky(light: Floats, fwhm: float) -> Floats:
    """The part of a cut's `light` (row,) that is too wide for stars and too narrow for sky."""
    broad = _opened(light, _STARS * fwhm)
    return broad - _opened(broad, _SKY * fwhm)


def _opened(light: Floats, width: float) -> Floats:
    """`light` (row,) without the peaks that are narrower than `width` rows."""
    return grey_opening(light, 2 * round(width / 2) + 1, mode="nearest")


def _is_better_with(core: Optimum, host: Source) -> bool:
    """Whether the galaxy explains what stars of any profile cannot, with the same weights."""
    old = core.model
    peaks = [
        i
        for i in old.scene.having(Role.NEIGHBOUR)
        if abs(old.positions[i] - host.row) < _CORE * old.fwhm
    ]
    model = old.with_sources([host], peaks)
    binned = [each.for_model(model) for each in core.binned]
    with_host = fit_core(best_sizes(model, binned), binned)
    fit = next(each for each in with_host.fits if len(model.sources) - 1 in each.members)
    light = fit.shares[len(fit.shares) // 2, -1]
    if _opened(light, _STARS * old.fwhm).sum() < _BROAD_SHARE * light.sum():
        return False
    binned = [each.for_model(old) for each in with_host.binned]
    without = optimise(old, binned, old.free, RIVAL)
    return refit_sigmas(without, with_host) > THRESHOLD
