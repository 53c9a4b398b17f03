"""The class of the spectra that results return."""

from typing import Any

import astropy.units as u
import numpy as np
import specutils
from astropy.io.registry import UnifiedReadWrite, UnifiedReadWriteMethod
from specutils import Spectrum

from .._reading.variance import as_uncertainty

_NEAREST_FITS_UNIT = {u.electron: u.count, u.DN: u.adu}
_Base: Any = getattr(specutils, "Spectrum1D", Spectrum)


class ExtractedSpectrum(_Base):
    """A `Spectrum` that can be pickled, and written to FITS even if it is in electrons.

    It is also a ``Spectrum1D`` for as long as specutils has that class, but does not raise its
    deprecation warning.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        Spectrum.__init__(self, *args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        # The WCS of a tabulated axis cannot be pickled, so the spectrum is rebuilt from its parts.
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


class _Write(UnifiedReadWrite):
    """Write the spectrum with specutils. Electrons are saved as counts, since FITS lacks them."""

    def __init__(self, instance: Any, cls: type) -> None:
        super().__init__(instance, cls, "write", registry=None)

    def __call__(self, path: Any, *args: Any, **kwargs: Any) -> None:
        spectrum = self._instance
        unit = fits_unit(spectrum.unit)
        if unit != spectrum.unit:
            kind = type(spectrum.uncertainty)
            uncertainty = spectrum.uncertainty and kind(spectrum.uncertainty.array)
            spectrum = Spectrum(
                spectrum.data << unit,
                spectrum.spectral_axis,
                spectrum.spectral_axis_index,
                uncertainty=uncertainty,
                mask=spectrum.mask,
                meta=spectrum.meta,
            )
        self.registry.write(spectrum, path, *args, **kwargs)


ExtractedSpectrum.write = UnifiedReadWriteMethod(_Write)


def fits_unit(unit: u.UnitBase) -> u.UnitBase:
    """Return the nearest unit that FITS allows: electrons become counts, and DN becomes ADU."""
    if not set(getattr(unit, "bases", ())) & set(_NEAREST_FITS_UNIT):
        return unit
    bases = [_NEAREST_FITS_UNIT.get(base, base) for base in unit.bases]
    return u.CompositeUnit(unit.scale, bases, unit.powers)


def extracted_spectrum(
    record: Any, index: int, flux: np.ndarray, variance: np.ndarray, position: float
) -> Spectrum:
    """Make one source's spectrum, masked where the flux is NaN.

    Its unit, wavelengths, header and class of uncertainty come from the result's `record`.
    """
    return ExtractedSpectrum(
        flux=flux * record.unit,
        spectral_axis=record.axes[index].copy(),
        uncertainty=as_uncertainty(variance, record.uncertainty_class),
        mask=np.isnan(flux),
        meta={**record.meta["text"], "header": record.header.copy(), "position": float(position)},
    )


def _rebuild(parts: dict[str, Any]) -> ExtractedSpectrum:
    return ExtractedSpectrum(**parts)
