from contextlib import nullcontext

import astropy.units as u
import flawed
import numpy as np
import pytest
from astropy.table import QTable
from blends import BRIGHT, COLUMNS, FAINT, ROWS, blend, line
from hypothesis import given, settings
from hypothesis import strategies as st

from blendextract import BlendWarning, find_sources


def test_a_faint_companion_and_the_template(truth):
    table = find_sources(truth.image)
    assert isinstance(table, QTable)
    np.testing.assert_allclose(table["position"], [30.3, *ROWS], atol=0.3)
    assert np.all(abs(table["position"] - [30.3, *ROWS]) < 3 * table["position_error"])
    np.testing.assert_allclose(
        table["flux"].to_value(u.electron), [4e4, BRIGHT.mean(), FAINT.mean()], rtol=0.15
    )
    assert table["template"].tolist() == [True, False, False]


def test_the_template_is_the_single_star_even_if_the_blend_is_brighter():
    table = find_sources(blend(fluxes=(3 * BRIGHT, 3 * FAINT), template_flux=2e4).image)
    np.testing.assert_allclose(table["position"], [30.3, *ROWS], atol=0.3)
    assert table["template"].tolist() == [True, False, False]


def test_an_equal_pair_with_a_single_peak_is_split():
    table = find_sources(blend([80.2, 83.2], (BRIGHT, 18 * FAINT)).image)
    np.testing.assert_allclose(table["position"], [30.3, 80.2, 83.2], atol=0.15)


@pytest.mark.parametrize("row", [60.0, 85.2])
def test_a_source_with_emission_lines_only(row):
    table = find_sources(
        blend([80.2, row], (BRIGHT, 2e3 * (line(180) + line(300))), cosmic_rays=1e-3).image
    )
    assert len(table) == 3
    np.testing.assert_allclose(table["position"][table["lines_only"]], [row], atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["moffat", "kolmogorov", "skewed", "defocused"])
@pytest.mark.parametrize("fwhm", [3, 8])
def test_no_companion_is_invented(profile, fwhm):
    truth = blend([64.3], [5 * BRIGHT], template=None, profile=profile, fwhm=fwhm, cosmic_rays=1e-3)
    np.testing.assert_allclose(find_sources(truth.image)["position"], [64.3], atol=0.1 * fwhm)


def test_an_empty_slit_with_cosmic_rays_and_tilted_sky_lines():
    table = find_sources(blend([], [], template=None, cosmic_rays=3e-3, sky_lines=10, tilt=2).image)
    assert len(table) == 0
    assert "position" in table.colnames


def test_a_wider_stretch_of_slit_is_no_source():
    truth = blend([], [], sky=2000, sky_lines=25)
    extra = 0.03 * truth.sky * np.exp(-0.5 * ((np.arange(128)[:, None] - 90) / 2) ** 2)
    table = find_sources(truth.image.data + extra, gain=1, read_noise=5)
    np.testing.assert_allclose(table["position"], [30.3], atol=0.1)


def test_vertical_dispersion_and_a_tall_frame():
    truth = blend([255.6, 262, 520], (BRIGHT, 3 * FAINT, FAINT), shape=(600, COLUMNS))
    table = find_sources(truth.image.data.T, gain=1, read_noise=5, disp_axis=0)
    np.testing.assert_allclose(table["position"], [30.3, 255.6, 262, 520], atol=0.15)


@pytest.mark.parametrize("flaw", ["bright edges", "rims", "hot row", "second order"])
def test_what_is_not_on_the_slit_or_the_trace_is_no_source(flaw):
    data = blend([60.2], [3e3], template=None, sky=600, sky_lines=30, tilt=1).image.data
    rows, columns = np.indices(data.shape)
    if flaw == "bright edges":
        data[np.r_[:3, -4:0]] += 5000
    elif flaw == "rims":
        data[np.r_[:14, -12:0]] *= 0.02
        data[np.r_[14:17, -15:-12]] *= 1.5
    elif flaw == "hot row":
        data[90] += 200
    else:
        data += 80 * (columns > 200) * np.exp(-0.5 * ((rows - 105 + 0.08 * columns) / 1.7) ** 2)
    told = pytest.warns(BlendWarning, match="other orders or slits at rows 8[89]")
    with told if flaw == "second order" else nullcontext():
        found = find_sources(data, gain=1, read_noise=5)["position"]
    np.testing.assert_allclose(found, [60.2], atol=0.1)


def test_a_galaxy_is_told_from_a_star():
    table = find_sources(blend([80.2], [1e4], extents=[(5, 1)]).image)
    np.testing.assert_allclose(table["position"], [30.3, 80.2], atol=0.3)
    assert table["extended"].tolist() == [False, True]


@pytest.mark.slow
@given(st.floats(2.5, 6), st.floats(55, 110), st.floats(300, 3e4), st.integers(0, 1000))
@settings(max_examples=6)
def test_any_clear_star_is_found_once(fwhm, row, flux, seed):
    truth = blend([row], [flux], fwhm=fwhm, seed=seed, cosmic_rays=5e-4, sky_lines=6)
    np.testing.assert_allclose(find_sources(truth.image)["position"], [30.3, row], atol=0.1 * fwhm)


@pytest.mark.slow
@pytest.mark.parametrize("throw", [20, 24, 38, -20])
@pytest.mark.parametrize("row", [82.5, 94.1])
def test_a_blend_in_a_difference_of_nods(throw, row):
    first, second = (
        flawed.exposed(flawed.Slit(path=path).light(row=row), seed)
        for seed, path in enumerate([0, throw])
    )
    table = find_sources(first - second, variance=first + second + 2 * flawed.READ_VARIANCE)
    expected = sorted([flawed.TEMPLATE, flawed.BRIGHT, row])
    np.testing.assert_allclose(table["position"], expected, atol=0.4)
    assert not table["extended"].any()
