"""Look over a finished fit for reasons to distrust it."""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import ratio, with_values
from ..base.inputs import Role
from ..base.robust import finite_median
from ..fit.binned_fit import companions_in, fit_bins
from ..fit.binned_strip import BinnedStrip
from ..fit.blocks import Position
from ..fit.model import Model
from ..fit.optimiser import Stage, optimise
from ..fit.solution import FrameFit, LeftOut, OtherScene, Suspect
from ..fit.stages import BLENDED
from ..selection.neighbours import APART
from . import findings
from .findings import Finding
from .flags import Flag
from .outcome import Outcome
from .phantoms import contradicts, phantom_sigmas
from .quality import agreement
from .systematics import stated_covariance

_SCATTER_RANGE = (0.8, 1.2)  # of the sky, over the stated noise
_AT_LIMIT = 0.98
_NARROWEST = 0.75  # pixels; the optics of no spectrograph are this sharp
_SHORT_SLIT = 3.5  # FWHM
_POOR_CHI2 = 1.5
_HARMLESS, _POOR_MISFIT = 0.005, 0.02  # of the source light
_MANY_HITS = 0.25  # of the columns
_CLOSE = 3.0  # FWHM
_DOUBLE = 0.55  # FWHM
_ALIKE = 0.5  # the least flux ratio of the two horns that bad focus makes
_MERGED = 0.2  # FWHM
_AMBIGUOUS = 0.2  # systematic error over flux
_DISAGREES = 4.0  # sigma
_WITHOUT_SEPARATIONS = Stage(tolerance=1, least_error=None, iterations=30, least_gain=0.1)


def check_fit(fit: FrameFit, outcome: Outcome) -> list[Finding]:
    """Every finding, with those about the whole fit first."""
    checks = (
        _fit_quality,
        _positions,
        _separations,
        _unlisted,
        _doubts,
        _phantoms,
        _ambiguity,
        _signs,
        _columns,
    )
    return list(dict.fromkeys(finding for check in checks for finding in check(fit, outcome)))


