"""Which fitted sources are real, and which of them is the best template."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from .._numerics.base.arrays import ratio
from .._numerics.base.inputs import Role
from .._numerics.base.robust import median_of_three
from .._numerics.fit.blocks import Width
from .._numerics.fit.solution import FrameFit
from .._numerics.neighbours import detector
from .._numerics.profile.arguments import LOG_WIDTH
from .._numerics.report.systematics import mean_flux_error, position_errors

ISOLATED = 3.0  # FWHM
HARMLESS = 0.05  # flux of a star that does not spoil a template's isolation from 2 FWHM on
STARLIKE = 1.12  # width over the narrowest
_EXTENDED = 1.35  # over a star's width
_BROAD_FLAWS = 4.0  # haloes and uneven light are this much stronger than flaws of a star's size
_CONTINUUM_RUN = 65  # columns
_BEYOND_LEAK = 3.0  # systematic errors, for a continuum to be a source's own
_OFF_TRACE = 0.5  # FWHM by which a source may stray from the common trace, beyond lateral colour
_LATERAL_COLOUR = 0.02
_WIDEST_STAR = 2.0  # times the narrowest, for a star's profile to serve
_REACH = 2.5  # of its own FWHM, within which a wide source lights another
_AT_THE_END = 0.75  # FWHM


@dataclass(frozen=True)
class Found:
    position: float
    position_error: float
    flux: float
    snr: float
    fwhm: float
    lines_only: bool
    column: int  # of its clearest line
    extended: bool
    saturated: bool
    source: int  # its index in the fit that found it
    role: Role  # there
    template: bool = False


def describe_sources(fit: FrameFit) -> list[Found]:
    """The fitted sources, but for those that rest on noise, a profile or the slit's flaws."""
    model, errors = fit.model, position_errors(fit, fit.optimum.covariance)
    # A neighbour takes its width from the sources, so beside wide ones it awaits its own fit.
    wide = _breadth(fit, model.scene.reference) > _EXTENDED
    return [
        entry
        for i, source in enumerate(model.sources)
        if not (wide and source.is_stranger and not source.proven) and _is_real(fit, i)
        if (entry := _described(fit, i, float(errors[i])))
    ]


def _breadth(fit: FrameFit, source: int) -> float:
    """A source's core width over the template's, or else over the reference's."""
    model, row = fit.model, fit.model.layout.row(Width)
    star = (model.priors.mean if model.priors.learnt else model.coefficients)[row, 0]
    return float(np.exp(model.arguments[source, LOG_WIDTH, 0] - star))


def _is_real(fit: FrameFit, source: int) -> bool:
    """Whether it passes the detector's test, on the slit and no narrower than a star."""
    # Either measure alone fails where the template proved to be a blend.
    width = float(np.median(fit.profiles.full_width(source))) / fit.model.scene.fwhm
    narrow = max(_breadth(fit, source), width) < detector.NARROWEST
    return (
        significance(fit, source) > detector.THRESHOLD
        and (fit.model.sources[source].extent is not None or not narrow)
        and _is_on_slit(fit, source)
    )


def significance(fit: FrameFit, source: int) -> float:
    """The detector's measure of a fitted source, in sigma."""
    model, binned = fit.model, fit.optimum.fits[fit.home(source)]
    own, breadth = model.sources[source], _breadth(fit, source)
    fluxes, slot = detector.member_fluxes(binned), binned.members.index(source)
    if breadth > _EXTENDED and not own.extent:
        fluxes = replace(fluxes, under=_BROAD_FLAWS * fluxes.under, sky=_BROAD_FLAWS * fluxes.sky)
    # A proven source has passed the test by a fit, and a host's light is no flaw of a profile.
    on_host = any(model.sources[i].extent for i in binned.members)
    sigmas = fluxes.sigmas(0.0 if own.proven or on_host else detector.PROFILE_ERROR)[:, slot].max()
    if on_host and not own.extent:
        sigmas = min(sigmas, ratio(binned.mean_flux[slot], mean_flux_error(fit, source)))
    return float(sigmas)


