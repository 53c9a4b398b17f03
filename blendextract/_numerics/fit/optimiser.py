"""Gauss-Newton fit of the trace, profile and positions to binned strips."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotri

from ..base.arrays import Bools, Floats
from ..base.polynomials import TERMS, smooth
from .binned_fit import BinnedFit, BinnedStrip
from .model import Model
from .penalty import penalty, penalty_equations

DETECTED = 6.0
_MUCH_BETTER = 0.7
_LINEAR = 10  # a step this many times shorter than the safe one needs no test
_LARGEST_STEPS = {"width": 0.3, "own width": 0.3, "shape": 0.2, "size": 0.6, "index": 0.6}
_LARGEST_SHIFT = 0.4  # FWHM
_BIN_FIT_KEYS = (("path", 0), ("width", 0), ("shape", 0))


@dataclass
class Optimum:
    fits: list[BinnedFit]
    free: Bools  # (parameter, term)
    curvature: Floats  # of the data alone, among the free coefficients
    covariance: Floats
    progress: float  # how far the fitted image moved, as a chi-squared
    converged: bool

    @property
    def chi2(self) -> float:
        return sum(fit.chi2 for fit in self.fits)

    def cost(self) -> float:
        """Minus twice the log of the evidence: chi-squared, and the price of the freedom used."""
        fit = self.fits[0]
        sigma = fit.model.sigma[self.free]
        offset = (fit.coefficients - fit.model.mean)[self.free] / sigma
        freedom = np.linalg.slogdet(self.curvature * sigma * sigma[:, None] + np.eye(len(sigma)))
        return self.chi2 + float(offset @ offset + freedom[1])


def optimise(
    model: Model,
    strips: Sequence[BinnedStrip],
    wanted: Bools,
    *,
    least_error: float | None = 0.0,
    tolerance: float = 0.5,
    iterations: int = 12,
    evidence: bool = True,
) -> Optimum:
    """Move the `wanted` coefficients of `model` to the best fit, and by `evidence` their priors.

    The weights allow for a profile error of at least `least_error`; None keeps them as they are.
    """

    def reweigh() -> float:
        for fit in fits if least_error is not None else ():
            fit.reweigh(least_error or 0.0)
        return sum(fit.chi2 for fit in fits)

    fits = [BinnedFit(model, strip) for strip in strips]
    weighed_at = reweigh()
    held = _undetected(model, fits) & wanted
    if (model.coefficients != model.mean)[held].any():
        model.coefficients[held] = model.mean[held]
        fits = [BinnedFit(model, strip) for strip in strips]
    free = model.free & wanted & ~held

    first = model.coefficients[free]
    converged, damping = False, 0.0
    for iteration in range(iterations):
        curvature, slope = coefficient_equations(fits, free)
        start = model.coefficients[free]
        offset = start - model.mean[free]
        if evidence and iteration < iterations - 4:
            weigh_evidence(model, free, curvature, slope + curvature @ offset)
        stiffness = model.sigma[free] ** -2.0
        barrier, push = penalty_equations(model, free)
        downhill = slope + push - stiffness * offset
        covariance = invert(curvature + barrier, stiffness)
        step = covariance @ downhill
        if step @ downhill < tolerance and _safe_share(model, free, _LINEAR * step, fits) == 1:
            model.coefficients[free] += step
            converged = True
            break

        before = sum(fit.chi2 for fit in fits) + stiffness @ offset**2 + penalty(model)
        for _ in range(7):
            if damping:
                step = (
                    invert(curvature + barrier, stiffness + damping * np.diag(curvature)) @ downhill
                )
            step *= _safe_share(model, free, step, fits)
            model.coefficients[free] = start + step
            model.keep_in_bounds()
            step = model.coefficients[free] - start
            trial = [BinnedFit(model, strip) for strip in strips]
            after = (
                sum(fit.chi2 for fit in trial) + stiffness @ (offset + step) ** 2 + penalty(model)
            )
            if after < before:
                break
            damping = max(20 * damping, 1e-5)
        else:
            model.coefficients[free] = start
            converged = True
            break
        fits, damping = trial, damping / 30 if damping > 1e-6 else 0.0
        if before - after < tolerance / 10:
            converged = True
            break
        # Weights that allowed for a poor start would overrate the wings of a good fit.
        if sum(fit.chi2 for fit in fits) < _MUCH_BETTER * weighed_at:
            weighed_at = reweigh()
    moved = model.coefficients[free] - first
    return Optimum(fits, free, curvature, covariance, float(moved @ curvature @ moved), converged)


def coefficient_equations(fits: Sequence[BinnedFit], free: Bools) -> tuple[Floats, Floats]:
    """Normal equations of the polynomials' coefficients, from those of their values in each bin."""
    basis = np.vstack([fit.strip.bins.basis for fit in fits])
    local = np.vstack([fit.normal_equations[0] for fit in fits])
    slope = np.vstack([fit.normal_equations[1] for fit in fits]).T @ basis
    pairs = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    curvature = (pairs.T @ local.reshape(len(basis), -1)).reshape(TERMS, TERMS, *local.shape[1:])
    parameter, term = np.nonzero(free)
    return curvature[term[:, None], term, parameter[:, None], parameter], slope[free]


