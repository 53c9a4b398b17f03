"""Flux errors that come from the fitted profile, positions, drift and width.

A change δθ of the coefficients moves the fluxes by δF = −(X w Xᵀ)⁻¹ X w Σ_k F_k ∂P_k/∂θ δθ. That
*response* carries the covariance of θ to the fluxes. Its sign does not matter, and is dropped.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpstrf

from ..base.arrays import Bools, Floats, ratio, weighted_mean
from ..base.bins import shift_rows
from ..base.polynomials import AT_MIDDLE, TERMS
from ..columns.least_squares import design_matrix, solve
from ..fit.binned_fit import coefficient_equations, undetected_sources
from ..fit.evidence import posterior_covariance
from ..fit.extraction import Extraction
from ..fit.optimiser import Optimum
from ..fit.profiles import Profiles
from ..fit.solution import FrameFit
from ..profile.arguments import CENTRE
from ..profile.cores import SPAN
from ..profile.correction import REACH
from ..sky.curvature import STRAIGHT
from ..sky.steps import step_image

_MOST_MODES = 24  # and four for each source: enough to hold nearly all the variance
_MOST_CORRELATED = 8  # and two for each source


def stated_covariance(optimum: Optimum) -> Floats:
    """Return the coefficients' covariance, from which the systematic errors are computed.

    It uses the model's `cautious_sigma`, unless a lone star is trusted to show the profile.
    """
    if optimum.model.scene.trusts_reference:
        return optimum.covariance
    return posterior_covariance(
        optimum.curvature, optimum.model.cautious_sigma[optimum.free] ** -2.0
    )


def pooled_covariance(fit: FrameFit) -> Floats | None:
    """In a series, the covariance of the coefficients' mean over all frames.

    It is computed as if this frame had the photons of them all. The rest of the bins' variance is
    the misfit of the profile and the sky. That is alike in every exposure, and does not average
    down.
    """
    if fit.pooling is None:
        return None
    optimum, frames, fits = fit.optimum, fit.pooling.frames, []
    for each in optimum.fits:
        binned, error = each.binned, each.binned.error
        gain = error.sky**2 * error.correlation.gain_along_slit
        noise = np.minimum(ratio(gain * binned.weight, binned.bins.precision), 1)
        weight = binned.weight / (1 - noise * (1 - 1 / frames))
        fits.append(replace(each, binned=replace(binned, weight=weight)))
    sigma = np.maximum(fit.pooling.sigma, fit.model.priors.sigma / np.sqrt(frames))
    curvature = coefficient_equations(fits, optimum.free)[0]
    return posterior_covariance(curvature, sigma[optimum.free] ** -2.0)


def flux_responses(fit: FrameFit, sources: list[int]) -> list[Floats]:
    """How each source's flux moves with the free coefficients: (bin, driver, coefficient).

    A change in one member's profile moves every flux in proportion to that member's flux.
    """
    responses = {}
    for binned in fit.optimum.fits:
        members, by_member = binned.members, binned.responses()
        for source in set(members) & set(sources):
            responses[source] = binned.by_coefficient(
                by_member[:, members.index(source)], fit.optimum.free
            )
    return [responses[source] for source in sources]


def mean_flux_slopes(fit: FrameFit, source: int) -> Floats:
    """How one source's mean flux per column moves with the coefficients (free,)."""
    binned = fit.optimum.fits[fit.home(source)]
    shares = np.diff(binned.bins.bounds) / np.ptp(binned.bins.bounds)
    return np.einsum("b,bs,bsp->p", shares, binned.drivers, flux_responses(fit, [source])[0])


def mean_flux_error(fit: FrameFit, source: int) -> float:
    """The error that the coefficients leave in one source's mean flux per column."""
    slopes = mean_flux_slopes(fit, source)
    return float(np.sqrt(abs(slopes @ stated_covariance(fit.optimum) @ slopes)))


