"""The linear solve and the profile tables, against closed forms and quadrature."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import erf, voigt_profile

from blendextract._numerics.columns.least_squares import design_matrix, solve
from blendextract._numerics.profile.cores import SPAN
from blendextract._numerics.profile.correction import MODES
from blendextract._numerics.profile.extended import sersic_blur
from blendextract._numerics.profile.tables import profile_tables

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
    np.testing.assert_allclose(fit.amplitudes[0], [f, g], rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(
        fit.covariance[0], np.array([[b, -c], [-c, a]]) / (a * b - c**2), rtol=1e-6
    )


def test_sources_that_do_not_overlap_need_no_division_by_their_overlap():
    p, q = np.eye(2, 41), np.eye(2, 41, 30)
    fit = solve(design_matrix([p, q], np.zeros(2, int), 41), 5 * p + 7 * q, np.ones((2, 41)))
    np.testing.assert_allclose(fit.amplitudes, [[5, 7], [5, 7]])


@given(st.integers(1, 5), st.integers(0, 4), st.integers(0, 1000))
def test_any_number_of_sources_and_sky_terms_match_brute_force(count, terms, seed):
    random = np.random.default_rng(seed)
    profiles = [gaussian(3.5 * k - 8) for k in range(count)]
    data, weight = random.normal(50, 20, 41), random.uniform(0, 1, 41)
    matrix = np.column_stack([*profiles, *(np.linspace(-1, 1, 41) ** k for k in range(terms))])
    expected = np.linalg.lstsq(matrix * weight[:, None] ** 0.5, data * weight**0.5, rcond=None)[0]

    design = design_matrix([p[None] for p in profiles], np.array([terms]), 41)
    fit = solve(design, data[None], weight[None])
    np.testing.assert_allclose(fit.amplitudes[0, :count], expected[:count], rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize(
    ("core", "shape", "density"),
    [
        ("gaussian", 0.3, lambda u: np.exp(-4 * np.log(2) * u**2)),
        ("moffat", 0.4, lambda u: (1 + 4 * (2**0.4 - 1) * u**2) ** -2.5),
        ("moffat", 1.0, lambda u: 1 / (1 + 4 * u**2)),
        ("voigt", 0.3, lambda u: voigt_profile(u, 0.82793 / 2.3548, 0.15)),
    ],
)
@pytest.mark.parametrize("fwhm", [1.3, 4.0])
def test_cores_are_integrated_over_each_pixel(core, shape, density, fwhm):
    u = (EDGES - 0.37) / fwhm
    shares = profile_tables(core).shares(u[None], np.array([shape]), np.zeros((1, MODES)))[0]
    exact = np.array([quad(density, a, b)[0] for a, b in itertools.pairwise(u)])
    np.testing.assert_allclose(shares, exact / quad(density, -SPAN, SPAN)[0], atol=3e-5)


@given(st.sampled_from(["moffat", "voigt", "measured"]), st.floats(0, 1), st.integers(0, 1000))
def test_every_corrected_profile_sums_to_one_over_the_same_span(core, shape, seed):
    modes = np.random.default_rng(seed).normal(0, 0.02, (1, MODES))
    total = profile_tables(core).shares(np.array([[-SPAN, SPAN]]), np.array([shape]), modes)
    assert total.item() == pytest.approx(1, abs=2e-4)


def test_analytic_derivatives_match_finite_differences():
    tables, step = profile_tables("moffat"), 5e-3
    modes = np.random.default_rng(0).normal(0, 0.003, (1, MODES))

    def shares(centre, log_width, shape):
        return tables.shares((EDGES[None] - centre) / np.exp(log_width), np.array([shape]), modes)[
            0
        ]

    at = np.array([0.3, np.log(4), 0.35])
    slopes = tables.slopes((EDGES[None] - 0.3) / 4, np.array([4.0]), at[2:], modes)
    for k, change in enumerate(step * np.eye(3)):
        numeric = (shares(*at + change) - shares(*at - change)) / (2 * step)
        np.testing.assert_allclose(slopes.by_geometry[0, :, k], numeric, atol=2.5e-3)


def test_a_gaussian_galaxy_adds_its_variance_to_the_stars():
    blurred = gaussian(0) @ sersic_blur(1.17741 * 3, 0.5, 41)
    np.testing.assert_allclose(blurred, gaussian(0, np.hypot(1.7, 3)), atol=2e-5)
