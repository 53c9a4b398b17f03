"""One sky spectrum S(λ), fitted to the pixels at their own wavelengths with no resampling."""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from ..base.arrays import Floats, ratio

_NODES = 6  # per column; tilted rows sample the spectrum more finely than one row does
_BANDWIDTHS = (4.0, 1.0, 0.25)  # columns, of three smoothing splines: continuum, lines, edges
_DETAIL_NOISE = 0.22  # the variance of the difference of two of them, times weight × bandwidth
_REAL_DETAIL = 3.0  # detail is real if its power is this many times that of its noise
_DETAIL_RUN = 5  # columns over which that power is taken, or more for a wide spline
_WORSE = 25.0  # a column is left untilted if the tilt raises its χ² by more than this


def tilted_sky(tilt: Floats, sky: Floats, weight: Floats) -> Floats:
    """Return the S(x + `tilt`) that best fits `sky` with its `weight`. All are (column, row).

    S is linear between nodes, and is built from smoothing splines of decreasing bandwidth. Each
    adds its detail only where that exceeds the noise, so the continuum stays smooth and adds no
    noise to the sources.
    """
    place = (tilt + (np.arange(len(tilt)) - tilt.min())[:, None]) * _NODES
    node = place.astype(np.intp)
    place -= node
    count = int(node.max()) + 3

    def moment(values: Floats) -> Floats:
        return np.bincount(node.ravel(), values.ravel(), count).astype(float, copy=False)

    # A pixel gives 1 − f of its value from its node and f from the next, so Bᵀ w B has two bands.
    upper = weight * place
    total, first, second = moment(weight), moment(upper), moment(upper * place)
    light, upper_light = moment(weight * sky), moment(upper * sky)
    bands = np.array([total - 2 * first + second + np.roll(second, 1), first - second, 0 * total])
    target = light - upper_light + np.roll(upper_light, 1)
    if not total.any():
        return np.zeros(sky.shape)

    # The smoothing scales with the weight. A line has far less weight than the continuum beside it,
    # so the local minimum is used, or the line's flanks would be smoothed too much.
    density = minimum_filter1d(uniform_filter1d(total, _NODES), _NODES + 1)
    density = np.maximum(density, 1e-4 * np.median(total[total > 0]))
    spectrum = coarse = _smoothing_spline(bands, target, density, _BANDWIDTHS[0])
    for bandwidth in _BANDWIDTHS[1:]:
        fine = _smoothing_spline(bands, target, density, bandwidth)
        run = round(_DETAIL_RUN * _NODES * max(2 * bandwidth, 1))
        power = uniform_filter1d((fine - coarse) ** 2 * density, run) * bandwidth * _NODES
        real = 1 - (_REAL_DETAIL * _DETAIL_NOISE / np.maximum(power, 1e-9)) ** 2
        spectrum, coarse = spectrum + np.maximum(real, 0) * (fine - coarse), fine
    place *= np.diff(spectrum).take(node)
    place += spectrum.take(node)
    return _upright_where_better(place, sky, weight)


def _smoothing_spline(bands: Floats, target: Floats, density: Floats, bandwidth: float) -> Floats:
    """Minimise χ² + Σ density (bandwidth² S″)², whose normal equations have three bands."""
    stiffness = np.pad(density[1:-1], 2) * (bandwidth * _NODES) ** 4
    before, here, after = stiffness[:-2], stiffness[1:-1], stiffness[2:]
    penalty = np.array([before + 4 * here + after, -2 * (here + after), after])
    penalty[0] += 1e-9 * density
    return solveh_banded(bands + penalty, target, lower=True, check_finite=False)


def _upright_where_better(fitted: Floats, sky: Floats, weight: Floats) -> Floats:
    """Make the sky constant along the slit in the columns where that fits much better.

    A bad column, or the seam between two amplifiers, is not tilted as the sky lines are.
    """
    level = ratio(np.einsum("xr,xr->x", weight, fitted), weight.sum(axis=1))[:, None]
    pattern = fitted - level
    weighted = weight * pattern
    power, overlap = (np.einsum("xr,xr->x", weighted, each) for each in (pattern, sky))
    upright = power - 2 * overlap > _WORSE
    fitted[upright] = level[upright]
    return fitted
