"""The dispersion direction, from the header or the picture."""

import numpy as np
import pytest
from read_frame_scenes import GAIN, READ_NOISE, expose, read, save, sky, stars

NOISE = {"GAIN": GAIN, "RDNOISE": READ_NOISE}
SQUARE = (300, 300)
UNTELLING = expose(stars(SQUARE, [3000], slope=0) + sky(SQUARE, lines=1))[0]


@pytest.mark.parametrize(
    ("cards", "options", "expected"),
    [
        ({"DISPAXIS": 2}, {}, 2),
        ({"DISPAXIS": "1"}, {}, 1),
        ({"DISPAXIS": 2}, {"disp_axis": 1}, 1),
        ({"DISPAXIS": 1}, {"disp_axis": 0}, 2),
        ({"CTYPE2": "AWAV"}, {}, 2),
        ({"CTYPE1": "LINEAR", "CUNIT1": "Angstroms"}, {}, 1),
        ({"WAT2_001": "wtype=linear label=Wavelength units=angstroms"}, {}, 2),
    ],
)
def test_a_stated_direction(tmp_path, cards, options, expected):
    ccd = read(save(tmp_path, UNTELLING, {**NOISE, **cards}), **options)[0]
    assert ccd.meta["DISPAXIS"] == expected
    np.testing.assert_array_equal(ccd.data, UNTELLING)


@pytest.mark.parametrize(
    "electrons",
    [
        stars(SQUARE) + 20,
        stars(SQUARE) + sky(SQUARE),
        stars(SQUARE, [800] * 5) + sky(SQUARE, lines=2),
        sky(SQUARE),
        stars(slope=0) + 20,
        stars((600, 300)) + sky((600, 300)),
    ],
    ids=["stars", "stars and sky", "crowded", "arc", "flat spectra", "long slit"],
)
@pytest.mark.parametrize("vertical", [False, True])
def test_the_picture(tmp_path, electrons, vertical):
    data = expose(electrons)[0]
    data[np.random.default_rng(0).random(data.shape) < 0.002] += 5000
    data[:, 77] = 0
    ccd, _, warned = read(save(tmp_path, data.T if vertical else data, NOISE))
    assert ccd.meta["DISPAXIS"] == 1 + vertical
    assert warned == ""


@pytest.mark.parametrize(
    "cards", [{}, {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}, {"DISPAXIS": 2, "CTYPE1": "WAVE"}]
)
def test_an_ambiguous_direction_is_asked_for(tmp_path, cards):
    with pytest.raises(ValueError, match="give disp_axis="):
        read(save(tmp_path, UNTELLING, {**NOISE, **cards}))


def test_a_blank_frame_only_warns(tmp_path):
    ccd, _, warned = read(save(tmp_path, expose(np.zeros(SQUARE))[0], NOISE))
    assert "no trace or line" in warned
    assert ccd.meta["DISPAXIS"] == 1
