import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from blends import BRIGHT, COLUMNS, FAINT, ROWS, blend, line

from blendextract import find_sources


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
