"""Error modes, samples, measurements, and a flux ratio that is known from imaging."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from blends import BRIGHT, COLUMNS, FAINT, WHERE, blend, fluxes, remade, sigmas
from exposures import exposure
from hypothesis import given
from hypothesis import strategies as st
from specutils import SpectralRegion
from specutils.analysis import line_flux

from blendextract import BlendResult, BlendWarning, SeriesResult, deblend, deblend_series
from blendextract._cli import main

BLUE, RED = (-0.5, 99.5), (199.5, 383.5)
TRUE_RATIO = FAINT[:100].sum() / BRIGHT[:100].sum()


@pytest.fixture(scope="module")
def series():
    return deblend_series([exposure(1), exposure(2)], 30, [80, 87])


@pytest.fixture(params=["result", "series"])
def either(request):
    return request.getfixturevalue(request.param)


def test_the_modes_add_up_to_the_systematic_errors(either):
    modes = either.error_modes
    np.testing.assert_allclose(np.linalg.norm(modes, axis=0), either.systematic, rtol=1e-5)
    in_band = np.linalg.norm(modes[..., :100].mean(axis=2), axis=0)
    np.testing.assert_allclose(in_band, either.band_flux(*BLUE).systematic, rtol=1e-5)


def test_samples_have_the_stated_mean_and_covariance(either):
    samples = either.sample(4000, seed=1).value
    modes = either.error_modes.value[..., 150]
    expected = either.covariance.value[150, :2, :2] + modes.T @ modes
    scale = np.sqrt(np.outer(np.diag(expected), np.diag(expected)))
    np.testing.assert_allclose(np.cov(samples[..., 150].T) / scale, expected / scale, atol=0.08)
    value, error = (each.value for each in either.band_flux())
    np.testing.assert_allclose(samples.mean(axis=2).std(axis=0), error, rtol=0.05)
    assert np.all(abs(samples.mean(axis=(0, 2)) - value) < 0.1 * error)
    np.testing.assert_array_equal(either.sample(3, seed=2), either.sample(3, seed=2))


def test_measure_agrees_with_the_closed_form_of_a_ratio(either):
    measured = either.measure(lambda s: s[1].flux[:100].sum() / s[0].flux[:100].sum(), samples=150)
    exact = either.band_ratio(*BLUE)
    assert float(measured.value) == pytest.approx(float(exact.value))
    assert float(measured.systematic) == pytest.approx(float(exact.systematic), rel=0.03)
    assert float(measured.statistical) == pytest.approx(float(exact.statistical), rel=0.2)


def test_measure_keeps_the_unit_of_a_specutils_function(truth):
    result = deblend(truth.image, **WHERE, spectral_axis=(5000 + 2 * np.arange(COLUMNS)) * u.AA)
    region = SpectralRegion(5499 * u.AA, 5581 * u.AA)
    value, error = result.measure(lambda spectra: line_flux(spectra[1], region), samples=20)
    assert value.unit == error.unit == u.electron * u.AA
    assert abs(value.value - 2 * FAINT[250:291].sum()) < 3 * error.value < 0.1 * value.value


def test_masked_columns_are_nan_and_a_function_that_meets_them_warns(truth):
    mask = np.zeros(truth.image.shape, bool)
    mask[:, 50] = True
    result = deblend(remade(truth.image, mask=mask), **WHERE)
    for values in result.error_modes, result.sample(2), fluxes(result.with_ratio(0.05, 0.01))[None]:
        assert np.flatnonzero(np.isnan(values).any(axis=(0, 1))).tolist() == [50]
    with pytest.warns(BlendWarning, match="gave NaN"):
        result.measure(lambda spectra: spectra[1].flux.mean(), samples=2)


@given(st.floats(-2, 2), st.floats(0.1, 10))
def test_a_ratio_is_a_gaussian_update_of_the_dense_covariance(result, sigmas_off, relative_error):
    measured, error = map(float, result.band_ratio(*BLUE))
    value, sigma = measured + sigmas_off * error, relative_error * error
    flux, modes = fluxes(result).ravel(), result.error_modes.value.reshape(-1, 2 * COLUMNS)
    noise = result.covariance.value
    dense = np.block([[np.diag(noise[:, i, j]) for j in (0, 1)] for i in (0, 1)]) + modes.T @ modes
    blue, red = (1.0 * (abs(np.arange(COLUMNS) - np.mean(b)) < np.ptp(b) / 2) for b in (BLUE, RED))
    misfit = np.r_[-value * blue, blue]
    variance = misfit @ dense @ misfit + (sigma * blue @ flux[:COLUMNS]) ** 2
    gain = dense @ misfit / variance
    mean_in_red = np.r_[0 * red, red / red.sum()]
    expected = mean_in_red @ (dense - variance * np.outer(gain, gain)) @ mean_in_red

    updated = result.with_ratio(value, sigma, *BLUE)
    np.testing.assert_allclose(fluxes(updated).ravel(), flux - gain * (misfit @ flux), rtol=1e-5)
    assert updated.band_flux(*RED).error[1].value == pytest.approx(np.sqrt(expected), rel=1e-3)


def test_the_true_ratio_in_one_band_mends_a_leak_in_another():
    result = deblend(blend(profile="skewed", template=None).image, sources=[80, 84.5])
    mended = result.with_ratio(TRUE_RATIO, TRUE_RATIO / 500, *BLUE)
    true = FAINT[200:].sum() / BRIGHT[200:].sum()
    (_, before), (value, after) = (map(float, each.band_ratio(*RED)) for each in (result, mended))
    assert abs(value - true) < 3 * after < 3 * 0.7 * before


def test_ratios_chain_leave_the_original_alone_and_are_recorded(either, tmp_path):
    before, noise = fluxes(either), sigmas(either)
    (blue, error), (red, _) = (map(float, either.band_ratio(*band)) for band in (BLUE, RED))
    first, second = (blue + error, error, *BLUE), (red, error, *RED)
    chained = either.with_ratio(*first).with_ratio(*second)
    swapped = either.with_ratio(*second).with_ratio(*first)
    assert np.all(abs(fluxes(chained) - fluxes(swapped)) < 0.2 * noise)
    np.testing.assert_array_equal(fluxes(either), before)
    assert "ratios" not in either.meta
    chained.write(tmp_path / "out.fits")
    back = type(either).read(tmp_path / "out.fits")
    np.testing.assert_array_equal(fluxes(back), fluxes(chained))
    np.testing.assert_allclose(back.band_flux().error, chained.band_flux().error, rtol=1e-6)
    assert [each["ratio"] for each in back.summary().meta["ratios"]] == [blue + error, red]
    assert repr(back).count("given: source 1 / source 0") == 2
    assert isinstance(back, BlendResult | SeriesResult)


def test_a_ratio_that_the_frame_contradicts_warns(result):
    with pytest.warns(BlendWarning, match="sigma from the .* that was measured"):
        assert len(result.with_ratio(2 * TRUE_RATIO, 1e-4, *BLUE).warnings) == 1


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((0.1, -0.01), {}, "error"),
        ((np.nan, 0.01), {}, "ratio"),
        ((-0.1, 0.01), {}, "ratio"),
        ((0.1, 0.01), {"numerator": 0}, "different sources"),
        ((0.1, 0.01), {"numerator": 2}, "numerator"),
        ((0.1, 0.01, 900, 950), {}, "band"),
    ],
)
def test_a_bad_ratio_is_refused(result, arguments, options, message):
    with pytest.raises(ValueError, match=message):
        result.with_ratio(*arguments, **options)


@pytest.mark.parametrize("count", [0, 2.5, 10**9])
def test_a_bad_number_of_samples_is_refused(result, count):
    with pytest.raises((TypeError, ValueError), match="count"):
        result.sample(count)


def test_the_command_line_takes_a_ratio(truth, result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variance = fits.ImageHDU(truth.image.uncertainty.array, name="VAR")
    fits.HDUList([fits.PrimaryHDU(truth.image.data), variance]).writeto("pair.fits")
    where = ["--template", "30", "--sources", "80", "84.5"]
    assert main(["extract", "pair.fits", *where, "--ratio", f"1,0={TRUE_RATIO},1e-4,0,99"]) == 0
    expected = fluxes(result.with_ratio(TRUE_RATIO, 1e-4, 0, 99))
    np.testing.assert_allclose(fluxes(BlendResult.read("pair_deblended.fits")), expected, rtol=1e-4)
