"""Solve the fluxes and sky in every column, with the profiles held: the paper's Sections 4 and 5.

The variances and the form of the sky depend on the solution, so the columns are solved repeatedly.
One *pass* solves all of a window's columns, and takes its variances and the form of its sky from
the pass before. The first pass takes them from medians. Each pass rejects pixels afresh, so that a
pixel which an early, poor model rejected can return.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter

from ..base.arrays import Floats, weighted_mean
from ..base.bins import sampled_columns
from ..base.polynomials import column_basis
from ..columns.first_estimate import median_ratio_estimate
from ..columns.least_squares import design_matrix
from ..columns.linear_model import LinearModel
from ..columns.measure_error import error_of_pixels, noisy_columns, sky_noise_factor
from ..columns.model_error import LEAST_PROFILE, ROUGH_PROFILE, ModelError, Residuals
from ..columns.rejection import ColumnProblem, Expectation, fit_with_rejection
from ..columns.tilted_light import moved_light
from ..columns.variance import PixelNoise
from ..sky.background import BackgroundPixels, weigh_background
from ..sky.curvature import curved_sky
from ..sky.model import Sky, free_terms
from ..sky.pattern import SkyPattern
from ..sky.steps import find_steps, step_image
from .extraction import Extraction, Held
from .model import Model
from .profiles import Profiles
from .strip import Strip

_USUAL = 65  # columns: twice as many as a line, or a cosmic ray along a trace, may fill
_FIRST_PROFILE = 0.02  # the fractional error of a profile that was fitted to median bins


def extract_again(
    model: Model, previous: Sequence[Extraction], *, moved: bool = True
) -> list[Extraction]:
    """Make another pass over each window, with a new `model`.

    Unless the profiles have `moved` much, the previous weights and rejections are kept, and only
    the linear fit is repeated.
    """
    return [(_next_pass if moved else _solved_again)(model, last) for last in previous]


def extract_first(model: Model, strip: Strip) -> Extraction:
    """Make a rough first pass, with only the sky's free polynomials and variances from medians."""
    held = Held(Sky(len(strip.rows), strip.pattern), 0.0, _curved(model, strip, strip.pattern))
    linear, data = _linear_model(model, strip), strip.cutout.data
    profiles = linear.design[:, : linear.sources]
    flux, level = median_ratio_estimate(
        profiles, data - held.image, strip.good, strip.settings.fit_sky
    )
    light = (flux[:, None] @ profiles)[:, 0]
    image = light + (held.image + level)
    residuals = Residuals(data - image, light, strip.noise.variance(image), strip.good)
    # Fluxes from medians are too noisy to show anything but the noise of the sky.
    scale = max(sky_noise_factor(residuals), 1)
    error = ModelError(scale, scale, profile=_FIRST_PROFILE)
    usual = _usual_light(flux, profiles)
    noise, variance = _true_noise(strip, error, residuals, image, usual)
    tolerance = error.tolerance(light, usual, image)
    # The light that the tilt moves is not yet known well enough to subtract, so the rejection
    # tolerates it instead.
    if strip.tilt is not None:
        tolerance += moved_light(strip.tilt, profiles, flux, np.ones(flux.shape)) ** 2
    expected = Expectation(variance, tolerance, usual + level, usual, error.profile, model.fwhm)
    return _solved(model, strip, held, linear, noise, expected, error, rough=True)


def _next_pass(model: Model, last: Extraction) -> Extraction:
    """Make a pass with the noise, the model's error and the sky's form from the `last` one."""
    strip, usual = last.strip, _usual_light(last.flux, last.profiles)
    # Where a cosmic ray covers most of a source, the fit says nothing of the model.
    clear = (last.coverage >= last.seen / 2).all(axis=1, keepdims=True)
    light, background = np.where(clear, last.light, usual), last.image - last.light
    image = light + background
    residuals = Residuals(
        last.residuals.values, light, strip.noise.variance(image), strip.good & clear
    )
    error = error_of_pixels(
        residuals, image, last.fit.spread * last.weight, strip.noise, model.fwhm
    )
    noise, variance = _true_noise(strip, error, residuals, image, usual)
    sky, moved = last.sky, _moved(last)
    if strip.settings.fit_sky:
        sky = _revised_sky(last, moved, variance, error)
    held = Held(sky, moved, _curved(model, strip, sky.pattern))
    linear = last.linear if model is last.model else _linear_model(model, strip)
    linear = replace(linear, terms=held.sky.background.terms)
    tolerance = error.tolerance(light, usual, image)
    usual += background - held.image
    expected = Expectation(variance, tolerance, usual, light, error.profile, model.fwhm)
    return _solved(model, strip, held, linear, noise, expected, error)


def _true_noise(
    strip: Strip, error: ModelError, last: Residuals, image: Floats, usual: Floats
) -> tuple[PixelNoise, Floats]:
    """Return the noise model that the `last` residuals show, and its variance for an `image`.

    The variance is (column, row), and is raised in any columns that are noisier than the rest.
    """
    noise = error.noise(strip.noise, last, image, usual)
    variance = last.variance if noise is strip.noise else noise.variance(image)
    factor = noisy_columns(replace(last, variance=variance))
    return (noise.times(factor), variance * factor) if factor.max() > 1 else (noise, variance)


