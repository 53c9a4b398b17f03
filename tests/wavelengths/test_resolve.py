"""Wavelengths from arrays, spectra, images, WCS objects and tilt solutions."""

import copy
import pickle

import astropy.units as u
import gwcs
import numpy as np
import pytest
from astropy.modeling import models
from astropy.nddata import CCDData, NDData
from astropy.utils.masked import Masked
from astropy.wcs import WCS
from gwcs import coordinate_frames
from hypothesis import given
from hypothesis import strategies as st
from ndcube import NDCube
from numpy.testing import assert_allclose
from specreduce.tilt_solution import TiltSolution
from specreduce.wavesol1d import WavelengthSolution1D
from specutils import Spectrum

from blendextract import BlendWarning
from blendextract._wavelengths.resolve import resolve_wavelengths

SHAPE = (20, 60)
ROWS, COLUMNS = np.indices(SHAPE)
X = COLUMNS[0]
TRACE = 4.3 + 0.1 * X


def dispersion(x):
    return 500 + 0.2 * x + 1e-4 * x**2


def resolve(spectral_axis, image=None, disp_axis=1):
    return resolve_wavelengths(spectral_axis, image, disp_axis, SHAPE)


def solution(stop=60):
    model = models.Shift(0) | models.Polynomial1D(2, c0=500, c1=0.2, c2=1e-4)
    return WavelengthSolution1D(model, (0, stop), u.nm)


def tilt():
    polynomial = models.Polynomial2D(2, c0_0=30, c1_0=1, c0_1=0.05, c0_2=2e-3, c1_1=1e-3)
    return TiltSolution(models.Shift(-30) & models.Shift(-10) | polynomial)


def tilted_truth(x, y):
    dy = y - 10
    return dispersion(30 + (x - 30 - 0.05 * dy - 2e-3 * dy**2) / (1 + 1e-3 * dy))


def fits_wcs(slope=0.0):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cunit = ["WAVE", "OFFSET"], ["nm", "arcsec"]
    wcs.wcs.crval, wcs.wcs.crpix = [500, 0], [1, 1]
    wcs.wcs.cd = [[0.2, slope], [0, 1]]
    return wcs


@pytest.mark.parametrize(
    "image",
    [
        np.ones(SHAPE),
        np.ones(SHAPE) * u.adu,
        CCDData(np.ones(SHAPE), unit="adu"),
        Spectrum(np.ones(SHAPE) * u.adu, spectral_axis=X * u.pix),
        NDCube(np.ones(SHAPE), WCS(naxis=2)),
    ],
)
def test_no_wavelengths_gives_pixels(image):
    found = resolve(None, image)
    assert (found.unit, found.origin, found.is_2d) == (u.pix, "pixels", False)
    assert_allclose(found.along(TRACE).value, X)


@pytest.mark.parametrize(
    "form",
    [
        dispersion(X) * u.nm,
        list(dispersion(X) * u.nm),
        dispersion(COLUMNS) * u.nm,
        CCDData(dispersion(COLUMNS), unit="nm"),
        Spectrum(np.ones(60) * u.Jy, spectral_axis=dispersion(X) * u.nm),
        Spectrum(np.ones(60) * u.Jy, spectral_axis=dispersion(X) * u.nm).wcs,
        solution(),
        solution().gwcs,
    ],
)
def test_one_dimensional_forms(form):
    found = resolve(form)
    assert (found.unit, found.is_2d) == (u.nm, False)
    assert_allclose(found.along(TRACE).value, dispersion(X))
    assert_allclose(found.grid(3, 7), dispersion(COLUMNS[3:7]))


def test_a_spectrum_image_brings_its_axis():
    image = Spectrum(np.ones(SHAPE) * u.adu, spectral_axis=dispersion(X) * u.nm)
    assert_allclose(resolve(None, image).along(TRACE), dispersion(X) * u.nm)
    with pytest.warns(BlendWarning, match="check disp_axis"):
        assert resolve_wavelengths(None, image, 0, SHAPE[::-1]).unit == u.pix


def test_bare_numbers_are_angstrom_only_where_plausible():
    with pytest.warns(BlendWarning, match="taken as Angstrom"):
        assert_allclose(resolve(4000 + X).along(TRACE), (4000 + X) * u.AA)
    with pytest.raises(ValueError, match="do not look like Angstrom"):
        resolve(dispersion(X))


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ((1 + X[1:]) * u.nm, "59 wavelengths"),
        ((1 + COLUMNS.T) * u.nm, r"shape \(60, 20\)"),
        (np.where(X == 7, np.nan, 1 + X) * u.nm, "NaN or infinite, first at pixel 7"),
        (np.ma.masked_equal(4000 + X, 4007), "first at pixel 7"),
        (Masked((1 + X) * u.nm, mask=X == 7), "first at pixel 7"),
        (np.minimum(1 + X, 31) * u.nm, "turn after pixel 30"),
        ((1 + X) * u.kg, "unit"),
        ((X - 5) * u.nm, "positive"),
        (object(), "not plain numbers"),
        (Spectrum(np.ones(60) * u.Jy, spectral_axis=X * u.pix), "in pixels"),
        (solution(stop=120), "pixels 0 to 120"),
        (WCS(naxis=2), "no wavelength axis"),
        (tilt(), r"\(tilt, wavelengths\)"),
        ((tilt(), fits_wcs(0.01)), "already vary"),
    ],
)
def test_bad_wavelengths_are_refused(form, message):
    with pytest.raises(ValueError, match=message):
        resolve(form)


