"""Robust statistics and polynomials, against numpy and known truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import median_filter

from blendextract._numerics.base.polynomials import TERMS, column_basis, smooth, trace_offset_of
from blendextract._numerics.base.robust import (
    masked_median,
    median_of_three,
    robust_fit,
    robust_sigma,
)


@given(st.integers(0, 12), st.integers(0, 1000))
def test_masked_median_matches_numpy(length, seed):
    random = np.random.default_rng(seed)
    values, good = random.normal(size=(length, 30)).T, random.random((30, length)) > 0.4
    before = values.copy()
    expected = [np.median(v[g]) if g.any() else -7 for v, g in zip(values, good, strict=True)]
    np.testing.assert_allclose(masked_median(values, good, empty=-7), expected)
    np.testing.assert_array_equal(values, before)


def test_the_running_median_matches_scipy():
    values = np.random.default_rng(0).normal(size=(20, 4))
    np.testing.assert_array_equal(
        median_of_three(values)[1:-1], median_filter(values, (3, 1))[1:-1]
    )


def test_robust_sigma_is_a_gaussians_sigma():
    assert robust_sigma(np.random.default_rng(0).normal(0, 3, 50_000)) == pytest.approx(3, rel=0.02)


def test_a_robust_mean_ignores_outliers_and_keeps_the_rest():
    values = np.random.default_rng(1).normal(5, 1, 400)
    values[:20] += 100

    def mean(last):
        level = np.average(values, weights=last.trust)
        return level, values - level

    fit = robust_fit(mean, 0.0, np.ones(400, bool), knee=4, rounds=6)
    assert fit.solution == pytest.approx(values[20:].mean(), abs=0.02)
    assert fit.trust[:20].max() < 1e-4 and np.median(fit.trust[20:]) > 0.99


@given(st.lists(st.floats(-5, 5), min_size=TERMS, max_size=TERMS))
def test_a_polynomials_constant_is_its_value_in_the_middle(coefficients):
    assert trace_offset_of(np.array(coefficients), 101)[50] == pytest.approx(
        coefficients[0], abs=1e-12
    )


@pytest.mark.parametrize("order", [0, 1, 3])
def test_smoothing_finds_the_order_despite_outliers(order):
    true = np.polyval(np.ones(order + 1), np.linspace(-1, 1, 48))
    values = true + np.random.default_rng(order).normal(0, 0.01, 48)
    values[[5, 30]] += 2
    fitted = smooth(column_basis(48), values, np.full(48, 0.01), max_order=4)
    assert np.flatnonzero(fitted).max() == order
    np.testing.assert_allclose(trace_offset_of(fitted, 48), true, atol=0.015)
