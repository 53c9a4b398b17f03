"""A point source on galaxies that are no Sérsic shapes."""

import warnings

import numpy as np
import pytest
from flawed import Slit, X, assert_faint_is_right, exposed, faint_spectrum, fitted, line

from blendextract import ExtendedSource, Flag, deblend, simulate

SLIT, CENTRE, POINT = Slit(), 86.0, 95.4
RED, BLUE = 0.4 + X / 400, 1.4 - X / 600


def disc(row):
    return np.exp(-abs(row - CENTRE) / 8)


def lopsided():
    def shape(row):
        return np.exp(-abs(row - CENTRE) / np.where(row > CENTRE, 10, 5))

    return SLIT.galaxy(shape, lambda _: 18_000 * RED)


def red_bulge():
    bulge = SLIT.galaxy(lambda row: (1 + (row - CENTRE) ** 2 / 3) ** -1.5, lambda _: 8000 * RED)
    return bulge + SLIT.galaxy(disc, lambda _: 14_000 * BLUE)


def with_point(galaxy, row=POINT):
    return exposed(SLIT.sky_light() + SLIT.template() + SLIT.star(row, faint_spectrum) + galaxy)


@pytest.mark.slow
@pytest.mark.parametrize("make", [lopsided, red_bulge])
def test_a_listed_host_takes_its_own_shape_and_colours(make):
    galaxy = make()
    result = fitted(with_point(galaxy), [ExtendedSource(CENTRE), 95])
    assert_faint_is_right(result, within=0.05, stated=0.1)
    assert result.spectra[0].flux.value.sum() == pytest.approx(galaxy.sum(), rel=0.1)
    assert not len(result.neighbours)


@pytest.mark.slow
@pytest.mark.parametrize("row", [POINT, CENTRE])
def test_a_host_that_nobody_listed_is_fitted_and_not_called_a_star(row):
    result = fitted(with_point(SLIT.galaxy(disc, lambda _: 10_000 * RED), row), [round(row)])
    assert_faint_is_right(result, within=0.05, stated=0.2)
    assert "unlisted host fitted at 86." in str(result).replace("85.9", "86.0")
    assert not len(result.neighbours)
    assert not any("Add it" in text for text in result.warnings)


@pytest.mark.slow
def test_the_lines_of_a_rotating_disc_belong_to_the_host():
    def gas(row):
        return 50_000 * line(X, 170 + 3 * np.tanh((row - CENTRE) / 8))

    lines = SLIT.galaxy(lambda row: np.exp(-0.5 * ((row - CENTRE) / 13) ** 2), gas)
    stars = SLIT.galaxy(disc, lambda _: 15_000 + 0 * X)
    result = fitted(with_point(stars + lines), [ExtendedSource(CENTRE), 95])
    assert (result.flags[166:175] & Flag.UNEVEN_BACKGROUND.value).all()
    assert_faint_is_right(result, within=0.05, stated=0.1)
    host = result.spectra[0].flux.value
    assert (host - np.median(host))[155:186].sum() == pytest.approx(lines.sum(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("apart", [3, 5, -4])
def test_a_supernova_on_a_lopsided_host_needs_no_positions(apart):
    def disc(row):
        radius = row - (POINT - apart)
        return np.exp(-abs(radius) / np.where(radius > 0, 8, 4))

    host = SLIT.galaxy(disc, lambda row: 7000 + 6 * X)
    light = SLIT.sky_light() + SLIT.template() + host + SLIT.star(POINT, lambda x: 2000 + 0 * x)
    result = fitted(exposed(light), None)
    np.testing.assert_allclose(result.positions, sorted([POINT, POINT - apart]), atol=1)
    star = int(abs(result.positions - POINT).argmin())
    value, error = (each[star].value for each in result.band_flux())
    assert abs(value - 2000) < 3 * error < 400


@pytest.mark.slow
@pytest.mark.parametrize("where", [{"template": 30, "sources": [130]}, {}])
@pytest.mark.parametrize(
    ("extent", "apart", "light"),
    [((8, 4), 8, 5e4), ((5, 4), -7, 1.5e4), ((9, 2), 8, 7e3), ((7, 1), 11, 5.6e4)],
)
def test_a_star_beside_a_galaxy_that_nobody_listed(where, extent, apart, light):
    rows = [130.2, 130.2 + apart]
    truth = simulate(rows, [8e3, light], extents=[None, extent], shape=(230, 256), seed=1)
    result = deblend(truth.image, **where)
    expected = rows[:1] if where else sorted([30, *rows])
    np.testing.assert_allclose(result.positions, expected, atol=0.2)
    flux, error = (each[expected.index(130.2)].value for each in result.band_flux())
    listed = deblend(truth.image, 30, [130, ExtendedSource(rows[1])]).band_flux().error[0].value
    assert abs(flux - 8e3) < 3.5 * error
    assert error < max(2 * listed, 0.01 * 8e3)


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["skewed", "defocused"])
@pytest.mark.parametrize("apart", [6, 13])
def test_an_unlisted_star_of_an_odd_profile_is_no_galaxy(profile, apart):
    truth = simulate([80.2, 80.2 + apart], [2e4, 4e3], profile=profile, shape=(160, 256), seed=1)
    with warnings.catch_warnings(action="ignore"):
        result = deblend(truth.image, 30, [80])
    assert "unlisted host" not in str(result)
    assert result.neighbours == pytest.approx([80.2 + apart], abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [[141.2, 145.3], [105.4, 100.9], [139.2, 143.0]])
def test_an_unlisted_pair_is_two_neighbours_and_no_galaxy(rows):
    truth = simulate([130.2, *rows], [3e3, 5e3, 3e3], template=None, shape=(230, 256), seed=1)
    with warnings.catch_warnings(action="ignore"):
        result = deblend(truth.image, sources=[130])
    np.testing.assert_allclose(sorted(result.neighbours), sorted(rows), atol=0.2)
    flux, error = (each[0].value for each in result.band_flux())
    assert abs(flux - 3e3) < 3 * error < 0.05 * 3e3
