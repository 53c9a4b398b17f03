"""The gain, read noise, bias and saturation of a frame, and the uncertainty built from them."""

import re

import astropy.units as u
import numpy as np
import pytest
from astropy.nddata import CCDData, StdDevUncertainty
from hypothesis import given
from hypothesis import strategies as st
from read_frame_scenes import GAIN, READ_NOISE, STATED, expose, read, save, sky, stars

ELECTRONS = stars() + sky()
DATA, SIGMA = expose(ELECTRONS)
VARIANCE = (READ_NOISE / GAIN) ** 2 + np.maximum(DATA, 0) / GAIN
HORIZONTAL = {"DISPAXIS": 1}


def assert_matches(ccd, sigma, tolerance=0.05):
    """The uncertainty is right in the dark, in the sky lines and in the stars."""
    ratio = (ccd.uncertainty.array / sigma) ** 2
    low, high = np.quantile(sigma, [0.5, 0.97])
    for part in (sigma <= low, sigma >= low, sigma >= high):
        assert np.sqrt(ratio[part].mean()) == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize(
    ("cards", "origin"),
    [
        ({"GAIN": 2, "RDNOISE": 5}, "from GAIN"),
        ({"GAIN": 120, "EGAIN": 2.0, "READNOIS": 5.0}, "from EGAIN"),
        ({"GAIN": "high", "CCDGAIN": 2.0, "RON": 5.0}, "from CCDGAIN"),
        ({"GAIN": (0.5, "ADU/e-"), "RDNOISE": (2.5, "[ADU]")}, "from 1 / GAIN"),
        ({"ESO DET OUT1 GAIN": 0.5, "ESO DET OUT1 RON": 5.0}, "from 1 / ESO DET OUT1 GAIN"),
        (
            {"ESO DET OUT1 GAIN": 0.5, "ESO DET OUT1 CONAD": 2.0, "RON": 5},
            "from ESO DET OUT1 CONAD",
        ),
    ],
)
def test_keywords(tmp_path, cards, origin):
    ccd, notes, warned = read(save(tmp_path, DATA, {**cards, **HORIZONTAL}))
    np.testing.assert_allclose(ccd.uncertainty.array**2, VARIANCE)
    assert f"gain: 2 e-/ADU, {origin}" in notes
    assert "read noise: 5 e-" in notes
    assert warned == ""


def test_options_outrank_keywords(tmp_path):
    path = save(tmp_path, DATA, {"GAIN": 7.0, "RDNOISE": 30.0})
    ccd, notes, _ = read(path, gain=2 * u.electron / u.adu, read_noise=5 * u.electron)
    np.testing.assert_allclose(ccd.uncertainty.array**2, VARIANCE)
    assert "gain: 2 e-/ADU, as given" in notes


@pytest.mark.parametrize(("unit", "factor"), [("e-", 2), ("e-/s", 2 / 50), ("ADU/s", 1 / 50)])
def test_the_gain_is_applied_once(tmp_path, unit, factor):
    ccd, _, warned = read(save(tmp_path, DATA * factor, {**STATED, "BUNIT": unit, "EXPTIME": 50}))
    np.testing.assert_allclose(ccd.uncertainty.array**2, VARIANCE * factor**2)
    assert warned == ""


def test_a_gain_that_cannot_apply_is_reported(tmp_path):
    assert "is not used" in read(save(tmp_path, DATA * 2, {**STATED, "BUNIT": "e-"}), gain=2)[2]


@pytest.mark.parametrize("value", ["high", "4", True, 0, -1.0, (1, "gain index")])
def test_a_keyword_that_is_no_gain(tmp_path, value):
    ccd, _, warned = read(save(tmp_path, DATA, {**STATED, "GAIN": value}))
    assert re.search(r"estimated from the scatter \(GAIN = ", warned)
    assert_matches(ccd, SIGMA, 0.08)


def test_read_noise_is_estimated(tmp_path):
    data, sigma = expose(stars() + sky(continuum=10))
    ccd, _, warned = read(save(tmp_path, data, {"GAIN": GAIN, **HORIZONTAL}))
    assert float(re.search(r"read noise (\S+) e-, estimated", warned)[1]) == pytest.approx(5, 0.06)
    assert_matches(ccd, sigma)


def test_fluxes_get_their_noise_from_the_scatter(tmp_path):
    cards = {**STATED, "BUNIT": "erg/s/cm2/Angstrom"}
    ccd, _, warned = read(save(tmp_path, (DATA * 1e-19).astype("f4"), cards))
    assert "not counts" in warned
    assert_matches(ccd, SIGMA * 1e-19, 0.08)


@given(st.integers(0, 999), st.floats(0.4, 3), st.sampled_from([0, 20, 300, 5000]), st.booleans())
def test_right_values_raise_no_doubt(tmp_path_factory, seed, gain, continuum, integers):
    data, sigma = expose(stars() + sky(continuum=continuum), seed, gain)
    data = np.round(data).astype("i4") if integers else data
    ccd, notes, warned = read(save(tmp_path_factory.mktemp("a"), data, {**STATED, "GAIN": gain}))
    assert warned == ""
    assert "from the gain and the read noise" in notes
    assert_matches(ccd, sigma)


@given(st.integers(0, 999), st.integers(200, 5000), st.sampled_from([STATED, HORIZONTAL]))
def test_a_bias_level_carries_no_photon_noise(tmp_path_factory, seed, level, cards):
    data, sigma = expose(ELECTRONS, seed)
    raw = np.round(data + level).astype("u2")
    ccd, _, warned = read(save(tmp_path_factory.mktemp("a"), raw, cards))
    assert "give bias=" in warned
    np.testing.assert_array_equal(ccd.data, raw)
    assert_matches(ccd, sigma, 0.05 if cards is STATED else 0.12)


