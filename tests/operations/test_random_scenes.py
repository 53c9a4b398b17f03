"""Pairs of any brightness and separation, on any slit and under cosmic rays, against the truth."""

import warnings

import numpy as np
import pytest
from blends import fluxes, sigmas
from hypothesis import given, settings
from random_scenes import ALONG, COLUMNS, Scene, scenes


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
            value, error = (x.value for x in result.band_flux(band[0] - 0.5, band[-1] + 0.5))
        expected = np.nanmean((scene.spectra + 0 * fluxes(result))[:, band], axis=1)
        assert (abs(value - expected) < np.maximum(4 * error, 0.02 * expected)).all()
        assert (error < 0.15 * expected).all()


@given(scenes)
def test_any_pair_on_any_slit_is_right(scene):
    assert_is_right(scene.fitted(), scene)


@settings(max_examples=8)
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
