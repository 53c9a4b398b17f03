"""Gather the windows of a fit into one `Outcome`."""

from typing import Any

import numpy as np

from ..base.arrays import Floats, ratio
from ..base.bins import even_bounds
from ..base.inputs import Role
from ..base.knowledge import PROFILE_COLUMNS
from ..base.polynomials import polynomial_basis
from ..columns.correlation import LAGS, mean_covariance, shared_noise
from ..fit.profiles import Profiles
from ..fit.solution import FrameFit
from ..fit.start import fit_each_bin
from ..profile.arguments import CENTRE, FIRST_CURVE, LOG_WIDTH
from .conditions import chip_shifts, window_conditions
from .flags import Flag
from .outcome import Outcome
from .phantoms import contradicts, extract_phantoms, leak_modes
from .quality import agreement, source_flags, swamped
from .shared_lines import shared_lines
from .systematics import (
    correlated_modes,
    flux_responses,
    galaxy_modes,
    own_variances,
    parameter_modes,
    pooled_covariance,
    position_errors,
    stated_covariance,
    tie_modes,
    wing_mode,
)

_CUTS, _CUT_COLUMNS = 15, 20  # for the plots: the number of cuts, and the columns in each


def summarise(fit: FrameFit) -> Outcome:
    """Compute the spectra, errors, flags and images of a fit.

    There are two kinds of error. The noise is a covariance between the sources in each column. The
    systematic errors are *error modes*: independent 1-sigma patterns (mode, source, column), each
    of which moves whole spectra at once.
    """
    model, profiles = fit.model, fit.profiles
    measured, listed = model.scene.known, model.scene.having(Role.LISTED)
    everyone = range(len(model.sources))
    traces, _, shapes = np.stack([profiles.geometry(i) for i in everyone], axis=1)
    widths = np.array([profiles.full_width(i) for i in everyone])
    own, pooled = stated_covariance(fit.optimum), pooled_covariance(fit)
    parts = [own] if pooled is None else [own, pooled]
    covariance = np.sum(parts, axis=0)

    flux, flux_covariance = _fluxes(fit, len(measured))
    each = source_flags(fit, covariance, traces, widths)
    returned = model.scene.returned or measured
    chi2 = agreement(fit, returned, traces, widths).chi2
    # Where the model does not describe the pixels, the errors grow to match.
    excess = np.array([agreement(fit, [i], traces, widths).excess for i in measured])
    flux_covariance *= np.sqrt((1 + excess.T[:, None]) * (1 + excess.T[..., None]))
    each |= (excess > 0) * Flag.POOR_FIT.value
    each |= swamped(flux, np.einsum("xii->ix", flux_covariance)) * Flag.NO_DATA.value
    flags = np.bitwise_or.reduce(each[returned])
    masked = each & (Flag.NO_DATA | Flag.OFF_DETECTOR).value > 0
    flux = np.where(masked, np.nan, flux)
    errors = [fit.extractions[fit.home(i)].error for i in measured]
    correlations = np.array(
        [each.correlation.along_dispersion or (0,) * LAGS for each in errors], float
    )

    responses = flux_responses(fit, measured)
    phantoms = extract_phantoms(fit, own)
    misfit, sky_residual = correlated_modes(fit, len(measured))
    failed = [phantom for phantom in phantoms if contradicts(phantom, model.scene.reference)]
    leaks = leak_modes(failed, np.nan_to_num(flux))
    taken = [each.mode[None] for each in shared_lines(fit)]
    wings, ties = wing_mode(fit, np.nan_to_num(flux)), tie_modes(fit, np.nan_to_num(flux))
    sky_residual = np.concatenate([sky_residual, galaxy_modes(fit, np.nan_to_num(flux))])
    of_parameters = [parameter_modes(fit, part, responses) for part in parts]
    modes = np.concatenate([*of_parameters, misfit, leaks, *taken, wings, ties])
    own_modes, pooled_modes = (0, 0) if pooled is None else map(len, of_parameters)
    weights = ratio(~masked, (~masked).sum(axis=1, keepdims=True))
    noise = np.diag(mean_covariance(weights, flux_covariance, correlations))
    fitted, sky = (
        np.sum((each * weights).sum(axis=2) ** 2, axis=0) for each in (modes, sky_residual)
    )
    arguments = model.layout.arguments
    curved = np.minimum(own_variances(fit, responses, ~masked, arguments >= FIRST_CURVE), fitted)
    fitted, sky = fitted - curved, sky + curved
    position = np.minimum(own_variances(fit, responses, ~masked, arguments == CENTRE), fitted)
    extents = [
        profiles.extent(i) if model.sources[i].extent else (np.nan, np.nan) for i in everyone
    ]
    star, sampled = model.scene.star, Profiles(model, polynomial_basis(PROFILE_COLUMNS, 2))
    return Outcome(
        listed=len(listed),
        flux=flux,
        covariance=flux_covariance,
        masked=masked,
        error_modes=np.concatenate([modes, sky_residual]).astype(np.float32),
        own_modes=own_modes,
        pooled_modes=pooled_modes,
        profile=sampled.sampled(star) if model.scene.points[star] else None,
        budget=np.sqrt(np.column_stack([noise, fitted - position, position, sky]).clip(0)),
        noise_factors=np.array([each.sky for each in errors]),
        correlations=correlations,
        phantoms=tuple(phantoms),
        conditions=window_conditions(fit),
        gaps=chip_shifts(fit),
        positions=model.positions,
        position_errors=position_errors(fit, covariance),
        extents=np.array(extents),
        traces=traces,
        widths=widths,
        shapes=shapes,
        chi2=chi2,
        sky_noise=fit.extractions[fit.home(0)].strip.typical_noise * errors[0].sky,
        flags=flags.astype(np.int16),
        **_images(fit),
        **_bin_fits(fit),
    )


