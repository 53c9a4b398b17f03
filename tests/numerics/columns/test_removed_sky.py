"""The variance left behind by a subtracted sky."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blendextract._numerics.columns.removed_sky import removed_sky_variance

ROWS, COLUMNS = np.ogrid[:100, :1024]
LINES = sum(np.exp(-0.5 * ((COLUMNS[0] - at) / 1.7) ** 2) for at in (100, 333, 340, 800))
STARS = sum(
    peak * np.exp(-0.5 * ((ROWS - at - 0.003 * COLUMNS) / 2) ** 2)
    for at, peak in [(20, 5000), (60, 900), (66, 40)]
)
GOOD = np.ones(STARS.shape, bool)
READ_VARIANCE = 16.0


def expose(rng, electrons):
    return rng.poisson(electrons) + rng.normal(0, READ_VARIANCE**0.5, STARS.shape)


@given(st.integers(0, 999), st.sampled_from([0, 2, 30, 3000]), st.floats(0.3, 5))
def test_a_frame_with_its_sky_is_left_alone(seed, continuum, gain):
    data = expose(np.random.default_rng(seed), STARS + continuum + 500 * LINES) / gain
    assert removed_sky_variance(data, GOOD, gain, READ_VARIANCE / gain**2) is None


@given(st.integers(0, 999), st.sampled_from([0, 30, 3000]), st.floats(0.3, 5))
def test_the_variance_follows_the_subtracted_sky(seed, continuum, gain):
    sky = continuum + 5000 * LINES
    data = (expose(np.random.default_rng(seed), STARS + sky) - sky) / gain
    variance = removed_sky_variance(data, GOOD, gain, READ_VARIANCE / gain**2)
    ratio = variance * gain**2 / (sky + READ_VARIANCE)
    assert ratio.mean() == pytest.approx(1, abs=0.04)
    assert ratio.std() < 0.1
    assert ratio[LINES > 0.5].mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("change", [0.9, 1, 1.1])
def test_a_nodded_pair_has_the_noise_of_both_skies(change):
    rng = np.random.default_rng(1)
    sky = 400 + 3000 * LINES
    data = expose(rng, STARS + sky * change) - expose(rng, STARS[::-1] + sky)
    variance = removed_sky_variance(data, GOOD, 1, READ_VARIANCE) + abs(change - 1) * sky
    assert np.mean(variance / (sky * (1 + change) + 2 * READ_VARIANCE)) == pytest.approx(1, 0.04)


def test_bad_pixels_and_cosmic_rays_do_not_count():
    rng = np.random.default_rng(2)
    data = expose(rng, STARS + 200) - 200
    data[rng.random(data.shape) < 0.005] += 1e4
    data[:, 500:503] = data[:7] = np.nan
    before = data.copy()
    variance = removed_sky_variance(data, np.isfinite(data), 1, READ_VARIANCE)
    assert variance.mean() == pytest.approx(216, rel=0.03)
    assert variance.max() < 500
    np.testing.assert_array_equal(data, before)


@pytest.mark.parametrize(
    ("data", "good"), [(STARS * 0, GOOD), (STARS, GOOD), (STARS, ~GOOD), (STARS[:3], GOOD[:3])]
)
def test_no_scatter_gives_no_answer(data, good):
    assert removed_sky_variance(data, good, 1, READ_VARIANCE) is None
