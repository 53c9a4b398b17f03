"""The meaning of the extensions that go with an image: errors, weights, quality, wavelengths."""

import re
from enum import Enum, auto
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import InverseVariance, NDUncertainty, StdDevUncertainty, VarianceUncertainty

from .products import Product


class Plane(Enum):
    IMAGE = auto()
    ERROR = auto()
    WEIGHT = auto()  # an inverse variance, or only in proportion to one
    QUALITY = auto()
    WAVELENGTH = auto()


SCIENCE = ("SCI", "SCIENCE", "SCIIMG")
_UNCERTAINTIES = {
    **dict.fromkeys(["ERR", "ERRS", "ERROR", "SIGMA", "STDDEV", "UNCERT"], StdDevUncertainty),
    **dict.fromkeys(["VAR", "VARIANCE", "STAT"], VarianceUncertainty),
    **dict.fromkeys(["IVAR", "INVVAR", "IVARRAW"], InverseVariance),
}
_BY_NAME = {
    **dict.fromkeys(_UNCERTAINTIES, Plane.ERROR),
    **dict.fromkeys(["WHT", "WGT", "WEIGHT", "WEIGHTS"], Plane.WEIGHT),
    **dict.fromkeys(["DQ", "MASK", "BPM", "QUAL", "QUALITY", "BPMMASK"], Plane.QUALITY),
    **dict.fromkeys(["WAVELENGTH", "WAVEIMG", "WAVEMAP"], Plane.WAVELENGTH),
}
# ESO's HDUCLAS2 and HDUCLAS3, for extensions of any name.
_BY_CLASS = {"DATA": Plane.IMAGE, "ERROR": Plane.ERROR, "QUALITY": Plane.QUALITY}
_ERROR_CLASSES = {
    "MSE": VarianceUncertainty,
    "RMSE": StdDevUncertainty,
    "INVMSE": InverseVariance,
    "INVRMSE": InverseVariance,
}


def name_words(hdu: Any) -> list[str]:
    return re.split(r"[ ._-]", str(hdu.name).upper())


def last_word(hdu: Any) -> str:
    """Return the word that says what an HDU holds: ERR in ``ERR``, ``CHIP1.ERR`` or ``ERR2``."""
    words = (word.rstrip("0123456789") for word in reversed(name_words(hdu)))
    return next((word for word in words if word), "")


def plane_of(hdu: Any) -> Plane:
    named = _BY_NAME.get(last_word(hdu), Plane.IMAGE)
    # A recognised name overrules the class, which may have been copied from another plane's header.
    if named is Plane.IMAGE or (named is Plane.WEIGHT and _class(hdu, 2) == "ERROR"):
        return _BY_CLASS.get(_class(hdu, 2), named)
    return named


def is_science(hdu: Any) -> bool:
    return last_word(hdu) in SCIENCE or _class(hdu, 2) == "DATA"


def uncertainty_of(hdu: Any, values: np.ndarray) -> NDUncertainty | None:
    by_type = {kind.__name__: kind for kind in _UNCERTAINTIES.values()}.get(hdu.header.get("UTYPE"))
    kind = _ERROR_CLASSES.get(_class(hdu, 3)) or by_type or _UNCERTAINTIES.get(last_word(hdu))
    if kind is None:
        return None
    return kind(values * np.abs(values) if _class(hdu, 3) == "INVRMSE" else values, copy=False)


def bad_pixels(hdu: Any, values: np.ndarray, header: fits.Header, product: Product) -> np.ndarray:
    """Return a mask of the pixels that a quality plane marks as unusable.

    Only the *fatal* bits count. Those are stated in the plane's header or the image's `header`, or
    else are known for the pipeline's `product`.
    """
    if _class(hdu, 3) == "MASKONE":
        return values != 1
    stated = (each.get(name) for name in ("QUALMASK", "SDQFLAGS") for each in (hdu.header, header))
    fatal = next((bits for bits in stated if type(bits) is int), product.fatal_bits)
    if _class(hdu, 3) == "MASKZERO" or fatal == -1 or last_word(hdu) in ("MASK", "BPM"):
        return values != 0
    return with_bits(values, fatal) | np.isnan(values)


def with_bits(values: np.ndarray, bits: int) -> np.ndarray:
    return np.nan_to_num(values, posinf=-1, neginf=-1).astype(np.int64) & np.int64(bits) != 0


def _class(hdu: Any, level: int) -> str:
    return str(hdu.header.get(f"HDUCLAS{level}", "")).strip().upper()
