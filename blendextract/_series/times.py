"""Find the time of the middle of an exposure from its header.

The keywords are those of the FITS standard (Rots et al. 2015, A&A 574, A36), and others in common
use. Each list of keywords below is in order of preference.
"""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.time import Time

from .._reading.headers import positive_keyword
from .place import Place, place_of, reference_position

_EXPOSURE = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXPOSED", "ITIME", "INTTIME", "TELAPSE")
_IN_TIMEUNIT = ("XPOSURE", "TELAPSE")  # the others are in seconds by custom
_MIDDLE = ("DATE-AVG", "MJD-AVG", "DATE-MID", "MJD-MID", "JD-MID", "MIDTIME", "EXPMID")
_START = ("DATE-BEG", "MJD-BEG", "DATE-OBS", "MJD-OBS", "EXPSTART", "MJD", "JD-OBS", "JD", "TSTART")
_END = ("DATE-END", "MJD-END", "EXPEND", "TSTOP")
_TIME_OF_DAY = ("TIME-OBS", "UTSTART", "UT-START", "UTC-OBS", "UT", "UTC")
# FITS 4.0, table 30: astropy's scale for each, and the seconds by which its clock is behind that.
_SYSTEMS = {
    **{name: (name.lower(), 0) for name in ("UTC", "TAI", "TT", "TDB", "TCG", "TCB", "UT1")},
    "IAT": ("tai", 0),
    "TDT": ("tt", 0),
    "ET": ("tt", 0),
    "GMT": ("utc", 0),
    "UT": ("utc", 0),
    "GPS": ("tai", 19),
    "LOCAL": ("local", 0),
}
_DAY = 86400.0
# The length of each unit in seconds. The tropical and Besselian years are those of 2000 and 1900.
_UNITS = {
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": _DAY,
    "a": 365.25 * _DAY,
    "yr": 365.25 * _DAY,
}
_UNITS |= {"cy": 36525 * _DAY, "ta": 365.24219040 * _DAY, "ba": 365.24219878 * _DAY}
_UNIT_WORDS = {"sec": "s", "second": "s", "minute": "min", "hour": "h", "hr": "h", "day": "d"}
_UNIT_IN_COMMENT = (
    re.compile(r"\[(ms|s|min|h|d|[a-z]{3,})\]"),
    re.compile(r"(?i)(?:\(|\bin )(ms|s|sec(?:ond)?s?|min(?:ute)?s?|hours|days)\b"),
)
_DATE = re.compile(r"(\d{4})-(\d\d?)-(\d\d?)(?:[T ]+(.+))?")
_CLOCK = re.compile(r"(\d\d?):(\d\d):(\d\d(?:\.\d*)?)Z?")
_LEAST_JD = 2_400_000.5  # a smaller number is taken to be a modified Julian date
_MJD_RANGE = (15_000, 100_000)  # the years 1900 to 2132


@dataclass(frozen=True)
class Timing:
    """The middle and the length of an exposure, each NaN if the header does not give it."""

    mjd: float = np.nan
    exposure: float = np.nan  # seconds
    scale: str = "utc"
    place: Place | None = None
    doubts: tuple[str, ...] = ()  # warnings about how the header was interpreted


def timing_of(header: fits.Header) -> Timing:
    doubts = []
    system = str(header.get("TIMESYS") or "UTC").strip()
    # The scale may be followed by its realisation in brackets, as in TT(TAI).
    scale, behind = _SYSTEMS.get(system.split("(")[0].strip().upper(), (None, 0))
    if scale is None:
        doubts.append(f"TIMESYS = {system!r} is no time scale, and was taken as UTC. Give times=.")
    elif scale == "local":
        doubts.append("TIMESYS is LOCAL, a clock that converts to no other. Give times=.")
    reference = reference_position(header)
    if not reference.startswith(("TOP", "GEO")):
        doubts.append(f"The times are already corrected ({reference}); do not correct them again.")
    scale = scale or "utc"

    unit = _seconds_in(header.get("TIMEUNIT") or "s")
    exposure = _exposure(header, unit, doubts)
    middle, start, end = (_first_moment(header, k, scale, unit) for k in (_MIDDLE, _START, _END))
    half = u.s.to(u.day, exposure / 2)
    middles = [middle, start + half, end - half, (start + end) / 2]
    mjd = next(filter(np.isfinite, middles), start)
    if np.isfinite(start) and not np.isfinite(middles).any():
        doubts.append(
            "The headers give no exposure time, so the times are those at which the exposures "
            "began. Give times= for their middles."
        )
    return Timing(mjd + behind / _DAY, exposure, scale, place_of(header), tuple(doubts))


def _seconds_in(name: object) -> float:
    word = str(name).strip().lower()
    return _UNITS.get(_UNIT_WORDS.get(word.removesuffix("s"), word), np.nan)


def _exposure(header: fits.Header, unit: float, doubts: list[str]) -> float:
    """Return the exposure time in seconds. A unit in the card's comment overrides ``TIMEUNIT``."""
    for keyword in ("XPOSURE",) * (unit != 1) + _EXPOSURE:
        if not (value := positive_keyword(header, keyword)):
            continue
        named = (pattern.search(header.comments[keyword]) for pattern in _UNIT_IN_COMMENT)
        units = [_seconds_in(match[1]) for match in named if match]
        own = next(filter(np.isfinite, units), unit if keyword in _IN_TIMEUNIT else None)
        if own is None and unit != 1:
            doubts.append(
                f"{keyword} was taken to be in seconds, though TIMEUNIT is "
                f"{header['TIMEUNIT']!r}. If it is not, set XPOSURE."
            )
        if np.isfinite(own or 1):
            return value * (own or 1)
    return np.nan


def _first_moment(header: fits.Header, keywords: tuple[str, ...], scale: str, unit: float) -> float:
    moments = (
        _elapsed(header, name, scale, unit) if name[:3] == "TST" else _moment(header, name, scale)
        for name in keywords
        if name in header
    )
    return next((mjd for mjd in moments if _MJD_RANGE[0] < mjd < _MJD_RANGE[1]), np.nan)


def _elapsed(header: fits.Header, keyword: str, scale: str, unit: float) -> float:
    """The modified Julian date of ``TSTART`` or ``TSTOP``, which count from a reference."""
    with suppress(ValueError, TypeError), warnings.catch_warnings(action="ignore"):
        seconds = (float(header[keyword]) + float(header.get("TIMEOFFS", 0))) * unit
        # In UTC the seconds are added as a duration, so that any leap seconds are counted.
        origin = Time(_reference(header, scale), format="mjd", scale=scale)
        if scale != "utc":
            return float(origin.mjd + seconds / _DAY)
        return float((origin + seconds * u.s).mjd)
    return np.nan


def _reference(header: fits.Header, scale: str) -> float:
    for name, zero in ("MJDREF", 0.0), ("JDREF", _LEAST_JD):
        if f"{name}I" in header:
            return float(header[f"{name}I"]) - zero + float(header.get(f"{name}F", 0))
        if name in header:
            return float(header[name]) - zero
    return _mjd(header["DATEREF"], "fits", scale) if "DATEREF" in header else 0.0


def _moment(header: fits.Header, keyword: str, scale: str) -> float:
    """Return a keyword's modified Julian date, or NaN if it is unreadable or has no time of day."""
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
    return np.nan if "DATE" in keyword else mjd


def _mjd(value: str | float, form: str, scale: str) -> float:
    # ERFA would warn of years beyond its table of leap seconds, and of a 60th second.
    with warnings.catch_warnings(action="ignore"):
        return float(Time(value, format=form, scale=scale).mjd)
