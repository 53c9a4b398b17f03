"""A tilted, dusty slit and an imperfect detector, from the frame to the result."""

import numpy as np
import pytest
from flawed import (
    BRIGHT,
    COLUMN,
    FAINT,
    READ_VARIANCE,
    ROW,
    Slit,
    X,
    assert_faint_is_right,
    bright_spectrum,
    conditions,
    exposed,
    faint_spectrum,
    fitted,
)

from blendextract import BlendResult, BlendWarning, Flag, deblend


def flagged(result, flag):
    return (result.flags & flag.value) > 0


def pulls(result):
    spectrum = result.spectra[-1]
    off = spectrum.flux.value - faint_spectrum(X)
    return (off - np.median(off)) / np.sqrt(spectrum.uncertainty.array)


def test_a_clean_frame_is_found_to_have_no_flaws():
    result = fitted(exposed(Slit().light()))
    assert_faint_is_right(result)
    assert not result.warnings
    assert "rows" not in str(result)
    assert not result.flags.any()


@pytest.mark.slow
@pytest.mark.parametrize(("tilt", "bend"), [(1.0, 0), (-4.0, 2e-4), (8.0, 0)])
def test_a_tilt_is_measured_and_mixes_no_lines(tilt, bend):
    slit = Slit(sky=400, tilt=tilt, bend=bend)
    result = fitted(exposed(slit.light(brightness=2)))
    found = conditions(result)
    middle = (found.first + found.stop) // 2
    true = np.degrees(np.arctan(slit.shift(middle + 0.5) - slit.shift(middle - 0.5)))
    assert found.tilt == pytest.approx(true, abs=0.05)
    assert f"slit is tilted by {found.tilt:+.2f} deg" in str(result)
    assert_faint_is_right(result)
    assert np.std(pulls(result)) < 1.12
    assert not len(result.neighbours)


@pytest.mark.parametrize("dims_stars", [True, False])
def test_dust_under_the_faint_source_is_told_from_it(dims_stars):
    slit = Slit(sky=2000)
    lit = 1 - 0.04 * np.exp(-0.5 * ((ROW - 98.5) / 1.3) ** 2)
    stars = slit.stars(brightness=0.2, row=98) * (lit if dims_stars else 1)
    result = fitted(exposed(slit.sky_light() * lit + stars), (88, 98))
    found = conditions(result)
    true = lit[found.first : found.stop, 0]
    np.testing.assert_allclose(found.illumination, true, atol=0.015)
    assert "illumination varies" in str(result)
    assert_faint_is_right(result, within=0.04)


def test_a_weak_row_is_fitted():
    light = Slit(sky=300).light()
    light[95] *= 0.88
    result = fitted(exposed(light))
    found = conditions(result)
    assert found.illumination[95 - found.first] == pytest.approx(0.88, abs=0.02)
    assert_faint_is_right(result)


@pytest.mark.slow
@pytest.mark.parametrize("nodded", [False, True])
@pytest.mark.parametrize(("row", "response"), [(94, 0.8), (92, 0.88), (88, 0.85)])
def test_a_weak_row_is_fitted_without_sky_lines(row, response, nodded):
    flat = np.where(row == ROW, response, 1)
    data = exposed((Slit().stars() + 120) * flat)
    variance = data.clip(0) + READ_VARIANCE
    if nodded:
        other = exposed((Slit(path=24).stars() + 120) * flat, seed=2)
        data, variance = data - other, variance + other.clip(0) + READ_VARIANCE
    result = fitted(data, variance=variance)
    found = conditions(result)
    assert np.flatnonzero(np.array(found.illumination) != 1).tolist() == [row - found.first]
    assert min(found.illumination) == pytest.approx(response, abs=0.02)
    assert_faint_is_right(result, within=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(("row", "height"), [(101, -25.0), (96, 20.0), (70, 30.0)])
def test_a_step_between_amplifiers_is_measured(row, height):
    data = exposed(Slit(sky=50).light(brightness=0.15, row=97))
    result = fitted(data + height * (row <= ROW), (88, 97), data.clip(0) + READ_VARIANCE)
    [(found_row, found_height)] = conditions(result).steps
    assert found_row == row
    assert found_height == pytest.approx(height, abs=1.5)
    assert_faint_is_right(result, within=0.02)


def test_a_poor_flat_field_is_in_the_errors_of_the_sky_lines():
    flat = np.random.default_rng(5).normal(1, 0.02, ROW.shape)
    slit = Slit(sky=1500)
    result = fitted(exposed(slit.light() * flat))
    on_lines = slit.sky_light()[0] > 3 * slit.sky
    assert 0.7 < np.std(pulls(result)[on_lines]) < 1.35
    assert 0.85 < np.std(pulls(result)[~on_lines]) < 1.15


@pytest.mark.parametrize("slope", [0.0, 0.15])
def test_a_faint_track_along_the_trace_is_rejected_whole(slope):
    path = FAINT + 1 + slope * (COLUMN - 172)
    track = 250 * np.exp(-0.5 * ((ROW - path) / 0.55) ** 2) * (abs(COLUMN - 172) <= 12)
    result = fitted(exposed(Slit().light()) + track)
    assert flagged(result, Flag.COSMIC_RAY)[160:185].all()
    assert abs(pulls(result)[160:185].mean()) < 0.8
    assert_faint_is_right(result)


@pytest.mark.slow
@pytest.mark.parametrize("height", [500, 800, 1200])
@pytest.mark.parametrize(("start", "slope"), [(FAINT - 2, 0.06), (FAINT, 0.02), (FAINT + 2, 0.0)])
def test_a_level_track_is_not_forgiven_as_a_misfit_of_the_profile(start, slope, height):
    data, columns = exposed(Slit().light()), np.arange(150, 200)
    rows = np.round(start + slope * (columns - 150)).astype(int)
    data[rows, columns] += height * np.random.default_rng(1).uniform(0.6, 1.4, len(columns))
    result = fitted(data)
    assert abs(pulls(result)[columns]).max() < 4
    assert abs(pulls(result)[columns].mean()) < 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fill", "rise"), [(0.0, 0.0), (0.0, 1.6), (np.nan, -3.0), (0.0, 6.0), (np.nan, -13.4)]
)
def test_a_gap_is_masked_and_the_traces_step_across_it(fill, rise):
    data = exposed(Slit(path=rise * (X > 350)).light())
    data[:, 342:360] = fill
    result = fitted(data)
    assert np.flatnonzero(result.spectra[1].mask).tolist() == list(range(342, 360))
    [(column, found)] = result._record.outcome.gaps
    assert column == 351
    assert found == pytest.approx(rise, abs=0.03)
    assert_faint_is_right(result)


