"""The linear solve, against the paper's closed form and brute force."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erf

from blendextract._numerics.columns.least_squares import design_matrix, solve
from blendextract._numerics.columns.linear_model import LinearModel, Terms

EDGES = np.arange(-20.5, 21)


def gaussian(centre, sigma=1.7):
    return np.diff(erf((EDGES - centre) / sigma / np.sqrt(2))) / 2


@given(st.floats(0.8, 6), st.integers(0, 1000))
def test_two_sources_match_the_papers_appendix(separation, seed):
    random = np.random.default_rng(seed)
    p, q = gaussian(0), gaussian(separation)
    variance = random.uniform(10, 500, p.size)
    data = 900 * p + 70 * q + random.normal(0, variance**0.5)
    a, b, c, d, e = (np.sum(x / variance) for x in (p * p, q * q, p * q, p * data, q * data))

    design = design_matrix([p[None], q[None]], np.zeros(1, int), p.size)
    fit = solve(design, data[None], 1 / variance[None])
    f, g = (d / c - e / b) / (a / c - c / b), (e / c - d / a) / (b / c - c / a)
    np.testing.assert_allclose(fit.solution[0], [f, g], rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(
        fit.covariance[0], np.array([[b, -c], [-c, a]]) / (a * b - c**2), rtol=1e-6
    )


def test_sources_that_do_not_overlap_need_no_division_by_their_overlap():
    p, q = np.eye(2, 41), np.eye(2, 41, 30)
    fit = solve(design_matrix([p, q], np.zeros(2, int), 41), 5 * p + 7 * q, np.ones((2, 41)))
    np.testing.assert_allclose(fit.solution, [[5, 7], [5, 7]])


@given(st.integers(1, 5), st.integers(0, 4), st.integers(0, 1000))
def test_any_number_of_sources_and_sky_terms_match_brute_force(count, terms, seed):
    random = np.random.default_rng(seed)
    profiles = [gaussian(3.5 * k - 8) for k in range(count)]
    data, weight = random.normal(50, 20, 41), random.uniform(0, 1, 41)
    matrix = np.column_stack([*profiles, *(np.linspace(-1, 1, 41) ** k for k in range(terms))])
    expected = np.linalg.lstsq(matrix * weight[:, None] ** 0.5, data * weight**0.5, rcond=None)[0]

    design = design_matrix([p[None] for p in profiles], np.array([terms]), 41)
    fit = solve(design, data[None], weight[None])
    np.testing.assert_allclose(fit.solution[0, :count], expected[:count], rtol=1e-6, atol=1e-5)


@given(st.integers(0, 1000))
def test_a_batch_of_unlike_columns_matches_lstsq_on_each(seed):
    random = np.random.default_rng(seed)
    terms = random.integers(0, 4, 12)
    profiles = [np.array([gaussian(c + random.normal()) for _ in terms]) for c in (-3, 4)]
    data = random.normal(50, 20, (12, 41))
    weight = random.uniform(0.1, 1, data.shape) * (random.random(data.shape) > 0.1)
    design = design_matrix(profiles, terms, 41)
    fit = solve(design, data, weight)
    spread = LinearModel(design, 2).fit(data, weight).spread
    for x, count in enumerate(terms):
        sky = np.vander(np.linspace(-1, 1, 41), count)
        matrix, root = np.column_stack([*(p[x] for p in profiles), sky]), weight[x] ** 0.5
        best = np.linalg.lstsq(matrix * root[:, None], data[x] * root, rcond=None)[0]
        covariance = np.linalg.inv(matrix.T * weight[x] @ matrix)
        np.testing.assert_allclose(fit.solution[x, :2], best[:2], rtol=1e-6, atol=1e-5)
        np.testing.assert_allclose(fit.fitted[x], matrix @ best, atol=1e-5)
        np.testing.assert_allclose(
            fit.covariance[x, :2, :2], covariance[:2, :2], rtol=1e-6, atol=1e-6
        )
        np.testing.assert_allclose(spread[x], np.diag(matrix @ covariance @ matrix.T), atol=1e-7)


@given(st.integers(0, 1000))
def test_terms_with_priors_match_a_fit_with_their_covariance_as_noise(seed):
    random = np.random.default_rng(seed)
    design = design_matrix([np.tile(gaussian(c), (9, 1)) for c in (-3, 4)], np.full(9, 2), 41)
    data, weight = random.normal(50, 20, (9, 41)), random.uniform(0.1, 1, (9, 41))
    few = Terms(np.array([1, 7]), random.normal(0, 3, (2, 2, 41)))
    many = Terms(np.array([2, 3, 8]), random.normal(0, 1, (3, 6, 41)), of_sources=4)
    modes = {
        x: own for terms in (few, many) for x, own in zip(terms.columns, terms.modes, strict=True)
    }
    columns = np.array([8, 0, 7, 2])
    fit = LinearModel(design, 2, (few, many)).fit(data[columns], weight[columns], columns)
    for k, x in enumerate(columns):
        own = modes.get(x, np.zeros((0, 41)))
        precision = np.linalg.inv(np.diag(1 / weight[x]) + own.T @ own)
        covariance = np.linalg.inv(design[x] @ precision @ design[x].T)
        response = covariance @ design[x] @ precision
        np.testing.assert_allclose(fit.covariance[k], covariance, rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(fit.response[k], response[:2], atol=1e-7)
        np.testing.assert_allclose(fit.solution[k], response @ data[x], atol=1e-5)
        amplitudes = own @ precision @ (data[x] - response @ data[x] @ design[x])
        of_sources = 4 * (len(own) == 6)
        expected = (
            amplitudes[:of_sources] @ own[:of_sources],
            amplitudes[of_sources:] @ own[of_sources:],
        )
        np.testing.assert_allclose([fit.source_terms[k], fit.sky_terms[k]], expected, atol=1e-5)
