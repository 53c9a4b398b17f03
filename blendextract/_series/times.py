"""The middle of an exposure, from the usual header keywords."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np
from astropy.io import fits

from .._reading.headers import positive_keyword

_EXPOSURE = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXPOSED", "ITIME", "INTTIME", "TELAPSE")
_MIDDLE = ("DATE-AVG", "MJD-AVG", "DATE-MID", "MJD-MID", "JD-MID", "MIDTIME")
_START = ("DATE-BEG", "MJD-BEG", "DATE-OBS", "MJD-OBS", "EXPSTART", "MJD", "JD-OBS", "JD")
_END = ("DATE-END", "MJD-END", "EXPEND")
_TIME_OF_DAY = ("TIME-OBS", "UTSTART", "UT-START", "UTC-OBS", "UT", "UTC")
_SCALES = ("utc", "tai", "tt", "tdb", "tcg", "tcb")
_DATE = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)(?:[T ]+(.+))?")
_CLOCK = re.compile(r"(\d\d?):(\d\d):(\d\d(?:\.\d*)?)Z?")
_MJD_ZERO = datetime(1858, 11, 17)
_JD_OF_MJD_ZERO = 2400000.5
_DAY = 86400.0


@dataclass(frozen=True)
class Timing:
    """NaN for what the header does not say."""

    mjd: float = np.nan
    exposure: float = np.nan  # seconds
    scale: str = "utc"
    is_middle: bool = True


def timing_of(header: fits.Header) -> Timing:
    exposure = next(filter(None, (positive_keyword(header, key) for key in _EXPOSURE)), np.nan)
    scale = str(header.get("TIMESYS", "")).strip().lower()
    scale = scale if scale in _SCALES else "utc"
    middle, start, end = (_first_moment(header, keys) for keys in (_MIDDLE, _START, _END))
    half = exposure / 2 / _DAY
    for mjd in middle, start + half, end - half, (start + end) / 2:
        if np.isfinite(mjd):
            return Timing(mjd, exposure, scale)
    return Timing(start, exposure, scale, is_middle=bool(np.isnan(start)))


def _first_moment(header: fits.Header, keywords: tuple[str, ...]) -> float:
    moments = (_moment(header, keyword) for keyword in keywords if keyword in header)
    return next((mjd for mjd in moments if np.isfinite(mjd)), np.nan)


def _moment(header: fits.Header, keyword: str) -> float:
    """A keyword's modified Julian date. A date with no time of day is no moment."""
    text = str(header[keyword]).strip()
    if date := _DATE.fullmatch(text):
        others = _TIME_OF_DAY if keyword == "DATE-OBS" else ()
        clocks = (_CLOCK.fullmatch(str(c).strip()) for c in (date[4], *map(header.get, others)))
        if clock := next(filter(None, clocks), None):
            try:
                day = datetime(int(date[1]), int(date[2]), int(date[3]))
            except ValueError:
                return np.nan
            seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3])
            return (day - _MJD_ZERO) / timedelta(days=1) + seconds / _DAY
        return np.nan
    try:
        days = float(text)
    except ValueError:
        return np.nan
    days -= _JD_OF_MJD_ZERO * (days > _JD_OF_MJD_ZERO)
    return days if 15_000 < days < 100_000 and "DATE" not in keyword else np.nan