def _described(fit: FrameFit, source: int, position_error: float) -> Found | None:
    """A source's figures from its columns, or None if they show none of its light."""
    model, profiles, extraction = fit.model, fit.profiles, fit.extractions[fit.home(source)]
    strip, slot = extraction.strip, extraction.members.index(source)
    trace, width = profiles.centre(source), profiles.full_width(source)
    core = abs(strip.rows - trace[:, None]) <= width[:, None]
    clean = (extraction.coverage[:, slot] > 0.5) & ~(core & extraction.rejected).any(axis=1)
    flux, precision = extraction.flux[:, slot], clean / extraction.flux_variance[:, slot]
    if not clean.any():
        return None
    sigmas = flux * np.sqrt(precision)
    continuum = median_filter(sigmas, _CONTINUUM_RUN, mode="mirror")
    lines = median_of_three(sigmas) - continuum
    smoothed = uniform_filter1d(lines, 3)
    has_lines = smoothed.max() * np.sqrt(3) > detector.THRESHOLD
    has_continuum = continuum.sum() > detector.THRESHOLD * np.sqrt(len(sigmas) * np.pi / 2)
    if has_continuum and has_lines and len(extraction.members) > 1:
        level = np.mean(continuum[clean] / np.sqrt(precision[clean]))
        has_continuum = level > _BEYOND_LEAK * mean_flux_error(fit, source)
    # What is plainly negative in a good part of the columns only mends another star's profile.
    if not (has_continuum or (has_lines and np.quantile(continuum, 0.25) > -detector.THRESHOLD)):
        return None
    wide = _breadth(fit, source) > _EXTENDED
    # Several peaks that are wide together are a clump of stars.
    single = model.sources[source].is_stranger or model.scene.is_alone(source)
    single |= model.scene.own_widths
    position = model.positions[source]
    if model.sources[source].extent:  # whose free shape need not peak at its Sérsic centre
        light = extraction.profiles[len(flux) // 2, slot]
        position = np.average(strip.rows, weights=np.maximum(light - 0.8 * light.max(), 0))
    return Found(
        position=float(position),
        position_error=position_error,
        flux=float(ratio(flux @ clean, clean.sum())),
        snr=float(np.median(sigmas[clean]) if has_continuum else (lines + continuum).max()),
        fwhm=float(width[len(flux) // 2]),
        lines_only=not has_continuum,
        column=int(smoothed.argmax()),
        extended=model.sources[source].extent is not None or bool(wide and single),
        saturated=bool((core & ~strip.good).any(axis=1).mean() > 0.05),
        source=source,
        role=model.sources[source].role,
    )


def _is_on_slit(fit: FrameFit, source: int) -> bool:
    """Whether a source has lit rows on both sides, and follows the common trace."""
    model, strip = fit.model, fit.extractions[fit.home(source)].strip
    lower, upper = (end - fit.profiles.centre(source) for end in strip.slit_ends)
    if np.median(np.minimum(-lower, upper)) < _AT_THE_END * model.fwhm + 0.5:
        return False
    apart = fit.profiles.centre(source) - fit.profiles.centre(model.scene.reference)
    return np.ptp(apart) < _OFF_TRACE * model.fwhm + _LATERAL_COLOUR * abs(apart).mean()


def isolated_stars(found: list[Found]) -> list[Found]:
    """Those that are no wider than the rest and could be templates, best first."""
    stars = [s for s in found if not (s.lines_only or s.extended) and s.snr > 3]
    narrowest = min((star.fwhm for star in stars), default=0)

    def is_isolated(star: Found) -> bool:
        return all(
            abs(other.position - star.position)
            > (2 if other.flux < HARMLESS * star.flux else ISOLATED) * star.fwhm
            for other in found
            if other is not star
        )

    good = [star for star in stars if is_isolated(star) and star.fwhm < STARLIKE**2 * narrowest]
    return sorted(good, key=lambda star: (star.saturated, -star.snr))


def needs_a_shape(entry: Found, found: list[Found]) -> bool:
    """Whether to fit a source as a galaxy. One that is a little wide and alone need not be."""
    star = min(each.fwhm for each in found)
    crowded = sum(abs(each.position - entry.position) < _REACH * entry.fwhm for each in found) > 1
    return entry.extended and (crowded or not _EXTENDED * star < entry.fwhm < _WIDEST_STAR * star)


def mark_template(found: list[Found]) -> list[Found]:
    """The brightest star that is isolated, unsaturated and no wider than the rest."""
    best = isolated_stars(found)[:1]
    return [replace(entry, template=entry in best) for entry in found]
