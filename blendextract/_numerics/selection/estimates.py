"""What a fitted list's linearised model says about a source more or less, with no new fit."""

import numpy as np

from ..base.arrays import Floats, ratio
from ..fit.binned_fit import BinnedFit
from ..fit.blocks import HostShape, SersicIndex, Size
from ..profile.extended import ExtendedShape, blurred
from ..profile.host_modes import SHAPE_MODES
from .trial import Trial

UNLIKE = 30.0  # Two spectra differ if their χ² exceeds their number of bins by this.
_OWN_COLOUR = 0.03  # A part of a profile follows its star's spectrum to this share in each bin.
_STEP = 0.3  # The spacing of the rows at which a source is tried, over its width.


def gains_of_another(trial: Trial, fit: BinnedFit, size: float) -> tuple[Floats, Floats]:
    """Try a star, or a disc of some `size` in rows, all along the window of one `fit`.

    Let T be the trial shape in each bin, and J the Jacobian of the coefficients, both weighted and
    with the fluxes and sky projected out. If the coefficients, whose covariance is C, are refitted,
    then the new fluxes have the curvature A = TᵀT − TᵀJ C JᵀT and the *pull* b = Tᵀr. A spectrum s
    at its best scale lowers χ² by (s·b)² / sᵀAs. The result is the rows (place,) and those gains
    (2, place), for a positive source and for a negative one.
    """
    model, window = trial.model, fit.binned.strip.window
    low, high = np.clip(window.ends.middle_rows, window.low, window.high)
    step = _STEP * (max(trial.fwhm, 1) + 2 * size)
    count = max(int((high - low) / 2 / step - 0.5), 0)
    rows = (low + high) / 2 + step * np.arange(-count, count + 1)
    brightest = max(fit.members, key=lambda i: (trial.is_star(i), trial.power(i).sum()))
    shapes = fit.profiles.shifted(brightest, fit.bins.edges, rows - model.positions[brightest])
    if size:
        flat = shapes.reshape(-1, shapes.shape[2])
        disc = ExtendedShape(size, 1.0, np.zeros((len(flat), SHAPE_MODES)), model.scene.fwhm)
        shapes = blurred(flat, disc).reshape(shapes.shape)

    left = fit.unabsorbed(shapes)  # (bin, place, row)
    own, pull = (left**2).sum(axis=2).T, (left @ fit.deviations[..., None])[..., 0].T
    overlaps = fit.by_coefficient(left @ fit.jacobian.swapaxes(1, 2), trial.optimum.free)
    overlaps = overlaps.swapaxes(0, 1)  # (place, bin, free)
    # The fit stops a little short of its minimum, and that much of the pull is not the source's.
    pull -= overlaps @ trial.optimum.next_step
    own += 1e-6 * (own + own.max()) + 1e-300
    curvature = own[..., None] * np.eye(len(left))
    curvature -= overlaps @ trial.optimum.covariance @ overlaps.swapaxes(1, 2)

    tried = np.linalg.solve(curvature, pull[..., None])[..., 0], pull / own
    signs = np.array([1, -1])
    spectra = np.maximum(np.multiply.outer(signs, tried), 0)  # (sign, spectrum, place, bin)
    power = ((spectra[..., None, :] @ curvature)[..., 0, :] * spectra).sum(axis=3)
    pulled = np.maximum((spectra * pull).sum(axis=3) * signs[:, None, None], 0)
    return rows, ratio(pulled**2, power).max(axis=1)


def flux_covariance(trial: Trial, source: int) -> Floats:
    """Return the covariance (bin, bin) of a source's fluxes, with the profile's share of it."""
    (fit, slot), optimum = trial.home(source), trial.optimum
    moved = trial.flux_slopes[source]
    covariance = optimum.covariance
    if not trial.is_star(source):
        # A galaxy's total flux trades off against its size, and says nothing of its reality.
        layout = trial.model.layout
        own = (layout.select(Size, SersicIndex, HostShape) & layout.used_by([source]))[optimum.free]
        known = np.linalg.solve(covariance[np.ix_(own, own)], covariance[own])
        covariance = covariance - covariance[:, own] @ known
    # In a bin where the flux is held at 0, the error is the one that it would have if it were free.
    shape = fit.profiles.shares(source, fit.bins.edges)
    left = (fit.unabsorbed(shape[:, None]) ** 2).sum(axis=(1, 2))
    precision = np.where(fit.shares[:, slot].any(axis=1), fit.flux_precision[:, slot], left)
    precision += 1e-12 * precision.max() + 1e-300
    return np.diag(1 / precision) + moved @ covariance @ moved.T


def loss(trial: Trial, source: int) -> float:
    """Estimate the rise in χ² from dropping a source, as Fᵀ cov(F)⁻¹ F."""
    flux = trial.flux(source)
    return float(flux @ np.linalg.solve(flux_covariance(trial, source), flux))


def differs(trial: Trial, source: int, spectrum: Floats, by: float = UNLIKE) -> bool:
    """Whether a source's fluxes are clearly no multiple of a `spectrum` (bin,)."""
    flux = trial.flux(source)
    precision = np.linalg.inv(flux_covariance(trial, source) + np.diag((_OWN_COLOUR * flux) ** 2))
    explained = ratio((spectrum @ precision @ flux) ** 2, spectrum @ precision @ spectrum)
    return bool(flux @ precision @ flux - explained > len(flux) + by)
