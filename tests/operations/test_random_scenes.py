"""Pairs of any brightness and separation, on any slit and under cosmic rays, against the truth."""

import warnings

import numpy as np
import pytest
from blends import fluxes, sigmas
from hypothesis import Phase, given, settings
from random_scenes import ALONG, COLUMNS, Scene, scenes

from blendextract import Flag


def assert_is_right(result, scene, lit=slice(None)):
    true, flux = scene.spectra[:, lit], fluxes(result)[:, lit]
    assert np.isnan(flux).mean() < 0.02
    wrong = abs(flux - true) > 5 * np.hypot(sigmas(result)[:, lit], 0.02 * true)
    assert wrong.mean() < 0.005
    np.testing.assert_allclose(
        result.traces[:, lit], (scene.rows[:, None] + scene.path)[:, lit], atol=0.1 * scene.fwhm
    )
    for band in np.array_split(np.arange(COLUMNS)[lit], 4):
        with warnings.catch_warnings(action="ignore"):  # of masked columns
            measured = result.band_flux(band[0] - 0.5, band[-1] + 0.5)
        value, error = (each.value for each in measured)
        expected = np.nanmean((scene.spectra + 0 * fluxes(result))[:, band], axis=1)
        assert (abs(value - expected) < np.maximum(4 * error, 0.02 * expected)).all()
        # A cosmic ray that covers a star's core rightly leaves its column with a huge error.
        assert ((measured.systematic.value if scene.hits else error) < 0.15 * expected).all()


# Each example is a whole fit, and shrinking a failure would take hundreds.
whole_fits = settings(phases=[Phase.generate])


@pytest.mark.slow
@whole_fits
@given(scenes)
def test_any_pair_on_any_slit_is_right(scene):
    assert_is_right(scene.fitted(), scene)


@pytest.mark.slow
@settings(whole_fits, max_examples=8)
@given(scenes)
def test_noise_at_the_level_of_rounding_changes_nothing(scene):
    data = scene.data()
    rounding = 1 + 1e-12 * np.random.default_rng(0).normal(size=data.shape)
    first, second = scene.fitted(data), scene.fitted(data * rounding)
    np.testing.assert_allclose(
        fluxes(second) / sigmas(first), fluxes(first) / sigmas(first), rtol=0, atol=0.05
    )
    np.testing.assert_allclose(sigmas(second), sigmas(first), rtol=0.01)


@pytest.mark.parametrize("separation", [1.5, 2.0, -3.0])
def test_the_trace_stays_on_its_star_where_two_cross_in_brightness(separation):
    scene = Scene(contrast=1, colour=0.5, separation=separation, slope=6)
    assert_is_right(scene.fitted(), scene)


@pytest.mark.parametrize(("slit", "bow"), [(5, 0), (5, 40), (np.inf, -45)])
def test_a_bowed_order_is_followed_to_its_last_column(slit, bow):
    scene = Scene(slit=slit, bow=bow, slope=0)
    result = scene.fitted()
    assert_is_right(result, scene)
    assert "illumination" not in str(result)
    assert "fringes" not in str(result)


class RedThird(Scene):
    @property
    def spectra(self):
        return super().spectra * (ALONG > 1 / 3)


def test_light_in_a_third_of_the_columns_is_traced():
    scene = RedThird(slope=8, bow=2, separation=2.5)
    assert_is_right(scene.fitted(), scene, slice(2 * COLUMNS // 3 + 2, None))


@pytest.mark.parametrize("depth", [0.3, 0.6])
def test_the_error_grows_in_columns_that_the_model_does_not_describe(depth):
    scene = Scene(flux=3e4)
    data, spoilt = scene.data(), np.arange(200, 206)
    # A smudge takes light from the three rows on one side of the bright star.
    data[75:78, spoilt] *= 1 - depth
    result = scene.fitted(data)
    flux, sigma = fluxes(result)[0], sigmas(result)[0]
    assert np.flatnonzero(result.flags & Flag.POOR_FIT.value).tolist() == spoilt.tolist()
    assert (sigma[spoilt] > 3 * np.median(sigma)).all()
    assert (abs(flux - scene.spectra[0]) < 5 * sigma).all()


def test_columns_of_junk_are_masked():
    scene = Scene()
    data = scene.data()
    data[:, :6] = np.random.default_rng(0).normal(0, 1e5, (len(data), 6))
    result = scene.fitted(data)
    assert np.flatnonzero(result.spectra[0].mask).tolist() == list(range(6))
    assert_is_right(result, scene, slice(6, None))
