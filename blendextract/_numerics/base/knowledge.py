"""What is known from outside the frame: a star's profile, and a galaxy's light along the slit."""

import hashlib
from dataclasses import dataclass

import numpy as np

from .arrays import Floats

#: The columns at which a profile is kept, as shares of the way from the first to the last.
PROFILE_COLUMNS = np.linspace(0, 1, 9)
#: And the offsets, in FWHM. They are finest in the core, and still part the rings of diffraction.
PROFILE_OFFSETS = 3 * np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(16 / 3))
#: The offsets in rows at which a galaxy's light is kept.
CUT_SAMPLING = 4  # in each row
CUT_OFFSETS = np.arange(-256 * CUT_SAMPLING, 256 * CUT_SAMPLING + 1) / CUT_SAMPLING


@dataclass(frozen=True, eq=False, repr=False)
class SampledProfile:
    """A point source's profile before the pixels, at the `PROFILE_COLUMNS`."""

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
    """A checkpoint knows its options by their repr, which must therefore follow every value."""
    return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()[:16]
