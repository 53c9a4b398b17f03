"""Each pixel's variance, from an uncertainty, a variance array, or a gain and a read noise."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np
from astropy.nddata import (
    InverseVariance,
    NDUncertainty,
    StdDevUncertainty,
    VarianceUncertainty,
)
from numpy.typing import ArrayLike

from .._numerics.columns.stack_variance import is_mere_scatter, smooth_variance
from .numbers import positive_number

# The power of the standard deviation that each class holds.
POWERS: dict[type[NDUncertainty], int] = {
    StdDevUncertainty: 1,
    VarianceUncertainty: 2,
    InverseVariance: -2,
}

_FEW_COUNTS = 10.0  # with more in a typical pixel, an empty one is a bad one

PixelVariance: TypeAlias = ArrayLike | NDUncertainty  # what ``variance=`` takes


@dataclass(frozen=True, eq=False)
class StoredVariance:
    values: np.ndarray  # (row, column)
    uncertainty_class: type[NDUncertainty]
    scale: float = 1.0  # to the image's unit
    origin: str = "given for each pixel"

    def of(self, rows: slice, data: np.ndarray) -> np.ndarray:
        """Return the variance (column, row) of some rows.

        An unusable pixel has a variance that is not positive or not finite.
        """
        return self._converted(self.values[rows].T)

    def modelled_if_scatter(self, data: np.ndarray) -> "StoredVariance":
        """Return this variance, or a smooth model of it if it is the scatter of a few frames.

        The scatter of a small stack is too noisy to weight the pixels by.
        """

        def sample(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return data[rows, columns].astype(float), self._converted(self.values[rows, columns])

        if not is_mere_scatter(sample, data.shape):
            return self
        variance = smooth_variance(data.astype(float), self._converted(self.values))
        values = as_uncertainty(variance, self.uncertainty_class).array
        return StoredVariance(
            values, self.uncertainty_class, origin="modelled on the scatter of a stack"
        )

    def _converted(self, stored: np.ndarray) -> np.ndarray:
        values = np.array(stored, dtype=float, order="C")
        if self.scale != 1:
            values *= self.scale
        if self.uncertainty_class is VarianceUncertainty:
            return values
        # A negative error is set to 0, since squaring would make it look valid.
        uncertainty = self.uncertainty_class(np.maximum(values, 0, out=values), copy=False)
        with np.errstate(divide="ignore", over="ignore"):
            return uncertainty.represent_as(VarianceUncertainty).array


@dataclass(frozen=True)
class DetectorVariance:
    gain: float  # electrons per unit of the image
    read_noise: float  # electrons
    uncertainty_class: type[NDUncertainty]

    @property
    def origin(self) -> str:
        return f"gain {self.gain:g}, read noise {self.read_noise:g}"

    def of(self, rows: slice, data: np.ndarray) -> np.ndarray:
        electrons = np.maximum(data, 0) * self.gain + self.read_noise**2
        # With no read noise, an empty pixel is still a measurement.
        return np.maximum(electrons, self.read_noise**2 or 1.0) / self.gain**2


Variance = StoredVariance | DetectorVariance


def resolve_variance(
    image: Any,
    shape: tuple[int, ...],
    unit: u.UnitBase,
    disp_axis: int,
    variance: Any,
    gain: Any,
    read_noise: Any,
) -> Variance:
    """Return the variance from the options, or failing those from the image's own uncertainty.

    The result also records which class of uncertainty the spectra should have.
    """
    own = getattr(image, "uncertainty", None)
    if gain is not None or read_noise is not None:
        if variance is not None:
            raise ValueError("Give either variance, or gain and read_noise, not both.")
        return _from_detector(gain, read_noise, unit, _known_class(own) or StdDevUncertainty)
    if variance is not None and not isinstance(variance, NDUncertainty):
        values, stated, kind = variance, getattr(variance, "unit", None), VarianceUncertainty
    else:
        given = own if variance is None else variance
        if given is None or given.array is None:
            raise ValueError(
                "The image has no noise information. Give it an uncertainty, or pass variance=, "
                "or gain= and read_noise=."
            )
        if (kind := _known_class(given)) is None:
            raise ValueError(
                f"The image's {type(given).__name__} does not say what noise it holds. Wrap it "
                "in StdDevUncertainty, VarianceUncertainty or InverseVariance."
            )
        values, stated = given.array, given.unit
    values = np.asarray(np.ma.filled(values, 0))
    if values.shape not in ((), shape) or values.dtype.kind not in "fiu":
        raise ValueError(
            f"The uncertainty must be numbers of the image's shape {shape}, not {values.dtype} "
            f"of shape {values.shape}."
        )
    wanted = unit ** POWERS[kind]
    if stated is not None and not stated.is_equivalent(wanted):
        raise u.UnitConversionError(f"The uncertainty is in {stated}, but must be in {wanted}.")
    values = np.broadcast_to(values, shape)
    scale = 1.0 if stated is None else float(stated.to(wanted))
    return StoredVariance(values if disp_axis == 1 else values.T, kind, scale)


def as_uncertainty(variance: np.ndarray, kind: type[NDUncertainty]) -> NDUncertainty:
    with np.errstate(divide="ignore"):
        return VarianceUncertainty(variance, copy=False).represent_as(kind)


def _known_class(uncertainty: Any) -> type[NDUncertainty] | None:
    return next((kind for kind in POWERS if isinstance(uncertainty, kind)), None)


def _from_detector(
    gain: Any, read_noise: Any, unit: u.UnitBase, kind: type[NDUncertainty]
) -> DetectorVariance:
    if gain is None and unit == u.electron:
        gain = 1.0
    if gain is None or read_noise is None:
        raise ValueError(
            f"The noise needs both gain= (electrons per {unit}) and read_noise= (electrons)."
        )
    # ADU, DN and counts are interchangeable here, but none of them means electrons.
    counts = [u.adu, u.DN, u.count]
    per = [u.electron / each for each in (counts if unit in counts else [unit])]
    gain = positive_number("gain", gain, per)
    return DetectorVariance(
        gain, positive_number("read_noise", read_noise, [u.electron], zero=True), kind
    )


def with_empty_pixels(data: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Give the pixels that counted no photon the variance of one, if the `data` are such counts.

    A variance of 0 marks a bad pixel. But where every variance is just the pixel's own count, it
    marks an empty one, and to leave those out would raise every flux.
    """
    empty = variance == 0
    if not empty.any() or data[empty].any() or not (counted := variance > 0).any():
        return variance
    counts, variances = data[counted], variance[counted]
    one = variances.min()
    few = np.median(variances) < _FEW_COUNTS * one
    are_counts = few and np.allclose(counts * one, variances * counts.min(), atol=0)
    return np.where(empty, one, variance) if are_counts else variance
