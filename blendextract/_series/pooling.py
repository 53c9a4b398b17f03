"""Learn from many frames what they share, and by how much each parameter varies among them.

Each frame's coefficients are the night's plus a deviation of unknown scatter. A frame enters
through the quadratic form of its chi-squared, so its pixels need not be kept.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .._numerics.base.arrays import Bools, Floats, ratio
from .._numerics.base.threads import one_thread
from .._numerics.fit.blocks import (
    Correction,
    HostShape,
    NeighbourWidth,
    Position,
    SersicIndex,
    Size,
    Trace,
    Width,
)
from .._numerics.fit.evidence import posterior_covariance, weigh_evidence
from .._numerics.fit.layout import Key
from .._numerics.fit.model import Model
from .._numerics.fit.priors import LearntPrior

SCATTER_SAMPLE = 32  # frames
_ROUNDS = 10
_WEIGHINGS = 4  # each goes most of the way to the likeliest widths
_REAL_SCATTER = 2.0  # sigma
_MANY = 8  # frames, whose scatter is known too well for one of them to widen it
_MOST_BORROWED = 100  # frames' worth; beyond that the binning's own errors would show


@dataclass(frozen=True)
class Quadratic:
    """One frame's χ² = xᵀ A x − 2 bᵀ x, in x = θ − mean for the free coefficients."""

    curvature: Floats  # A (free, free)
    pull: Floats  # b (free,)


def own_to_each_frame(model: Model) -> Bools:
    """What every exposure has anew (parameter, term): pointing, seeing, atmospheric dispersion."""
    layout, own = model.layout, np.zeros(model.free.shape, bool)
    own[layout.row(Position, model.scene.reference), 0] = True
    own[layout.row(Width), 0] = own[layout.row(Trace), 1] = True
    # A negative trace is another exposure's star.
    for row, (block, i) in enumerate(layout.keys):
        if (
            issubclass(block, Position | NeighbourWidth)
            and model.sources[i].negative_of is not None
        ):
            own[row] = True
    return own & model.free


@one_thread()
def pool(
    model: Model, sample: Sequence[Quadratic], everyone: Iterable[Quadratic]
) -> dict[Key, LearntPrior]:
    """Priors for each frame. The scatter comes from a `sample`, and the means from `everyone`."""
    free = model.free
    own = own_to_each_frame(model)[free]
    # A prior that is too narrow for the mean would leave a misfit that passes for scatter.
    model = _weighed(model, _summed(sample, _first_scatter(model, own))[0])
    scatter = _scatter(model, sample, own)
    total, count = _summed(everyone, scatter)
    model, curvature, pull = _weighed(model, total), total.curvature, total.pull
    covariance = posterior_covariance(curvature, model.priors.sigma[free] ** -2.0)
    mean, sigma = model.priors.mean.copy(), np.zeros(free.shape)
    mean[free] += covariance @ pull
    before = (model.priors.sigma if model.scene.trusts_reference else model.cautious_sigma).copy()
    if not model.scene.is_alone(model.scene.reference):
        covariance = posterior_covariance(curvature, model.cautious_sigma[free] ** -2.0)
    before[free] = np.sqrt(before[free] ** 2 + scatter / count)
    before = np.maximum(before, model.layout.first_priors().least)
    # Doubled, since each frame is in the mean that it then leans on.
    error = np.diag(covariance) * max(2, count / _MOST_BORROWED)
    widest = np.maximum(model.cautious_sigma[free], np.sqrt(scatter))
    sigma[free] = np.minimum(np.sqrt(scatter + error), widest)
    priors = {}
    for row, key in enumerate(model.layout.keys):
        held = issubclass(key[0], Size | SersicIndex)
        firm = held or (not issubclass(key[0], Correction) and count > _MANY)
        priors[key] = LearntPrior(mean[row], sigma[row] * (not held), firm, before[row])
    return priors


def _weighed(model: Model, total: Quadratic) -> Model:
    """The model with the priors' widths that all frames together ask for."""
    for _ in range(_WEIGHINGS):
        model = weigh_evidence(model, model.free, total.curvature, total.pull)
    return model


def _summed(frames: Iterable[Quadratic], scatter: Floats) -> tuple[Quadratic, int]:
    """The χ² of some frames in the night's coefficients, and their number."""
    count, curvature, pull = 0, np.zeros((len(scatter), len(scatter))), np.zeros(len(scatter))
    for chi2 in frames:
        seen = _marginalised(chi2, scatter)
        count, curvature, pull = count + 1, curvature + seen.curvature, pull + seen.pull
    return Quadratic(curvature, pull), count


def _marginalised(chi2: Quadratic, scatter: Floats) -> Quadratic:
    """A frame's χ² in the night's coefficients, when its own may stray with variance `scatter`.

    With S that variance, A becomes A − A (A + 1/S)⁻¹ A, and b becomes b − A (A + 1/S)⁻¹ b.
    """
    varies = np.flatnonzero(scatter)
    coupling = chi2.curvature[:, varies]
    response = coupling @ posterior_covariance(coupling[varies], 1 / scatter[varies])
    return Quadratic(
        chi2.curvature - response @ coupling.T,
        chi2.pull - response @ chi2.pull[varies],
    )


def _first_scatter(model: Model, own: Bools) -> Floats:
    """A variance (free,) among the frames to start from. No galaxy changes."""
    free = model.free
    usual = model.cautious_sigma * ~model.layout.select(Size, SersicIndex, HostShape) / 2
    return np.where(own, model.priors.most[free], usual[free]) ** 2


def _scatter(model: Model, sample: Sequence[Quadratic], own: Bools) -> Floats:
    """Each coefficient's variance (free,) among the frames, by the evidence; 0 where none shows.

    It is the fixed point at which the frames' squared slopes about the mean are as large as their
    curvatures predict. Each round scales it by that ratio to the power 1.5, to get there sooner.
    """
    free = model.free
    usual, scatter = model.cautious_sigma[free] ** 2, _first_scatter(model, own)
    for done in range(_ROUNDS):
        seen = [_marginalised(chi2, scatter) for chi2 in sample]
        curvature, pull = sum(t.curvature for t in seen), sum(t.pull for t in seen)
        mean = posterior_covariance(np.asarray(curvature), 1 / usual) @ pull
        surprise = np.sum([(t.pull - t.curvature @ mean) ** 2 for t in seen], axis=0)
        precision = np.array([np.diag(t.curvature) for t in seen]).clip(0)
        expected = precision.sum(axis=0) * (1 - 1 / max(len(sample), 2))
        estimate = np.minimum(
            scatter * ratio(surprise, expected) ** 1.5, model.priors.most[free] ** 2
        )
        # The error of a variance that is truly 0, as far as the present one lets it be seen.
        alone = ratio(precision, np.maximum(1 - precision * scatter, 1e-6))
        real = estimate * np.sqrt((alone**2).sum(axis=0) / 2) > _REAL_SCATTER * min(done / 4, 1)
        scatter = np.where(own, scatter, estimate * real)
    return scatter
