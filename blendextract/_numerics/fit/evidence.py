"""The posterior of a linearised fit, and the priors' widths that make the data most probable."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from ..base.arrays import Bools, Floats
from .model import Model

_FASTEST_NARROWING = 10.0  # in one round; a σ that collapsed early could not recover


def posterior_covariance(curvature: Floats, prior_precision: Floats) -> Floats:
    """(A + diag(1/σ²))⁻¹, for `curvature` A (n, n) and `prior_precision` 1/σ² (n,)."""
    matrix = curvature + np.diag(prior_precision)
    scale = np.diag(matrix) ** -0.5
    matrix *= scale * scale[:, None]
    factor, failed = dpotrf(matrix) if matrix.size else (matrix, True)
    if failed:  # rounding has left it not quite positive
        return np.linalg.inv(matrix) * scale * scale[:, None]
    upper = dpotri(factor)[0] * scale * scale[:, None]
    return upper + np.triu(upper, 1).T


def weigh_evidence(model: Model, free: Bools, curvature: Floats, pull: Floats) -> Model:
    """The model with each family's σ moved towards the most probable one (MacKay 1992).

    The data's χ² is xᵀ A x − 2 bᵀ x in x = θ − mean, with A the `curvature` (free, free) and b the
    `pull` (free,). If C is the posterior covariance, a family has γ = Σ (1 − C_ii / σ_i²) measured
    coefficients. (σ / least)² becomes Σ ((C b)_i / least_i)² / γ, less the mean C_ii / least_i².
    """
    priors = model.priors
    family, least, sigma = model.layout.families[free], priors.least[free], priors.sigma[free]

    def total(values: Floats) -> np.ndarray:
        return np.bincount(family, values)[family]

    for _ in range(2):
        covariance = posterior_covariance(curvature, sigma**-2.0)
        measured = total(1 - np.diag(covariance) / sigma**2)
        size = total((covariance @ pull / least) ** 2)
        # Taking off the posterior's own spread keeps noise alone from opening a family.
        spare = total(np.diag(covariance) / least**2) / total(np.ones(len(family)))
        width = least * np.sqrt(np.maximum(size - spare * measured, 0) / np.maximum(measured, 1e-9))
        sigma = np.clip(width, np.maximum(least, sigma / _FASTEST_NARROWING), priors.most[free])
    return model.with_priors(free, sigma=sigma)
