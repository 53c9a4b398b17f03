"""What is known from outside the frame: a star's profile, and a galaxy's light along the slit."""

import hashlib
from dataclasses import dataclass

import numpy as np

from .arrays import Floats

#: The columns at which a profile is sampled, as fractions of the way from the first to the last.
PROFILE_COLUMNS = np.linspace(0, 1, 9)
#: The offsets at which it is sampled, in FWHM. They are closest in the core, and still resolve
#: diffraction rings further out.
PROFILE_OFFSETS = 3 * np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(16 / 3))
#: The offsets in rows at which a galaxy's light is sampled.
CUT_SAMPLING = 4  # samples per row
CUT_OFFSETS = np.arange(-256 * CUT_SAMPLING, 256 * CUT_SAMPLING + 1) / CUT_SAMPLING


@dataclass(frozen=True, eq=False, repr=False)
class SampledProfile:
    """A point source's profile at the `PROFILE_COLUMNS`, before it is integrated over pixels."""

    fwhm: Floats  # (column,), in rows
    heights: Floats  # (column, offset), at `PROFILE_OFFSETS` times that FWHM, on any scale

    def __repr__(self) -> str:
        return f"SampledProfile({_digest(self.fwhm, self.heights)})"


@dataclass(frozen=True, eq=False, repr=False)
class ImageCut:
    """A galaxy's light at the `CUT_OFFSETS`, from an image whose stars have a FWHM of `seeing`."""

    light: Floats
    seeing: float

    def __repr__(self) -> str:
        return f"ImageCut({_digest(self.light)}, {self.seeing})"

    @property
    def half_light_radius(self) -> float:
        """Half the distance between the quartiles of the light."""
        total = np.cumsum(self.light.clip(0))
        return float(np.ptp(np.interp(total[-1] * np.array([0.25, 0.75]), total, CUT_OFFSETS)) / 2)


def _digest(*arrays: Floats) -> str:
    """Hash arrays for a repr. A checkpoint compares options by repr, so every value must count."""
    return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()[:16]
