"""Pooling, on frames whose chi-squared is known in closed form."""

import numpy as np
import pytest
from small_fits import model_and_strips

from blendextract._numerics.fit.blocks import Position, WidthRatio
from blendextract._series.pooling import Quadratic, pool


def test_what_is_shared_is_averaged_and_what_varies_keeps_its_scatter():
    model = model_and_strips(correction="none")[0]
    free, random, error = model.free, np.random.default_rng(0), 0.002
    frames = []
    for _ in range(32):
        true = np.zeros(free.shape)
        true[model.layout.row(Position, 1), 0] = 0.3
        true[model.layout.row(WidthRatio, 1), 0] = random.normal(0, 0.02)
        measured = random.normal(true[free], error)
        frames.append(Quadratic(np.eye(free.sum()) / error**2, measured / error**2))
    learnt = pool(model, frames, frames)
    assert learnt[Position, 1].mean[0] == pytest.approx(84.8, abs=3 * error / 32**0.5)
    assert learnt[Position, 1].sigma[0] < error / 2
    assert learnt[WidthRatio, 1].sigma[0] == pytest.approx(0.02, rel=0.3)
