"""The posterior of a linearised fit, and the priors' widths that make the data most probable."""

import numpy as np
from scipy.linalg.lapack import dlauum, dpotrf, dtrtri

from ..base.arrays import Bools, Floats
from .model import Model

_FASTEST_NARROWING = 10.0  # in one round; a σ that collapsed early could not recover
# How many times the typical two stars of one slit may differ. All are as likely beforehand.
_UNLIKENESS = np.geomspace(0.1, 3, 24)


def posterior_covariance(curvature: Floats, prior_precision: Floats) -> Floats:
    """(A + diag(1/σ²))⁻¹, for `curvature` A (n, n) and `prior_precision` 1/σ² (n,)."""
    matrix = curvature + np.diag(prior_precision)
    scale = np.diag(matrix) ** -0.5
    matrix *= scale * scale[:, None]
    factor, failed = dpotrf(matrix) if matrix.size else (matrix, True)
    if failed:  # rounding has left it not quite positive
        return np.linalg.inv(matrix) * scale * scale[:, None]
    upper = dlauum(dtrtri(factor, overwrite_c=True)[0] * scale[:, None])[0]
    whole = upper + upper.T
    np.fill_diagonal(whole, np.diag(upper))
    return whole


def weigh_evidence(model: Model, free: Bools, curvature: Floats, pull: Floats) -> Model:
    """The model with each family's σ moved towards the most probable one (MacKay 1992).

    The data's χ² is xᵀ A x − 2 bᵀ x in x = θ − mean, with A the `curvature` (free, free) and b the
    `pull` (free,). If C is the posterior covariance, a family has γ = Σ (1 − C_ii / σ_i²) measured
    coefficients. (σ / least)² becomes Σ ((C b)_i / least_i)² / γ, less the mean C_ii / least_i².

    A family of differences between stars stays above its typical σ times their `_unlikeness`.
    """
    priors = model.priors
    family, least, sigma = model.layout.families[free], priors.least[free], priors.sigma[free]

    typical = model.layout.typical[free] * (not priors.learnt)

    def total(values: Floats) -> np.ndarray:
        return np.bincount(family, values)[family]

    for _ in range(2):
        covariance = posterior_covariance(curvature, sigma**-2.0)
        measured = total(1 - np.diag(covariance) / sigma**2)
        size = total((covariance @ pull / least) ** 2)
        # Taking off the posterior's own spread keeps noise alone from opening a family.
        spare = total(np.diag(covariance) / least**2) / total(np.ones(len(family)))
        width = least * np.sqrt(np.maximum(size - spare * measured, 0) / np.maximum(measured, 1e-9))
        floor = np.maximum(least, _unlikeness(covariance, pull, sigma, typical) * typical)
        sigma = np.clip(width, np.maximum(floor, sigma / _FASTEST_NARROWING), priors.most[free])
    return model.with_priors(free, sigma=sigma)


def _unlikeness(covariance: Floats, pull: Floats, sigma: Floats, typical: Floats) -> float:
    """The posterior rms of α, if every difference between stars has σ = α × its `typical` (free,).

    A companion hides the one pattern that looks like itself, but the blend's other side, its core
    and the other stars show the rest. So they say how large the hidden part may be. In the
    eigenvectors of the differences' own curvature λ and pull β, with all else marginalised,

        log evidence = ½ Σ (α² β² / (1 + α² λ) − log(1 + α² λ))

    The mean is taken and not the peak, so that a frame too faint to tell gets a typical α.
    """
    own = np.flatnonzero(typical)
    if not own.size:
        return 0.0
    scale = typical[own]
    precision = posterior_covariance(
        covariance[np.ix_(own, own)] / scale / scale[:, None], 0 * scale
    )
    pulled = precision @ (covariance[own] @ pull / scale)
    strengths, directions = np.linalg.eigh(precision - np.diag((scale / sigma[own]) ** 2))
    variance = _UNLIKENESS[:, None] ** 2
    spread = 1 + variance * np.maximum(strengths, 0)
    log_evidence = 0.5 * (variance * (pulled @ directions) ** 2 / spread - np.log(spread)).sum(
        axis=1
    )
    return float(
        np.sqrt(np.average(_UNLIKENESS**2, weights=np.exp(log_evidence - log_evidence.max())))
    )
