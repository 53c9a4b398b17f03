"""``BIASSEC`` gives the bias of a raw frame, but only where it is true of that image."""

import numpy as np
import pytest
from read_frame_scenes import STATED, expose, read, save, sky, stars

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
    assert "BIASSEC" not in notes