def invert(curvature: Floats, stiffness: Floats) -> Floats:
    matrix = curvature + np.diag(stiffness)
    scale = np.diag(matrix) ** -0.5
    matrix *= scale * scale[:, None]
    factor, failed = dpotrf(matrix) if matrix.size else (matrix, True)
    if failed:  # rounding has left it not quite positive
        return np.linalg.inv(matrix) * scale * scale[:, None]
    upper = dpotri(factor)[0] * scale * scale[:, None]
    return upper + np.triu(upper, 1).T


def weigh_evidence(model: Model, free: Bools, curvature: Floats, pull: Floats) -> None:
    """Set each family's prior width to the most probable one (MacKay 1992)."""
    family, least = model.family[free], model.least[free]
    for _ in range(2):
        sigma = model.sigma[free]
        covariance = invert(curvature, sigma**-2.0)
        measured = np.bincount(family, 1 - np.diag(covariance) / sigma**2)[family]
        size = np.bincount(family, (covariance @ pull / least) ** 2)[family]
        # One spare unit of size keeps noise alone from opening a family.
        spare = (
            np.bincount(family, np.diag(covariance) / least**2)[family]
            / np.bincount(family)[family]
        )
        width = least * np.sqrt(np.maximum(size - spare * measured, 0) / np.maximum(measured, 1e-9))
        model.sigma[free] = np.clip(width, np.maximum(least, sigma / 10), model.most[free])


def _safe_share(model: Model, free: Bools, step: Floats, fits: Sequence[BinnedFit]) -> float:
    """The share of a step over which the linearised model can be trusted."""
    change = np.zeros(free.shape)
    change[free] = step
    shift = _LARGEST_SHIFT * model.fwhm
    limits = _LARGEST_STEPS | {"path": 4 * shift, "position": shift}
    largest = abs(fits[0].strip.bins.basis @ change.T).mean(axis=0)
    excess = largest / [limits.get(name, np.inf) for name, _ in model.keys]
    return 1 / max(float(excess.max()), 1.0)


def undetected_sources(fits: Sequence[BinnedFit]) -> list[int]:
    return [
        member
        for fit in fits
        for member, sigmas in zip(fit.strip.members, fit.significance(), strict=True)
        if sigmas < DETECTED and member != fit.model.reference
    ]


def _undetected(model: Model, fits: Sequence[BinnedFit]) -> Bools:
    """Coefficients that only undetected sources depend on. Fitted, they would chase noise."""
    faint = undetected_sources(fits)
    uses = abs(model.mix).sum(axis=1) > 0
    held = uses[faint].any(axis=0) & ~np.delete(uses, faint, axis=0).any(axis=0)
    return np.repeat(held[:, None], TERMS, axis=1)


def fit_each_bin(model: Model, strip: BinnedStrip, steps: int) -> tuple[Floats, Floats]:
    """The reference star's climb, log width and shape in each bin on its own, with errors."""
    chosen = [model.index[key] for key in _BIN_FIT_KEYS]
    reach = np.array(
        [_LARGEST_SHIFT * model.fwhm, _LARGEST_STEPS["width"], _LARGEST_STEPS["shape"]]
    )
    start = model.values(strip.bins.basis)
    values = start.copy()
    stiffness = (3 * reach) ** -2.0
    for _ in range(steps):
        curvature, slope = BinnedFit(model, strip, values).normal_equations
        covariance = np.linalg.inv(curvature[:, chosen][:, :, chosen] + np.diag(stiffness))
        downhill = slope[:, chosen] - stiffness * (values - start)[:, chosen]
        values[:, chosen] += np.clip((covariance @ downhill[..., None])[..., 0], -reach, reach)
    errors = np.sqrt(np.einsum("bii->bi", covariance))
    return values[:, chosen], np.where(errors < 2 * reach, errors, np.inf)


def start_from_width_scan(model: Model, strip: BinnedStrip) -> None:
    """Try narrower profiles: the width seen in a blend may be that of several stars together."""
    row = model.index["width", 0]
    trials = model.coefficients[row, 0] + np.log([1, 0.8, 0.63, 0.5, 0.4])
    chi2 = []
    for width in trials:
        model.coefficients[row, 0] = width
        chi2.append(BinnedFit(model, strip).chi2)
    model.coefficients[row, 0] = trials[np.argmin(chi2)]


def start_from_bin_fits(model: Model, strip: BinnedStrip) -> None:
    """The paper's Section 3.2: fit the template bin by bin, and smooth each parameter."""
    BinnedFit(model, strip).reweigh(0.05)
    values, errors = fit_each_bin(model, strip, steps=3)
    for key, value, error in zip(_BIN_FIT_KEYS, values.T, errors.T, strict=True):
        row, seen = model.index[key], np.isfinite(error)
        if seen.sum() < 0.7 * len(seen):
            continue
        order = int(np.flatnonzero(model.free[row]).max(initial=0))
        fitted = smooth(strip.bins.basis[seen], value[seen], error[seen], min(order, 4))
        model.coefficients[row, model.free[row]] = fitted[model.free[row]]
        position = model.index["position", model.reference]
        if key[0] == "path" and model.free[position, 0]:
            model.coefficients[position, 0] += fitted[0]
