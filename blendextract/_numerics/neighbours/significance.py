"""The one test of whether a source exists.

It exists if adding it improves the fit by more than noise, the profile's error and the slit's flaws
would. With F its flux under some trial spectrum,

    significance = F / √(noise² + (ε_profile L)² + (ε_slit S)²)  >  THRESHOLD

L and S are the other sources' light and the sky at its place, as the flux of a star that high. The
noise is that of the bins' weights, which hold the ripples and misfit that the frame shows. Where a
source lies within another's profile, that is not linear enough, and `refit_sigmas` stands for it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Bools, Floats, ratio
from ..fit.binned_fit import BinnedFit, coefficient_equations
from ..fit.evidence import posterior_covariance
from ..fit.optimiser import Optimum
from ..tracing.peaks import SLIT_FLAWS

#: In sigma. The manual's "Finding sources" has the rate of false alarms that it gives.
THRESHOLD = 5.0
#: A source that is not yet fitted shows only this much of it, and is then tried in the fit.
WORTH_A_FIT = 0.8 * THRESHOLD
#: ε_profile: how far the wings of a real star stray from a fitted profile.
PROFILE_ERROR = 0.03
#: The same for a core with no correction.
UNFITTED_PROFILE = 0.05
_SLIT_ERROR = SLIT_FLAWS / THRESHOLD
_IN_ONE_BIN = 2.0  # sigma less for a line, which has many more places to appear by chance
CONTINUA = 4  # trial spectra, which come before those of a line in each bin


@dataclass(frozen=True)
class Fluxes:
    """F with its noise, L and S. Each is (spectrum, source), in units of the trial spectrum."""

    flux: Floats
    noise: Floats
    under: Floats
    sky: Floats

    def sigmas(self, profile_error: Floats | float = PROFILE_ERROR) -> Floats:
        """The significance (spectrum, source), which has the sign of the flux."""
        lasting = np.hypot(profile_error * self.under, _SLIT_ERROR * self.sky)
        sigmas = ratio(self.flux, np.hypot(self.noise, lasting))
        sigmas[CONTINUA:] -= np.clip(sigmas[CONTINUA:], -_IN_ONE_BIN, _IN_ONE_BIN)
        return sigmas


@dataclass(frozen=True)
class Freedom:
    """The `free` coefficients' next step (free,) and its covariance."""

    free: Bools
    step: Floats
    covariance: Floats


def freedom_of(optimum: Optimum) -> Freedom:
    """That of a fit whose profile may be as irregular as real ones are."""
    free = optimum.free
    prior_precision = optimum.model.cautious_sigma[free] ** -2.0
    curvature, slope = coefficient_equations(optimum.fits, free)  # the optimum's may be a step old
    covariance = posterior_covariance(curvature, prior_precision)
    return Freedom(free, covariance @ (slope - prior_precision * optimum.offset[free]), covariance)


def member_fluxes(fit: BinnedFit) -> Fluxes:
    """Of the sources that a fit has."""
    light = abs(fit.flux[..., None] * fit.shares)
    under = np.einsum("bsr,bsr->bs", fit.shares**2, light.sum(axis=1, keepdims=True) - light)
    return _weighed(fit, fit.shares, fit.flux * fit.flux_precision, fit.flux_precision, under)


def trial_fluxes(fit: BinnedFit, trials: Floats, freedom: Freedom | None = None) -> Fluxes:
    """Of sources that a fit lacks, with the profiles `trials` (bin, source, row).

    F = t·r / t·t, once the fluxes, the sky and any coefficients that have `freedom` have each taken
    what they can of both the trial t and the residuals r.
    """
    left = fit.unabsorbed(trials)
    pull = (left @ (fit.residual * np.sqrt(fit.binned.weight))[..., None])[..., 0]
    power = np.einsum("bsr,bsr->bs", left, left)
    found = _weighed(fit, trials, pull, power, (trials**2 @ fit.light()[..., None])[..., 0])
    if freedom is None:
        return found
    spectra = _trial_spectra(fit)[:CONTINUA]
    inside, own, term = fit.among(freedom.free)
    weights = spectra[:, None] * fit.bins.basis.T[: term.max(initial=0) + 1]
    overlap = np.tensordot(weights, left @ fit.jacobian.transpose(0, 2, 1), 1)
    overlap = overlap[:, term, :, own].transpose(1, 2, 0)  # (spectrum, source, coefficient)
    step, covariance = freedom.step[inside], freedom.covariance[np.ix_(inside, inside)]
    total = spectra**2 @ power
    total -= np.minimum((overlap @ covariance * overlap).sum(axis=2), 0.9999 * total)
    flux, noise = found.flux.copy(), found.noise.copy()
    flux[:CONTINUA] = ratio(spectra @ pull - overlap @ step, total)
    noise[:CONTINUA] = np.sqrt(ratio(1, total))
    return replace(found, flux=flux, noise=noise)


def refit_sigmas(without: Optimum, with_it: Optimum, added: int = 1) -> float:
    """√(2 log odds) for a fit with `added` more sources, against one with the same weights."""
    # Noise alone lowers χ² by 1 for each new flux.
    chance = added * max(len(fit.flux) for fit in with_it.fits)
    return float(np.sqrt(max(without.evidence_cost() - with_it.evidence_cost() - chance, 0)))


def _trial_spectra(fit: BinnedFit) -> Floats:
    """(spectrum, bin): the members' own, either half of that, a flat one, and each bin alone."""
    own, along = abs(fit.flux).sum(axis=1), fit.bins.basis[:, 1]
    return np.vstack([own, own * (along < 0), own * (along >= 0), 1 + 0 * own, np.eye(len(own))])


def _weighed(fit: BinnedFit, shares: Floats, pull: Floats, power: Floats, under: Floats) -> Fluxes:
    """Sum the bins' t·r, t·t and Σ P² × light (bin, source) under each trial spectrum."""
    spectra, squares = _trial_spectra(fit), shares**2
    own = np.einsum("bsr,bsr->bs", squares, shares)
    sky = fit.binned.strip.sky_level(fit.bins.columns)[:, None] * squares.sum(axis=2)
    total = spectra**2 @ power
    flux, under, sky = (
        ratio(spectra @ each, total)
        for each in (pull, power * ratio(under, own), power * ratio(sky, own))
    )
    return Fluxes(flux, np.sqrt(ratio(1, total)), under, sky)
