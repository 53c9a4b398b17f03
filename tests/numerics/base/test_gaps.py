import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from blendextract._numerics.base.gaps import find_gaps, measure_jumps
from blendextract._numerics.base.inputs import Cutout

X, Y = np.meshgrid(np.arange(400), np.arange(120), indexing="ij")
GOOD = (X < 280) | (X >= 320)


def cutout(light, seed=0):
    data = np.random.default_rng(seed).normal(100 + light, 10)
    return Cutout(0, data * GOOD, np.full(X.shape, 100.0), GOOD)


def test_a_few_bad_columns_and_the_ends_are_no_gap():
    assert find_gaps(GOOD & (X > 20) & (abs(X - 100) > 1)) == (300,)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(jump=st.sampled_from([0, 2.6, -4.3, 11.5]), slope=st.floats(-0.05, 0.05))
def test_the_jump_is_told_from_the_traces_slope(jump, slope):
    centre = 60 + slope * (X - 200) + jump * (X > 300)
    jumps = measure_jumps([cutout(200 * np.exp(-0.5 * ((Y - centre) / 1.8) ** 2))], [300])
    np.testing.assert_allclose(jumps, jump * (X[:, 0] >= 300), atol=0.3)


def test_noise_alone_makes_no_jump():
    assert not any(measure_jumps([cutout(0 * X, seed)], [300]).any() for seed in range(100))
