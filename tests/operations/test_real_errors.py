"""The stated errors hold when the frame is unlike the model, in the ways that real ones are."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty
from blends import ALONG, BRIGHT, COLUMNS, FAINT, ROWS, WHERE, blend, fluxes, pulls, remade, sigmas
from matplotlib.figure import Figure
from scipy.ndimage import convolve1d
from scipy.special import j1

from blendextract import BlendWarning, deblend

BANDS = [(first - 0.5, first + COLUMNS // 4 - 0.5) for first in range(0, COLUMNS, COLUMNS // 4)]


def ratio_errors(result, truth):
    """The error of the flux ratio in four bands, and its stated error."""
    true = truth.flux.reshape(len(truth.flux), 4, -1).sum(axis=2)
    value, error = np.array(
        [[float(part) for part in result.band_ratio(*band)] for band in BANDS]
    ).T
    return value - true[1] / true[0], error


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def flared(length):
    """Seeing, with a third of its light in a one-sided tail of that length in FWHM."""
    steps = -length * np.log(1 - (np.arange(12) + 0.5) / 12)

    def profile(u):
        shifted = (1 + 1.04 * (u[..., None] + 0.3 * length - np.r_[0, steps]) ** 2) ** -3
        return 0.7 * shifted[..., 0] + 0.3 * shifted[..., 1:].mean(axis=-1)

    return profile


def unlike_template(seed, profile, **options):
    """A blend of one profile, below which lies a template of another."""
    truth = blend(template=None, profile=profile, seed=seed, **options)
    star = blend([30.3], [4e4], template=None, profile=flared(0.05), seed=seed + 100).image
    data, variance = truth.image.data.copy(), truth.image.uncertainty.array.copy()
    data[:55], variance[:55] = star.data[:55], star.uncertainty.array[:55]
    return truth, remade(truth.image, data, variance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*has a shoulder:blendextract.BlendWarning")
def test_a_skew_that_the_template_lacks_is_fitted_and_in_the_errors():
    default, trusting = [], []
    for seed, length in enumerate([0.3, -0.3, 0.22, -0.25]):
        truth, image = unlike_template(seed, flared(length))
        default.append(ratio_errors(deblend(image, **WHERE), truth))
        with warnings.catch_warnings(action="ignore"):
            trusting.append(ratio_errors(deblend(image, **WHERE, trust_template=True), truth))
    (off, error), (trusting_off, _) = np.swapaxes(default, 0, 1), np.swapaxes(trusting, 0, 1)
    assert 0.4 < rms(off / error) < 1.6
    assert rms(off) < rms(trusting_off) / 2


def test_trusting_a_true_template_gives_smaller_errors_that_hold(truth, result):
    off, error = ratio_errors(deblend(truth.image, **WHERE, trust_template=True), truth)
    assert (error < ratio_errors(result, truth)[1]).all()
    assert abs(off / error).max() < 3


def test_the_budget_adds_up_to_the_error_of_the_whole_band(result):
    table, whole = result.summary(), result.band_flux()
    photons, profile, position, sky = (
        table[f"from_{c}"] for c in ("photons", "profile", "position", "sky")
    )
    np.testing.assert_allclose(photons, whole.statistical / whole.value, rtol=1e-6)
    rest = np.sqrt(profile**2 + position**2 + sky**2)
    np.testing.assert_allclose(rest, whole.systematic / whole.value, rtol=1e-4)
    assert profile[1] > position[1] > 0


@pytest.mark.slow
def test_phantoms_scatter_about_zero_as_their_errors_say():
    results = [deblend(blend(seed=seed).image, **WHERE) for seed in range(12)]
    phantoms = [p for result in results for p in result._outcome.phantoms]
    assert sorted({round(p.row) for p in phantoms}) == [34, 76]
    assert 0.4 < rms([p.share / p.error for p in phantoms]) < 1.3
    labels = results[0].plot("spectra", figure=Figure()).axes[1].get_legend_handles_labels()[1]
    assert {"phantom", "phantom by template"} <= set(labels)


def test_a_phantom_that_gets_flux_widens_the_errors_and_warns():
    def shoulders(u):
        return sum(
            share * (1 + 1.04 * (u - at) ** 2) ** -3
            for at, share in ((0, 1), (-1, 0.02), (1, 0.02))
        )

    truth, image = unlike_template(1, shoulders)
    with pytest.warns(BlendWarning) as caught:
        result = deblend(
            image,
            **WHERE,
            trust_template=True,
            fit_width=False,
            refine_profile=False,
            find_neighbours=False,
        )
    assert any("A phantom source at 76." in str(each.message) for each in caught)
    off, error = ratio_errors(result, truth)
    assert rms(off) > 0.01
    assert abs(off / error).max() < 2


def test_a_plate_scale_that_changes_with_colour_moves_each_source_by_its_place():
    stars = [(30.3, 4e4), (ROWS[0], BRIGHT), (ROWS[1], FAINT)]
    parts = [
        blend(
            [row], [flux], template=None, sky=0, noise=False, trace=(2 + 0.01 * (row - 30)) * ALONG
        )
        for row, flux in stars
    ]
    clean = 100 + sum(part.noiseless for part in parts)
    data = np.random.default_rng(0).poisson(clean).astype(float)
    result = deblend(remade(parts[0].image, data, data), **WHERE)
    separation = np.diff(result.traces, axis=0)[0]
    assert separation[-1] - separation[0] == pytest.approx(2 * 0.01 * 4.1, rel=0.3)
    off, error = ratio_errors(result, SimpleNamespace(flux=np.array([BRIGHT, FAINT])))
    assert abs(off / error).max() < 3


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [(0.5, 0.5), (0.15, 0.7, 0.15)])
@pytest.mark.parametrize("propagated", [True, False])
def test_a_resampled_frame_has_true_errors_in_columns_and_bands(kernel, propagated):
    truth = blend([80.2], [1500], shape=(128, 3072), sky=300, template=None)
    data, variance = truth.image.data, truth.image.uncertainty.array
    for axis in 0, 1:
        data = convolve1d(data, kernel, axis)
        variance = convolve1d(variance, np.power(kernel, 1 + propagated), axis)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = deblend(remade(truth.image, data, variance), sources=[80])
    assert len(caught) == (not propagated)
    flux = fluxes(result)[0]
    assert flux.std() / sigmas(result).mean() == pytest.approx(1, abs=0.07)
    stated = float(result.band_flux(99.5, 115.5).statistical[0].value)
    assert flux.reshape(-1, 16).mean(axis=1).std() / stated == pytest.approx(1, abs=0.15)
    assert "correlated by" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.2, 0.5, 2.2, 4.84])
def test_an_uncertainty_that_is_wrong_by_a_factor_is_scaled(truth, result, factor):
    with pytest.warns(BlendWarning, match="scaled to match"):
        wrong = deblend(
            remade(truth.image, variance=factor * truth.image.uncertainty.array), **WHERE
        )
    np.testing.assert_allclose(np.median(sigmas(wrong) / sigmas(result), axis=1), 1, atol=0.06)


def test_too_high_a_read_noise_does_not_shrink_a_bright_stars_errors(truth):
    with pytest.warns(BlendWarning, match="too large"):
        result = deblend(remade(truth.image, variance=truth.image.uncertainty.array + 400), **WHERE)
    np.testing.assert_allclose(np.std(pulls(result, truth), axis=1), 1, atol=0.13)


def test_a_frame_without_noise_keeps_its_stated_errors(result):
    with pytest.warns(BlendWarning, match="under a tenth of the stated noise"):
        model = deblend(blend(noise=False).image, **WHERE)
    np.testing.assert_allclose(sigmas(model), sigmas(result), rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 3, 8])
@pytest.mark.parametrize("sky_subtracted", [False, True])
def test_the_scatter_of_a_stack_is_replaced_by_a_noise_model(count, sky_subtracted):
    truths = [blend(seed=seed, sky_lines=0) for seed in range(count)]
    frames = np.array([truth.image.data - sky_subtracted * truth.sky for truth in truths])
    scatter = StdDevUncertainty(frames.std(axis=0) / np.sqrt(count))
    with warnings.catch_warnings(action="ignore"):
        result = deblend(CCDData(frames.mean(axis=0), scatter, unit="electron"), **WHERE)
    assert "scatter of a stack" in result.meta["noise"]
    limit = truths[0].noise_limit / np.sqrt(count)
    np.testing.assert_allclose(np.median(sigmas(result) / limit, axis=1), 1.02, atol=0.09)
    np.testing.assert_allclose(np.std(pulls(result, truths[0]), axis=1), 1, atol=0.13)


def test_a_variance_that_truly_jumps_from_pixel_to_pixel_is_kept(truth):
    random = np.random.default_rng(0)
    variance = (truth.noiseless + 25) * random.choice([1, 2, 6], truth.noiseless.shape)
    result = deblend(
        remade(truth.image, random.normal(truth.noiseless, variance**0.5), variance), **WHERE
    )
    assert result.meta["noise"] == "given for each pixel"


def test_flat_field_errors_of_a_bright_star_are_in_its_errors():
    truth = blend(fluxes=(10 * BRIGHT, 10 * FAINT))
    flat = np.random.default_rng(0).normal(1, 0.015, truth.noiseless.shape)
    result = deblend(remade(truth.image, truth.image.data * flat), **WHERE)
    np.testing.assert_allclose(np.std(pulls(result, truth), axis=1), 1, atol=0.2)


@pytest.mark.slow
def test_an_uneven_sky_is_in_the_errors_of_a_faint_star():
    found = []
    for seed in range(12):
        truth = blend([80.2], [200], sky=1000, trace=0.0, seed=seed)
        sky_residual = np.random.default_rng(seed).normal(0, 4, (128, 1))
        result = deblend(
            remade(truth.image, truth.image.data + sky_residual), 30, [80], find_neighbours=False
        )
        (value,), (error,) = result.band_flux()
        found.append((value.value - 200) / error.value)
        table = result.summary()
        assert table["from_sky"][0] > table["from_photons"][0]
    assert 0.5 < rms(found) < 1.6


@pytest.mark.slow
@pytest.mark.parametrize(("fwhm", "flux"), [(2.0, 2e4), (4.0, 2e4), (4.0, 1e5)])
def test_a_good_fit_of_an_airy_profile_raises_no_warning(fwhm, flux):
    def airy(u):
        x = 3.2327 * (abs(u) + 1e-9)
        return (2 * j1(x) / x) ** 2

    truth = blend(
        [80, 80 + 1.5 * fwhm], [flux, flux / 10], fwhm=fwhm, profile=airy, template_flux=2 * flux
    )
    off, error = ratio_errors(deblend(truth.image, 30, truth.positions), truth)
    assert abs(off).max() < 1.5e-3 and abs(off / error).max() < 3.5


def bowed_slit(rows):
    """A faint star under a bright sky that falls off towards the slit's ends."""
    truth = blend([rows // 2], [150], template=None, shape=(rows, COLUMNS), trace=0.0, sky=3000)
    return remade(
        truth.image, truth.image.data * (1 - 0.1 * np.linspace(-1, 1, rows)[:, None] ** 2)
    )


@pytest.mark.slow
@pytest.mark.parametrize("rows", [21, 25, 33, 45])
def test_a_star_that_would_fit_the_sky_is_stopped_or_refused(rows):
    with warnings.catch_warnings(action="ignore"):
        try:
            result = deblend(bowed_slit(rows), sources=[rows // 2], sky_order=1)
        except ValueError as error:
            assert "cannot be told from the sky" in str(error)
            return
    assert result.fwhm.max() < rows / 2
    (value,), (error,) = result.band_flux()
    assert result.warnings or abs(value.value - 150) < 3 * error.value


def test_a_star_as_wide_as_the_slit_is_refused():
    truth = blend([8.0], [2e4], template=None, shape=(17, COLUMNS), trace=0.0, fwhm=10)
    with pytest.raises(ValueError, match="cannot be told from the sky"):
        deblend(truth.image, sources=[8])


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [0.7, 1.3, 1.8])
def test_a_blend_of_another_width_need_not_change_within_itself(ratio):
    truth = blend([80, 88], (2e4, 1e3), width_ratio=ratio)
    off, error = ratio_errors(deblend(truth.image, 30, [80, 88]), truth)
    assert abs(off / error).max() < 2.5 and error.max() < 0.01 * abs(np.log(ratio)) + 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("template", [30, None])
@pytest.mark.parametrize(("sign", "throw"), [(1, 30), (-1, 30), (-1, 16)])
def test_an_unlisted_pair_is_not_taken_for_the_blends_profile(template, sign, throw):
    rows = [70, 74, 70 + throw, 74 + throw]
    truth = blend(rows, (2e4, 1e3, sign * 2e4, sign * 1e3), template=template)
    with warnings.catch_warnings(action="ignore"):
        off, error = ratio_errors(deblend(truth.image, template, [70, 74]), truth)
    assert abs(off / error).max() < 3 and abs(off.mean()) < (3e-3 if template else 0.015)


@pytest.mark.parametrize("change", ["cloud", "seeing"])
def test_cloud_and_seeing_in_a_stack_are_no_noise(change):
    steps = np.linspace(-0.1, 0.1, 5)
    truths = [
        blend(fluxes=np.array([2e4, 1e3]) * (1 + step), seed=k)
        if change == "cloud"
        else blend(fluxes=(2e4, 1e3), fwhm=4 * (1 + step), seed=k)
        for k, step in enumerate(steps)
    ]
    frames = np.array([truth.image.data for truth in truths])
    image = remade(truths[0].image, frames.mean(axis=0), frames.var(axis=0, ddof=1) / 5)
    result = deblend(image, **WHERE)
    np.testing.assert_allclose(
        fluxes(result).std(axis=1) / sigmas(result).mean(axis=1), 1, atol=0.2
    )


def test_a_sky_of_mostly_empty_pixels_does_not_shrink_the_errors():
    truth = blend(fluxes=(20, 5), template_flux=100, sky=0.05, read_noise=0)
    result = deblend(truth.image, **WHERE)
    assert np.std(pulls(result, truth), axis=1).max() < 1.25
