"""Observed frames open without options, with the noise that they really have."""

import numpy as np
import pytest
from read_frame_scenes import read

RAW = [
    "efosc_eg21.fits",
    "goodman_arc.fits.fz",
    "goodman_pks0049.fits.fz",
    "kast_feige66.fits.gz",
    "osiris_arc_HgAr.fits.bz2",
    "osiris_arc_Ne.fits.bz2",
    "osiris_arc_Xe.fits.bz2",
    "osiris_bias.fits.bz2",
    "osiris_tres_3b.fits.bz2",
]
REDUCED = ["osiris_gq1317.fits", *(f"osiris_lens_{n}.fits" for n in "123"), "sprat_blap014.fits"]


@pytest.mark.parametrize("name", RAW + REDUCED)
def test_every_frame_opens(frames, name):
    ccd, _, warned = read(frames / name)
    vertical = name.startswith("efosc")
    assert ccd.meta["DISPAXIS"] == 1 + vertical
    assert ("give bias=" in warned) == (name in RAW)

    data, variance = ccd.data, ccd.uncertainty.array**2
    difference = data[1:, 1:] - data[1:, :-1] - data[:-1, 1:] + data[:-1, :-1]
    expected = variance[1:, 1:] + variance[1:, :-1] + variance[:-1, 1:] + variance[:-1, :-1]
    assert 1.4826 * np.median(np.abs(difference) / np.sqrt(expected)) == pytest.approx(1, abs=0.12)


def test_a_rectified_extension_takes_its_gain_from_the_primary(frames):
    ccd, notes, _ = read(frames / "sprat_blap014.fits", hdu=1)
    assert "gain: 2.45 e-/ADU, from GAIN" in notes
    assert "horizontal, from the WCS" in notes
    assert ccd.mask.any()
    np.testing.assert_array_equal(ccd.mask, np.isnan(ccd.data))