def _fluxes(fit: FrameFit, count: int) -> tuple[Floats, Floats]:
    """Gather the fluxes of the first `count` sources from their windows.

    This returns the flux (source, column) and its noise covariance (column, source, source).
    """
    columns = len(fit.extractions[0].flux)
    flux, covariance = np.zeros((count, columns)), np.zeros((columns, count, count))
    for each in fit.extractions:
        own = np.array([i for i in each.members if i < count])
        full, response = each.flux_covariance, each.fit.response
        if rho := each.error.correlation.along_slit:
            full = full + shared_noise(response, each.residuals.variance, rho)
        if (sky_sigma := each.strip.cutout.sky_sigma) is not None:
            # An error in a sky subtracted beforehand is common to the pixels of a source.
            shift = response @ sky_sigma[..., None]
            full = full + shift * shift.transpose(0, 2, 1)
        flux[own] = each.flux.T[: len(own)]
        covariance[:, own[:, None], own] = full[:, : len(own), : len(own)]
    return flux, covariance


def _images(fit: FrameFit) -> dict[str, Any]:
    """Assemble the outcome's images and cuts from the windows of the first frame."""
    extractions = [each for each in fit.extractions if each.strip.window.frame == 0]
    rows = np.unique(np.concatenate([each.strip.rows for each in extractions]))
    height, columns = extractions[0].strip.slit.shape
    shape = (len(rows), columns)
    images = {
        "model": np.zeros(shape),
        "sky": np.full(shape, np.nan),
        "residual": np.full(shape, np.nan),
        "pixel_sigma": np.full(shape, np.nan, np.float32),
        "rejected": np.zeros(shape, bool),
    }
    bounds = even_bounds(columns, _CUTS)
    starts = np.maximum((bounds[1:] + bounds[:-1] - _CUT_COLUMNS) // 2, 0)
    cut_columns = np.column_stack([starts, np.minimum(starts + _CUT_COLUMNS, columns)])
    cut_light = np.zeros((len(starts), len(fit.model.sources), len(rows)))
    for each in extractions:
        strip, residuals, sources = each.strip, each.residuals, each.source_image
        first = int(np.searchsorted(rows, strip.rows[0]))
        place = slice(first, first + len(strip.rows))
        for name, image, where in (
            ("model", sources, strip.inside),
            ("sky", each.image - sources, strip.inside),
            ("residual", residuals.values, strip.good),
            ("pixel_sigma", np.sqrt(residuals.variance), strip.good),
            ("rejected", each.rejected, strip.inside),
        ):
            np.copyto(images[name][place].T, image, where=where, casting="same_kind")
        flux = each.measured_flux
        for light, (start, stop) in zip(cut_light, cut_columns, strict=True):
            parts = flux[start:stop, :, None] * each.profiles[start:stop]
            light[each.members, place] = parts.mean(axis=0)
    cuts = {"cut_columns": cut_columns, "cut_light": cut_light}
    return {"height": height, "rows": rows} | images | cuts


def _bin_fits(fit: FrameFit) -> dict[str, Any]:
    """Fit the reference star's centre, FWHM and shape in each bin, to plot beside the model's.

    The FWHM is that of the whole profile, with its correction.
    """
    model, reference = fit.model, fit.model.scene.reference
    binned = fit.optimum.binned[fit.home(reference)]
    values, errors = fit_each_bin(model, binned, steps=1)
    profiles = Profiles(model, binned.bins.basis)
    whole_over_core = profiles.full_width(reference) / profiles.geometry(reference)[1]
    values[:, CENTRE] += model.positions[reference]
    values[:, LOG_WIDTH] = np.exp(values[:, LOG_WIDTH]) * whole_over_core
    errors[:, LOG_WIDTH] *= values[:, LOG_WIDTH]
    return {
        "reference": reference,
        "bin_columns": binned.bins.columns,
        "bin_values": values,
        "bin_errors": errors,
    }
