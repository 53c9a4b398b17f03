"""The simulator's spatial profiles.

They share no code with the fitter's, so that tests can take a simulation as independent truth.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import signal, special

Profile = Callable[[np.ndarray], np.ndarray]

# Distances in FWHM: steps of 0.001 in the core, growing outwards to cover even Lorentzian wings.
_EDGES = np.sinh(np.linspace(-16.0, 16.0, 32_001))
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2


def _moffat(x: np.ndarray) -> np.ndarray:
    return (1 + x**2) ** -3.0


def _kolmogorov(x: np.ndarray) -> np.ndarray:
    """Return the seeing profile of Kolmogorov turbulence, from its transfer function."""
    size, step = 2**18, 0.005
    frequency = 2 * np.pi * np.fft.rfftfreq(size, step)
    spread = np.fft.irfft(np.exp(-(frequency ** (5 / 3))))[: size // 2]
    return np.interp(np.abs(x), step * np.arange(spread.size), spread, right=0.0)


def _defocused(x: np.ndarray) -> np.ndarray:
    """Return a blurred pupil, a ring with a 40% obstruction, summed across the slit."""
    height = np.linspace(-1, 1, 101)
    chord = np.sqrt(1 - height**2) - np.sqrt(np.clip(0.4**2 - height**2, 0, None))
    return _moffat((x[:, None] - height) / 0.35) @ chord


_NAMED: dict[str, Profile] = {
    "gaussian": lambda x: np.exp(-(x**2)),
    "moffat": _moffat,
    "voigt": lambda x: special.voigt_profile(x, 1.0, 0.25),
    "kolmogorov": _kolmogorov,
    "skewed": lambda x: _moffat(x) + 0.25 * _moffat((x - 0.65) / 1.2),
    "defocused": _defocused,
}


def enclosed_light(profile: str | Profile) -> np.ndarray:
    """Tabulate the share of a profile's light that lies below each of a set of distances."""
    if isinstance(profile, str) and profile in _NAMED:
        return _named_light(profile)
    if not callable(profile):
        raise ValueError(f"profile must be a function or one of {list(_NAMED)}, not {profile!r}.")
    with np.errstate(over="ignore"):
        density = np.asarray(profile(_MIDDLES.copy()), dtype=float)
    usable = density.shape == _MIDDLES.shape and np.isfinite(density).all()
    if not usable or density.min() < 0 or not density.any():
        raise ValueError("profile must return a finite brightness, 0 or more, for each distance.")
    light = _accumulate(density)
    if np.ptp(np.interp([-1e4, 1e4], _EDGES, light)) < 0.999:
        raise ValueError("profile must fall off with distance, so that its total flux is finite.")
    return light


@cache
def _named_light(name: str) -> np.ndarray:
    """Return the enclosed light of a named profile, with unit FWHM and its centroid at 0."""
    density = _NAMED[name](_MIDDLES)
    excess = density - density.max() / 2
    first, last = np.flatnonzero(excess > 0)[[0, -1]]
    left = np.interp(0, excess[[first - 1, first]], _MIDDLES[[first - 1, first]])
    right = np.interp(0, excess[[last + 1, last]], _MIDDLES[[last + 1, last]])
    centre = np.average(_MIDDLES, weights=density * np.diff(_EDGES))
    return _accumulate(_NAMED[name](centre + _MIDDLES * (right - left)))


def _accumulate(density: np.ndarray) -> np.ndarray:
    light = np.concatenate([[0.0], np.cumsum(density * np.diff(_EDGES))])
    return light / light[-1]


def pixel_shares(
    light: np.ndarray,
    n_rows: int,
    trace: np.ndarray,
    fwhm: np.ndarray,
    extent: tuple[float, float] | None,
) -> np.ndarray:
    """Return the share of a source's light in each pixel, as (row, column)."""
    distance = np.arange(-0.5, n_rows)[:, None] - trace
    if extent is None:
        below = np.interp(distance / fwhm, _EDGES, light)
    else:
        below = _extended_light(light, distance, fwhm, *extent)
    return np.maximum(np.diff(below, axis=0), 0.0)


def _extended_light(
    light: np.ndarray, distance: np.ndarray, fwhm: np.ndarray, radius: float, index: float
) -> np.ndarray:
    """Convolve a Sersic cut with the profile at widths 2% apart, and interpolate between them."""
    step = fwhm.min() / 100
    n_seen = int(np.abs(distance).max() / step) + 2
    n_galaxy = n_seen + int(20 * fwhm.max() / step)
    edges = step * np.arange(-n_galaxy - 0.5, n_galaxy + 1)
    depth = special.gammaincinv(2 * index, 0.5) * (np.abs(edges) / radius) ** (1 / index)
    galaxy = np.diff(np.sign(edges) * special.gammainc(index, depth)) / 2

    seen = step * np.arange(-n_seen, n_seen + 1)
    reach = step * np.arange(-n_seen - n_galaxy, n_seen + n_galaxy + 1)
    rung = np.log(fwhm / fwhm.min()) / 0.02
    below = np.zeros(distance.shape)
    for node in np.unique([np.floor(rung), np.ceil(rung)]):
        point = np.interp(reach / (fwhm.min() * np.exp(0.02 * node)), _EDGES, light)
        blurred = signal.fftconvolve(point, galaxy, mode="valid")
        near = np.abs(rung - node) < 1
        weight = 1 - np.abs(rung[near] - node)
        below[:, near] += weight * np.interp(distance[:, near], seen, blurred)
    return below
