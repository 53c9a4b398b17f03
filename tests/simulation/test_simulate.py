"""The simulator against closed forms, quadrature and its own scatter."""

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.models import Sersic1D
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from blendextract import simulate

SIGMA = 1 / np.sqrt(8 * np.log(2))
PROFILES = ["gaussian", "moffat", "voigt", "kolmogorov", "skewed", "defocused"]


def stars(positions, fluxes, shape=(41, 9), **options):
    return simulate(positions, fluxes, template=None, shape=shape, sky=0, **options).noiseless


def binned(distribution, n_rows=41):
    return np.diff(distribution.cdf(np.arange(-0.5, n_rows)[:, None]), axis=0)


def centroid(values, axis=0):
    return np.tensordot(np.arange(values.shape[axis]), values, (0, axis)) / values.sum(axis)


@given(row=st.floats(-3, 44), fwhm=st.floats(0.8, 9), trace_offset=st.floats(-4, 4))
def test_a_gaussian_is_integrated_over_the_pixel(row, fwhm, trace_offset):
    image = stars([row], [1], profile="gaussian", fwhm=fwhm, trace=trace_offset)
    trace = row + trace_offset * (np.arange(9) - 4) / 4
    assert_allclose(image, binned(stats.norm(trace, SIGMA * fwhm)), atol=2e-6)


def test_moffat_and_callable_match_closed_forms():
    # A Moffat profile with beta = 3 is Student's t with five degrees of freedom.
    scale = 2 / np.sqrt(5 * (2 ** (1 / 3) - 1))
    assert_allclose(stars([20.3], [1])[:, :1], binned(stats.t(5, 20.3, scale)), atol=1e-6)
    lorentzian = stars([20.3], [1], profile=lambda x: 7 / (1 + 4 * x**2))
    assert_allclose(lorentzian[:, :1], binned(stats.cauchy(20.3, 2)), atol=1e-6)


@pytest.mark.parametrize("profile", PROFILES)
def test_named_profiles_have_the_width_flux_and_centre_asked_for(profile):
    cut = stars([10_000], [1], (20_001, 2), profile=profile, fwhm=200)[:, 0]
    assert np.sum(cut > cut.max() / 2) == pytest.approx(200, abs=1)
    assert cut.sum() == pytest.approx(1, abs=2e-3)
    assert centroid(cut) == pytest.approx(10_000, abs=0.01)
    assert np.allclose(cut, cut[::-1], atol=1e-7) == (profile != "skewed")
    assert (cut[10_000] < 0.9 * cut.max()) == (profile == "defocused")


def test_drift_and_width_ratio_spare_the_templates():
    bow, fwhm = 0.1 * np.arange(9.0) ** 2, np.linspace(3, 4, 9)
    options = {"trace": bow, "drift": 1, "fwhm": fwhm, "width_ratio": 1.1, "profile": "gaussian"}
    frame = simulate([20], [5], template=[8, 33], template_flux=[2, 3], shape=(41, 9), **options)
    trace_offset = bow - 1.6
    trace = 20 + trace_offset + np.linspace(-1, 1, 9)
    expected = 5 * binned(stats.norm(trace, 1.1 * SIGMA * fwhm))
    expected += 2 * binned(stats.norm(8 + trace_offset, SIGMA * fwhm))
    expected += 3 * binned(stats.norm(33 + trace_offset, SIGMA * fwhm))
    assert_allclose(frame.noiseless - 100, expected, atol=1e-5)
    assert_allclose(frame.traces, [trace])
    assert_array_equal(frame.template_flux, [[2] * 9, [3] * 9])


def test_a_gaussian_galaxy_adds_in_quadrature():
    fwhm = np.linspace(3, 5, 9)
    image = stars([20.3], [1], profile="gaussian", fwhm=fwhm, extents=[(3, 0.5)])
    assert_allclose(image, binned(stats.norm(20.3, SIGMA * np.hypot(fwhm, 6))), atol=1e-5)


def test_a_sersic_galaxy_matches_direct_summation():
    offsets = np.arange(-150, 150, 0.02) + 0.01
    weights = Sersic1D(r_eff=4, n=1.5)(np.abs(offsets))
    expected = binned(stats.norm(20 + offsets, 4 * SIGMA)) @ weights / weights.sum()
    image = stars([20], [1], profile="gaussian", extents=[(4, 1.5)])
    assert_allclose(image[:, 0], expected, atol=3e-5)


