"""Flux errors that come from the fitted profile, positions, drift and width.

A change δθ of the coefficients moves the fluxes by δF = −(X w Xᵀ)⁻¹ X w Σ_k F_k ∂P_k/∂θ δθ. That
*response* carries the covariance of θ to the fluxes. Its sign does not matter, and is dropped.
"""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Floats, ratio
from ..base.polynomials import AT_MIDDLE
from ..fit.binned_fit import BinnedFit, undetected_sources
from ..fit.evidence import posterior_covariance
from ..fit.optimiser import Optimum
from ..fit.solution import FrameFit
from ..profile.arguments import CENTRE

_MOST_MODES = 24  # and four for each source: enough to hold nearly all the variance


def cautious_covariance(optimum: Optimum) -> Floats:
    """The covariance (free, free) of the coefficients under the model's `cautious_sigma`."""
    sigma = optimum.model.cautious_sigma[optimum.free]
    return posterior_covariance(optimum.curvature, sigma**-2.0)


def stated_covariance(optimum: Optimum) -> Floats:
    """The covariance behind the errors: cautious, unless a star shows the profile on its own."""
    scene = optimum.model.scene
    return optimum.covariance if scene.is_alone(scene.reference) else cautious_covariance(optimum)


def _responses(fit: FrameFit, sources: list[int]) -> Iterator[tuple[int, BinnedFit, Floats]]:
    """How each source's flux moves with the free coefficients: (bin, member, coefficient).

    A change in one member's profile moves every flux in proportion to that member's flux.
    """
    parameter, term = np.nonzero(fit.optimum.free)
    for binned in fit.optimum.fits:
        members, basis = binned.members, binned.bins.basis
        if wanted := [source for source in members if source in sources]:
            by_member = np.stack(
                [binned.absorbed(binned.derivatives(k)) for k in range(len(members))], 2
            )
            for source in wanted:
                local = by_member[:, members.index(source)]
                yield source, binned, local[..., parameter] * basis[:, None, term]


def continuum_errors(fit: FrameFit, covariance: Floats, sources: list[int]) -> dict[int, float]:
    """The systematic error of each source's mean flux, as a share of its rms flux."""
    shares = {}
    for source, binned, response in _responses(fit, sources):
        slot = binned.members.index(source)
        # Bins that hold next to no data would swamp the rest.
        precision = binned.flux_precision[:, slot]
        columns = np.diff(binned.bins.bounds) * (precision > 1e-4 * precision.max())
        slopes = np.einsum("b,bs,bsp->p", columns, binned.flux, response)
        error = np.sqrt(abs(slopes @ covariance @ slopes))
        shares[source] = float(
            ratio(error, np.sqrt(columns.sum() * (columns @ binned.flux[:, slot] ** 2)))
        )
    return shares


def error_modes(fit: FrameFit, covariance: Floats, sources: list[int]) -> Floats:
    """Independent 1-sigma error patterns (mode, source, column).

    Their squares add up to the systematic variance, and their sums over a band to the band's.
    """
    scale = np.sqrt(np.diag(covariance))
    strengths, directions = np.linalg.eigh(covariance / scale / scale[:, None])
    root = scale[:, None] * directions * np.sqrt(np.maximum(strengths, 0))
    responses, gram = {}, np.zeros(covariance.shape)
    for source, binned, response in _responses(fit, sources):
        responses[source] = (response.reshape(-1, len(root)) @ root).reshape(response.shape)
        total = np.einsum("bs,bsp->bp", binned.flux, responses[source])
        total *= np.sqrt(binned.flux_precision[:, binned.members.index(source), None])
        gram += ratio(total.T @ total, np.sum(total**2))
    leading = np.linalg.eigh(gram)[1][:, ::-1][:, : _MOST_MODES + 4 * len(sources)]

    modes = np.zeros((leading.shape[1], len(sources), len(fit.extractions[0].flux)))
    for i, source in enumerate(sources):
        home = fit.home(source)
        extraction = fit.extractions[home]
        widths = np.diff(fit.optimum.fits[home].bins.bounds)
        response = np.repeat(responses[source] @ leading, widths, axis=0)
        modes[:, i] = (extraction.measured_flux[:, None] @ response)[:, 0].T
    return modes


def centre_errors(fit: FrameFit, covariance: Floats, source: int, basis: Floats) -> Floats:
    """The error (column,) of a source's trace, at the columns of `basis` (column, term)."""
    parameter, term = np.nonzero(fit.optimum.free)
    slopes = fit.model.layout.derivatives[source, CENTRE, parameter] * basis[:, term]
    used = slopes.any(axis=0)
    slopes = slopes[:, used]
    return np.sqrt(abs((slopes @ covariance[np.ix_(used, used)] * slopes).sum(axis=1)))


def position_errors(fit: FrameFit, covariance: Floats) -> Floats:
    """The errors (source,) at the middle column; NaN for a source that was too faint to fit."""
    sources = fit.model.sources
    errors = np.array(
        [centre_errors(fit, covariance, i, AT_MIDDLE)[0] for i in range(len(sources))]
    )
    errors[[i for i in undetected_sources(fit.optimum.fits) if not sources[i].fixed]] = np.nan
    return errors
