"""Frames that hold more than one slit's stars, or less."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from blends import BRIGHT, COLUMNS, FAINT, blend, fluxes

from blendextract import BlendWarning, Flag, deblend, find_sources, read_frame
from blendextract._numerics.selection.neighbours import MOST_NEIGHBOURS, contamination

NOISE = {"gain": 1, "read_noise": 5}


def two_slits():
    data = blend([40.2, 120.4], [BRIGHT, 3 * FAINT], template=None, shape=(160, COLUMNS), sky=900)
    data = data.image.data
    data[72:90] = np.random.default_rng(1).normal(0, 5, (18, COLUMNS))
    return data


def test_the_best_slit_is_extracted_and_the_other_is_named():
    with pytest.warns(BlendWarning, match="other orders or slits at rows 120"):
        result = deblend(two_slits(), **NOISE)
    assert result.positions == pytest.approx([40.2], abs=0.1)
    assert "other orders or slits at rows 120" in result.warnings[0]
    assert fluxes(result).sum() == pytest.approx(BRIGHT.sum(), rel=0.01)


def test_a_given_position_chooses_the_slit():
    result = deblend(two_slits(), sources=[120], **NOISE)
    assert fluxes(result).sum() == pytest.approx(3 * FAINT.sum(), rel=0.02)


def test_nods_that_were_subtracted_on_a_short_slit_are_no_sky():
    rows, flux = [6.2, 12.2, 18.2], [-FAINT / 2, FAINT, -FAINT / 2]
    truth = blend(rows, flux, template=None, shape=(25, COLUMNS), fwhm=2.5, trace=0.0, sky=0.0)
    with warnings.catch_warnings(action="ignore", category=BlendWarning):  # of the unfitted traces
        flux, error = (each[0].value for each in deblend(truth.image, sources=[12]).band_flux())
    assert abs(flux - FAINT.mean()) < 2 * error < 0.2 * flux


def test_observed_nods_have_the_flux_of_their_own_pipeline(frames):
    path = frames / "nirspec_nodded.fits.gz"
    with warnings.catch_warnings(action="ignore", category=BlendWarning):
        (spectrum,) = deblend(read_frame(path)).spectra
    own = fits.getdata(path, "SPEC1D")
    used = ~spectrum.mask & (own["err"] > 0)
    assert spectrum.data[used].sum() == pytest.approx(own["flux"][used].sum(), rel=0.2)


def test_harm_grows_with_a_neighbours_light_and_falls_with_its_distance():
    def star(row, flux):
        return SimpleNamespace(row=row, flux=flux, fwhm=4.0, size=0)

    wanted = [star(50, 100), star(200, 1e4)]
    # A Lorentzian has half its height at half a FWHM, and 2% more comes by way of the sky.
    assert contamination(star(52, 10), wanted) == pytest.approx(0.1 * 0.52)
    assert (
        contamination(star(90, 1e4), wanted)
        > contamination(star(60, 100), wanted)
        > contamination(star(204, 100), wanted)
    )


@pytest.mark.slow
def test_of_too_many_neighbours_the_bright_one_is_kept():
    rows = np.r_[20 + 12.0 * np.arange(MOST_NEIGHBOURS + 3), 350.0, 358.0]
    flux = [*[FAINT / 5] * (len(rows) - 2), FAINT, BRIGHT]
    truth = blend(rows, flux, template=None, shape=(390, COLUMNS), fwhm=3.0)
    with warnings.catch_warnings(action="ignore", category=BlendWarning):
        result = deblend(truth.image, sources=[350], window=340)
    assert not any("too many neighbours" in text for text in result.warnings)
    assert len(result.neighbours) == MOST_NEIGHBOURS
    assert max(result.neighbours) == pytest.approx(358, abs=0.1)
    assert fluxes(result).sum() == pytest.approx(FAINT.sum(), rel=0.03)


@pytest.mark.slow
def test_harmful_neighbours_that_are_left_out_are_named():
    rows = 20 + 12.0 * np.arange(MOST_NEIGHBOURS + 2)
    flux = [*[5 * FAINT] * (len(rows) - 1), FAINT]
    truth = blend(rows, flux, template=None, shape=(350, COLUMNS), fwhm=3.0)
    with warnings.catch_warnings(action="ignore", category=BlendWarning):
        result = deblend(truth.image, sources=[rows[-1]], window=340)
    assert any("too many neighbours to fit, and those at" in text for text in result.warnings)


def test_fringes_are_flagged_and_are_no_sources():
    truth = blend([80.2, 90], [BRIGHT / 3, FAINT], sky=1500)
    rows, columns = np.indices(truth.image.shape)
    fringes = 60 * (columns > 192) * np.sin(columns / 7 + rows / 4.5)
    result = deblend(truth.image.data + fringes, 30, [80, 90], **NOISE)
    flagged = (result.flags & Flag.UNEVEN_BACKGROUND.value) != 0
    assert flagged[220:].mean() > 0.7 and flagged[:150].mean() < 0.1
    assert len(result.neighbours) == 0
    assert fluxes(result)[1].sum() == pytest.approx(FAINT.sum(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("bias", [0, 300, -40])
@pytest.mark.parametrize("gain", [0.3, 1, 4])
def test_a_wrong_bias_or_gain_changes_no_source(bias, gain):
    data = blend([80.2, 86, 110], [BRIGHT, FAINT, 80], sky_lines=6).image.data + bias
    with warnings.catch_warnings(action="ignore", category=BlendWarning):
        table = find_sources(data, gain=gain, read_noise=5)
    np.testing.assert_allclose(table["position"], [30.3, 80.2, 86, 110], atol=0.4)


def test_a_trace_one_pixel_wide_is_a_source():
    table = find_sources(blend([60.2], [BRIGHT], template=None, fwhm=1.3).image)
    np.testing.assert_allclose(table["position"], [60.2], atol=0.1)


@pytest.mark.parametrize("axis", [0, 1])
def test_an_observed_direct_image_with_bad_columns_is_refused(frames, axis):
    with warnings.catch_warnings(action="ignore", category=BlendWarning):
        ccd = read_frame(frames / "efosc_direct_image.fits.gz", bias=215, disp_axis=axis)
    with pytest.raises(ValueError, match="direct image"):
        deblend(ccd)


def test_a_picture_that_does_not_settle_the_direction_says_so():
    data = blend([80.2], [2e4], template=None, shape=(200, 200), trace=0.0).image
    with pytest.warns(BlendWarning) as told:
        find_sources(data.data + data.data.T, **NOISE)
    assert any("does not settle the dispersion" in str(each.message) for each in told)
