"""The background's terms and their priors, on columns of known content."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d

from blendextract._numerics.columns.correlation import Correlation
from blendextract._numerics.columns.least_squares import design_matrix
from blendextract._numerics.columns.linear_model import LinearModel
from blendextract._numerics.sky.background import BackgroundPixels, weigh_background

X, Y = np.meshgrid(np.arange(512.0), np.arange(80.0), indexing="ij")
FWHM, FLUX, SKY = 4.0, 500.0, 400.0
STAR = np.exp(-0.5 * ((Y - 40) / 1.7) ** 2) / (1.7 * np.sqrt(2 * np.pi))
PLAIN = LinearModel(design_matrix([STAR], np.full(512, 2), 80), 1)
WEIGHT = np.full(X.shape, 1 / SKY)
seeds = st.integers(0, 10_000)


def exposed(light, seed):
    return SKY + FLUX * STAR + light + np.random.default_rng(seed).normal(0, SKY**0.5, X.shape)


def background_of(data, alone=False):
    pixels = BackgroundPixels(
        residual=data - PLAIN.fit(data, WEIGHT).fitted,
        weight=WEIGHT,
        correlation=Correlation(),
        design=PLAIN.design,
        sources=1,
        limits=(np.full(512, -0.5), np.full(512, 79.5)),
        sky=np.full(512, SKY),
        hosts={},
        fwhm=FWHM,
        rows=80,
    )
    return weigh_background(pixels, alone)


def pulls_and_errors(data, alone=False):
    fit = replace(PLAIN, terms=background_of(data, alone).terms).fit(data, WEIGHT)
    errors = np.sqrt(fit.covariance[:, 0, 0])
    return (fit.solution[:, 0] - FLUX) / errors, errors


@given(seeds)
def test_noise_alone_costs_nothing(seed):
    least = np.sqrt(PLAIN.fit(X, WEIGHT).covariance[:, 0, 0])
    assert pulls_and_errors(exposed(0, seed))[1].mean() < 1.003 * least.mean()


@given(seeds, st.floats(4, 12), st.floats(3.5, 9), st.floats(0.02, 0.08))
def test_fringes_leave_true_errors_and_other_columns_alone(seed, period, height, depth):
    data = exposed(depth * SKY * np.sin(X / period + Y / height + seed) * (X >= 256), seed)
    pulls, _ = pulls_and_errors(data)
    assert 0.8 < np.sqrt(np.mean(pulls[256:] ** 2)) < 1.25
    uneven = background_of(data).is_uneven
    assert uneven[:200].mean() < 0.1


def test_the_errors_under_a_nebula_match_the_scatter_of_many_frames():
    line, found = np.exp(-0.5 * ((X - 300) / 1.7) ** 2), []
    for seed in range(60):
        clouds = gaussian_filter1d(np.random.default_rng(-seed % 99).normal(size=80), 6)
        data = exposed(0.3 * SKY * line * clouds / clouds.std(), seed)
        found.append(pulls_and_errors(data)[0][298:303])
    assert np.sqrt(np.mean(np.square(found))) == pytest.approx(1, abs=0.2)


def test_a_faint_curve_that_lasts_does_not_add_up_in_a_sky_that_is_fitted_alone():
    pulls, _ = pulls_and_errors(exposed(4 * np.cos((Y - 40) / 20), 1), alone=True)
    assert abs(pulls.mean()) < 4 / np.sqrt(512)


@given(seeds, st.floats(3, 7))
def test_no_prior_is_wider_than_the_sky_that_could_cause_it(seed, power):
    junk = 10**power * np.random.default_rng(seed).normal(size=X.shape) * (abs(X - 100) < 5)
    terms = background_of(exposed(junk, seed)).terms
    assert terms
    for each in terms:
        assert np.sqrt(np.mean(each.modes**2, axis=2)).max() < 1.3 * SKY
