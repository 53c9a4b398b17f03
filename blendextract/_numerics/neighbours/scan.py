"""Try a star at every row of a window, on the common trace and clear of the known sources."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base.arrays import Floats, Ints, ratio
from ..base.robust import MAD_TO_SIGMA, masked_median
from ..fit.binned_fit import BinnedFit
from .significance import (
    CONTINUA,
    PROFILE_ERROR,
    THRESHOLD,
    UNFITTED_PROFILE,
    Freedom,
    trial_fluxes,
)

# In FWHM.
CLEAR = 1.5  # from every known source, beyond which a star is not within its profile
_STEP = 0.35  # between trials
_SIDE = 1.25  # from a star to where the wings under it are measured
_WINGS = 3.5

_COVERED = 0.9  # of a trial's core, on good pixels
_LEAST_TRIALS, _CHANCE_SCATTER = 12, 1.2  # to measure their scatter by; and that over their noise


def scan_window(fit: BinnedFit, freedom: Freedom | None) -> list[float]:
    """The rows of the stars that a fit lacks, clearest first.

    With a `freedom`, it has a correction, which may have taken up some of their light.
    """
    error = UNFITTED_PROFILE if freedom is None else PROFILE_ERROR
    model, sources = fit.model, fit.model.positions[fit.members]
    rows, trials = _trials(fit)
    distance = abs(rows[:, None] - sources)
    core = trials[len(trials) // 2] ** 2
    covered = core @ np.mean(fit.binned.weight > 0, axis=0) > _COVERED * core.sum(axis=1).max()
    if not (covered := covered & (distance.min(axis=1) > _SIDE * model.fwhm / 2)).any():
        return []
    found = trial_fluxes(fit, trials, freedom)
    # Fringes make bumps all along their own bins.
    enough = covered & (covered.sum() >= _LEAST_TRIALS)
    chance = abs(ratio(found.flux, np.hypot(found.noise, found.under)))
    scatter = MAD_TO_SIGMA * masked_median(chance, np.broadcast_to(enough, chance.shape))
    found = replace(found, noise=found.noise * np.maximum(scatter / _CHANCE_SCATTER, 1)[:, None])

    def at(places: Floats) -> Floats:
        """F (spectrum, trial) at other rows; 0 where it is not known."""
        nearest: Ints = abs(places[:, None] - rows).argmin(axis=1)
        return found.flux[:, nearest] * covered[nearest]

    # A wing that is too strong is smooth, and has its like on the far side of its source.
    side, nearest = _SIDE * model.fwhm, sources[distance.argmin(axis=1)]
    wing = np.clip((at(rows - side) + at(rows + side)) / 2, 0, found.under * (freedom is None))
    mirrored = (2 * at(2 * nearest - rows) > found.flux) & (
        abs(rows - nearest) < _WINGS * model.fwhm
    )
    mirrored[CONTINUA:] &= mirrored[:CONTINUA].any(axis=0)
    sigmas = replace(found, flux=(found.flux - wing) * ~mirrored).sigmas(error)
    if any(model.sources[i].extent for i in fit.members):  # a spot on a galaxy is its own line
        sigmas = sigmas[:CONTINUA]
    strength = sigmas.max(axis=0)
    if any(model.sources[i].echo_of is not None for i in fit.members):
        strength = np.maximum(strength, -found.sigmas(error)[:CONTINUA].min(axis=0))

    # The others' light lowers the significance on their side, so the flux places a star.
    height = abs(found.flux / np.where(found.noise > 0, found.noise, np.inf))
    height = np.pad(height[: len(sigmas)], ((0, 0), (1, 1)))[abs(sigmas).argmax(axis=0)]
    left, top, right = (height.diagonal(k) for k in range(3))
    peaks = np.flatnonzero((top > left) & (top >= right) & covered & (strength > THRESHOLD))
    taken = list(sources)
    for i in sorted(peaks, key=lambda i: -strength[i]):
        shift = (right[i] - left[i]) / (2 * (2 * top[i] - left[i] - right[i]))
        row = float(rows[i] + shift * (rows[1] - rows[0]))
        if min(abs(row - other) for other in taken) > CLEAR * model.fwhm:
            taken.append(row)
    return taken[len(sources) :]


def _trials(fit: BinnedFit) -> tuple[Floats, Floats]:
    """Their rows (trial,) and profiles (bin, trial, row): one star's, moved by whole rows."""
    model, bins = fit.model, fit.bins
    star = next(i for i in fit.members if i in model.scene.known)
    count, step = len(bins.rows), max(round(_STEP * model.fwhm), 1)
    lowest = int(bins.first - model.positions[star])
    edges = bins.edges[0] - lowest + np.arange(1 - count, count + 1)
    profile = fit.profiles.shifted(star, edges, np.zeros(1))[:, 0]
    trials = sliding_window_view(profile.astype("f4"), count, axis=1)[:, ::-step]
    return model.positions[star] + lowest + np.arange(0.0, count, step), trials.copy()