def test_tilted_lines_keep_their_wavelength():
    line = 1e3 * np.exp(-0.5 * ((np.arange(101) - 40) / 2) ** 2)
    frame = simulate([30], [line], template=None, shape=(41, 101), tilt=3, trace=5, sky=line)
    slope = np.tan(np.radians(3))
    assert_allclose(centroid(frame.sky, 1), 40 + slope * (np.arange(41) - 20), atol=1e-3)
    wavelengths = frame.wavelengths.to_value(u.AA)
    assert_allclose((wavelengths * frame.sky).sum(1) / frame.sky.sum(1), 4060, atol=2e-3)
    # The trace passes row 29 at column 40; the profile's own slope is divided out.
    flat = stars([30], [1], (41, 101), trace=5)
    spectra = ((frame.noiseless - frame.sky) / flat)[24:35]
    assert_allclose(centroid(spectra, 1), 40 + slope * (np.arange(24, 35) - 29), atol=1e-3)


def test_sky_lines_follow_the_tilt():
    sky = simulate(
        [], [], shape=(41, 400), sky_lines=5, tilt=np.degrees(np.arctan(0.1)), seed=1
    ).sky
    assert sky.max() > 300
    assert np.median(sky) == pytest.approx(100)
    assert_allclose(sky[10:, 1:], sky[:-10, :-1])


@pytest.mark.parametrize("companion", [300, -300])
def test_noise_and_its_limit_match_the_scatter(companion):
    shape = (41, 6000)
    frame = simulate([19, 22], [5000, companion], template=None, shape=shape, seed=2)
    design = np.column_stack([stars([row], [1])[:, 0] for row in (19, 22)])
    sigma = np.sqrt(design @ [5000, 300] + 100 + 25)
    assert_allclose(frame.image.data.std(axis=1), sigma, rtol=0.04)
    assert_allclose(frame.image.uncertainty.array.mean(axis=1), sigma**2, rtol=0.01)
    weighted = (frame.image.data - frame.sky) / sigma[:, None]
    fitted = np.linalg.lstsq(design / sigma[:, None], weighted, rcond=None)[0]
    pulls = (fitted - frame.flux) / frame.noise_limit
    assert_allclose(pulls.mean(axis=1), 0, atol=0.05)
    assert_allclose(pulls.std(axis=1), 1, atol=0.03)


def test_sources_that_cannot_be_measured_have_no_limit():
    frame = simulate([60, 60, 900, 90], [1] * 4, shape=(128, 4), profile="gaussian")
    assert_array_equal(np.isinf(frame.noise_limit[:, 0]), [True, True, True, False])


def test_cosmic_rays_change_only_the_pixels_marked():
    clean, hit = (
        simulate([80], [1e3], shape=(128, 500), cosmic_rays=rate, seed=3) for rate in (0, 0.005)
    )
    extra = hit.image.data - clean.image.data
    assert_array_equal(extra != 0, hit.cosmic_rays)
    assert extra[hit.cosmic_rays].min() >= 300
    assert hit.cosmic_rays.mean() == pytest.approx(0.005 * 1.7, rel=0.2)
    assert not hit.image.mask.any()


def test_noise_can_be_left_out():
    frame = simulate(80, np.arange(20.0), shape=(128, 20), noise=False)
    assert_array_equal(frame.image.data, frame.noiseless)
    assert_allclose(frame.image.uncertainty.array, frame.noiseless + 25)
    assert (frame.image.unit, frame.template_flux.shape) == (u.electron, (20,))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fluxes": [1]}, "each of 2 positions"),
        ({"fluxes": [1, np.ones(7)]}, "one number or 20"),
        ({"fluxes": [1, 1] * u.Jy}, "numbers in electron"),
        ({"positions": [80, np.nan]}, "positions must be finite"),
        ({"fwhm": 0}, "fwhm"),
        ({"sky": -1}, "sky"),
        ({"sky_lines": 1.5}, "whole number"),
        ({"cosmic_rays": 50}, "between 0 and 0.5"),
        ({"profile": "airy"}, "one of"),
        ({"profile": np.ones_like}, "fall off"),
        ({"profile": np.sin}, "0 or more"),
        ({"extents": (3, 1)}, "extents"),
        ({"shape": (10**5, 10**5)}, "at most"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        simulate(**{"positions": [80, 84], "fluxes": [1, 1], "shape": (128, 20)} | options)
