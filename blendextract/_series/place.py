"""Read the observatory's location from a header. Astropy needs it for a barycentric time."""

import re
from typing import TypeAlias

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, EarthLocation
from astropy.io import fits

Place: TypeAlias = tuple[float, float, float]  # geocentric, in metres

# The keywords for longitude, latitude and height, and whether that longitude is known to be
# positive to the east.
_GEODETIC = (
    ("OBSGEO-L", "OBSGEO-B", "OBSGEO-H", True),
    ("ESO TEL GEOLON", "ESO TEL GEOLAT", "ESO TEL GEOELEV", True),
    ("LON-OBS", "LAT-OBS", "ALT-OBS", True),  # PypeIt
    ("SITELONG", "SITELAT", "SITEELEV", False),
    ("LONGITUD", "LATITUDE", "HEIGHT", False),
)
# The accepted distances from the Earth's centre, in metres. They exclude a spacecraft, whose OBSGEO
# position does not turn with the Earth.
_ON_THE_GROUND = (6.3e6, 6.4e6)


def reference_position(header: fits.Header) -> str:
    """Return the position that the header's times refer to, such as "TOPOCENTER".

    It comes from the FITS standard's ``TREFPOS``, or else from ``TIMEREF``, as used in X-ray
    astronomy.
    """
    name = str(header.get("TREFPOS") or header.get("TIMEREF") or "LOCAL").strip().upper()
    known = name.startswith(("GEO", "BAR", "HEL", "SOL")) or "TREFPOS" in header
    return name if known and name != "LOCAL" else "TOPOCENTER"


def place_of(header: fits.Header) -> Place | None:
    """Return where the header's times were measured, or None unless it says so unambiguously."""
    reference = reference_position(header)
    if not reference.startswith("TOP"):
        return (0.0, 0.0, 0.0) if reference.startswith("GEO") else None
    for keywords in (None, *_GEODETIC):
        try:
            x, y, z = _geodetic(header, *keywords) if keywords else _geocentric(header)
        except (KeyError, ValueError, TypeError):
            continue
        if _ON_THE_GROUND[0] < np.linalg.norm([x, y, z]) < _ON_THE_GROUND[1]:
            return float(x), float(y), float(z)
    return None


def _geocentric(header: fits.Header) -> list[float]:
    return [float(header[f"OBSGEO-{axis}"]) for axis in "XYZ"]


def _geodetic(
    header: fits.Header, longitude: str, latitude: str, height: str, eastwards: bool
) -> list[float]:
    comment = header.comments[longitude].lower()
    sides = set(re.findall(r"\b(east|west)", comment))
    # Some observatories count longitude to the east and some to the west, so the value or the
    # card's comment must say which, unless the keyword's convention is known.
    if str(header[longitude]).strip().endswith(("E", "W")):
        sign = 1
    elif len(sides) == 1:
        sign = (
            -1 if (sides == {"west"}) != bool(re.search(r"neg|minus|-\s*[=ew]|<", comment)) else 1
        )
    elif eastwards:
        sign = 1
    else:
        raise ValueError
    angles = sign * Angle(header[longitude], u.deg), Angle(header[latitude], u.deg)
    place = EarthLocation.from_geodetic(*angles, float(header.get(height, 0)) * u.m)
    return [each.to_value(u.m) for each in place.geocentric]
