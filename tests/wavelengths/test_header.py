"""Wavelengths from FITS keywords."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from blendextract import BlendWarning
from blendextract._wavelengths.resolve import resolve_wavelengths

SHAPE = (20, 60)
X = np.arange(60)
LINEAR = {"CRVAL1": 4000.0, "CRPIX1": 1.0, "CDELT1": 2.5}
WAVE = LINEAR | {"CTYPE1": "WAVE", "CUNIT1": "Angstrom"}
IRAF = {"CTYPE1": "LINEAR", "WAT1_001": "wtype=linear label=Wavelength units=angstroms"}
IRAF_LOG = IRAF | {"CRVAL1": 3.6, "CRPIX1": 1.0, "CD1_1": 1e-4, "CD2_2": 1.0, "DC-FLAG": 1}
STRAIGHT = (4000 + 2.5 * X) * u.AA


def multispec(entry):
    return {
        "CTYPE1": "MULTISPE",
        "WAT1_001": "wtype=multispec label=Wavelength units=angstroms",
        "WAT2_001": f'wtype=multispec spec1 = "{entry}"',
    }


def own(keywords, disp_axis=1):
    image = CCDData(np.ones(SHAPE), unit="adu", meta=fits.Header(keywords))
    return resolve_wavelengths(None, image, disp_axis, SHAPE).along(3.0)


CASES = [
    (WAVE, STRAIGHT),
    (WAVE | {"CTYPE1": "AWAV"}, STRAIGHT),
    (WAVE | {"CTYPE1": "Wavelength", "CUNIT1": "Angstroms", "CUNIT2": "Pixels"}, STRAIGHT),
    (WAVE | {"CUNIT1": "nm", "CDELT1": -2.0, "CRPIX1": 11}, (4020 - 2 * X) * u.nm),
    (WAVE | {"CDELT1": 1.0, "CD1_1": 2.5, "CD2_2": 1.0}, STRAIGHT),
    (WAVE | {"CDELT1": 5.0, "PC1_1": 0.5}, STRAIGHT),
    (WAVE | {"CTYPE1": "WAVE-LOG"}, 4000 * np.exp(2.5 * X / 4000) * u.AA),
    (LINEAR | IRAF | {"LTV1": -50.0, "LTM1_1": 0.5}, STRAIGHT),
    (IRAF_LOG, 10 ** (3.6 + 1e-4 * X) * u.AA),
    (multispec("1 1 0 4000. 2.5 60 0. 1. 9."), STRAIGHT),
    (multispec("1 1 1 3.6 1.0D-4 60 0.1 1. 9."), 10 ** (3.6 + 1e-4 * X) / 1.1 * u.AA),
    (
        multispec("1 1 0 4000. 2.5 200 0. 1. 9.") | {"LTV1": -10.0, "LTM1_1": 0.5},
        (4000 + 2.5 * ((X + 1 + 10) / 0.5 - 1)) * u.AA,
    ),
]


@pytest.mark.parametrize(("keywords", "expected"), CASES)
def test_header_forms(keywords, expected):
    found = own(keywords)
    assert found.unit == expected.unit
    assert_allclose(found.value, expected.value)


@pytest.mark.parametrize(("keywords", "expected"), CASES)
def test_ccddata_read_moves_the_keywords_into_a_wcs(keywords, expected, tmp_path):
    fits.writeto(tmp_path / "a.fits", np.ones(SHAPE), fits.Header(keywords))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        image = CCDData.read(tmp_path / "a.fits", unit="adu")
    found = resolve_wavelengths(None, image, 1, SHAPE).along(3.0)
    assert_allclose(found.to(expected.unit), expected)


@given(
    kind=st.sampled_from(["WAVE", "AWAV", "WAVE-LOG", "WAVE-F2W"]),
    step=st.floats(0.1, 3) | st.floats(-3, -0.1),
    slope=st.floats(-0.05, 0.05),
    reference=st.floats(-20, 80),
    axis=st.sampled_from([1, 2]),
)
def test_standard_headers_agree_with_wcslib(kind, step, slope, reference, axis):
    slit = 3 - axis
    header = fits.Header(
        {f"CTYPE{axis}": kind, f"CUNIT{axis}": "nm", f"CRVAL{axis}": 900.0}
        | {f"CRPIX{axis}": reference, f"CRPIX{slit}": 7.0, f"CD{slit}_{slit}": 1.0}
        | {f"CD{axis}_{axis}": step, f"CD{axis}_{slit}": slope}
    )
    rows = 2 + 0.2 * X
    pixels = (X, rows) if axis == 1 else (rows, X)
    expected = WCS(header).pixel_to_world_values(*pixels)[axis - 1] * 1e9
    found = resolve_wavelengths(header, None, 2 - axis, SHAPE).along(rows)
    assert found.unit == u.nm
    assert_allclose(found.value, expected)


@pytest.mark.parametrize(
    "keywords",
    [
        {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 47.6, "CD1_1": 1e-5, "DC-FLAG": 0},
        {"CTYPE1": "LINEAR", "CRVAL1": 1260.0, "CRPIX1": 1.0, "CDELT1": 2.0},
        LINEAR | {"CTYPE1": "LINEAR", "CUNIT1": "mm"},
        LINEAR | {"CTYPE1": "PIXEL", "CUNIT1": "pixel"},
        LINEAR | IRAF | {"DC-FLAG": -1},
    ],
)
def test_other_coordinates_are_not_wavelengths(keywords):
    assert_allclose(own(keywords), X * u.pix)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (LINEAR, "taken as Angstrom"),
        (LINEAR | {"CTYPE1": "WAVE"}, "taken as Angstrom"),
        (WAVE | {"CD1_1": 2.5, "CDELT1": 3.0}, "disagree"),
        ({name: WAVE[name] for name in WAVE if name != "CRPIX1"}, "CRPIX1 is missing"),
    ],
)
def test_guesses_are_announced(keywords, message):
    with pytest.warns(BlendWarning, match=message):
        assert_allclose(own(keywords), STRAIGHT)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (multispec("1 1 2 4000. 2.5 60 0. 1. 9. 1. 0. 1"), "multispec"),
        (WAVE | {"CRVAL1": "unknown"}, "CRVAL1 is not a number"),
        (WAVE | {"CDELT1": 0.0}, "rise or fall"),
        (WAVE | {"CUNIT1": "cubits"}, "cubits"),
        (WAVE | {"CTYPE1": "WAVE-TAB"}, "-TAB"),
        (WAVE | {"CTYPE1": "VRAD"}, "velocity"),
        (WAVE | {"CRVAL1": 3.6, "CDELT1": 1e-4}, "logarithm"),
        (WAVE | {"DC-FLAG": 1}, "logarithmic"),
        (WAVE | {"NAXIS": 2, "NAXIS1": 100, "NAXIS2": 20}, "cropped"),
        ({"CTYPE2": "WAVE", "CRVAL2": 4000.0}, "check disp_axis"),
    ],
)
def test_unusable_keywords(keywords, message):
    with pytest.warns(BlendWarning, match=f"in pixels.*{message}"):
        assert_allclose(own(keywords), X * u.pix)
    with pytest.raises(ValueError, match=message):
        resolve_wavelengths(fits.Header(keywords), None, 1, SHAPE)


def test_the_header_of_a_1d_spectrum_serves_a_vertical_frame():
    header = fits.Header(WAVE | {"NAXIS": 1, "NAXIS1": 60})
    assert_allclose(resolve_wavelengths(header, None, 0, SHAPE).along(3.0), STRAIGHT)


@pytest.mark.parametrize(
    ("name", "hdu", "disp_axis", "first"),
    [
        ("sprat_blap014.fits", 1, 1, [4020, 4029.2] * u.AA),
        ("sprat_blap014.fits", 0, 1, [0, 1] * u.pix),
        ("efosc_eg21.fits", 0, 0, [0, 1] * u.pix),
        ("osiris_lens_1.fits", 0, 1, [0, 1] * u.pix),
        ("kast_feige66.fits.gz", 0, 1, [0, 1] * u.pix),
    ],
)
def test_observed_headers(frames, name, hdu, disp_axis, first):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data, header = fits.getdata(frames / name, hdu, header=True)
    shape = data.shape if disp_axis else data.shape[::-1]
    found = resolve_wavelengths(None, CCDData(data, unit="adu", meta=header), disp_axis, shape)
    assert_allclose(found.along(5.0)[:2], first)
