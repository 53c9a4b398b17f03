"""Try a star at every row of a window, on the common trace and clear of the known sources."""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..base.arrays import Floats, Ints, ratio
from ..base.robust import MAD_TO_SIGMA
from ..fit.binned_fit import BinnedFit
from .significance import (
    CONTINUA,
    PROFILE_ERROR,
    UNFITTED_PROFILE,
    WORTH_A_FIT,
    Freedom,
    trial_fluxes,
)

# In FWHM.
CLEAR = 1.5  # from every known source, beyond which a star is not within its profile
_STEP = 0.35  # between trials
_SIDE = 1.25  # from a star to the rows that it must stand above
_WINGS = 3.5

_COVERED = 0.9  # of a trial's core, on good pixels
_LEAST_TRIALS = 12  # to measure their scatter by
_SIDES_NOISE = 1.22  # √(1 + ¼ + ¼)


def scan_window(fit: BinnedFit, freedom: Freedom | None) -> list[float]:
    """The rows of the stars that a fit seems to lack, clearest first.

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

    def at(places: Floats) -> Floats:
        """F (spectrum, trial) at other rows; 0 where it is not known."""
        nearest: Ints = abs(places[:, None] - rows).argmin(axis=1)
        return found.flux[:, nearest] * covered[nearest]

    # A wing that is too strong has its like on the far side of its source.
    nearest = sources[distance.argmin(axis=1)]
    mirrored = 2 * at(2 * nearest - rows) > found.flux
    mirrored &= abs(rows - nearest) < _WINGS * model.fwhm
    mirrored[CONTINUA:] &= mirrored[:CONTINUA].any(axis=0)
    # A star stands above the rows beside it, by more than the trials scatter. That scatter holds
    # the slit's ripples and any fringes, and not the smooth misfits that the weights allow for.
    side = _SIDE * model.fwhm
    height = found.flux - (at(rows - side) + at(rows + side)) / 2 * (freedom is None)
    noise = found.noise
    blank = covered & (found.under[0] < 3 * noise[0])
    if blank.sum() >= _LEAST_TRIALS:
        chance = abs(ratio(height, noise))[:, blank]
        scatter = MAD_TO_SIGMA * np.median(chance, axis=1, keepdims=True)
        least = _photon_share(fit, trials) * (_SIDES_NOISE if freedom is None else 1)
        noise = noise * np.maximum(scatter, least)
    found = replace(
        found, flux=np.clip(height, *np.sort([0 * height, 2 * found.flux], axis=0)), noise=noise
    )
    sigmas = found.sigmas(error) * ~mirrored
    if any(model.sources[i].extent for i in fit.members):  # a spot on a galaxy is its own line
        sigmas = sigmas[:CONTINUA]
    strength = sigmas.max(axis=0)
    if any(model.sources[i].echo_of is not None for i in fit.members):
        strength = np.maximum(strength, -found.sigmas(error)[:CONTINUA].min(axis=0))

    # The others' light lowers the significance on their side, so the flux places a star.
    height = abs(found.flux / np.where(found.noise > 0, found.noise, np.inf))
    height = np.pad(height[: len(sigmas)], ((0, 0), (1, 1)))[abs(sigmas).argmax(axis=0)]
    left, top, right = (height.diagonal(k) for k in range(3))
    peaks = np.flatnonzero((top > left) & (top >= right) & covered & (strength > WORTH_A_FIT))
    taken = list(sources)
    for i in sorted(peaks, key=lambda i: -strength[i]):
        shift = (right[i] - left[i]) / (2 * (2 * top[i] - left[i] - right[i]))
        row = float(rows[i] + shift * (rows[1] - rows[0]))
        if min(abs(row - other) for other in taken) > CLEAR * model.fwhm:
            taken.append(row)
    return taken[len(sources) :]


def _photon_share(fit: BinnedFit, trials: Floats) -> Floats:
    """Each trial's error (trial,) from noise alone, over that under the bins' weights."""
    squares, error = trials[len(trials) // 2] ** 2, fit.binned.error
    noise = error.sky**2 * error.correlation.gain_along_slit
    weight, precision = (squares @ w.sum(axis=0) for w in (fit.binned.weight, fit.bins.precision))
    return np.sqrt(noise * ratio(weight, precision))


def _trials(fit: BinnedFit) -> tuple[Floats, Floats]:
    """Their rows (trial,) and profiles (bin, trial, row): one star's, moved by whole rows."""
    model, bins = fit.model, fit.bins
    star = next(i for i in fit.members if i in model.scene.known)
    count, step = len(bins.rows), max(round(_STEP * model.fwhm), 1)
    lowest = int(bins.first - model.positions[star])
    edges = bins.edges[0] - lowest + np.arange(1 - count, count + 1)
    profile = fit.profiles.shifted(star, edges, np.zeros(1))[:, 0]
    trials = sliding_window_view(profile, count, axis=1)[:, ::-step]
    return model.positions[star] + lowest + np.arange(0.0, count, step), trials.copy()
