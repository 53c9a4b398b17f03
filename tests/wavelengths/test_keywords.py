"""A header's word on the dispersion means the same in a file and in memory."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData

from blendextract import read_frame
from blendextract._reading.frame import as_frame


@pytest.mark.parametrize(
    ("stated", "axis"), [(1, 1), (2, 0), (2.0, 0), ("2", 0), ("y", 0), ("X ", 1)]
)
def test_every_spelling_of_dispaxis_is_read_alike(stated, axis, tmp_path):
    data = np.random.default_rng(0).poisson(100, (40, 40)).astype(float)
    header = fits.Header({"DISPAXIS": stated})
    fits.writeto(tmp_path / "frame.fits", data, header)
    assert read_frame(tmp_path / "frame.fits", gain=1, read_noise=0).meta["DISPAXIS"] == 2 - axis
    for meta in header, {"header": header}, {"DISPAXIS": stated}:
        assert as_frame(CCDData(data, unit="adu", meta=meta), variance=100).disp_axis == axis
