"""Variances, the first estimate and rejection, on columns of known content."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_scenes import winding_tracks
from scipy.linalg import toeplitz
from scipy.ndimage import gaussian_filter

from blendextract._numerics.base.inputs import Cutout
from blendextract._numerics.columns.correlation import mean_covariance, shared_noise
from blendextract._numerics.columns.first_estimate import median_ratio_estimate
from blendextract._numerics.columns.least_squares import design_matrix
from blendextract._numerics.columns.linear_model import LinearModel
from blendextract._numerics.columns.measure_error import relative_misfit
from blendextract._numerics.columns.rejection import ColumnProblem, Expectation, fit_with_rejection
from blendextract._numerics.columns.variance import learn_noise

ROWS = np.arange(40)
PROFILES = [np.tile(np.exp(-0.5 * ((ROWS - c) / 1.7) ** 2) / 4.2613, (600, 1)) for c in (17, 22)]
CLEAN = 5000 * PROFILES[0] + 800 * PROFILES[1] + 50
GOOD = np.ones(CLEAN.shape, bool)


def exposed(gain=1.0):
    random = np.random.default_rng(0)
    data = (random.poisson(CLEAN * gain) + random.normal(0, 4, CLEAN.shape)) / gain
    return Cutout(0, data, data / gain + (4 / gain) ** 2, GOOD)


@pytest.mark.parametrize("gain", [0.5, 3.0])
def test_a_variance_from_the_data_becomes_that_of_the_model(gain):
    variance = learn_noise(exposed(gain)).variance(CLEAN)
    np.testing.assert_allclose(variance, CLEAN / gain + (4 / gain) ** 2, rtol=1e-4)


def test_a_variance_that_ignores_the_data_is_kept():
    cutout = replace(exposed(), variance=np.full(CLEAN.shape, 70.0))
    np.testing.assert_allclose(learn_noise(cutout).variance(CLEAN), 70)


def test_the_first_estimate_is_unmoved_by_a_hit_on_the_peak():
    data = CLEAN.copy()
    data[:, 17] += 1e5
    profiles = np.stack(PROFILES, axis=1)
    flux, sky = median_ratio_estimate(profiles, data, GOOD, with_sky=True)
    np.testing.assert_allclose((flux[:, None] @ profiles)[:, 0] + sky, CLEAN, rtol=0.01)


def solved(extra, profile_error=0.0):
    """The fit of an exposure with some `extra` charge, and the pulls (column, source) in it."""
    cutout = exposed()
    model = LinearModel(design_matrix(PROFILES, np.ones(600, int), 40), 2)
    problem = ColumnProblem(model, cutout.data + extra, 0 * CLEAN, GOOD, learn_noise(cutout))
    expected = Expectation(CLEAN + 16, 0 * CLEAN, CLEAN, CLEAN - 50, profile_error, 4.0)
    found = fit_with_rejection(problem, expected, 4.5)
    np.testing.assert_array_equal(expected.variance, CLEAN + 16)
    sigma = np.sqrt(np.einsum("xii->xi", found.fit.covariance))
    return found, ((found.fit.solution - [5000, 800, 50]) / sigma)[:, :2]


def test_noise_alone_loses_no_pixels():
    found, pulls = solved(0)
    assert found.trust.mean() > 0.9999
    np.testing.assert_allclose(pulls.std(axis=0), 1, atol=0.1)


@pytest.mark.parametrize("charge", [2000, -400])
def test_hot_and_dead_pixels_are_rejected_and_no_others(charge):
    hits = np.zeros(CLEAN.shape, bool)
    hits[np.arange(0, 600, 3), np.arange(200) % 40] = True
    found, pulls = solved(charge * hits)
    assert found.trust[hits].max() < 1e-3
    assert np.count_nonzero(found.trust[~hits] < 0.5) < 25
    np.testing.assert_allclose(pulls.std(axis=0), 1, atol=0.1)


@given(st.integers(0, 10_000), st.floats(0.3, 0.7))
def test_winding_tracks_go_whole_with_their_soft_edges(seed, blur):
    charge = winding_tracks(np.random.default_rng(seed), 25, CLEAN.shape, blur)
    found, pulls = solved(charge)
    assert np.mean(found.trust[charge > 5 * np.sqrt(CLEAN + 16)] < 0.1) > 0.98
    assert np.mean(found.trust[charge < 1e-3] < 0.5) < 0.02
    assert np.sqrt(np.mean(pulls[charge.max(axis=1) > 100] ** 2)) < 1.4


def test_a_line_that_is_smooth_along_the_slit_is_no_cosmic_ray():
    line = 400 * np.exp(-0.5 * ((np.arange(600) - 300) / 1.7) ** 2)
    found, _ = solved(np.outer(line, np.exp(-0.5 * ((ROWS - 8) / 6) ** 2)))
    assert found.trust[295:306].mean() > 0.98


@pytest.mark.parametrize("sigma", [1.0, 3.0])
@pytest.mark.parametrize(("width", "shift"), [(1.2, 0), (1.6, 0), (1, 0.5), (1, -1)])
def test_a_bright_line_keeps_its_pixels_though_its_profile_is_its_own(sigma, width, shift):
    line = 2e4 * np.exp(-0.5 * ((np.arange(600) - 300.3) / sigma) ** 2)
    light = np.outer(line, np.exp(-0.5 * ((ROWS - 17 - shift) / (1.7 * width)) ** 2))
    found, _ = solved(light)
    # At most the lowest pixel of each column may be taken for a dead one.
    assert np.sum(light * found.trust) > 0.7 * light.sum()
    assert np.count_nonzero(found.trust < 0.5, axis=1).max() <= 1


@pytest.mark.parametrize("start", [8, 12, 16])
def test_a_track_along_the_slit_does_not_pass_for_the_stars(start):
    charge = np.zeros(CLEAN.shape)
    charge[300, start : start + 16] = 1.2e4
    found, pulls = solved(gaussian_filter(charge, 0.6))
    assert found.trust[300, start : start + 16].max() < 1e-3
    # A flux with next to no pixels left is masked.
    measured = found.trust @ np.transpose(PROFILES)[:, 0] > 0.01
    assert abs(pulls * measured)[295:306].max() < 4


def test_a_misfit_that_lasts_does_not_cost_a_star_its_core():
    found, _ = solved(0.15 * CLEAN * (ROWS == 17), profile_error=0.02)
    assert found.trust[:, 17].mean() > 0.995


def test_the_weight_falls_smoothly_as_a_hit_grows():
    cutout, charge = exposed(), np.zeros(CLEAN.shape)
    sigmas = np.linspace(2, 8, 120)
    charge[::5, 33] = sigmas * np.sqrt(CLEAN[0, 33] + 16)
    trust = solved(CLEAN - cutout.data + charge)[0].trust[::5, 33]
    assert trust[0] == 1 and trust[-1] == 0
    assert np.count_nonzero((trust > 0) & (trust < 1)) > 10
    assert (np.diff(trust) <= 0).all()


@pytest.mark.parametrize("error", [0, 0.01, 0.05])
def test_the_misfit_is_the_share_of_the_light_that_is_wrong(error):
    random, light = np.random.default_rng(0), 100 * (CLEAN - 50)[:48]
    residual = random.normal(0, np.sqrt(light + 100 + (error * light) ** 2))
    likeliest = relative_misfit(residual, 1 / (light + 100), light)[1]
    assert np.median(likeliest) == pytest.approx(error, rel=0.35, abs=5e-4)


def test_correlated_noise_is_carried_as_a_dense_matrix_would():
    design = design_matrix([p[:6] for p in PROFILES], np.ones(6, int), 40)
    weight, along_slit, along_dispersion = 1 / CLEAN[:6], (0.4, 0.1, -0.02), (0.3, 0.05, 0.0)
    fit = LinearModel(design, 3).fit(CLEAN[:6], weight)
    covariance = fit.covariance + shared_noise(fit.response, CLEAN[:6], along_slit)
    noise = toeplitz(np.r_[1, along_slit, np.zeros(36)]) * np.sqrt(np.outer(CLEAN[0], CLEAN[0]))
    estimator = np.linalg.solve(design[0] * weight[0] @ design[0].T, design[0] * weight[0])
    np.testing.assert_allclose(covariance[0], estimator @ noise @ estimator.T, rtol=1e-6)

    shares = np.array([0, 0.1, 0.3, 0.3, 0.3, 0])
    gain = shares @ toeplitz(np.r_[1, along_dispersion, 0, 0]) @ shares
    found = mean_covariance(np.tile(shares, (3, 1)), covariance, np.tile(along_dispersion, (3, 1)))
    np.testing.assert_allclose(found, gain * covariance[0])
