import numpy as np
import pytest

from blendextract._numerics.columns.correlation import Correlation, measure_correlation

NOISE = np.random.default_rng(0).normal(size=(16, 16, 41))
EVERY = np.ones((16, 16, 40), bool)


def test_a_shift_of_half_a_row_correlates_neighbours_by_a_half():
    found = measure_correlation((NOISE[..., 1:] + NOISE[..., :-1]) / np.sqrt(2), EVERY)
    assert found.along_slit == pytest.approx((0.5, 0, 0), abs=0.06)
    assert found.along_dispersion == ()


def test_stripes_are_no_correlation_of_the_noise():
    stripes = 5 * NOISE[..., :1] * np.sin(np.pi / 2 * np.arange(40))
    assert measure_correlation(NOISE[..., 1:] + stripes, EVERY) == Correlation()
