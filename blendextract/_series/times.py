"""The middle of an exposure, from the usual header keywords."""

import re
import warnings
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.time import Time

from .._reading.headers import positive_keyword

_EXPOSURE = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXPOSED", "ITIME", "INTTIME", "TELAPSE")
_MIDDLE = ("DATE-AVG", "MJD-AVG", "DATE-MID", "MJD-MID", "JD-MID", "MIDTIME")
_START = ("DATE-BEG", "MJD-BEG", "DATE-OBS", "MJD-OBS", "EXPSTART", "MJD", "JD-OBS", "JD")
_END = ("DATE-END", "MJD-END", "EXPEND")
_TIME_OF_DAY = ("TIME-OBS", "UTSTART", "UT-START", "UTC-OBS", "UT", "UTC")
_SCALES = ("utc", "tai", "tt", "tdb", "tcg", "tcb")
_DATE = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)(?:[T ]+(.+))?")
_CLOCK = re.compile(r"(\d\d?):(\d\d):(\d\d(?:\.\d*)?)Z?")
_LEAST_JD = 2_400_000.5  # anything less is a modified one
_MJD_RANGE = (15_000, 100_000)  # the years 1900 to 2132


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
    middle, start, end = (_first_moment(header, keys, scale) for keys in (_MIDDLE, _START, _END))
    half = u.s.to(u.day, exposure / 2)
    for mjd in middle, start + half, end - half, (start + end) / 2:
        if np.isfinite(mjd):
            return Timing(mjd, exposure, scale)
    return Timing(start, exposure, scale, is_middle=bool(np.isnan(start)))


def _first_moment(header: fits.Header, keywords: tuple[str, ...], scale: str) -> float:
    moments = (_moment(header, keyword, scale) for keyword in keywords if keyword in header)
    return next((mjd for mjd in moments if np.isfinite(mjd)), np.nan)


def _moment(header: fits.Header, keyword: str, scale: str) -> float:
    """A keyword's modified Julian date. A date with no time of day is no moment."""
    text = str(header[keyword]).strip()
    try:
        if date := _DATE.fullmatch(text):
            others = _TIME_OF_DAY if keyword == "DATE-OBS" else ()
            clocks = (_CLOCK.fullmatch(str(c).strip()) for c in (date[4], *map(header.get, others)))
            clock = next(filter(None, clocks), None)
            if clock is None:
                return np.nan
            # Some observatories count the hours on past midnight.
            days, hour = divmod(int(clock[1]), 24)
            return days + _mjd(
                f"{date[1]}-{date[2]}-{date[3]}T{hour}:{clock[2]}:{float(clock[3]):f}",
                "isot",
                scale,
            )
        number = float(text)
        mjd = _mjd(number, "jd", scale) if number > _LEAST_JD else number
    except ValueError:
        return np.nan
    return mjd if _MJD_RANGE[0] < mjd < _MJD_RANGE[1] and "DATE" not in keyword else np.nan


def _mjd(value: str | float, form: str, scale: str) -> float:
    # ERFA remarks on years beyond its table of leap seconds, and on a 60th second.
    with warnings.catch_warnings(action="ignore"):
        return float(Time(value, format=form, scale=scale).mjd)
