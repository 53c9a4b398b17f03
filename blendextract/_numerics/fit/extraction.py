"""Fluxes and sky in every column, with the profiles held: the paper's Sections 4 and 5.

One *pass* solves each window's columns. It takes its variances, the form of its sky and its first
suspects from the pass before, and the first pass takes them from medians.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.polynomials import column_basis
from ..columns.first_estimate import median_ratio_estimate
from ..columns.leaning_light import moved_light
from ..columns.least_squares import ColumnFit, design_matrix, solve, source_light
from ..columns.measure_error import error_of_pixels, sky_noise_factor
from ..columns.model_error import ROUGH_PROFILE, ModelError, Residuals, Tolerance
from ..columns.rejection import ColumnProblem, fit_with_rejection
from ..columns.variance import PixelNoise
from ..sky.model import Sky, SkyPixels, revise_sky, sky_terms
from .model import Model
from .profiles import Profiles
from .spill import Spectra, spill_into
from .strip import Strip

_LEAST_COVERAGE = 0.02  # of a source's light on used pixels, for its flux to be more than noise


@dataclass(frozen=True, eq=False)
class Extraction:
    """One pass over one window. Images are (column, row)."""

    model: Model
    strip: Strip
    members: list[int]  # the sources, in the order of the fit's first components
    sky: Sky
    spill: Floats | float  # predicted from other windows
    moved: Floats | float  # between columns, by the slit's lean
    design: Floats  # (column, component, row)
    fit: ColumnFit
    residuals: Residuals  # with the true noise as their variance
    error: ModelError  # as the pass before showed it
    rejected: Bools

    @cached_property
    def weight(self) -> Floats:
        """1 / variance, and 0 in the pixels that were not used."""
        return (self.sky.usable & ~self.rejected) / self.residuals.variance

    @property
    def profiles(self) -> Floats:
        """P_k (column, member, row)."""
        return self.design[:, : len(self.members)]

    @property
    def hosts(self) -> list[int]:
        """Which of the members are extended."""
        return [slot for slot, i in enumerate(self.members) if self.model.sources[i].extent]

    @property
    def host_lines(self) -> Floats | float:
        """The patches (column, row), if they are a host's light and not the sky's."""
        patches = self.sky.patches
        return patches.image if patches and patches.host is not None else 0.0

    @property
    def flux(self) -> Floats:
        """F_k (column, member)."""
        return self.fit.solution[:, : len(self.members)]

    @property
    def flux_covariance(self) -> Floats:
        """(column, member, member)."""
        return self.fit.covariance[:, : len(self.members), : len(self.members)]

    @property
    def flux_variance(self) -> Floats:
        return np.einsum("xii->xi", self.flux_covariance)

    @cached_property
    def coverage(self) -> Floats:
        """The share (column, member) of each source's light that fell on used pixels."""
        return (self.profiles @ (self.weight > 0)[..., None].astype(float))[..., 0]

    @property
    def measured_flux(self) -> Floats:
        """The fluxes, with 0 for those that rest on next to no pixels and are mere noise."""
        return np.where(self.coverage > _LEAST_COVERAGE, self.flux, 0)

    @property
    def sky_image(self) -> Floats:
        return self.fit.fitted - self.residuals.light + (self.sky.known - self.host_lines)

    @property
    def source_image(self) -> Floats:
        return self.residuals.light + (
            self.moved + self.host_lines + self.sky.spill_share * self.spill
        )


@dataclass(frozen=True)
class _Expectation:
    """What a pass takes from the one before, or from the first estimate."""

    sky: Sky
    moved: Floats | float
    error: ModelError
    noise: PixelNoise
    variance: Floats
    tolerance: Tolerance
    suspects: Bools
    rough: bool = False


def extract_first(model: Model, strips: Sequence[Strip], spectra: Spectra) -> list[Extraction]:
    """The first pass. `spectra` are any rough fluxes, for the light between windows."""
    extractions = []
    for strip in strips:
        profiles, spill = _profiles(model, strip), _spill(model, strip, spectra)
        expected = _first_estimate(strip, np.stack(profiles, axis=1), spill)
        extractions.append(_clipped_pass(model, strip, profiles, spill, expected))
    return extractions


def extract_again(
    model: Model, previous: Sequence[Extraction], *, moved: bool = True
) -> list[Extraction]:
    """A pass with a new model, which may have other neighbours than the `previous` one had.

    If its profiles have hardly `moved`, the windows that keep their members are only solved again.
    """
    columns = np.arange(len(previous[0].flux), dtype=float)
    spectra = {
        last.model.sources[member]: (columns, flux)
        for last in previous
        for member, flux in zip(last.members, last.measured_flux.T, strict=True)
    }
    extractions = []
    for last in previous:
        members = [model.sources[i] for i in last.strip.members(model)]
        if not moved and members == [last.model.sources[i] for i in last.members]:
            extractions.append(_solved_again(model, last))
            continue
        unchanged = model is last.model
        profiles = list(last.profiles.swapaxes(0, 1)) if unchanged else _profiles(model, last.strip)
        spill = _spill(model, last.strip, spectra)
        expected = _learn_from(last, spill, model.fwhm)
        if model.sources != last.model.sources and not last.hosts:
            # They may stand for the sources that were missing, and would keep their place.
            expected = replace(expected, sky=replace(expected.sky, patches=None))
        extractions.append(_clipped_pass(model, last.strip, profiles, spill, expected))
    return extractions