def parameter_modes(fit: FrameFit, covariance: Floats, responses: list[Floats]) -> Floats:
    """Independent 1-sigma error patterns (mode, source, column), from the sources' `responses`.

    Their squares add up to the variance, and their sums over a band to the band's.
    """
    scale = np.sqrt(np.diag(covariance))
    factor, order, rank, _ = dpstrf(covariance / scale / scale[:, None], lower=True)
    root = scale[:, None] * (np.tril(factor) * (np.arange(len(scale)) < rank))[np.argsort(order)]
    whitened = [(each.reshape(-1, len(root)) @ root).reshape(each.shape) for each in responses]
    patterns = []
    for source, response in enumerate(whitened):
        binned = fit.optimum.fits[fit.home(source)]
        total = np.einsum("bs,bsp->bp", binned.drivers, response)
        total *= np.sqrt(binned.flux_precision[:, binned.members.index(source), None])
        patterns.append(ratio(total, np.linalg.norm(total)))
    leading = _leading(np.vstack(patterns), _MOST_MODES + 4 * len(responses))

    modes = np.zeros((leading.shape[1], len(responses), len(fit.extractions[0].flux)))
    for source, response in enumerate(whitened):
        home = fit.home(source)
        in_columns = np.repeat(
            response @ leading, np.diff(fit.optimum.fits[home].bins.bounds), axis=0
        )
        modes[:, source] = (fit.extractions[home].drivers[:, None] @ in_columns)[:, 0].T
    return modes


def correlated_modes(fit: FrameFit, sources: int) -> tuple[Floats, Floats]:
    """Error patterns (mode, source, column) from the profile's misfit, and from an uneven sky.

    The profile's misfit and the sky's row-to-row residuals are each an independent error in every
    row, which is the same in all columns: see ``model_error``. The slit's illumination and each
    step in the sky add their own patterns.
    """
    columns = len(fit.extractions[0].flux)
    found: tuple[list[Floats], list[Floats]] = [], []
    for extraction, binned in zip(fit.extractions, fit.optimum.binned, strict=True):
        own, error = [i for i in extraction.members if i < sources], binned.error
        slit = extraction.sky.pattern.illumination
        if not (own and (error.profile or error.sky_residual or slit or extraction.sky.steps)):
            continue
        response = extraction.fit.response[:, : len(own)]  # (column, source, row)
        response = response * (extraction.measured_flux[:, : len(own), None] != 0)
        causes = []
        if error.profile:
            causes.append(
                (found[0], response * (error.profile * extraction.residuals.light[:, None]))
            )
        if error.sky_residual:
            causes.append((found[1], response * error.sky_residual))
        if slit:
            lit = response * np.asarray(extraction.sky.pattern.spectrum)[:, None]
            level = shift_rows(
                lit.reshape(-1, lit.shape[2]), np.repeat(slit.trace_offset, len(own))
            )
            causes.append((found[1], level @ slit.errors))
        for step in extraction.sky.steps:
            causes.append((found[1], step.error * response[..., step.rows].sum(axis=2)))
        for modes, patterns in causes:
            patterns = patterns.reshape(columns * len(own), -1)
            leading = _leading(patterns, _MOST_CORRELATED + 2 * len(own))
            each = np.zeros((leading.shape[1], sources, columns))
            each[:, own] = (patterns @ leading).reshape(columns, len(own), -1).T
            modes.append(each)
    profile, sky = (np.concatenate([np.zeros((0, sources, columns)), *modes]) for modes in found)
    return profile, sky


def wing_mode(fit: FrameFit, flux: Floats) -> Floats:
    """The error pattern (1, source, column) of each `flux` from the far wings of the profile.

    Whatever light a star has at the distance R of the sky is taken for sky, and is missing from
    every row of its flux. Wings fall at least as fast as k / u², which puts W = 2 k / SPAN between
    SPAN / 2 and SPAN. So up to 2 SPAN k / R² = W (SPAN / R)² is missing. With any amount up to
    that as likely, the rms is 1 / √3 of it. R is at most the `REACH` of the profile's free
    shape. The error cancels in a ratio of two stars.
    """
    model, star = fit.model, fit.model.scene.star
    if not model.settings.fit_sky:
        return np.zeros((0, *flux.shape))
    profiles, strip = Profiles(model, AT_MIDDLE), fit.extractions[fit.home(star)].strip
    u = np.array([[-SPAN, -SPAN / 2, SPAN / 2, SPAN]])
    wings = model.tables.shares(u, profiles.geometry(star)[2], profiles.amplitudes(star))[0, ::2]
    sky = np.clip(strip.usable_rows / model.fwhm / 2, SPAN / 2, REACH)
    return abs(wings.sum()) * (SPAN / sky) ** 2 / np.sqrt(3) * flux[None]