@given(slope=st.floats(0.01, 0.1), sign=st.sampled_from([1, -1]), vertical=st.booleans())
def test_a_wavelength_image_is_followed_along_the_trace(slope, sign, vertical):
    image = (500 + sign * COLUMNS + slope * ROWS) * u.nm
    found = resolve(image.T if vertical else image, disp_axis=0 if vertical else 1)
    assert found.is_2d
    assert_allclose(found.along(TRACE).value, 500 + sign * X + slope * TRACE)
    assert_allclose(found.grid(5, 20), image.value[5:])


def test_rows_off_the_detector_take_its_edge():
    found = resolve((500 + COLUMNS + 0.1 * ROWS) * u.nm)
    assert_allclose(found.along(X - 20.0).value, 500 + X + 0.1 * np.clip(X - 20, -0.5, 19.5))


def test_a_trace_that_turns_the_wavelengths_back_is_refused():
    found = resolve((500 + COLUMNS + 0.5 * ROWS) * u.nm)
    with pytest.raises(ValueError, match="along the trace"):
        found.along(np.where(X < 30, 15.0, 5.0))


def test_the_result_is_cut_off_from_the_input():
    values = dispersion(X) * u.nm
    found = resolve(values)
    values[:] = 0
    found.along(TRACE)[:] = 0
    assert_allclose(found.along(TRACE).value, dispersion(X))


@pytest.mark.parametrize("straight", [solution(), dispersion(X) * u.nm])
def test_tilt_solution(straight):
    found = resolve((tilt(), straight))
    assert found.is_2d
    assert_allclose(found.along(TRACE).value, tilted_truth(X, TRACE), atol=5e-5, rtol=0)
    assert_allclose(found.grid(0, 20), tilted_truth(COLUMNS, ROWS), atol=5e-5, rtol=0)


def test_tilted_fits_wcs_keeps_its_unit_and_is_not_changed():
    wcs = fits_wcs(0.01)
    found = resolve(wcs)
    assert (found.unit, found.is_2d, wcs.wcs.cunit[0]) == (u.nm, True, u.nm)
    assert_allclose(found.along(TRACE).value, 500 + 0.2 * X + 0.01 * TRACE)
    vertical = resolve(wcs.swapaxes(0, 1), disp_axis=0)
    assert_allclose(vertical.along(TRACE).to(u.nm), found.along(TRACE))


@pytest.mark.parametrize(
    "build",
    [
        lambda data, wcs: CCDData(data, unit="adu", wcs=wcs),
        lambda data, wcs: NDCube(data, wcs),
    ],
)
def test_a_sliced_image_keeps_its_wavelengths(build):
    image = build(np.ones((30, 80)), fits_wcs(0.01))[10:, 20:]
    expected = 500 + 0.2 * (X + 20) + 0.01 * (TRACE + 10)
    assert_allclose(resolve(None, image).along(TRACE).to_value(u.nm), expected)


def test_two_dimensional_gwcs():
    detector = coordinate_frames.Frame2D(name="detector", unit=(u.pix, u.pix))
    world = coordinate_frames.SpectralFrame(unit=(u.um,), axes_order=(0,))
    model = models.Polynomial2D(2, c0_0=1, c1_0=1e-3, c0_2=1e-6)
    wcs = gwcs.WCS([(detector, model), (world, None)])
    found = resolve(None, NDData(np.ones(SHAPE), wcs=wcs))
    assert_allclose(found.along(TRACE), (1 + 1e-3 * X + 1e-6 * TRACE**2) * u.um)
    with pytest.raises(ValueError, match="disp_axis"):
        resolve(wcs, disp_axis=0)


@pytest.mark.parametrize(
    "form", [None, (500 + COLUMNS + 0.1 * ROWS) * u.nm, fits_wcs(0.01), (tilt(), solution())]
)
def test_copies_and_pickles(form):
    found = resolve(form)
    for twin in copy.deepcopy(found), pickle.loads(pickle.dumps(found)):
        assert_allclose(twin.along(TRACE), found.along(TRACE))


def test_a_spectrum_image_may_have_a_fits_wcs():
    image = Spectrum(np.ones(SHAPE) * u.adu, wcs=fits_wcs())
    expected = 500 + 0.2 * X
    assert_allclose(resolve(None, image).along(TRACE).to_value(u.nm), expected)
