import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from blendextract._numerics.base.bins import Bins
from blendextract._numerics.sky.weak_rows import find_weak_rows

ROWS = np.arange(60.0)


def star(row, fwhm):
    return np.diff(ndtr((np.arange(61) - 0.5 - row) * 2.355 / fwhm))


def binned(light, seed=0):
    """Forty bins, each the mean of 20 columns."""
    variance = np.tile(abs(light) + 25, (40, 1)) / 20
    data = np.random.default_rng(seed).normal(light, np.sqrt(variance))
    return Bins(20 * np.arange(41), 0, data, 1 / variance)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    fwhm=st.floats(2, 10),
    apart=st.floats(0, 12),
    phase=st.floats(0, 1),
    fluxes=st.tuples(st.floats(1, 5.5), st.floats(1, 5.5)),
    sky=st.sampled_from([0, 30, 3000]),
)
def test_no_pair_of_stars_makes_a_weak_row(fwhm, apart, phase, fluxes, sky):
    pair = (10**f * star(25 + phase + k * apart, fwhm) for k, f in enumerate(fluxes))
    assert find_weak_rows(binned(sky + sum(pair))) is None


def test_each_weak_row_has_its_own_response():
    flaws = np.where(ROWS == 12, -0.05, 0) + np.where(ROWS == 31, -0.3, 0)
    found = find_weak_rows(binned((500 + 2e4 * star(30.3, 6)) * (1 + flaws)))
    np.testing.assert_allclose(found.flaws, flaws, atol=0.01)
