"""Monte Carlo: the stated errors match the scatter."""

import astropy.units as u
import numpy as np
import pytest
from blends import BRIGHT, COLUMNS, FAINT, WHERE, blend, fluxes, sigmas

from blendextract import BlendWarning, deblend


@pytest.mark.slow
@pytest.mark.parametrize("sky", ["fit", "subtract"])
def test_errors_and_covariance_match_the_scatter(sky):
    # With constant fluxes, each column is one draw.
    truth = blend([80.2, 83.2], (4000, 1000), shape=(128, 6000), sky=400)
    result = deblend(truth.image, 30, [80, 83], sky=sky)
    stated = result.covariance.value.mean(axis=0)
    np.testing.assert_allclose(np.cov(fluxes(result)), stated, rtol=0.08)
    np.testing.assert_allclose(sigmas(result) ** 2, np.einsum("xii->ix", result.covariance.value))
    assert stated[0, 1] < -0.4 * np.sqrt(stated[0, 0] * stated[1, 1])


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{}, {"gain": 1, "read_noise": 1.5}])
def test_no_bias_at_low_counts(noise):
    truth = blend(
        [80.2, 86.2], (20, 8), sky=2, read_noise=1.5, template_flux=2000, shape=(128, 8000)
    )
    result = deblend(truth.image, 30, [80, 86], **noise)
    # Weights from the data would lose about 1 electron in each of the source's pixels.
    np.testing.assert_allclose(fluxes(result).mean(axis=1), [20, 8], atol=0.35)
    assert result.sky.value[83].mean() == pytest.approx(2, abs=0.03)


# A flux spans 12 FWHM. A halo that is level across the window may add this share to it.
SPAN_ROWS, PEDESTAL = 48, 1.5e-3


@pytest.mark.slow
@pytest.mark.parametrize("fwhms", [0.5, 1, 2])
def test_band_and_position_errors_match_the_scatter(fwhms):
    rows, level = [80.2, 80.2 + 4 * fwhms], 4 * FAINT
    scaled = []
    for seed in range(40):
        # No real slit is quite even, and no real star lacks a halo. The errors allow for both.
        image = blend(rows, (BRIGHT, level), seed=seed).image
        phase = np.random.default_rng(seed).uniform(0, 2 * np.pi)
        image.data += 0.3 * np.cos(np.arange(128) / 12 + phase)[:, None]
        pedestal = np.random.default_rng([seed, 1]).uniform(0, PEDESTAL)
        image.data += pedestal * (BRIGHT + level) / SPAN_ROWS
        result = deblend(image, 30, rows)
        flux, error = result.band_flux(-0.5, 191.5)
        ratio, ratio_error = result.band_ratio(-0.5, 191.5)
        true = np.array([BRIGHT[:192].mean(), level[:192].mean()]) * (1 + pedestal)
        scaled.append(
            [
                *(flux.value - true) / error.value,
                float((ratio - true[1] / true[0]) / ratio_error),
                *(result.positions - rows) / result.position_errors,
            ]
        )
    # Forty draws measure an rms to 11%.
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scaled), axis=0)), 1, atol=0.33)


def test_the_systematic_error_does_not_average_down(result):
    whole = result.band_flux()
    np.testing.assert_allclose(whole.value.value, fluxes(result).mean(axis=1))
    np.testing.assert_allclose(
        whole.statistical.value, np.sqrt((sigmas(result) ** 2).sum(axis=1)) / COLUMNS
    )
    assert 0.4 < whole.systematic[1] / result.systematic[1].mean() <= 1
    assert whole.systematic[1] > whole.statistical[1]
    assert result.systematic.shape == (2, COLUMNS)


def test_bands_take_any_spectral_unit_and_cut_columns_in_part(truth):
    result = deblend(truth.image, **WHERE, spectral_axis=(4000 + 2.0 * np.arange(COLUMNS)) * u.AA)
    expected = np.average(fluxes(result)[:, 10:13], axis=1, weights=[0.5, 1, 1])
    ends = [402, 402.5] * u.nm
    for band in ends, ends[::-1], ends.to(u.THz, u.spectral()):
        np.testing.assert_allclose(result.band_flux(*band).value.value, expected)
    inverse = result.band_ratio(*ends, numerator=0, denominator=1)
    assert float(inverse.value) == pytest.approx(expected[0] / expected[1])
    # The lower frequencies are the longer wavelengths.
    bluer = result.band_flux(lower=(402.1 * u.nm).to(u.THz, u.spectral()))
    np.testing.assert_allclose(bluer.value.value, fluxes(result)[:, :11].mean(axis=1))
    with pytest.raises(u.UnitsError, match="need a unit"):
        result.band_flux(4020, 4025)
    with pytest.raises(ValueError, match="none of the spectrum"):
        result.band_flux(1 * u.um, 2 * u.um)


def test_a_band_with_many_masked_columns_warns():
    truth = blend()
    truth.image.mask[:, 10:20] = True
    result = deblend(truth.image, **WHERE)
    with pytest.warns(BlendWarning, match="50% of the band is masked"):
        flux = result.band_flux(-0.5, 19.5).value.value
    np.testing.assert_allclose(flux, fluxes(result)[:, :10].mean(axis=1))