def _fit_quality(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    if not fit.optimum.converged:
        yield findings.NotConverged()
    scene = fit.model.scene
    fwhm = max(fit.model.fwhm, outcome.widths[scene.reference, len(outcome.flags) // 2])
    rows = max(each.strip.usable_rows for each in fit.extractions)
    if fwhm > _AT_LIMIT * scene.widest:
        yield findings.WidthAtLimit(fwhm, scene.fwhm)
    elif (whole := float(np.median(outcome.widths[scene.reference]))) < _NARROWEST:
        yield findings.WidthCollapsed(whole)
    elif scene.settings.fit_sky and not scene.settings.window and rows < _SHORT_SLIT * fwhm:
        yield findings.ShortSlit(fwhm, rows)
    scatters = (each.error.sky for each in fit.extractions)
    scatter = max(scatters, key=lambda s: abs(np.log(s + 1e-9)))
    if not _SCATTER_RANGE[0] < scatter < _SCATTER_RANGE[1]:
        yield findings.WrongNoise(scatter, understated=bool(scatter > 1))
    if any(each.error.noiseless for each in fit.extractions):
        yield findings.NoNoise()
    sources = scene.having(Role.LISTED) or scene.known
    chi2 = finite_median(agreement(fit, sources, outcome.traces, outcome.widths).unexplained)
    suspect = [b for b in fit.optimum.binned if chi2 > _POOR_CHI2 or b.error.profile > _HARMLESS]
    misfit = max((_misplaced(fit.model, binned) for binned in suspect), default=0.0)
    # A very bright star shows misfits far too small to matter.
    high_chi2, high_misfit = chi2 > _POOR_CHI2 and misfit > _HARMLESS, misfit > _POOR_MISFIT
    if high_chi2 or high_misfit:
        chi2 = finite_median(outcome.chi2)
        yield findings.PoorFit(chi2 if high_chi2 else None, misfit if high_misfit else None)


def _misplaced(model: Model, binned: BinnedStrip) -> float:
    """The share of the known sources' light that lasting misfit puts in the wrong pixel.

    Faint wings may be wrong by much of their own light, as an Airy pattern's rings are, and do no
    harm. So this is Σ √(r² − noise) / Σ L.
    """
    fit = fit_bins(model, binned)
    light, precision = fit.light(unlisted=False), binned.bins.precision
    lit = (light**2 * precision > 25) & (light > fit.light(unlisted=True))
    beyond = np.sqrt(np.maximum(fit.residual**2 - ratio(4, precision), 0))
    return float(ratio(beyond[lit].sum(), light[lit].sum()))


def _positions(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    model, sources, positions = fit.model, fit.model.sources, outcome.positions
    listed = model.scene.having(Role.LISTED)
    for i in model.scene.having(Role.TEMPLATE):
        if abs(positions[i] - sources[i].row) > max(2.0, 0.5 * model.fwhm):
            yield findings.TemplateMoved(sources[i].row, positions[i])
    for i in listed:
        given = sources[i].row
        if np.isnan(outcome.position_errors[i]):
            if not sources[i].separations:
                yield findings.TooFaintToLocate(given)
        elif abs(positions[i] - given) > max(2.5, 0.6 * model.fwhm):
            yield findings.SourceMoved(given, positions[i])
        for j in listed[i + 1 :]:
            alike = (sources[i].extent is None) == (sources[j].extent is None)
            swapped = (positions[j] - positions[i]) * (sources[j].row - given) < 0
            if alike and (swapped or abs(positions[j] - positions[i]) < _MERGED * model.fwhm):
                yield findings.SourcesMerged((given, sources[j].row), (positions[i], positions[j]))


def _unlisted(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    model, sources, positions = fit.model, fit.model.sources, outcome.positions
    measured = len(outcome.flux)
    reach = np.where(np.arange(measured) < outcome.listed, _CLOSE, _CLOSE / 2) * model.fwhm
    for i in model.scene.having(Role.NEIGHBOUR):
        close = np.flatnonzero(abs(positions[:measured] - positions[i]) < reach)
        star = sources[i].is_unlisted_star and not sources[i].frame
        if close.size and star and outcome.position_errors[i] >= 0:
            yield findings.CloseNeighbour(positions[i], positions[close[0]], sources[close[0]].role)
        elif sources[i].negative_of is not None and not sources[i].frame:
            yield from _negative_trace_on_source(fit, outcome, i)


def _doubts(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    model, positions = fit.model, outcome.positions
    for doubt in fit.doubts:
        match doubt:
            case LeftOut(rows):
                yield findings.TooManyNeighbours(rows)
            case OtherScene(source, change):
                yield findings.NearTie(positions[source], change)
            case Suspect(primary, row, share, certain, primary_row, given):
                own = positions[primary] if primary_row is None else primary_row
                role, alone = model.sources[primary].role, len(model.scene.known) == 1
                if alone and not certain and _ALIKE < share < 1 / _ALIKE:
                    yield from [] if given else [findings.TwoHorns((min(row, own), max(row, own)))]
                elif abs(row - own) < _DOUBLE * model.fwhm:
                    yield findings.MaybeDouble(positions[primary], role)
                else:
                    yield findings.UnfittedCompanion(
                        row, share, positions[primary], role, bool(certain)
                    )


def _negative_trace_on_source(
    fit: FrameFit, outcome: Outcome, negative_trace: int
) -> Iterator[Finding]:
    """Any other source's echo at the throw of this one that is too near a source to be fitted."""
    model, positions = fit.model, outcome.positions
    origin = model.sources[negative_trace].negative_of
    shifted = positions[: len(outcome.flux)] + positions[negative_trace] - positions[origin]
    for source in range(outcome.listed):
        distance = abs(shifted - positions[source]) / model.fwhm
        if distance[other := int(distance.argmin())] < APART:
            yield findings.NegativeTraceOnSource(positions[other], positions[source])


def _separations(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    """Fit again without the known separations, to see what the frame itself says.

    A linear test would not do, since the profile has bent to suit them.
    """
    model, ties = fit.model, fit.model.scene.ties
    if not ties or model.priors.learnt:
        return
    constants, wide = (
        ([model.layout.row(Position, source) for source in ties], 0),
        Position.prior.most,
    )
    model = model.with_priors(constants, sigma=wide, least=wide, most=wide)
    alone = optimise(model, fit.optimum.binned, model.free, _WITHOUT_SEPARATIONS)
    variances = with_values(
        np.zeros(alone.free.shape), alone.free, np.diag(stated_covariance(alone))
    )
    for (source, tie), variance in zip(ties.items(), variances[constants], strict=True):
        measured, error = alone.model.of(Position, source)[0], np.sqrt(variance)
        if variance and abs(measured - tie.distance) > _DISAGREES * np.hypot(error, tie.error):
            low, high = sorted(outcome.positions[[source, tie.other]])
            yield findings.SeparationDisagrees((low, high), abs(tie.distance), abs(measured), error)


def _phantoms(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    failed = sorted(
        (p for p in outcome.phantoms if contradicts(p, outcome.reference)), key=phantom_sigmas
    )
    for source, worst in {phantom.source: phantom for phantom in failed}.items():
        share = max(worst.shares, key=abs)
        yield findings.PhantomHasFlux(
            worst.row, share, phantom_sigmas(worst), outcome.positions[source]
        )


def _ambiguity(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    """A source of lines alone has no continuum to measure against, so the rms flux serves."""
    for i in range(outcome.listed if outcome.listed > 1 else 0):
        flux = outcome.flux[i, ~outcome.masked[i]]
        if flux.size and not np.isnan(outcome.position_errors[i]):
            _, profile, position, _ = outcome.budget[i]
            power = max(np.mean(flux**2) - np.nanmean(outcome.sigma[i] ** 2), flux.mean() ** 2)
            share = float(ratio(np.hypot(profile, position), np.sqrt(power)))
            if share > _AMBIGUOUS:
                yield findings.AmbiguousSource(outcome.positions[i], share)


def _signs(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    flux = ratio(np.nansum(outcome.flux, axis=1), (~outcome.masked).sum(axis=1))
    for source, primary in (pair for binned in fit.optimum.fits for pair in companions_in(binned)):
        close = (
            abs(outcome.positions[source] - outcome.positions[primary]) < BLENDED * fit.model.fwhm
        )
        if close and flux[source] * np.sign(flux[primary]) < -_DISAGREES * np.linalg.norm(
            outcome.budget[source]
        ):
            yield findings.NegativeCompanion(
                outcome.positions[source], flux[source] / flux[primary]
            )


def _columns(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    hit = max(len(np.unique(outcome.hit_columns(i))) for i in range(len(outcome.flux)))
    if hit > _MANY_HITS * len(outcome.flags):
        yield findings.TooManyRejected(hit)
    if levels := [each.saturation for each in outcome.conditions if each.saturation is not None]:
        yield findings.Saturated(min(levels))
    if mixed := int(np.count_nonzero(outcome.flags & Flag.TILTED_LINE.value)):
        yield findings.TiltMixesLines(mixed)
    for i in np.flatnonzero(outcome.masked.all(axis=1)):
        yield findings.WhollyMasked(outcome.positions[i])
