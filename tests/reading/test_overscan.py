"""A header's sections give the bias and the mask, but only where they are true of the image."""

import numpy as np
import pytest
from read_frame_scenes import STATED, expose, read, save, sky, stars
from scipy.ndimage import gaussian_filter1d

from blendextract import deblend

BIAS = 912.4
ELECTRONS = stars() + sky()
ELECTRONS[:, -30:] = 0
RAW = (expose(ELECTRONS)[0] + BIAS).round().astype("u2")
OVERSCAN = {**STATED, "BIASSEC": "[571:600,1:100]"}


@pytest.mark.parametrize("section", ["[571:600,1:100]", "[ 600:573, 2:99 ]"])
def test_the_overscan_is_subtracted(tmp_path, section):
    raw = RAW.copy()
    raw[40:44, 580] = 30000
    ccd, notes, warned = read(save(tmp_path, raw, {**STATED, "BIASSEC": section}))
    assert raw - ccd.data == pytest.approx(np.full(raw.shape, BIAS), abs=0.2)
    assert "subtracted, from BIASSEC" in notes
    assert warned == ""


@pytest.mark.parametrize("bias", [0, 900])
def test_a_given_bias_is_used_in_its_place(tmp_path, bias):
    assert (read(save(tmp_path, RAW, OVERSCAN), bias=bias)[0].data == RAW - bias).all()


@pytest.mark.parametrize(
    ("data", "cards"),
    [
        pytest.param(RAW[:, :570], {}, id="trimmed"),
        pytest.param(RAW[::2], {}, id="binned"),
        pytest.param(RAW.astype("f4"), {}, id="processed"),
        pytest.param(RAW, {"BIASSEC": "[1:30,1:100]"}, id="lit"),
        pytest.param(RAW, {"TRIMSEC": "[1:1140,1:200]"}, id="of another window"),
        pytest.param(RAW, {"BIASSEC": "[0:0,0:0]"}, id="none"),
        pytest.param(RAW, {"BIASSEC": "UNKNOWN"}, id="no section"),
    ],
)
def test_an_outdated_section_is_ignored(tmp_path, data, cards):
    if cards.get("BIASSEC") == "[1:30,1:100]":
        data = data.copy()
        data[:, :30] += 200
    ccd, notes, _ = read(save(tmp_path, data, OVERSCAN | cards))
    assert (ccd.data == data).all()
    assert "subtracted" not in notes


def test_one_unreadable_section_leaves_the_others_in_use(tmp_path):
    ccd = read(save(tmp_path, RAW, OVERSCAN | {"TRIMSEC": "UNKNOWN"}))[0]
    assert np.mean(RAW - ccd.data) == pytest.approx(BIAS, abs=0.2)


@pytest.mark.parametrize("vertical", [False, True])
@pytest.mark.parametrize("kind", ["u2", "f4"])
@pytest.mark.parametrize(
    ("name", "columns"), [("DATASEC", "1:570"), ("TRIMSEC", "1:570"), ("BIASSEC", "571:600")]
)
def test_columns_that_saw_no_light_are_masked(tmp_path, name, columns, kind, vertical):
    section = f"[1:100,{columns}]" if vertical else f"[{columns},1:100]"
    cards = STATED | {name: section, "DISPAXIS": 1 + vertical}
    ccd, notes, _ = read(
        save(tmp_path, (RAW.T if vertical else RAW).astype(kind), cards), bias=BIAS
    )
    assert ((ccd.mask.T if vertical else ccd.mask) == (np.arange(600) >= 570)).all()
    assert f"3000 pixels masked, by {name}" in notes


@pytest.mark.filterwarnings("ignore:.*masked:blendextract.BlendWarning")
def test_they_do_not_count_in_a_band(tmp_path):
    ccd = read(save(tmp_path, RAW, STATED | {"DATASEC": "[1:570,1:100]"}), bias=BIAS)[0]
    true = stars(peaks=[4000])[:, :570].sum(axis=0).mean() / 2
    assert deblend(ccd, sources=[31, 45]).band_flux().value[0].value == pytest.approx(
        true, rel=0.01
    )


@pytest.mark.parametrize("section", ["[1:500,1:100]", "[40:600,1:100]", "[1:600,10:80]"])
@pytest.mark.parametrize("kind", ["u2", "f4"])
def test_an_outdated_section_masks_no_light(tmp_path, section, kind):
    lit = (expose(stars() + sky(lines=30))[0] + BIAS).round().astype(kind)
    assert not read(save(tmp_path, lit, STATED | {"DATASEC": section}), bias=BIAS)[0].mask.any()


@pytest.mark.parametrize("bled", [True, False], ids=["bled charge", "a broad sky line"])
def test_a_band_is_masked_only_if_it_lacks_photon_noise(tmp_path, bled):
    band = abs(np.arange(600) - 200) < 20
    data = expose(stars() + sky() + 3e4 * band * (not bled))[0]
    ripple = gaussian_filter1d(np.random.default_rng(0).normal(0, 300, data.shape), 3, axis=0)
    data += (15_000 + ripple) * band * bled
    masked = read(save(tmp_path, data))[0].mask.all(axis=0)
    assert (masked[band] == bled).all() and masked.sum() <= band.sum() + 4
