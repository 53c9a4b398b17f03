"""The posterior of a linearised fit, and the priors' widths that make the data most probable."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dlauum, dposv, dpotrf, dtrtri

from ..base.arrays import Bools, Floats, Ints
from .model import Model

# With full steps, the σ of families that can replace each other would oscillate together.
_SHARE = 0.6  # of each change in log σ
_TIGHTEST = 5.0  # σ from its mean, at which a family may be left; a step must be able to follow
_SETTLED = 0.3  # χ²: a round that moves the best coefficients by less than this is the last
_ROUNDING = 1e-3  # the least firmness, or rounding would set the σ of a family that no data measure
_UPDATES = 10  # of each family's σ in one round, with the others' held
# How many times the typical two stars of one slit may differ. All are as likely beforehand.
_UNLIKENESS = np.geomspace(0.1, 3, 24)


class _Expected(NamedTuple):
    """What is known of each coefficient's σ (free,) before the frame is seen."""

    least: Floats
    usual: Floats  # h: over the least
    firmness: Floats  # ν: how many measured coefficients that knowledge is worth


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


def solve_positive(matrix: Floats, pull: Floats) -> Floats:
    """matrix⁻¹ `pull` (n,), for a positive definite `matrix` (n, n)."""
    _, solution, failed = dposv(matrix, pull) if matrix.size else (None, pull, False)
    return np.linalg.solve(matrix, pull) if failed else solution


def weigh_evidence(
    model: Model, free: Bools, curvature: Floats, pull: Floats, rounds: int = 2
) -> Model:
    """The model with each family's σ moved towards the most probable one (MacKay 1992).

    The data's χ² is xᵀ A x − 2 bᵀ x in x = θ − mean, with A the `curvature` (free, free) and b the
    `pull` (free,). A family of differences between stars stays above its typical σ times their
    `_unlikeness`. Each of at most `rounds` inverts the curvature, and moves most of the way.
    """
    priors, layout = model.priors, model.layout
    family, least, sigma = layout.families[free], priors.least[free], priors.sigma[free]
    typical = layout.typical[free] * (not priors.learnt)
    offset = (model.coefficients - priors.mean)[free] / least
    needed = np.sqrt(_total(family, offset**2) / _total(family))
    narrowest = np.clip(least * needed / _TIGHTEST, least, sigma)
    usual = np.where(priors.learnt | (typical > 0), 1, (layout.headroom[:, None] * free)[free])
    expected = _Expected(least, usual, (layout.firmness[:, None] * free)[free] + _ROUNDING)
    best = np.zeros(len(pull))
    for done in range(rounds):
        covariance = posterior_covariance(curvature, sigma**-2.0)
        change, best = covariance @ pull - best, covariance @ pull
        if not done:
            unlike = _unlikeness(covariance, pull, sigma, typical) * typical
            floor = np.maximum(narrowest, np.minimum(unlike, priors.most[free]))
        elif done > 1 and change @ curvature @ change + np.sum((change / sigma) ** 2) < _SETTLED:
            break
        limits = floor, priors.most[free]
        wanted = _likeliest(sigma, best, np.diag(covariance), family, expected, limits)
        sigma = np.maximum(sigma * (wanted / sigma) ** _SHARE, floor)
    return model.with_priors(free, sigma=sigma)


def _total(family: Ints, values: Floats | None = None) -> np.ndarray:
    """For each coefficient, the sum of the `values` of its family, or else its family's size."""
    return np.bincount(family, values)[family]


def _likeliest(
    sigma: Floats,
    best: Floats,
    variance: Floats,
    family: Ints,
    expected: _Expected,
    limits: tuple[Floats, Floats],
) -> Floats:
    """The σ (free,) that each family would have if all the others kept theirs.

    The `best` values and their `variance` give each coefficient's own precision s and pull q.
    For any σ it then has v = 1 / (s + 1/σ²) and x = q v. A family of n has
    γ = Σ s v measured coefficients. With the `expected` h and ν,

        (σ / least)² = [Σ (x / least)² + ν h²] / [γ (2 − γ / n) + ν]

    The factor 2 − γ / n keeps noise alone from opening a family. The ν imagined coefficients of the
    usual size keep it from closing. Without them, families that can replace each other would
    compete until one had it all, and a hundredth of the noise could change the winner.
    """
    precision, pull = np.maximum(1 / variance - sigma**-2.0, 0), best / variance
    count, (least, usual, firmness) = _total(family), expected
    for _ in range(_UPDATES):
        variance = 1 / (precision + sigma**-2.0)
        measured = _total(family, precision * variance)
        squares = _total(family, (pull * variance / least) ** 2)
        size = (squares + firmness * usual**2) / (measured * (2 - measured / count) + firmness)
        sigma = np.minimum(np.maximum(least * np.sqrt(size), limits[0]), limits[1])
    return sigma


def _unlikeness(covariance: Floats, pull: Floats, sigma: Floats, typical: Floats) -> float:
    """The posterior rms of α, if every difference between stars has σ = α × its `typical` (free,).

    One pattern of difference looks just like the companion, and cannot be measured. The blend's
    other side, its core and the other stars show the rest, and so how large that one may be. In the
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