def test_a_bias_step_between_amplifiers(tmp_path):
    data, sigma = expose(stars() + 5)
    data[:, 300:] += 30
    ccd = read(save(tmp_path, np.round(data + 900).astype("u2")))[0]
    ratio = ccd.uncertainty.array / sigma
    assert [ratio[:, :280].mean(), ratio[:, 320:].mean()] == pytest.approx([1, 1], abs=0.06)


@pytest.mark.parametrize("wrong", [{"GAIN": 0.7}, {"GAIN": 6.0}, {"RDNOISE": 20.0}])
def test_wrong_values_are_used_but_doubted(tmp_path, wrong):
    cards = {**STATED, **wrong}
    ccd, _, warned = read(save(tmp_path, DATA, cards))
    assert "times the stated noise" in warned
    expected = (cards["RDNOISE"] / cards["GAIN"]) ** 2 + np.maximum(DATA, 0) / cards["GAIN"]
    np.testing.assert_allclose(ccd.uncertainty.array**2, expected)


@pytest.mark.parametrize("vertical", [False, True])
@pytest.mark.parametrize("pair", [False, True])
@pytest.mark.parametrize("cards", [{"GAIN": GAIN, "RDNOISE": READ_NOISE}, {"GAIN": GAIN}])
def test_a_subtracted_sky_keeps_its_noise(tmp_path, cards, pair, vertical):
    other, other_sigma = expose(stars()[::-1] + sky(), 1) if pair else (sky() / GAIN, 0)
    data, sigma = DATA - other, np.hypot(SIGMA, other_sigma)
    if vertical:
        data, sigma = data.T, sigma.T
    ccd, notes, warned = read(save(tmp_path, data, cards))
    assert "sky seems to have been subtracted" in notes
    assert warned == ""
    assert_matches(ccd, sigma)
    blank = ccd.uncertainty.array**2 - np.abs(data) / GAIN
    assert np.ptp(blank, axis=int(vertical)).max() < 1e-9


@pytest.mark.parametrize("bias", [500, 500 * u.adu, np.full(DATA.shape, 500, "u2")])
def test_a_noiseless_bias(tmp_path, bias):
    ccd, _, warned = read(save(tmp_path, DATA + 500), bias=bias)
    np.testing.assert_allclose(ccd.data, DATA, atol=1e-9)
    np.testing.assert_allclose(ccd.uncertainty.array**2, VARIANCE)
    assert warned == ""


@pytest.mark.parametrize("form", ["array", "path", "CCDData"])
def test_a_bias_frame_adds_its_noise(tmp_path, form):
    frame = np.random.default_rng(5).normal(500, 4, DATA.shape)
    frame[2, 3] = np.nan
    before = frame.copy()
    bias = {
        "array": frame,
        "path": save(tmp_path, frame, {}, name="biais é.fits"),
        "CCDData": CCDData(frame, unit="adu", uncertainty=StdDevUncertainty(frame * 0 + 4)),
    }[form]
    ccd, _, warned = read(save(tmp_path, DATA + 500), bias=bias)
    np.testing.assert_allclose(ccd.data, DATA + 500 - before)
    np.testing.assert_array_equal(frame, before)
    assert np.argwhere(ccd.mask).tolist() == [[2, 3]]
    assert_matches(ccd, np.hypot(SIGMA, 4), 0.03)
    assert warned == ""


@pytest.mark.parametrize(
    ("cards", "options", "level"),
    [
        ({}, {}, 65535),
        ({"SATURATE": 50000}, {}, 50000),
        ({"SATURATE": (100000, "[e-]")}, {}, 50000),
        ({"SATURATE": 50000}, {"saturation": 60000 * u.adu}, 60000),
        ({}, {"saturation": np.inf}, np.inf),
    ],
)
@pytest.mark.parametrize("dtype", ["u2", "i4", "f4"])
def test_saturation_is_judged_before_the_bias(tmp_path, dtype, cards, options, level):
    raw = np.minimum(np.round(expose(40 * stars() + sky())[0] + 900), 65535).astype(dtype)
    raw[raw == 65534] = 65535
    ccd = read(save(tmp_path, raw, {**STATED, **cards}), bias=900, **options)[0]
    np.testing.assert_array_equal(ccd.mask, raw >= level)


def test_a_noiseless_frame_needs_stated_noise(tmp_path):
    model = sky() / GAIN
    ccd, _, warned = read(save(tmp_path, model))
    np.testing.assert_allclose(ccd.uncertainty.array**2, 6.25 + model / GAIN)
    assert warned == ""
    with pytest.raises(ValueError, match="no scatter"):
        read(save(tmp_path, model, HORIZONTAL))


def test_a_frame_that_was_read_can_be_written_and_read_again(tmp_path):
    ccd = read(save(tmp_path, DATA + 500), bias=500)[0]
    ccd.write(tmp_path / "again.fits")
    again, notes, _ = read(tmp_path / "again.fits")
    np.testing.assert_array_equal(again.uncertainty.array, ccd.uncertainty.array)
    assert "bias" not in notes


def test_a_bias_subtracted_twice_is_doubted(tmp_path):
    assert "already reduced" in read(save(tmp_path, DATA), bias=500)[2]


def test_a_subtracted_sky_with_nothing_stated(tmp_path):
    ccd, _, warned = read(save(tmp_path, DATA - sky() / GAIN, {}))
    assert "give gain=" in warned
    assert_matches(ccd, SIGMA, 0.1)
