"""Learn from many frames what they share, and by how much each parameter varies among them.

One frame constrains the separations and the profile only weakly, but they change little during a
series. So this is a hierarchical model, in which the coefficients of frame f are

    θ_f = μ + δ_f,     δ_f ~ N(0, S)

The mean μ and the diagonal variance S, called the *scatter*, are both estimated from the frames.
They then give the prior for each frame's extraction. A frame enters only through the quadratic form
of its χ², so its pixels need not be kept.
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

SCATTER_SAMPLE = 32  # the most frames that are used to estimate the scatter
_ROUNDS = 10
_WEIGHINGS = 4  # each goes most of the way to the likeliest widths
_REAL_SCATTER = 2.0  # sigma: a less significant scatter is set to 0
_MANY = 8  # with more frames than this, the scatter is known too well for one frame to widen it
_MOST_BORROWED = 100  # a prior is worth at most this many frames, or errors of binning would show


@dataclass(frozen=True)
class Quadratic:
    """One frame's χ² = xᵀ A x − 2 bᵀ x, in x = θ − mean for the free coefficients."""

    curvature: Floats  # A (free, free)
    pull: Floats  # b (free,)


def own_to_each_frame(model: Model) -> Bools:
    """Mark the coefficients (parameter, term) that are not pooled.

    They are the pointing, the seeing and the slope of the trace from atmospheric dispersion, which
    are different in every exposure.
    """
    layout, own = model.layout, np.zeros(model.free.shape, bool)
    own[layout.row(Position, model.scene.reference), 0] = True
    own[layout.row(Width), 0] = own[layout.row(Trace), 1] = True
    # A negative trace comes from another exposure, which has its own pointing and seeing.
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
    """Return the prior of each parameter for the extraction of any one frame.

    Its mean is μ, and its variance is the scatter plus the variance of μ. The scatter is estimated
    from a `sample` of the frames, and μ from `everyone`.
    """
    free = model.free
    own = own_to_each_frame(model)[free]
    # The priors on μ are set first. If they were too narrow, they would leave a misfit that would
    # be mistaken for scatter.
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
    # The variance of μ is at least doubled, because each frame has already contributed to the mean
    # that becomes its prior.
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
    """Return the model with its priors' widths set by the evidence of all frames together."""
    for _ in range(_WEIGHINGS):
        model = weigh_evidence(model, model.free, total.curvature, total.pull)
    return model


def _summed(frames: Iterable[Quadratic], scatter: Floats) -> tuple[Quadratic, int]:
    """Return the total χ² of some frames as a function of μ, and the number of frames."""
    count, curvature, pull = 0, np.zeros((len(scatter), len(scatter))), np.zeros(len(scatter))
    for chi2 in frames:
        seen = _marginalised(chi2, scatter)
        count, curvature, pull = count + 1, curvature + seen.curvature, pull + seen.pull
    return Quadratic(curvature, pull), count


def _marginalised(chi2: Quadratic, scatter: Floats) -> Quadratic:
    """Return a frame's χ² as a function of μ, with its own deviation δ marginalised out.

    With S the `scatter` (free,), A becomes A − A (A + 1/S)⁻¹ A, and b becomes b − A (A + 1/S)⁻¹ b.
    """
    varies = np.flatnonzero(scatter)
    coupling = chi2.curvature[:, varies]
    response = coupling @ posterior_covariance(coupling[varies], 1 / scatter[varies])
    return Quadratic(
        chi2.curvature - response @ coupling.T,
        chi2.pull - response @ chi2.pull[varies],
    )


def _first_scatter(model: Model, own: Bools) -> Floats:
    """Return a starting value of the scatter (free,). It is 0 for a galaxy's shape."""
    free = model.free
    usual = model.cautious_sigma * ~model.layout.select(Size, SersicIndex, HostShape) / 2
    return np.where(own, model.priors.most[free], usual[free]) ** 2


def _scatter(model: Model, sample: Sequence[Quadratic], own: Bools) -> Floats:
    """Estimate each coefficient's variance (free,) among the frames, by maximising the evidence.

    With each frame's marginalised A and b, the maximum is where Σ (b − A μ)² over the frames equals
    its expected value, Σ diag(A) (1 − 1/n) for n frames. Each round multiplies the variance by the
    ratio of the two, raised to the power 1.5 to converge sooner. A variance that is not significant
    becomes 0.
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
        # The estimate is compared with the error that it would have if the true variance were 0.
        # That error is √(2 / Σ p²), where p is each frame's precision with the present scatter
        # taken out.
        alone = ratio(precision, np.maximum(1 - precision * scatter, 1e-6))
        real = estimate * np.sqrt((alone**2).sum(axis=0) / 2) > _REAL_SCATTER * min(done / 4, 1)
        scatter = np.where(own, scatter, estimate * real)
    return scatter