def test_stars_that_jump_at_two_gaps_are_each_found_once():
    data = exposed(Slit(path=7.0 * (X > 350) + 5.5 * (X < 120)).light())
    data[:, 342:360] = data[:, 110:130] = 0
    result = fitted(data, None)
    np.testing.assert_allclose(result.positions, [BRIGHT, FAINT], atol=0.1)
    np.testing.assert_allclose(result._record.outcome.gaps, [(120, -5.5), (351, 7)], atol=0.05)
    assert_faint_is_right(result)


@pytest.mark.parametrize("flat_error", [0.0, 0.01])
def test_a_saturated_core_is_flagged_and_its_flux_comes_from_the_wings(flat_error):
    flat = np.random.default_rng(2).normal(1, flat_error, ROW.shape)
    light = Slit().light(brightness=14, row=97) * flat
    result = fitted(exposed(light).clip(max=58_000) / flat, (88, 97))
    assert conditions(result).saturation == pytest.approx(58_000, rel=0.03)
    saturated = flagged(result, Flag.SATURATED)
    assert saturated[light.max(axis=0) > 60_000].all()
    assert not saturated[light.max(axis=0) < 52_000].any()
    np.testing.assert_allclose(result.spectra[0].flux.value, 14 * bright_spectrum(X), rtol=0.04)
    assert any("saturated at about" in text for text in result.warnings)
    assert_faint_is_right(result, stated=0.15)


def difference(throws):
    """One exposure less those at some throws, each with its share."""
    frames = [exposed(Slit(path=throw).light(), seed) for seed, throw in enumerate([0, *throws])]
    shares = np.r_[1, -np.array(list(throws.values()))]
    variance = np.tensordot(shares**2, np.clip(frames, 0, None) + READ_VARIANCE, 1)
    return fitted(np.tensordot(shares, frames, 1), variance=variance)


@pytest.mark.slow
@pytest.mark.parametrize("throws", [{14: 1.0}, {12: 0.5, -12: 0.5}, {-17: 0.9, 24: 0.1}])
def test_every_source_has_a_negative_trace_at_every_throw(throws):
    result = difference(throws)
    for throw in throws:
        for row in BRIGHT, FAINT:
            assert abs(result.neighbours - row - throw).min() < 1
    assert not result.warnings
    assert_faint_is_right(result)


def test_a_negative_trace_on_a_source_is_named():
    assert any("negative trace of the source at 94" in w for w in difference({-6: 1.0}).warnings)


def test_what_was_found_comes_back_from_the_file(tmp_path):
    data = exposed(Slit(sky=400, tilt=2).light(brightness=14, row=97)).clip(max=58_000)
    data[:, 342:360] = 0
    result = fitted(data, (88, 97))
    result.write(tmp_path / "result.fits")
    back = BlendResult.read(tmp_path / "result.fits")
    assert conditions(back) == conditions(result)
    assert str(back) == str(result)
    assert all(word in str(back) for word in ("tilted", "saturated at 58000", "gap at column 351"))


def test_a_hot_row_that_is_listed_as_a_source_is_not_trusted():
    data = exposed(Slit().sky_light() + 400 * (ROW == 70))
    with pytest.warns(BlendWarning) as caught:
        deblend(data, sources=[70], gain=1, read_noise=READ_VARIANCE**0.5)
    assert any("shrank to a FWHM of 0." in str(each.message) for each in caught)
