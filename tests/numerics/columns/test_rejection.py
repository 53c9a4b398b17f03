"""Variances, the first estimate and rejection, on columns of known content."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import toeplitz

from blendextract._numerics.base.inputs import Cutout
from blendextract._numerics.columns.correlation import covariance_if_correlated, mean_covariance
from blendextract._numerics.columns.first_estimate import median_ratio_estimate
from blendextract._numerics.columns.least_squares import design_matrix, solve
from blendextract._numerics.columns.measure_error import relative_misfit
from blendextract._numerics.columns.model_error import Tolerance
from blendextract._numerics.columns.rejection import ColumnProblem, fit_with_rejection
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


def test_hits_are_rejected_false_suspects_restored_and_the_inputs_kept():
    cutout, hits = exposed(), np.zeros(CLEAN.shape, bool)
    hits[np.arange(0, 600, 3), np.arange(200) % 40] = True
    noise, design = learn_noise(cutout), design_matrix(PROFILES, np.ones(600, int), 40)
    problem = ColumnProblem(design, cutout.data + 2000 * hits, 0 * CLEAN, GOOD, noise)
    variance, suspects = CLEAN + 16, np.roll(hits, 1, axis=0)
    clipped = fit_with_rejection(problem, variance, Tolerance(0 * CLEAN), suspects, 4.5)
    assert clipped.rejected[hits].all()
    assert np.count_nonzero(clipped.rejected & ~hits) < 10
    sigma = np.sqrt(np.einsum("xii->xi", clipped.fit.covariance))
    pulls = (clipped.fit.solution - [5000, 800, 50]) / sigma
    np.testing.assert_allclose(pulls.std(axis=0), 1, atol=0.1)
    np.testing.assert_array_equal(variance, CLEAN + 16)
    np.testing.assert_array_equal(suspects, np.roll(hits, 1, axis=0))


@pytest.mark.parametrize("error", [0, 0.01, 0.05])
def test_the_misfit_is_the_share_of_the_light_that_is_wrong(error):
    random, light = np.random.default_rng(0), 100 * (CLEAN - 50)[:48]
    residual = random.normal(0, np.sqrt(light + 100 + (error * light) ** 2))
    likeliest = relative_misfit(residual, 1 / (light + 100), light)[1]
    assert np.median(likeliest) == pytest.approx(error, rel=0.35, abs=5e-4)


def test_correlated_noise_is_carried_as_a_dense_matrix_would():
    design = design_matrix([p[:6] for p in PROFILES], np.ones(6, int), 40)
    weight, along_slit, along_dispersion = 1 / CLEAN[:6], (0.4, 0.1, -0.02), (0.3, 0.05, 0.0)
    fit = solve(design, CLEAN[:6], weight)
    covariance = covariance_if_correlated(fit, design, weight, along_slit)
    noise = toeplitz(np.r_[1, along_slit, np.zeros(36)]) * np.sqrt(np.outer(CLEAN[0], CLEAN[0]))
    estimator = np.linalg.solve(design[0] * weight[0] @ design[0].T, design[0] * weight[0])
    np.testing.assert_allclose(covariance[0], estimator @ noise @ estimator.T, rtol=1e-6)

    shares = np.array([0, 0.1, 0.3, 0.3, 0.3, 0])
    gain = shares @ toeplitz(np.r_[1, along_dispersion, 0, 0]) @ shares
    found = mean_covariance(np.tile(shares, (3, 1)), covariance, np.tile(along_dispersion, (3, 1)))
    np.testing.assert_allclose(found, gain * covariance[0])
