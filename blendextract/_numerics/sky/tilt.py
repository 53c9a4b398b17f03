"""The tilt of the slit, measured from the sky lines.

A pixel has the wavelength that the window's middle row has in column

    λ(x, y) = x + slope(x) y + bend(x) y²

where y counts rows from the middle one, and slope and bend are polynomials along the dispersion.
The array `tilt` that other modules use is λ − x.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from ..base.arrays import Floats, ramp, ratio
from ..base.polynomials import column_basis
from ..base.robust import RobustFit, masked_median, robust_fit

_TILT_PRIOR = (0.2, 0.01, 0.002, 0.0005)  # columns per row, by order; 0.2 is 11 degrees
_BEND_PRIOR = (2e-4, 4e-5)  # columns per row²
_PRIOR = np.r_[_TILT_PRIOR, _BEND_PRIOR]
_BANDS, _LEAST_BANDS = 8, 3  # of rows, each with a mean spectrum
_BLOCK = 16  # columns that give one shift between the bands
_CONTINUUM = 33  # columns
_BLURS = (1.5, 4.0, 4.0, 2.0, 2.0, 1.0, 1.0)  # columns: a test, then from coarse to fine
_SHARP = 4.0  # sigma, for a slope of the sky to be the side of a line
_LEAST_ERROR = 0.01  # columns; no single line may dominate, since it could be a detector flaw
_DOUBTFUL = (4.5, 6.5)  # sigma, between which a tilt goes from surely noise to surely real
_OUTLIER = 3.0  # sigma
_SETTLED = 0.05  # of the blur: a smaller change of the shifts needs no second step at that blur


def measure_tilt(sky: Floats, share: Floats, variance: Floats) -> Floats | None:
    """Measure λ − x (column, row), or return None if there are no lines or they are not tilted.

    `share` is the fraction of its weight that each pixel keeps, and is near 1 only where `sky` has
    little starlight. Each Gauss-Newton step aligns the mean spectra of a few bands of rows with
    their median.
    """
    columns, rows = sky.shape
    if rows < 2 * _LEAST_BANDS or columns < _CONTINUUM:
        return None
    lever = np.arange(rows) - (rows - 1) / 2
    count = min(_BANDS, rows // 2)
    bands = (np.arange(rows) * count // rows == np.arange(count)[:, None]) * 1.0  # (band, row)
    total = bands @ share.T
    spectra = ratio(bands @ (share * sky).T, total)  # (band, column)
    precision = ratio(total**2, bands @ (share * share * variance).T)
    design = _design(*(ratio((bands * lever**n) @ share.T, total) for n in (1, 2)))

    coefficients: Floats = np.zeros(len(_PRIOR))
    settled = 0.0
    for step, blur in enumerate(_BLURS):
        if blur == settled:
            continue
        before = design @ coefficients
        coefficients, sigmas = _step(spectra, precision, design, before, blur)
        if step in (0, len(_BLURS) - 1) and sigmas <= _DOUBTFUL[0]:
            return None
        if abs(design @ coefficients - before).max() < _SETTLED * blur and step < len(_BLURS) - 2:
            settled = blur
    coefficients = coefficients * ramp(sigmas, *_DOUBTFUL)
    basis, split = column_basis(columns), len(_TILT_PRIOR)
    slope, bend = (basis[:, : len(c), None] * c[:, None] for c in np.split(coefficients, [split]))
    return (slope.sum(axis=1) + bend.sum(axis=1) * lever) * lever


def tilt_in_degrees(tilt: Floats, row: int) -> float:
    """Return the tilt in degrees at one `row` of the middle column.

    It is positive if a line moves to higher columns in higher rows.
    """
    return float(-np.degrees(np.arctan(np.gradient(tilt[len(tilt) // 2])[row])))


def _design(lever: Floats, squared: Floats) -> Floats:
    """∂λ/∂coefficient (band, column, coefficient), from each band's mean y and y²."""
    basis = column_basis(lever.shape[1])
    slope, bend = basis[:, : len(_TILT_PRIOR)], basis[:, : len(_BEND_PRIOR)]
    return np.concatenate([lever[..., None] * slope, squared[..., None] * bend], axis=2)


def _step(
    spectra: Floats, precision: Floats, design: Floats, shift: Floats, blur: float
) -> tuple[Floats, float]:
    """Take one Gauss-Newton step from `shift` (band, column).

    Returns the new coefficients, and their significance in sigma.

    With S the median of the aligned spectra Z, a band's further shift in a block of columns is
    Σ w S′ (Z − S) / Σ w S′².
    """
    seen = (precision > 0) * 1.0
    lines = ratio(*(gaussian_filter1d(each, blur) for each in (spectra * seen, seen)))
    lines -= ratio(*(uniform_filter1d(each, _CONTINUUM) for each in (spectra * seen, seen)))
    columns = np.arange(lines.shape[1])
    if shift.any():
        lines, precision = (
            np.array(
                [np.interp(columns - s, columns, z, 0, 0) for s, z in zip(shift, each, strict=True)]
            )
            for each in (lines, precision)
        )
    # The edge of a gap is not tilted, and must not be mistaken for a line.
    precision = precision * (gaussian_filter1d((precision > 0) * 1.0, blur, mode="constant") > 0.97)
    common = masked_median(lines.T, precision.T > 0)
    slope = np.gradient(common)
    # The variance of a median's slope, once blurred, is (π / 2) / (4 √π blur³ Σ w).
    sharp = slope**2 * precision.sum(axis=0) * 8 * blur**3 / np.sqrt(np.pi) > _SHARP**2
    slope *= sharp & (np.count_nonzero(precision, axis=0) >= _LEAST_BANDS)

    starts = columns[::_BLOCK]
    power = np.add.reduceat(precision * slope**2, starts, axis=1)
    used = power.any(axis=0)
    if not used.any():
        return np.zeros(len(_PRIOR)), 0.0

    def mean(values: Floats) -> Floats:
        total = np.add.reduceat(values * (precision * slope)[..., None], starts, axis=1)
        return ratio(total, power[..., None])[:, used]

    measured = mean((lines - common + shift * slope)[..., None])[..., 0]
    weight = (power / (1 + power * _LEAST_ERROR**2))[:, used]
    return _fit_shifts(measured, weight, mean(design * slope[:, None]))


def _fit_shifts(shifts: Floats, weight: Floats, design: Floats) -> tuple[Floats, float]:
    """Fit the coefficients to `shifts` (band, block), with priors and a free mean per block."""

    def fit(last: RobustFit[tuple[Floats, float]]) -> tuple[tuple[Floats, float], Floats]:
        trusted = weight * last.trust / last.scatter**2
        share = ratio(trusted, trusted.sum(axis=0))
        target = shifts - (share * shifts).sum(axis=0)
        centred = (design - (share[..., None] * design).sum(axis=0)) * _PRIOR
        weighted = (centred * trusted[..., None]).reshape(-1, len(_PRIOR)).T
        curvature, pull = weighted @ centred.reshape(-1, len(_PRIOR)), weighted @ target.ravel()
        solution = np.linalg.solve(curvature + np.eye(len(pull)), pull)
        sigmas = float(np.sqrt(max(solution @ pull, 0)))
        return (solution * _PRIOR, sigmas), (target - centred @ solution) * np.sqrt(weight)

    start: tuple[Floats, float] = np.zeros(len(_PRIOR)), 0.0
    return robust_fit(fit, start, weight > 0, knee=_OUTLIER, rounds=4).solution
