"""The tilt, the illumination, steps and hot rows, each against a sky that is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blendextract._numerics.sky.illumination import measure_illumination
from blendextract._numerics.sky.spectrum import tilted_sky
from blendextract._numerics.sky.steps import find_steps
from blendextract._numerics.sky.tilt import measure_tilt

X, Y = np.meshgrid(np.arange(400.0), np.arange(60.0) - 29.5, indexing="ij")
ONES = np.ones(X.shape)
STAR = np.exp(-0.5 * (Y / 1.7) ** 2)[:, None] / (1.7 * np.sqrt(2 * np.pi))
seeds = st.integers(0, 10_000)


def sky(wavelength):
    return 100 + 900 * np.exp(-0.5 * ((wavelength % 47 - 20) / 1.5) ** 2)


def noise(seed):
    return np.random.default_rng(seed).normal(0, 1, X.shape)


@given(st.floats(0.01, 0.15), st.sampled_from([-1, 1]), st.floats(-2e-4, 2e-4), seeds)
def test_any_tilt_is_measured_to_a_tenth_of_a_column(tilt, sign, bend, seed):
    slope = sign * tilt * Y + bend * Y**2
    true = sky(X + slope)
    found = measure_tilt(true + np.sqrt(true) * noise(seed), ONES, true)
    assert abs(found - slope)[40:-40].max() < 0.1


@given(seeds)
def test_noise_alone_shows_no_flaw(seed):
    true = sky(X)
    data = true + np.sqrt(true) * noise(seed)
    assert measure_tilt(data, ONES, true) is None
    assert measure_illumination(data, true, 0 * X, 1 / true, 0 * X[:, 0]) is None
    assert not find_steps(data - true, 1 / true, STAR, 0 * Y[0], 0.01)


def test_one_spectrum_follows_tilted_lines():
    slope = 0.05 * Y + 5e-4 * Y**2
    fitted = tilted_sky(slope, sky(X + slope) + 10 * noise(0), ONES / 100)
    assert np.sqrt(np.mean((fitted - sky(X + slope))[5:-5] ** 2)) < 2


def test_a_sharp_line_a_thousand_times_the_continuum_keeps_its_height():
    slope = 0.03 * Y
    true = 100 + 1e5 * np.exp(-0.5 * (((X + slope) % 47 - 20) / 0.9) ** 2)
    assert np.std(tilted_sky(slope, true, 1 / true) - true) < 0.03 * true.std()


def test_sky_lines_tell_a_speck_from_a_star():
    lit, star = 1 - 0.05 * np.exp(-0.5 * ((Y - 2) / 1.2) ** 2), 300 * STAR[:, 0]
    true = lit * sky(X) + star
    light = star + 100 * (lit - 1)
    data = true + np.sqrt(true) * noise(1)
    found = measure_illumination(data, sky(X), light, 1 / true, 0 * X[:, 0])
    error = np.linalg.norm(found.errors, axis=1)
    assert abs(Y[0, found.flaws.argmin()] - 2) < 1 and found.flaws.min() < -0.03
    assert np.sqrt(np.mean(((found.flaws + 1 - lit[0]) / error) ** 2)) < 1.5


def test_a_stars_own_line_on_a_sky_line_is_no_flaw():
    line = 2e4 * np.exp(-0.5 * ((X - 208) / 1.5) ** 2) * STAR[:, 0]
    true = sky(X) + 300 * STAR[:, 0] + line
    data = true + np.sqrt(true) * noise(1)
    found = measure_illumination(data, sky(X), 300 * STAR[:, 0], 1 / true, 0 * X[:, 0])
    assert found is None or abs(found.flaws).max() < 0.01


@given(st.integers(8, 52), st.floats(1, 50), st.sampled_from([-1, 1]), seeds)
def test_a_step_is_placed_and_measured_within_its_error(row, height, sign, seed):
    data = 0.1 * Y + sign * height * (np.arange(60) >= row) + noise(seed)
    [step] = find_steps(data, ONES, STAR, 0 * Y[0], 0.01)
    assert step.rows == range(row, 60)
    assert step.height.mean() == pytest.approx(sign * height, abs=4.5 * step.error)


def test_a_gradual_change_is_no_step():
    assert not find_steps(5 * np.tanh(Y / 6 - 2) + noise(0), ONES, STAR, 0 * Y[0], 0.01)


@given(st.integers(0, 59), st.floats(1, 50), seeds)
def test_a_hot_row_is_placed_and_measured_within_its_error(row, height, seed):
    data = 0.1 * Y + height * (np.arange(60) == row) + noise(seed)
    [step] = find_steps(data, ONES, STAR, 0 * Y[0], 0.01)
    assert step.rows == range(row, row + 1)
    assert step.height.mean() == pytest.approx(height, abs=4.5 * step.error)
