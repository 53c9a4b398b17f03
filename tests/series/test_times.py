"""The middle of an exposure, from its header."""

import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from matplotlib.figure import Figure
from product_files import exposure

from blendextract import SeriesResult, deblend_series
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


START = {"MJD-OBS": 60000.0, "EXPTIME": 600}


@pytest.mark.parametrize(
    ("system", "ahead_of_tai"),
    [
        *((name, 0) for name in ("TAI", "IAT", "tai ")),
        *((name, 32.184) for name in ("TT", "TDT", "ET", "TT(TAI)", "TT(BIPM08)")),
        *((name, -37) for name in ("UTC", "GMT", "UT", "UT(NIST)", "UTC(NIST)")),
        ("GPS", -19),
    ],
)
def test_every_clock_gives_the_same_moment(system, ahead_of_tai):
    timing = timing_of(fits.Header(START | {"TIMESYS": system}))
    tai = Time(timing.mjd, format="mjd", scale=timing.scale).tai.mjd
    assert (tai - 60000) * 86400 == pytest.approx(300 - ahead_of_tai, abs=1e-4)
    assert not timing.doubts


@pytest.mark.parametrize("system", ["TDB", "TCB", "TCG", "UT1", "LOCAL"])
def test_other_scales_are_kept(system):
    assert timing_of(fits.Header(START | {"TIMESYS": system})).scale == system.lower()


@pytest.mark.parametrize(
    ("unit", "seconds"),
    [
        *[("s", 1), ("min", 60), ("h", 3600), ("d", 86400), ("a", 31_557_600), ("yr", 31_557_600)],
        *[("cy", 3_155_760_000), ("ta", 31_556_925.2), ("Ba", 31_556_926.0)],
    ],
)
@pytest.mark.parametrize("form", ["XPOSURE", "TELAPSE", "TSTART", "with EXPTIME"])
def test_durations_are_in_timeunit(unit, seconds, form):
    cards = {"MJD-BEG": 60000.0, form: 600 / seconds}
    if form == "TSTART":
        cards = {"MJDREFI": 59999, "MJDREFF": 0.5, "TIMEOFFS": 43000 / seconds}
        cards |= {"TSTART": 200 / seconds, "TSTOP": 800 / seconds}
    elif form == "with EXPTIME":
        cards = START | {"XPOSURE": 600 / seconds}
    timing = timing_of(fits.Header(cards | {"TIMEUNIT": unit}))
    assert (timing.mjd - 60000) * 86400 == pytest.approx(300, abs=1e-3)
    assert not timing.doubts


@pytest.mark.parametrize(
    ("card", "unit"),
    [
        (("EXPTIME", 10, "[min] on the sky"), "d"),
        (("EXPTIME", 600_000, "[ms]"), "s"),
        (("EXPTIME", 600, "Integration time (H) [s]"), "s"),
        (("EXPTIME", 600, "of the arm (A)"), "s"),
        (("EXPTIME", 600, "= 10 minutes"), "s"),
        (("EXPOSURE", 600, "exposure time in sec"), "d"),
        (("EXPOSURE", 600 / 86400, "[d] time on source"), "d"),
    ],
)
def test_a_comment_s_unit_comes_first(card, unit):
    timing = timing_of(
        fits.Header([("MJD-OBS", 60000.0), ("TIMEUNIT", unit), ("TELAPSE", 7), card])
    )
    assert (timing.exposure, timing.doubts) == (pytest.approx(600), ())


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ({"TIMESYS": "EST"}, "no time scale"),
        ({"TIMESYS": "LOCAL"}, "converts to no other"),
        ({"TIMEUNIT": "d"}, "EXPTIME was taken to be in seconds"),
        ({"TREFPOS": "BARYCENTER"}, "do not correct them again"),
        ({"EXPTIME": "?"}, "no exposure time"),
    ],
)
def test_doubts_are_named(cards, words):
    (doubt,) = timing_of(fits.Header(START | cards)).doubts
    assert words in doubt


LA_PALMA = {"OBSGEO-X": 5327448.0, "OBSGEO-Y": -1718665.0, "OBSGEO-Z": 3051566.0}
EAST, NORTH, HEIGHT = -17.88005, 28.75829, 2326.0