def _solved_again(model: Model, last: Extraction) -> Extraction:
    """A pass after a slight change of the model: weights, sky and rejected pixels all stand."""
    strip = last.strip
    design = design_matrix(_profiles(model, strip), last.sky.terms, len(strip.rows))
    moved = _moved(last)
    data = strip.cutout.data - _background(last.sky, last.spill, moved)
    fit = solve(design, data, last.weight)
    light = source_light(fit, design, len(last.members))
    residuals = replace(last.residuals, values=data - fit.fitted, light=light)
    members = strip.members(model)
    return replace(
        last, model=model, members=members, moved=moved, design=design, fit=fit, residuals=residuals
    )


def _profiles(model: Model, strip: Strip) -> list[Floats]:
    profiles = Profiles(model, column_basis(len(strip.climb)))
    flaws = strip.pattern.flaws(slice(None))
    return [profiles.shares(i, strip.edges, flaws) for i in strip.members(model)]


def _spill(model: Model, strip: Strip, spectra: Spectra) -> Floats | float:
    return spill_into(strip, model, spectra, np.arange(len(strip.climb), dtype=float))


def _moved(last: Extraction) -> Floats | float:
    if last.strip.lean is None:
        return 0.0
    return moved_light(last.strip.lean, last.profiles, last.measured_flux, last.flux_variance)


def _background(sky: Sky, spill: Floats | float, moved: Floats | float) -> Floats:
    """The light (column, row) that a pass takes as known."""
    return np.broadcast_to(sky.spill_share * spill + moved + sky.known, sky.usable.shape)


def _clipped_pass(
    model: Model, strip: Strip, profiles: list[Floats], spill: Floats | float, given: _Expectation
) -> Extraction:
    """Solve D − background = Σ F_k P_k + sky in each column, and reject cosmic rays."""
    design = design_matrix(profiles, given.sky.terms, len(strip.rows))
    background = _background(given.sky, spill, given.moved)
    data = strip.cutout.data - background
    clipped = fit_with_rejection(
        ColumnProblem(design, data, background, given.sky.usable, given.noise),
        given.variance,
        given.tolerance,
        given.suspects,
        strip.settings.clip,
        thorough=not given.rough,
    )
    light = source_light(clipped.fit, design, len(profiles))
    residuals = Residuals(data - clipped.fit.fitted, light, clipped.variance, strip.good)
    members = strip.members(model)
    return Extraction(
        model,
        strip,
        members,
        given.sky,
        spill,
        given.moved,
        design,
        clipped.fit,
        residuals,
        given.error,
        clipped.rejected,
    )


def _first_estimate(strip: Strip, profiles: Floats, spill: Floats | float) -> _Expectation:
    """What medians expect of the pixels, given `profiles` (column, member, row)."""
    settings = strip.settings
    sky = Sky(sky_terms(len(profiles), settings), strip.good, strip.pattern)
    known = sky.known + spill
    data = strip.cutout.data - known
    flux, level = median_ratio_estimate(profiles, data, strip.good, settings.fit_sky)
    light = (flux[:, None] @ profiles)[:, 0]
    expected = light + (known + level)
    residuals = Residuals(
        strip.cutout.data - expected, light, strip.noise.variance(expected), strip.good
    )
    # Fluxes from medians are too noisy to show anything but the noise of the sky.
    scale = max(sky_noise_factor(residuals), 1)
    error = ModelError(scale, scale, profile=ROUGH_PROFILE)
    noise = error.noise(strip.noise, residuals, expected)
    variance, tolerance = (
        noise.variance(expected),
        error.tolerance(residuals, expected, local=False),
    )
    suspects = residuals.values**2 > settings.clip**2 * (variance + tolerance.pixel)
    return _Expectation(sky, 0.0, error, noise, variance, tolerance, suspects, rough=True)


def _learn_from(last: Extraction, spill: Floats | float, fwhm: float) -> _Expectation:
    """The noise, the model's error and the sky's form that the `last` pass shows."""
    strip, sky, light = last.strip, last.sky, last.residuals.light
    expected = strip.cutout.data - last.residuals.values
    residuals = replace(last.residuals, variance=strip.noise.variance(expected))
    error = error_of_pixels(residuals, expected, strip.noise, fwhm)
    noise = error.noise(strip.noise, residuals, expected)
    variance = residuals.variance if noise is strip.noise else noise.variance(expected)
    moved = _moved(last)
    if strip.settings.fit_sky:
        hosts, starlight = last.hosts, light
        for host in hosts:
            starlight = starlight - last.flux[:, host, None] * last.profiles[:, host]
        pixels = SkyPixels(
            values=strip.cutout.data - light - moved,
            last=replace(residuals, variance=variance),
            error=error,
            rejected=last.rejected,
            spill=spill,
            profiles=last.profiles,
            hosts=hosts,
            starlight=starlight,
        )
        sky = revise_sky(sky, pixels, fwhm, strip.settings.sky_order)
    return _Expectation(
        sky, moved, error, noise, variance, error.tolerance(residuals, expected), last.rejected
    )
