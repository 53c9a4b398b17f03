"""The middle of an exposure, from its header."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time

from blendextract._series.times import timing_of


@pytest.mark.parametrize(
    "cards",
    [
        {"DATE-OBS": "2024-10-04T23:59:30", "EXPTIME": 120},
        {"DATE-OBS": "2024-10-04", "UT": "23:59:30.0", "EXPOSURE": 120.0},
        {"DATE-OBS": "2024-10-04", "MJD-OBS": 60588 - 30 / 86400, "EXPTIME": 120},
        {"DATE-OBS": "2024-10-04 23:59:30Z", "DATE-END": "2024-10-05T00:01:30"},
        {"DATE-AVG": "2024-10-05T00:00:30", "DATE-OBS": "2024-10-04T00:00:00", "EXPTIME": 5},
        {"JD": 2460588.5 - 30 / 86400, "EXPTIME": 120, "DATE-OBS": "unknown"},
        {"DATE-OBS": "2024-10-4", "UT": "24:00:00.", "EXPTIME": 60},
        {"DATE-OBS": "2024-02-31T01:00:00", "MJD": 60588, "EXPTIME": 60},
        {"DATE-END": "2024-10-05T00:01:30", "EXPTIME": 120},
    ],
)
def test_times_are_mid_exposure(cards):
    assert timing_of(fits.Header(cards)).mjd == pytest.approx(60588 + 30 / 86400, abs=1e-8)


def test_a_date_alone_is_no_time():
    assert np.isnan(timing_of(fits.Header({"DATE-OBS": "2024-10-04", "EXPTIME": 5})).mjd)


@pytest.mark.parametrize("moment", ["2016-12-31T23:59:30.000", "1955-03-01T02:00:00.000"])
@pytest.mark.filterwarnings("ignore:.*dubious year")
def test_a_leap_second_or_an_old_year_does_not_move_the_time(moment):
    mjd = timing_of(fits.Header({"DATE-AVG": moment})).mjd
    assert Time(mjd, format="mjd").isot == moment