@pytest.mark.parametrize(
    "cards",
    [
        list(LA_PALMA.items()),
        [("OBSGEO-L", EAST + 360), ("OBSGEO-B", NORTH), ("OBSGEO-H", HEIGHT)],
        [
            (f"HIERARCH ESO TEL GEO{k}", v)
            for k, v in (("LON", EAST), ("LAT", NORTH), ("ELEV", 2326))
        ],
        [("LON-OBS", EAST), ("LAT-OBS", NORTH), ("ALT-OBS", HEIGHT)],
        [("LONGITUD", "+17:52:48.2", "degrees west"), ("LATITUDE", NORTH), ("HEIGHT", HEIGHT)],
        [("SITELONG", EAST, "West is negative"), ("SITELAT", NORTH), ("SITEELEV", HEIGHT)],
        [("LON-OBS", -EAST, "degrees west"), ("LAT-OBS", NORTH), ("ALT-OBS", HEIGHT)],
        [("SITELONG", "17:52:48.2 W"), ("SITELAT", "28:45:29.8 N"), ("SITEELEV", HEIGHT)],
    ],
)
def test_the_observatory_s_place(cards):
    assert timing_of(fits.Header(cards)).place == pytest.approx(list(LA_PALMA.values()), abs=200)


@pytest.mark.parametrize(
    "cards",
    [
        {"LONGITUD": 17.88, "LATITUDE": 28.76},  # east or west?
        {"OBSGEO-X": -2.7e8, "OBSGEO-Y": 1.6e9, "OBSGEO-Z": 2.7e8},  # JWST
        {"OBSGEO-X": 0, "OBSGEO-Y": 0, "OBSGEO-Z": "unknown"},
        LA_PALMA | {"TREFPOS": "HELIOCENTER"},
        LA_PALMA | {"TIMEREF": "SOLARSYSTEM"},
    ],
)
def test_a_doubtful_place_is_none(cards):
    assert timing_of(fits.Header(cards)).place is None


def night(*headers):
    frames = [exposure().image.copy() for _ in headers]
    for k, (frame, cards) in enumerate(zip(frames, headers, strict=True)):
        frame.meta = {"MJD-OBS": 60000 + k / 10, "EXPTIME": 600} | cards
    return frames


@pytest.mark.slow
def test_a_saved_series_gives_barycentric_times(tmp_path):
    frames = night(LA_PALMA, LA_PALMA | {"TIMESYS": "GPS"})
    deblend_series(frames, 15, [40, 45], checkpoint=tmp_path / "parts")
    deblend_series(frames, 15, [40, 45], checkpoint=tmp_path / "parts").write(tmp_path / "a.fits")
    series = SeriesResult.read(tmp_path / "a.fits")
    times, star = series.light_curve().time, SkyCoord(300, 33, unit="deg")
    assert (times.mjd - [60000, 60000.1]) * 86400 == pytest.approx([300, 282], abs=1e-4)
    place = EarthLocation(*LA_PALMA.values(), unit="m")
    with iers.conf.set_temp("auto_download", False):
        expected = Time(times.mjd, format="mjd").light_travel_time(star, location=place)
        assert times.light_travel_time(star).sec == pytest.approx(expected.sec, abs=1e-6)
    assert series.spectrograms["source_0"].shape[0] == 2


def test_frames_from_two_observatories_keep_their_places():
    other = LA_PALMA | {"OBSGEO-Y": 1718665.0}
    series = deblend_series(night(LA_PALMA, other), 15, [40, 45])
    assert series.times.location.y.value.tolist() == [-1718665.0, 1718665.0]
    assert series.spectrograms["source_0"].shape[0] == 2


def test_given_times_keep_their_place():
    place = EarthLocation(*LA_PALMA.values(), unit="m")
    times = Time([60000, 60001], format="mjd", location=place)
    assert deblend_series(night({}, {}), 15, [40, 45], times=times).times.location == place


@pytest.mark.slow
@pytest.mark.parametrize("system", ["UT1", "LOCAL"])
@pytest.mark.filterwarnings("ignore:TIMESYS is LOCAL")
def test_a_scale_that_does_not_convert_still_gives_curves_and_pictures(system):
    series = deblend_series(night(*[{"TIMESYS": system}] * 2), 15, [40, 45])
    with iers.conf.set_temp("auto_download", False):
        assert series.light_curve().time.scale == system.lower()
        assert series.spectrograms["source_0"].shape[0] == 2
        assert series.plot(figure=Figure()).axes
