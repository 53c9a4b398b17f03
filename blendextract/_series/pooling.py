"""Learn from many frames what they share, and by how much each parameter varies among them.

Each frame's coefficients are the night's plus a deviation of unknown scatter. A frame enters
through the quadratic form of its chi-squared, so its pixels need not be kept.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._numerics.base.arrays import Bools, Floats, ratio
from .._numerics.base.threads import one_thread
from .._numerics.fit.model import Key, Lesson, Model
from .._numerics.fit.optimiser import invert, weigh_evidence
from .._numerics.report.systematics import has_isolated_star

SCATTER_SAMPLE = 32  # frames
_ROUNDS = 10
_REAL_SCATTER = 2.0  # sigma
_MOST_BORROWED = 100  # frames' worth; beyond that the binning's own errors would show


@dataclass(frozen=True)
class Testimony:
    """One frame's chi-squared, x A x - 2 b x, in the free coefficients less the model's means."""

    curvature: Floats
    pull: Floats


@one_thread()
def pool(
    model: Model, sample: Sequence[Testimony], everyone: Iterable[Testimony]
) -> dict[Key, Lesson]:
    """Priors for each frame. The scatter comes from a `sample`, and the means from `everyone`."""
    free = model.free
    own = model.changing[free]
    scatter = _scatter(model, sample, own)
    count, curvature, pull = 0, np.zeros((len(own), len(own))), np.zeros(len(own))
    for testimony in everyone:
        seen = _through(testimony, scatter)
        count, curvature, pull = count + 1, curvature + seen.curvature, pull + seen.pull
    for _ in range(3):
        weigh_evidence(model, free, curvature, pull)
    covariance = invert(curvature, model.sigma[free] ** -2.0)
    mean, sigma = model.mean.copy(), np.zeros(free.shape)
    mean[free] += covariance @ pull
    if not has_isolated_star(model):
        covariance = invert(curvature, model.cautious_sigma[free] ** -2.0)
    # Doubled, since each frame is in the mean that it then leans on.
    doubt = np.diag(covariance) * max(2, count / _MOST_BORROWED)
    widest = np.maximum(model.cautious_sigma[free], np.sqrt(scatter))
    sigma[free] = np.minimum(np.sqrt(scatter + doubt), widest)
    return {
        key: Lesson(mean[row], sigma[row], firm=key[0] != "mode" and count > 8)
        for row, key in enumerate(model.keys)
    }


def _through(testimony: Testimony, scatter: Floats) -> Testimony:
    """What a frame says of the night's coefficients, when its own may stray by `scatter`."""
    varies = np.flatnonzero(scatter)
    coupling = testimony.curvature[:, varies]
    response = coupling @ invert(coupling[varies], 1 / scatter[varies])
    return Testimony(
        testimony.curvature - response @ coupling.T,
        testimony.pull - response @ testimony.pull[varies],
    )


def _scatter(model: Model, sample: Sequence[Testimony], own: Bools) -> Floats:
    """Each coefficient's variance among the frames, by the evidence; 0 where none shows."""
    free = model.free
    usual = np.maximum(model.cautious_sigma, model.least)[free] ** 2
    scatter = np.where(own, model.most[free] ** 2, usual / 4)
    for done in range(_ROUNDS):
        seen = [_through(testimony, scatter) for testimony in sample]
        curvature, pull = sum(t.curvature for t in seen), sum(t.pull for t in seen)
        mean = invert(np.asarray(curvature), 1 / usual) @ pull
        surprise = np.sum([(t.pull - t.curvature @ mean) ** 2 for t in seen], axis=0)
        precision = np.array([np.diag(t.curvature) for t in seen]).clip(0)
        expected = precision.sum(axis=0) * (1 - 1 / max(len(sample), 2))
        estimate = np.minimum(scatter * ratio(surprise, expected) ** 1.5, model.most[free] ** 2)
        # The error of a variance that is truly 0, as far as the present one lets it be seen.
        alone = ratio(precision, np.maximum(1 - precision * scatter, 1e-6))
        real = estimate * np.sqrt((alone**2).sum(axis=0) / 2) > _REAL_SCATTER * min(done / 4, 1)
        scatter = np.where(own, scatter, estimate * real)
    return scatter
