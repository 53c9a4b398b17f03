"""Exposures are put on one grid of wavelengths, with sharp lines and true errors."""

import astropy.units as u
import numpy as np
import pytest
from exposures import WHERE, X, exposure, faint, lines, pulls, sky
from hypothesis import given, settings
from hypothesis import strategies as st

from blendextract import BlendWarning, deblend_series
from blendextract._series.flexure import spectral_shift
from blendextract._series.resampling import Resampler

SHIFTS = [0, 0.5, -1.3, 3.0]
WAVES = (5000 + 2 * X + 1e-3 * X**2) * u.AA
seeded = settings(derandomize=True, max_examples=30, deadline=None)


def waves(flexure):
    return (5000 + 2 * (X - flexure) + 1e-3 * (X - flexure) ** 2) * u.AA


def assert_sharp(series):
    spectrum = series.spectra[1]
    assert spectrum.data[199:202].sum() == pytest.approx(faint(X)[199:202].sum(), rel=0.015)
    assert np.nanstd(pulls(spectrum, faint(X))) == pytest.approx(1, abs=0.12)


@pytest.fixture(scope="module")
def night():
    return [exposure(k, flexure) for k, flexure in enumerate(SHIFTS)]


@seeded
@given(st.floats(-4, 4))
def test_a_resampled_line_keeps_its_shape_and_its_flux(shift):
    moved = Resampler((X - shift) * u.pix, X * u.pix).values(lines(X - shift, 200.3))
    np.testing.assert_allclose(moved[10:-10], lines(X, 200.3)[10:-10], atol=0.012)
    assert np.nansum(moved) == pytest.approx(lines(X, 200.3).sum(), rel=1e-3)


@pytest.mark.parametrize("shift", [0.25, 0.5])
def test_resampled_noise_has_true_errors_in_a_band(shift):
    grid, variance = Resampler((X - shift) * u.pix, X * u.pix), 1 + X / 100
    noise = np.random.default_rng(0).normal(0, np.sqrt(variance), (2000, len(X)))
    moved, stated = np.array([grid.values(each) for each in noise]), grid.variance(variance)
    assert moved[:, 100:140].sum(axis=1).var() == pytest.approx(stated[100:140].sum(), rel=0.1)
    assert 0.85 < np.mean(moved[:, 10:-10].var(axis=0) / stated[10:-10]) < 1


def test_a_masked_column_spoils_only_those_that_rest_on_it():
    spectrum = np.where(X == 50, np.nan, 7.0)
    moved = Resampler((X - 0.5) * u.pix, X * u.pix).values(spectrum)
    assert np.flatnonzero(np.isnan(moved)).tolist() == [49, 50, len(X) - 1]
    np.testing.assert_allclose(moved[np.isfinite(moved)], 7)


@seeded
@given(st.floats(-30, 30), st.integers(0, 1000))
def test_a_shift_is_measured_though_lines_change_and_a_column_is_bad(shift, seed):
    noise = np.random.default_rng(seed).normal(0, 3, (2, len(X))) + 900 * (X == 90)
    other = 0.6 * sky(X - shift) + 300 * lines(X - shift, 163.2)
    found, error = spectral_shift(sky(X) + noise[0], other + noise[1])
    assert found == pytest.approx(shift, abs=0.03)
    assert error < 0.03


@seeded
@given(st.integers(0, 1000), st.integers(8, 400))
def test_noise_shows_no_shift(seed, columns):
    assert np.isnan(spectral_shift(*np.random.default_rng(seed).normal(size=(2, columns)))[0])


@pytest.mark.slow
@pytest.mark.parametrize("axis", [None, WAVES])
def test_the_sky_registers_the_frames(night, axis):
    series = deblend_series(night, **WHERE, spectral_axis=axis)
    np.testing.assert_allclose(series.frames["flexure"].value, SHIFTS, atol=0.02)
    np.testing.assert_array_equal(
        series.spectra[1].spectral_axis, X * u.pix if axis is None else axis
    )
    assert_sharp(series)
    ends = (198.5, 201.5) if axis is None else WAVES[[198, 202]]
    curve = series.light_curve(*ends)["flux_1"].unmasked
    assert np.ptp(curve) < 0.05 * curve.mean()


@pytest.mark.slow
def test_the_template_registers_frames_whose_sky_has_no_lines():
    def template(x):
        return 3e4 * (1 - 0.5 * lines(x, 70.2, 181.9, 300.4))

    frames = [exposure(k, shift, template=template, sky=100) for k, shift in enumerate(SHIFTS)]
    series = deblend_series(frames, **WHERE)
    np.testing.assert_allclose(series.frames["flexure"].value, SHIFTS, atol=0.05)
    assert_sharp(series)


def test_the_motion_of_a_source_is_not_taken_for_flexure():
    frames = [exposure(k, fluxes=(1e4, faint(X - 3 * k)), sky=100) for k in range(2)]
    series = deblend_series(frames, **WHERE)
    assert np.isnan(series.frames["flexure"][1])
    assert series.spectrograms["source_1"].data.argmax(axis=1).tolist() == [200, 203]


@pytest.mark.slow
@pytest.mark.parametrize("as_files", [False, True])
def test_each_frame_may_have_its_own_solution(night, as_files, tmp_path):
    frames, solutions = list(night), [waves(shift) for shift in SHIFTS]
    for k in range(len(night) * as_files):
        frames[k], solutions[k] = tmp_path / f"{k}.fits", tmp_path / f"{k}.txt"
        night[k].write(frames[k])
        np.savetxt(solutions[k], waves(SHIFTS[k]).value, header="wavelength_angstrom")
    series = deblend_series(frames, **WHERE, spectral_axis=solutions, checkpoint=tmp_path / "parts")
    np.testing.assert_allclose(series.frames["flexure"].value, 0, atol=0.02)
    assert_sharp(series)
    with pytest.raises(ValueError, match="3 solutions, but there are 4 frames"):
        deblend_series(frames, **WHERE, spectral_axis=solutions[:3])


@pytest.mark.slow
def test_own_solutions_are_trusted_and_what_they_leave_is_told(night):
    with pytest.warns(BlendWarning, match="frame 3 lie 3.0 pixels"):
        series = deblend_series(night, **WHERE, spectral_axis=[WAVES] * 4)
    np.testing.assert_allclose(series.frames["flexure"].value, SHIFTS, atol=0.02)
    assert series.spectrograms["source_1"].data[3].argmax() == 203


@pytest.mark.slow
def test_a_frame_that_cannot_be_registered_is_named(night):
    with pytest.warns(BlendWarning, match="In frame 2: No lines"):
        deblend_series([night[0], night[3], exposure(9, sky=100)], **WHERE)
