"""The fit ends at the right minimum, and stays there."""

import warnings

import numpy as np
import pytest
from blends import ALONG, BRIGHT, COLUMNS, FAINT, ROWS, blend, fluxes, remade
from small_fits import model_and_strips

from blendextract import deblend
from blendextract._numerics.fit.passes import extract_again
from blendextract._numerics.fit.solution import FrameFit
from blendextract._numerics.fit.stages import fit_residuals
from blendextract._numerics.frame_fit import fit_frame
from blendextract._numerics.report.summarise import summarise

BANDS = np.array_split(np.arange(COLUMNS), 4)


def band_pulls(result, true):
    """The errors (band, source) in units of the stated ones, and those as shares of the flux."""
    measured = [result.band_flux(band[0] - 0.5, band[-1] + 0.5) for band in BANDS]
    value, error = np.array([[each.value.value, each.error.value] for each in measured]).swapaxes(
        0, 1
    )
    expected = np.array([true[: value.shape[1], band].mean(axis=1) for band in BANDS])
    return (value - expected) / error, error / expected


@pytest.mark.parametrize("profile", ["moffat", "skewed"])
def test_one_more_round_moves_no_flux(profile):
    truth = blend(trace=0.0, profile=profile, sky_lines=6, cosmic_rays=3e-4)
    fit = fit_frame(*model_and_strips(truth))
    bounds = [each.bins.bounds for each in fit.optimum.binned]
    optimum = fit_residuals(fit.extractions, bounds)
    first = summarise(fit)
    again = summarise(FrameFit(optimum, extract_again(optimum.model, fit.extractions)))
    assert fit.optimum.converged
    moves = abs((again.flux - first.flux).mean(axis=1))
    assert (moves < 0.3 * np.linalg.norm(first.budget, axis=1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_trace_does_not_slide_where_a_blue_and_a_red_star_cross(seed):
    random = np.random.default_rng(seed)
    fwhm, slope = random.uniform(2, 3), random.uniform(1.2, 1.6)
    rows = [80.5, 80.5 + fwhm * random.uniform(1.05, 1.3)]
    spectra = 2e3 * np.exp(-slope * ALONG - ALONG**2), 500 * np.exp(slope * ALONG)
    truth = blend(rows, spectra, fwhm=fwhm, template=None, sky=400, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        result = deblend(truth.image, sources=rows)
    np.testing.assert_allclose(result.traces, truth.traces, atol=0.15 * fwhm)
    assert abs(band_pulls(result, truth.flux)[0]).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_companion_does_not_move_in_to_absorb_a_ripple_of_the_profile(seed):
    # Each star is two images 2 rows apart, and their shares ripple along the dispersion.
    ripple = 0.15 + 0.1 * np.sin(14 * ALONG)
    spectra = [each * share for each in (BRIGHT, BRIGHT / 10) for share in (1 - ripple, ripple)]
    truth = blend([80.0, 78.0, 76.0, 74.0], spectra, template=None, seed=seed)
    with warnings.catch_warnings(action="ignore"):
        result = deblend(truth.image, sources=[79.7, 75.7])
    assert np.ptp(result.positions) == pytest.approx(4, abs=0.3)
    ratio, error = (float(each) for each in result.band_ratio())
    assert abs(ratio - 0.1) < 2 * error < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("miss", [-0.6, 0.6])
def test_a_separation_that_was_typed_wrong_is_still_fitted(miss):
    truth = blend(fluxes=(BRIGHT, 3 * FAINT))
    result = deblend(truth.image, 30, [ROWS[0] - miss, ROWS[1] + miss])
    np.testing.assert_allclose(result.positions, ROWS, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["from the gain", "the counts"])
@pytest.mark.parametrize("sky", [0.3, 1.0])
def test_a_photon_counter_gives_unbiased_fluxes(sky, noise):
    means = []
    for seed in range(4):
        truth = blend([80.2, 88.2], (20, 6), template_flux=300, sky=sky, read_noise=0, seed=seed)
        image, options = remade(truth.image, variance=truth.image.data), {}
        if noise == "from the gain":
            image.uncertainty, options = None, {"gain": 1, "read_noise": 0}
        with warnings.catch_warnings(action="ignore"):
            means.append(fluxes(deblend(image, 30, [80, 88], **options)).mean(axis=1))
    np.testing.assert_allclose(np.mean(means, axis=0), [20, 6], atol=0.45)
