"""The spectra that results hand out."""

from typing import Any

import specutils
from specutils import Spectrum

_Base: Any = getattr(specutils, "Spectrum1D", Spectrum)


class ExtractedSpectrum(_Base):
    """A `Spectrum` that is also a ``Spectrum1D`` while that lasts, never warns, and pickles."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        Spectrum.__init__(self, *args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        # A tabulated axis's WCS does not pickle, so it is built anew.
        uncertainty = self.uncertainty
        if uncertainty is not None:
            uncertainty = type(uncertainty)(uncertainty.array, unit=uncertainty.unit)
        axis = self.spectral_axis
        parts = {
            "flux": self.flux,
            "spectral_axis": axis.quantity,
            "spectral_axis_index": self.spectral_axis_index,
            "velocity_convention": axis.doppler_convention,
            "rest_value": axis.doppler_rest,
            "radial_velocity": axis.radial_velocity if axis.radial_velocity != 0 else None,
            "uncertainty": uncertainty,
            "mask": self.mask,
            "meta": {key: value for key, value in self.meta.items() if key != "original_wcs"},
        }
        return _rebuild, (parts,)


def _rebuild(parts: dict[str, Any]) -> ExtractedSpectrum:
    return ExtractedSpectrum(**parts)
