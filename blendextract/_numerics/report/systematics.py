"""Flux errors that come from the fitted profile, positions, drift and width."""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Floats, ratio
from ..base.inputs import Role
from ..fit.binned_fit import BinnedFit
from ..fit.model import CENTRE, Model
from ..fit.optimiser import Optimum, invert, undetected_sources
from ..frame_fit import FrameFit

_MOST_MODES = 24


def has_isolated_star(model: Model) -> bool:
    """Whether some star shows the profile free of any companion."""
    known = model.having(Role.TEMPLATE, Role.LISTED)
    groups = [model.groups[i] for i in known]
    reference = model.reference
    return groups.count(model.groups[reference]) == 1 and not model.sources[reference].extent


def cautious_covariance(model: Model, optimum: Optimum) -> Floats:
    return invert(optimum.curvature, model.cautious_sigma[optimum.free] ** -2.0)


def _responses(fit: FrameFit, sources: list[int]) -> Iterator[tuple[int, BinnedFit, Floats]]:
    """How each source's flux moves with the free coefficients: (bin, member, coefficient).

    A change in one member's profile moves every flux in proportion to that member's flux.
    """
    parameter, term = np.nonzero(fit.optimum.free)
    for binned in fit.optimum.fits:
        members, basis = binned.strip.members, binned.strip.bins.basis
        if wanted := [source for source in members if source in sources]:
            by_member = np.stack(
                [binned.absorbed(binned.source_jacobian(k)) for k in range(len(members))], 2
            )
            for source in wanted:
                local = by_member[:, members.index(source)]
                yield source, binned, local[..., parameter] * basis[:, None, term]


def continuum_errors(fit: FrameFit, covariance: Floats, sources: list[int]) -> dict[int, float]:
    """The systematic error of each source's mean flux, as a share of its rms flux."""
    shares = {}
    for source, binned, response in _responses(fit, sources):
        slot = binned.strip.members.index(source)
        # Bins that hold next to no data would swamp the rest.
        precision = binned.flux_precision[:, slot]
        columns = np.diff(binned.strip.bins.bounds) * (precision > 1e-4 * precision.max())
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
        total *= np.sqrt(binned.flux_precision[:, binned.strip.members.index(source), None])
        gram += ratio(total.T @ total, np.sum(total**2))
    leading = np.linalg.eigh(gram)[1][:, ::-1][:, : _MOST_MODES + 4 * len(sources)]

    modes = np.zeros((leading.shape[1], len(sources), len(fit.basis)))
    for i, source in enumerate(sources):
        home = fit.home(source)
        strip = fit.strips[home]
        widths = np.diff(fit.optimum.fits[home].strip.bins.bounds)
        response = np.repeat(responses[source] @ leading, widths, axis=0)
        modes[:, i] = (strip.measured_flux[:, None] @ response)[:, 0].T
    return modes


def centre_errors(fit: FrameFit, covariance: Floats, source: int, basis: Floats) -> Floats:
    """The error of a source's trace, at the columns of `basis`."""
    parameter, term = np.nonzero(fit.optimum.free)
    slopes = fit.model.mix[source, CENTRE, parameter] * basis[:, term]
    used = slopes.any(axis=0)
    slopes = slopes[:, used]
    return np.sqrt(abs((slopes @ covariance[np.ix_(used, used)] * slopes).sum(axis=1)))


def position_errors(fit: FrameFit, covariance: Floats) -> Floats:
    """At the middle column; NaN for a source that was too faint to fit."""
    sources, middle = fit.model.sources, np.eye(1, fit.basis.shape[1])
    errors = np.array([centre_errors(fit, covariance, i, middle)[0] for i in range(len(sources))])
    errors[[i for i in undetected_sources(fit.optimum.fits) if not sources[i].fixed]] = np.nan
    return errors
