"""The profile, against closed forms and quadrature."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import erf, voigt_profile

from blendextract._numerics.profile.cores import SPAN
from blendextract._numerics.profile.correction import HALOES, MODES
from blendextract._numerics.profile.extended import ExtendedShape, blurred
from blendextract._numerics.profile.host_modes import SHAPE_MODES
from blendextract._numerics.profile.tables import profile_tables

EDGES = np.arange(-20.5, 21)


def gaussian(centre, sigma=1.7):
    return np.diff(erf((EDGES - centre) / sigma / np.sqrt(2))) / 2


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


def test_a_gaussian_galaxy_adds_its_variance_to_the_stars():
    shape = ExtendedShape(1.17741 * 3, 0.5, np.zeros((1, SHAPE_MODES)), 4.0)
    np.testing.assert_allclose(
        blurred(gaussian(0)[None], shape)[0], gaussian(0, np.hypot(1.7, 3)), atol=2e-5
    )


@pytest.mark.parametrize("core", ["moffat", "voigt", "gaussian"])
@pytest.mark.parametrize("shape", [0.1, 0.5, 0.9])
def test_every_core_has_a_width_of_one(core, shape):
    width = profile_tables(core).full_width(np.array([shape]), np.zeros((1, MODES)))
    assert width.item() == pytest.approx(1, abs=2e-3)


def test_the_modes_are_even_and_odd_in_turn():
    tables, u = profile_tables("moffat"), EDGES[None] / 4
    slopes = tables.slopes(u, np.array([4.0]), np.array([0.3]), np.zeros((1, MODES)))
    modes = slopes[0, -MODES:].T
    signs = np.r_[(-1.0) ** np.arange(MODES - len(HALOES)), np.ones(len(HALOES))]
    np.testing.assert_allclose(modes[::-1], modes * signs, atol=2e-7)