def galaxy_modes(fit: FrameFit, flux: Floats) -> Floats:
    """The error patterns (mode, source, column) of each galaxy's `flux` from the sky under it.

    A galaxy takes any shape that the sky has there, so no residual can show one. There are two
    patterns for each galaxy. The sky under it may be as uneven as in the rest of the window, over
    its effective width of 1 / Σ P² rows. And in the outer half of the window only the priors
    divide the light between the two, so that light is as uncertain as a star's far wings.
    """
    model, modes = fit.model, []
    for host in (i for i in range(len(flux)) if model.sources[i].extent and model.settings.fit_sky):
        extraction, own = fit.extractions[fit.home(host)], np.eye(len(flux))[host, :, None]
        strip, shares = extraction.strip, extraction.profiles[:, extraction.members.index(host)]
        rough = fit.optimum.binned[fit.home(host)].error.sky_residual / np.sqrt(model.fwhm)
        width = ratio(shares.sum(axis=1) ** 2, (shares**2).sum(axis=1))
        modes.append(own * width * np.hypot(_unevenness(extraction), rough))
        inner = abs(strip.rows - fit.profiles.centre(host)[:, None]) < strip.usable_rows / 4
        modes.append(own * abs(1 - (shares * inner).sum(axis=1)) / np.sqrt(3) * flux[host])
    return np.reshape(modes, (-1, *flux.shape))


def _unevenness(extraction: Extraction) -> Floats:
    """The rms (column,) about a straight line of the sky's curvature, steps and flaws."""
    sky, good = extraction.sky, 1.0 * extraction.strip.good
    image = extraction.held.curved + step_image(sky.steps, sky.rows) + 0 * good
    if (flaws := sky.pattern.flaws(slice(None))) is not None:
        image += flaws * sky.pattern.spectrum
    image -= solve(design_matrix([], np.full(len(good), STRAIGHT), sky.rows), image, good).fitted
    return np.sqrt(weighted_mean(image**2, good))


def tie_modes(fit: FrameFit, flux: Floats) -> Floats:
    """The error patterns (mode, source, column) from other lists of sources that nearly fit."""
    columns, modes = np.arange(flux.shape[1]), np.zeros((len(fit.rivals), *flux.shape))
    for mode, rival in zip(modes, fit.rivals, strict=True):
        for source, change in rival.changes.items():
            mode[source] = np.interp(columns, rival.columns, change)
    return modes


def _leading(patterns: Floats, count: int) -> Floats:
    """The `count` directions (cause, mode) that hold the most of `patterns` (place, cause)."""
    if len(patterns) < patterns.shape[1]:
        return np.linalg.qr(patterns.T @ _leading(patterns.T, count))[0]
    return np.linalg.eigh(patterns.T @ patterns)[1][:, ::-1][:, :count]


def own_variances(fit: FrameFit, responses: list[Floats], used: Bools, marked: Bools) -> Floats:
    """The variance (source,) of each mean flux from the `marked` parameters, were the rest known.

    The mean is over the `used` (source, column).
    """
    optimum = fit.optimum
    own = marked[np.nonzero(optimum.free)[0]]
    prior_precision = fit.model.priors.sigma[optimum.free][own] ** -2.0
    covariance = posterior_covariance(optimum.curvature[np.ix_(own, own)], prior_precision)
    variances = []
    for source, response in enumerate(responses):
        home = fit.home(source)
        flux = fit.extractions[home].drivers * ratio(used[source], used[source].sum())[:, None]
        in_bins = np.add.reduceat(flux, optimum.fits[home].bins.bounds[:-1])
        slopes = np.einsum("bs,bsp->p", in_bins, response[..., own])
        variances.append(slopes @ covariance @ slopes)
    return np.array(variances)


def centre_errors(fit: FrameFit, covariance: Floats, source: int, basis: Floats) -> Floats:
    """The error (column,) of a source's trace, at the columns of `basis` (column, term)."""
    parameter, term = np.nonzero(fit.optimum.free)
    slopes = fit.model.layout.derivatives[source, CENTRE, parameter] * np.eye(TERMS)[:, term]
    return np.sqrt(abs((basis @ (slopes @ covariance @ slopes.T) * basis).sum(axis=1)))


def position_errors(fit: FrameFit, covariance: Floats) -> Floats:
    """The errors (source,) at the middle column; NaN for a source that was too faint to fit."""
    sources = fit.model.sources
    errors = np.array(
        [centre_errors(fit, covariance, i, AT_MIDDLE)[0] for i in range(len(sources))]
    )
    errors[[i for i in undetected_sources(fit.optimum.fits) if not sources[i].fixed]] = np.nan
    return errors