def _solved(
    model: Model,
    strip: Strip,
    held: Held,
    linear: LinearModel,
    noise: PixelNoise,
    expected: Expectation,
    error: ModelError,
    rough: bool = False,
) -> Extraction:
    """Solve D − held = Σ F_k P_k + sky in each column, and reject cosmic rays."""
    known = np.broadcast_to(held.image, strip.good.shape)
    problem = ColumnProblem(linear, strip.cutout.data - known, known, strip.good, noise)
    solved = fit_with_rejection(problem, expected, strip.settings.clip, rough)
    return Extraction(model, strip, held, linear, solved, error)


def _solved_again(model: Model, last: Extraction) -> Extraction:
    """Solve the columns for a slightly changed model, keeping the weights and the sky's form."""
    held = Held(last.sky, _moved(last), _curved(model, last.strip, last.sky.pattern))
    linear = replace(_linear_model(model, last.strip), terms=last.linear.terms)
    fit = linear.fit(last.strip.cutout.data - held.image - last.solved.misfit, last.weight)
    return replace(
        last, model=model, held=held, linear=linear, solved=replace(last.solved, fit=fit)
    )


def _linear_model(model: Model, strip: Strip) -> LinearModel:
    columns = len(strip.trace_offset)
    profiles, flaws = Profiles(model, column_basis(columns)), strip.pattern.flaws(slice(None))
    shares = [profiles.shares(i, strip.edges, flaws) for i in strip.members(model)]
    terms = np.full(columns, free_terms(strip.settings))
    return LinearModel(design_matrix(shares, terms, len(strip.rows)), len(shares))


def _usual_light(flux: Floats, profiles: Floats) -> Floats:
    """Return Σ F_k P_k (column, row), with a running median of each `flux` (column, member).

    This is the light of the continuum, free of lines and cosmic rays.
    """
    usual = np.array([median_filter(each, _USUAL, mode="mirror") for each in flux.T])
    return (usual.reshape(-1, len(flux)).T[:, None] @ profiles)[:, 0]


def _moved(last: Extraction) -> Floats | float:
    if last.strip.tilt is None:
        return 0.0
    return moved_light(last.strip.tilt, last.profiles, last.measured_flux, last.flux_variance)


def _curved(model: Model, strip: Strip, pattern: SkyPattern) -> Floats | float:
    amplitudes = model.curvature(strip.members(model), column_basis(len(strip.trace_offset)))
    if not amplitudes.any():
        return 0.0
    return curved_sky(amplitudes, strip.curves, strip.typical_noise, np.asarray(pattern.spectrum))


def _revised_sky(
    last: Extraction, moved: Floats | float, variance: Floats, error: ModelError
) -> Sky:
    """Measure the form of the sky again, from the pixels minus the sources of the `last` pass.

    The steps come first, then the pattern I S, and then the priors of the other background terms.
    """
    strip, light, fwhm = last.strip, last.light, last.model.fwhm
    used, sampled = last.solved.trust, sampled_columns(len(light))
    # The stars' wings must not steer the sky.
    weight = used / (variance + error.at_least(ROUGH_PROFILE).correlated(light))
    sky = strip.cutout.data - light - last.fit.source_terms - moved - last.held.curved
    rms = np.sqrt(np.mean(light[sampled] ** 2, axis=0))
    misfit = max(error.profile, LEAST_PROFILE)
    steps = find_steps(sky - last.sky.pattern.image, weight, last.profiles, rms, misfit)
    sky -= step_image(steps, len(strip.rows))
    pattern = last.sky.pattern.refitted(sky - last.fit.sky_terms, weight)

    # The free polynomials need no new fit. Only their level is adjusted, since the pattern has
    # changed.
    residual = sky - pattern.image - (last.fit.fitted - light - last.uneven)
    residual += last.fit.source_terms - weighted_mean(residual, weight)[:, None]
    hosts = {host: last.flux[:, host] for host in last.hosts}
    # A host galaxy's light must not lower the weights, because its lines lie just there.
    for host, flux in hosts.items():
        light = light - flux[:, None] * last.profiles[:, host]
    # A star that is wider than its model leaves a misfit up to a FWHM from its light.
    light = maximum_filter1d(abs(light), 2 * round(fwhm) + 1)
    pixels = BackgroundPixels(
        residual=residual,
        weight=used / (variance + (ROUGH_PROFILE * light) ** 2),
        correlation=error.correlation,
        design=last.linear.design,
        sources=len(last.members),
        limits=strip.limits,
        sky=weighted_mean(sky, weight),
        hosts=hosts,
        fwhm=fwhm,
        rows=strip.usable_rows,
    )
    background = weigh_background(pixels)
    return Sky(len(strip.rows), pattern, steps, background)
