"""Every kind of image gives the same numbers, and bad input costs no more than it must."""

import copy
import pickle

import astropy.units as u
import numpy as np
import pytest
import specutils
from astropy.nddata import (
    CCDData,
    InverseVariance,
    NDData,
    StdDevUncertainty,
    UnknownUncertainty,
    VarianceUncertainty,
)
from astropy.wcs import WCS
from blends import COLUMNS, WHERE, assert_recovers, blend, fluxes, pulls, remade, sigmas
from hypothesis import given, settings
from hypothesis import strategies as st
from ndcube import NDCube
from specutils import Spectrum, SpectrumList

from blendextract import BlendWarning, ExtendedSource, Flag, deblend

PIXELS = np.arange(COLUMNS) * u.pix
FORMS = {
    "NDData": lambda d, v: (NDData(d, VarianceUncertainty(v), unit=u.electron), {}),
    "std": lambda d, v: (CCDData(d, StdDevUncertainty(v**0.5), unit=u.electron), {}),
    "ivar": lambda d, v: (CCDData(d, InverseVariance(1 / v), unit=u.electron), {}),
    "Spectrum": lambda d, v: (
        Spectrum(d * u.electron, PIXELS, 1, uncertainty=VarianceUncertainty(v)),
        {},
    ),
    "vertical Spectrum": lambda d, v: (
        Spectrum(d.T * u.electron, PIXELS, 0, uncertainty=VarianceUncertainty(v.T)),
        {},
    ),
    "NDCube": lambda d, v: (NDCube(d, WCS(naxis=2), VarianceUncertainty(v), unit=u.electron), {}),
    "Quantity": lambda d, v: (d * u.electron, {"variance": v * u.electron**2}),
    "array": lambda d, v: (d, {"variance": v}),
    "big-endian": lambda d, v: (d.astype(">f8"), {"variance": np.asfortranarray(v)}),
    "gain": lambda d, v: (d, {"gain": 1, "read_noise": 5 * u.electron}),
    "vertical": lambda d, v: (d.T, {"variance": v.T, "disp_axis": 0}),
    "DISPAXIS": lambda d, v: (
        CCDData(d.T, VarianceUncertainty(v.T), unit="adu", meta={"DISPAXIS": 2}),
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(form, truth, result):
    image, options = FORMS[form](truth.image.data, truth.image.uncertainty.array)
    other = deblend(image, **WHERE, **options)
    np.testing.assert_allclose(fluxes(other), fluxes(result), rtol=1e-6)
    np.testing.assert_allclose(sigmas(other), sigmas(result), rtol=1e-6)
    assert other.model.shape == np.shape(getattr(image, "data", image))


@pytest.mark.slow
@settings(max_examples=4)
@given(st.sampled_from([1e-32, 1e-19, 1e-3, 0.4, 1e9, 1e20]))
def test_the_unit_of_the_image_does_not_matter(truth, result, scale):
    unit = u.erg / u.s / u.cm**2 / u.AA
    image = CCDData(
        truth.image.data * scale,
        StdDevUncertainty(truth.image.uncertainty.array**0.5 * scale),
        unit=unit,
    )
    scaled = deblend(image, **WHERE)
    assert scaled.spectra[0].unit == unit
    assert isinstance(scaled.spectra[0].uncertainty, StdDevUncertainty)
    assert abs((fluxes(scaled) / scale - fluxes(result)) / sigmas(result)).max() < 0.02
    np.testing.assert_allclose(scaled.systematic.value / scale, result.systematic.value, rtol=0.02)
    np.testing.assert_allclose(
        scaled.summary()["systematic"], result.summary()["systematic"], rtol=0.02
    )


def test_spectra_suit_specutils_old_and_new(result):
    assert isinstance(result.spectra, SpectrumList)
    spectrum = result.spectra[1]
    assert isinstance(spectrum, getattr(specutils, "Spectrum1D", Spectrum))
    assert isinstance(spectrum.uncertainty, VarianceUncertainty)
    assert spectrum.mask.dtype == bool
    assert spectrum.meta["position"] == result.positions[1]
    np.testing.assert_array_equal((spectrum[10:20] * 2).flux, 2 * spectrum.flux[10:20])
    for twin in (
        pickle.loads(pickle.dumps(spectrum)),
        pickle.loads(pickle.dumps(result)).spectra[1],
        copy.deepcopy(spectrum),
    ):
        np.testing.assert_array_equal(twin.flux, spectrum.flux)
        np.testing.assert_array_equal(twin.uncertainty.array, spectrum.uncertainty.array)


def test_images_add_up_to_the_data(truth, result):
    total = (result.model + result.sky + result.residual).value
    np.testing.assert_allclose(total[5:115], truth.image.data[5:115])
    assert abs(result.model.value + 100 - truth.noiseless)[5:115].std() < 10
    assert "2 sources in electron" in repr(result)


def test_inputs_are_never_written_to(truth):
    image = remade(truth.image, mask=np.zeros(truth.image.shape, bool), meta={"OBJECT": "x"})
    image.data[80, 5] = np.nan
    for array in image.data, image.uncertainty.array, image.mask:
        array.flags.writeable = False
    result = deblend(image, **WHERE, mask_treatment="propagate")
    result.spectra[0].meta["header"]["OBJECT"] = "y"
    assert np.flatnonzero(result.spectra[0].mask).tolist() == [5]
    assert image.meta == {"OBJECT": "x"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", ["mask", "integer mask", "nan", "inf", "zero", "negative", "nan variance"]
)
def test_a_bad_pixel_costs_that_pixel_only(fault, truth, result):
    image = remade(truth.image, mask=np.zeros(truth.image.shape, bool))
    pixel = 84, 192
    image.data[pixel] = {"nan": np.nan, "inf": np.inf}.get(fault, 1e7)
    image.uncertainty.array[pixel] = {"zero": 0, "negative": -4, "nan variance": np.nan}.get(
        fault, 100
    )
    image.mask[pixel] = "mask" in fault
    if fault == "integer mask":
        image = NDData(image.data, image.uncertainty, image.mask * np.uint16(256))
    damaged = deblend(image, **WHERE)
    assert not damaged.spectra[1].mask.any()
    assert np.flatnonzero(damaged.flags & Flag.BAD_PIXEL).tolist() == [192]
    assert 1.05 < sigmas(damaged)[1, 192] / sigmas(result)[1, 192] < 1.6
    assert abs(pulls(damaged, truth)[:, 192]).max() < 3.5
    assert (
        np.delete(abs(fluxes(damaged) - fluxes(result)) / sigmas(result), 192, axis=1).max() < 0.1
    )


def test_bad_columns_are_masked_and_the_rest_stand(truth):
    image = remade(truth.image)
    bad = [0, 150, *range(200, 260), COLUMNS - 1]
    image.data[:, bad] = np.nan
    image.data[78:90, 30] = np.nan
    result = deblend(image, **WHERE)
    assert np.flatnonzero(result.spectra[1].mask).tolist() == sorted([30, *bad])
    assert np.all(result.flags[bad] & Flag.NO_DATA)
    assert np.isnan(fluxes(result)[:, bad]).all()
    assert np.nanmax(abs(pulls(result, truth))) < 4.5


def test_mask_treatments(truth):
    image = remade(truth.image, mask=np.zeros(truth.image.shape, bool))
    image.mask[84, 100] = True
    flagged = {
        how: deblend(image, **WHERE, mask_treatment=how).flags[100] for how in ("apply", "ignore")
    }
    assert flagged == {"apply": Flag.BAD_PIXEL, "ignore": 0}
    with pytest.warns(BlendWarning, match="real zeros"):
        assert deblend(image, **WHERE, mask_treatment="zero_fill").rejected[84, 100]


def test_integer_data_and_masked_arrays(truth):
    counts = np.ma.masked_array(np.round(truth.image.data / 2).astype(np.uint16), False)
    counts[84, 7] = np.ma.masked
    result = deblend(counts, **WHERE, gain=2, read_noise=5)
    np.testing.assert_allclose(2 * fluxes(result).sum(axis=1), truth.flux.sum(axis=1), rtol=0.02)
    assert result.flags[7] == Flag.BAD_PIXEL


def test_a_trace_that_leaves_the_detector_is_masked_there():
    truth = blend([116.2, 120.3], (2e4, 4e3), trace=14)
    result = deblend(truth.image, 30, [116, 120])
    for spectrum, trace in zip(result.spectra, truth.traces, strict=True):
        assert spectrum.mask[trace > 127.6].all()
        assert not spectrum.mask[trace < 127].any()
    assert np.all(result.flags[truth.traces[1] > 127.6] & Flag.OFF_DETECTOR)
    assert np.nanmax(abs(pulls(result, truth))) < 4.5


def test_stars_at_the_edges_keep_their_whole_flux():
    truth = blend([122.2, 126.3], (2e4, 4e3), template=3.2, trace=0.5)
    assert_recovers(deblend(truth.image, 3, [122, 126]), truth)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"template": 55}, ValueError, "No star .* template's position"),
        ({"template": 37}, ValueError, "No star .* template's position"),
        ({"template": None, "sources": [55]}, ValueError, "No star .* any of the positions"),
        ({"sources": [80, 80]}, ValueError, "same position"),
        ({"sources": [30, 80]}, ValueError, "template must be a separate star"),
        ({"sources": [80, 128]}, ValueError, "off the frame"),
        ({"template": -3}, ValueError, "off the frame"),
        ({"sources": []}, ValueError, "at least one source"),
        ({"sources": [80, np.nan]}, ValueError, "finite number"),
        ({"sources": "80"}, ValueError, "finite number"),
        ({"sources": [80 * u.arcsec]}, ValueError, "number of pixels"),
        ({"sources": np.linspace(40, 120, 70)}, ValueError, "limit of 64"),
        ({"template": ExtendedSource(30)}, ValueError, "must be a star"),
        ({"fit_positions": [True]}, ValueError, "for each of 2"),
        ({"disp_axis": 2}, ValueError, "disp_axis must be"),
        ({"mask_treatment": "skip"}, ValueError, "mask_treatment must be"),
        ({"profile": "lorentz"}, ValueError, "profile must be one of"),
        ({"trace_order": 9}, ValueError, "from 0 to 8"),
        ({"clip": 1}, ValueError, "at least 3"),
        ({"fit_width": "no"}, ValueError, "True or False"),
        ({"windo": 20}, TypeError, "Unknown option 'windo'"),
        ({"gain": 2}, ValueError, "both gain="),
        ({"gain": -1, "read_noise": 3}, ValueError, "positive"),
        ({"variance": np.ones(5)}, ValueError, "image's shape"),
        ({"variance": 1 * u.m}, u.UnitsError, "must be in electron2"),
        ({"variance": 0}, ValueError, "every pixel there is masked"),
    ],
)
def test_bad_requests_name_the_cause(truth, options, error, message):
    with pytest.raises(error, match=message):
        deblend(truth.image, **WHERE | options)


@pytest.mark.parametrize(
    ("image", "error", "message"),
    [
        (np.ones((128, 50)), ValueError, "no noise information"),
        (CCDData(np.ones((128, 50)), unit="adu"), ValueError, "no noise information"),
        (
            NDData(np.ones((128, 50)), UnknownUncertainty(np.ones((128, 50)))),
            ValueError,
            "does not say",
        ),
        (np.ones((2, 128, 50)), ValueError, "must be 2-D"),
        (np.ones((128, 50), complex), TypeError, "real numbers"),
        ("night1.fits", TypeError, "read_frame"),
    ],
)
def test_bad_images_name_the_cause(image, error, message):
    with pytest.raises(error, match=message):
        deblend(image, **WHERE)
