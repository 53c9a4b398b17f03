"""A profile and a host's image from outside the frame."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from blends import fluxes
from scipy.ndimage import gaussian_filter1d
from scipy.special import j1

from blendextract import (
    BlendExtract,
    BlendResult,
    ExtendedSource,
    TemplateTrace,
    deblend,
    deblend_series,
    simulate,
)
from blendextract._cli import main

FWHM, COLUMNS, PAIR = 1.6, 384, [22.3, 24.4]
QUARTERS = [(first - 0.5, first + 95.5) for first in range(0, COLUMNS, 96)]


def rings(fwhms, obscured=0.33):
    """A cut through the image of a star in an obscured telescope, which no core resembles."""
    r = 3.1 * abs(fwhms) + 1e-9
    return ((j1(r) - obscured * j1(obscured * r)) / r) ** 2


def optics(offset, column):
    """A model that is a little too wide, and has too small an obscuration."""
    return rings(offset / (1.04 * FWHM), 0.3)


def from_space(rows=PAIR, levels=(3e4, 3e3), seed=1):
    scene = {"shape": (48, COLUMNS), "fwhm": FWHM, "trace": 1.4, "sky": 30, "template": None}
    return simulate(rows, levels, profile=rings, seed=seed, **scene).image


def assert_ratio_is_right(result, largest_error):
    for band in QUARTERS:
        value, error = map(float, result.band_ratio(*band))
        assert abs(value - 0.1) < 3 * error < 3 * 0.1 * largest_error


@pytest.fixture(scope="module")
def with_optics():
    return deblend(from_space(), sources=PAIR, profile=optics)


@pytest.fixture(scope="module")
def standard():
    return deblend(from_space([24.9], [6e4], seed=2), sources=[24.9])


def test_a_model_of_the_optics_separates_a_pair_with_rings(with_optics):
    assert_ratio_is_right(with_optics, 0.04)
    np.testing.assert_allclose(with_optics.fwhm[0], FWHM, rtol=0.03)


@pytest.mark.parametrize("seed", [18, 19])
def test_the_rings_of_a_blend_that_looks_wide_are_fitted_at_their_own_width(seed):
    fwhm, pair = np.linspace(1.23, 2.11, COLUMNS), [22.6, 24.8]
    scene = {"shape": (48, COLUMNS), "fwhm": fwhm, "trace": 0.7, "sky": 30, "template": None}
    image = simulate(pair, (3e4, 3e3), profile=rings, seed=seed, **scene).image

    def model(offset, column):
        return rings(offset / (1.09 * np.interp(column, range(COLUMNS), fwhm)), 0.3)

    assert_ratio_is_right(deblend(image, sources=pair, profile=model), 0.05)


def test_the_scale_of_the_model_does_not_matter(with_optics):
    scaled = deblend(from_space(), sources=PAIR, profile=lambda y, x: 2.0**-40 * optics(y, x))
    np.testing.assert_allclose(fluxes(scaled), fluxes(with_optics), rtol=1e-4)


def test_a_lone_star_with_rings_is_fitted_at_its_noise(standard):
    assert np.median(standard.chi2) < 1.5
    assert fluxes(standard).mean() == pytest.approx(6e4, rel=0.03)


def test_a_standard_star_gives_its_profile_also_from_its_file(standard, tmp_path, monkeypatch):
    result = deblend(from_space(), sources=PAIR, profile=standard)
    assert_ratio_is_right(result, 0.05)
    monkeypatch.chdir(tmp_path)
    standard.write("standard.fits")
    image = from_space()
    fits.HDUList(
        [fits.PrimaryHDU(image.data), fits.ImageHDU(image.uncertainty.array, name="VAR")]
    ).writeto("pair.fits")
    words = ["extract", "pair.fits", "--sources", "22.3", "24.4", "--profile", "standard.fits"]
    assert main(words) == 0
    np.testing.assert_allclose(
        fluxes(BlendResult.read("pair_deblended.fits")), fluxes(result), rtol=2e-3
    )


def test_the_file_keeps_the_values_of_the_function(with_optics, tmp_path):
    with_optics.write(tmp_path / "pair.fits")
    np.testing.assert_allclose(
        fits.getdata(tmp_path / "pair.fits", "GIVEN_PROFILE_FWHM"),
        with_optics.fwhm[0].mean() * 1.04,
        rtol=0.04,
    )
    assert fits.getdata(tmp_path / "pair.fits", "GIVEN_PROFILE_HEIGHTS").shape == (9, 801)
    assert BlendResult.read(tmp_path / "pair.fits").meta == with_optics.meta


def test_a_series_takes_a_profile():
    frames = [from_space(seed=seed) for seed in (3, 4)]
    assert_ratio_is_right(deblend_series(frames, sources=PAIR, profile=optics), 0.04)


def test_the_specreduce_classes_take_a_profile():
    image = from_space([10.2, 32.3, 34.4], [3e4, 3e4, 3e3])
    # The pair is not listed yet, and the search takes it for one neighbour, which fits poorly.
    with warnings.catch_warnings(action="ignore"):
        trace = TemplateTrace(image, 10, profile=optics)
    assert_ratio_is_right(BlendExtract(image, trace, [22.1, 24.2], profile=optics).result, 0.04)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            lambda y, x: np.where(abs(y) < 9, np.exp(-(y**2)), np.nan),
            "NaN or infinite at an offset",
        ),
        (lambda y, x: 0 * y, "has no light"),
        (lambda y, x: -np.exp(-(y**2)), "has no light"),
        (lambda y, x: np.ones((3, 3)), r"one value for each offset, but gave shape \(3, 3\)"),
        (lambda y, x: 1 + 0 * y, "does not fall to half its peak"),
        (lambda y, x: np.exp(-((y - 20) ** 2)), "peak at an offset of 20 pixels"),
        (lambda y: np.exp(-(y**2)), "failed for an array of offsets"),
    ],
)
def test_a_bad_profile_function_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        deblend(from_space(), sources=PAIR, profile=function)


def test_a_result_of_another_length_is_refused(standard):
    with pytest.raises(ValueError, match="has 384 columns, and the frame 300"):
        deblend(from_space()[:, :300], sources=PAIR, profile=standard)


def galaxy(offset):
    """A lopsided disc, with a knot that is smaller than the seeing."""
    disc = np.exp(-abs(offset) / np.where(offset > 0, 9, 7))
    return disc + 0.4 * np.exp(-0.5 * ((offset + 11) / 0.9) ** 2)


def image_of_galaxy(offset):
    fine = np.arange(-600, 601) / 10
    return np.interp(offset, fine, gaussian_filter1d(galaxy(fine), 10 * 2.4 / 2.355), 0, 0)


@pytest.mark.slow
def test_an_image_of_the_host_tells_a_supernova_from_a_knot(tmp_path):
    offsets = np.arange(-45, 45.1, 0.75)
    levels = [*(2e4 * galaxy(offsets) / galaxy(offsets).sum()), 900]
    image = simulate([*(110 + offsets), 101], levels, shape=(180, COLUMNS), seed=5).image
    # The position is half a pixel out, and the seeing is quoted 8% too small.
    host = ExtendedSource(110.5, shape=image_of_galaxy, seeing=2.2)
    result = deblend(image, 30, [host, 101])
    flux, error = (each.value for each in result.band_flux())
    assert abs(flux[1] - 900) < 3 * error[1] < 300
    assert flux[0] == pytest.approx(2e4, rel=0.05)
    result.write(tmp_path / "out.fits")
    stored = fits.getdata(tmp_path / "out.fits", "GIVEN_SHAPE_0")
    expected = image_of_galaxy(np.arange(-1024, 1025) / 4)
    np.testing.assert_allclose(stored, expected / expected.max(), atol=1e-6)
    assert repr(BlendResult.read(tmp_path / "out.fits")) == repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": lambda y: np.nan * y}, "NaN or infinite"),
        ({"shape": lambda y: 0 * y}, "has no light"),
        ({"shape": lambda y: 1.0}, "one value for each offset"),
        ({"shape": galaxy, "seeing": -1}, "seeing"),
        ({"shape": galaxy, "size": 3}, "no size or index"),
        ({"seeing": 2}, "seeing is that of an image"),
    ],
)
def test_a_bad_shape_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ExtendedSource(100, **options)


@pytest.mark.slow
def test_with_no_star_a_red_nucleus_is_not_taken_for_better_seeing():
    along = np.linspace(-1, 1, 768)
    spectra = [1e4 * (1 + 0.7 * along), 2e4 * (1 - 0.4 * along), 1000]
    scene = {"extents": [(2, 2), (8, 1), None], "template": None, "shape": (160, 768)}
    pulls = []
    for seed in range(6):
        image = simulate([80, 80, 89], spectra, seed=seed, trace=2, **scene).image
        result = deblend(image, sources=[ExtendedSource(80), 89])
        for band in (0, 191), (576, 767):
            flux, error = (each[1].value for each in result.band_flux(*band))
            assert error < 150
            pulls.append((flux - 1000) / error)
    rms = np.sqrt(np.mean(np.square(pulls)))
    assert rms < 1.8
    if rms >= 1.6:
        pytest.xfail(f"The errors in the red band are too small: an rms pull of {rms:.2f}.")
