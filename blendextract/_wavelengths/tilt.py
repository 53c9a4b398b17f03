"""A 2-D solution from specreduce's TiltSolution and the wavelengths of its reference row."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial
from scipy.interpolate import RectBivariateSpline
from specreduce.tilt_solution import TiltSolution

from .solution import Wavelengths, from_lookup

_NODES = 33
_TOLERANCE = 1e-7  # pixels


def with_tilt(
    tilt: TiltSolution,
    straight: Wavelengths,
    formula: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Wavelengths:
    """Combine a `tilt` with the 1-D solution `straight` to make a 2-D solution.

    If `formula` is given, it evaluates the 1-D solution at any pixel. Otherwise that is
    interpolated, and extrapolated beyond its ends.
    """
    if straight.is_2d:
        raise ValueError(
            f"The wavelengths in {straight.origin} already vary along the slit; give a "
            "TiltSolution with a 1-D solution only."
        )
    n_rows, n_columns = straight.shape
    rows = np.linspace(-0.5, n_rows - 0.5, _NODES)
    columns = np.linspace(0, n_columns - 1, _NODES)
    corrected = _corrected_columns(tilt, *np.meshgrid(columns, rows))
    if np.abs(corrected - columns).max() > n_columns:
        raise ValueError("The TiltSolution moves lines off the frame; was it made for this one?")
    # Tilted lines carry the corners of the frame past the ends of the 1-D solution.
    pixels = np.arange(np.floor(corrected.min()) - 2, corrected.max() + 3)
    values = formula(pixels) if formula else _extended(straight.grid(0, 1)[0], pixels)
    spline = RectBivariateSpline(rows, columns, corrected, kx=5, ky=5)
    lookup = partial(_evaluate, spline, pixels, values)
    return from_lookup(lookup, straight.unit, f"{straight.origin} with a tilt", straight.shape)


def _corrected_columns(tilt: TiltSolution, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the tilt-corrected column of each detector pixel, by Newton's method.

    The TiltSolution's own inverse is not used, since it is only a fit and needs an image shape.
    """
    corrected = columns.copy()
    with np.errstate(all="ignore"):
        for _ in range(30):
            here = tilt.corr_to_det(corrected, rows)[0]
            if np.abs(here - columns).max() < _TOLERANCE:
                return corrected
            corrected -= (here - columns) / (tilt.corr_to_det(corrected + 1, rows)[0] - here)
    raise ValueError("The TiltSolution folds over within the frame; refit it with a lower degree.")


def _extended(values: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Interpolate ``values``, and continue each end with a parabola through its last tenth."""
    known = np.arange(values.size)
    extended = np.interp(pixels, known, values)
    count = min(values.size, max(3, values.size // 10))
    for end, stretch, beyond in (
        (0, known[:count], pixels < 0),
        (known[-1], known[-count:], pixels > known[-1]),
    ):
        curve = Polynomial.fit(stretch, values[stretch], min(2, count - 1))
        extended[beyond] += curve(pixels[beyond]) - curve(end)
    return extended


def _evaluate(
    spline: RectBivariateSpline,
    pixels: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    whole_rows = rows.ndim == 2
    corrected = spline(rows.ravel(), columns, grid=whole_rows)
    return np.interp(corrected, pixels, values)
