"""Check a finished fit for reasons to distrust it.

A fit can converge and still be wrong, for example if a source has moved onto another star or a
neighbour is missing from the model. Each check here looks for one kind of fault and yields
`findings`, which become the user's warnings. No check changes the fit.
"""

from collections.abc import Iterator

import numpy as np

from ..base.arrays import Floats, ratio, with_values
from ..base.inputs import Role
from ..base.polynomials import AT_MIDDLE
from ..base.robust import finite_median
from ..fit.binned_fit import companions_in, fit_bins
from ..fit.binned_strip import BinnedStrip
from ..fit.blocks import Position
from ..fit.model import Model
from ..fit.optimiser import Stage, optimise
from ..fit.profiles import Profiles
from ..fit.scene import NYQUIST
from ..fit.solution import FrameFit, LeftOut, OtherScene, Suspect, Unfinished
from ..fit.stages import BLENDED
from ..selection.neighbours import APART
from . import findings
from .findings import Finding
from .flags import Flag
from .outcome import Outcome
from .phantoms import contradicts, phantom_sigmas
from .quality import agreement
from .shared_lines import shared_lines
from .systematics import mean_flux_slopes, stated_covariance

_SCATTER_RANGE = (0.8, 1.2)  # the accepted scatter of the sky, over the stated noise
_AT_LIMIT = 0.98  # of the greatest allowed FWHM: a star this wide was stopped by the limit
# No optics put this share of a star's light into one row. The FWHM is no test of that, since a
# rectified frame does not show the profile's shape within a pixel.
_IN_ONE_ROW = 0.8
_SHORT_SLIT = 3.5  # FWHM: a slit shorter than this leaves too little sky beside a source
_POOR_CHI2 = 1.5  # reduced χ²
_HARMLESS, _POOR_MISFIT = 0.005, 0.02  # the fraction of the sources' light that is misplaced
_MANY_HITS = 0.25  # of the columns: cosmic rays cannot account for so many rejections
_CLOSE = 3.0  # FWHM from a listed source, within which an unlisted neighbour is reported
_DOUBLE = 0.55  # FWHM: a closer companion cannot be told from a difference of profile
_ALIKE = 0.5  # the least flux ratio of the two peaks (horns) of a defocused star
_SHOULDER = 0.9  # FWHM from the peak, within which real stars can be lopsided
_LOPSIDED = 0.06  # of a star's light: a one-sided excess further out, which optics seldom give
_MERGED = 0.2  # FWHM: two sources closer than this cannot be told apart
_AMBIGUOUS = 0.2  # the systematic error, as a fraction of the flux, that earns a warning
_TAKEN = 0.1  # of a galaxy's flux, that may be a point source's without a warning
_UNSETTLED = 0.5  # of its error: a flux that might still move by less has converged
_DISAGREES = 4.0  # sigma
_WITHOUT_SEPARATIONS = Stage(tolerance=1, least_error=None, iterations=30)


def check_fit(fit: FrameFit, outcome: Outcome) -> list[Finding]:
    """Run every check, and return the findings with those about the whole fit first."""
    checks = (
        _convergence,
        _fit_quality,
        _positions,
        _separations,
        _unlisted,
        _doubts,
        _shoulder,
        _phantoms,
        _ambiguity,
        _galaxies,
        _signs,
        _columns,
    )
    return list(dict.fromkeys(finding for check in checks for finding in check(fit, outcome)))


def _light_between(model: Model, edges: Floats) -> Floats:
    """Return the shares of the reference's point profile between `edges`, in rows from it."""
    profiles, star = Profiles(model, AT_MIDDLE), model.scene.reference
    _, core, shape = profiles.geometry(star)
    return model.tables.shares(edges[None] / core, shape, profiles.amplitudes(star))[0]


def _convergence(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    """Find a fit that stopped short of its minimum, by enough to matter to some flux."""
    for source, budget in enumerate([] if fit.optimum.converged else outcome.budget):
        move = mean_flux_slopes(fit, source) @ fit.optimum.remaining
        if abs(move) > _UNSETTLED * np.linalg.norm(budget):
            yield findings.NotConverged()


def _fit_quality(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    """Check the star's width, the noise of the sky and the goodness of fit."""
    scene = fit.model.scene
    fwhm = max(fit.model.fwhm, outcome.widths[scene.reference, len(outcome.flags) // 2])
    rows = max(each.strip.usable_rows for each in fit.extractions)
    if fwhm > _AT_LIMIT * scene.widest:
        yield findings.WidthAtLimit(fwhm, scene.fwhm)
    elif _light_between(fit.model, np.array([-0.5, 0.5]))[0] > _IN_ONE_ROW:
        yield findings.WidthCollapsed(float(np.median(outcome.widths[scene.reference])))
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
    # A high χ² alone is not enough, since a very bright star shows misfits far too small to matter.
    high_chi2, high_misfit = chi2 > _POOR_CHI2 and misfit > _HARMLESS, misfit > _POOR_MISFIT
    if high_chi2 or high_misfit:
        chi2 = finite_median(outcome.chi2)
        yield findings.PoorFit(chi2 if high_chi2 else None, misfit if high_misfit else None)


def _misplaced(model: Model, binned: BinnedStrip) -> float:
    """Return the fraction of the known sources' light that the model puts in the wrong pixel.

    This is Σ √max(r² − 4 V, 0) / Σ L, for the residual r, variance V and source light L of the
    bins. The sums cover the pixels where L is over 5 sigma and exceeds the light of unlisted stars.
    The misfit is compared with all the light, because faint wings may be wrong by much of their own
    light and do no harm, as with the rings of an Airy pattern.
    """
    fit = fit_bins(model, binned)
    light, precision = fit.light(unlisted=False), binned.bins.precision
    lit = (light**2 * precision > 25) & (light > fit.light(unlisted=True))
    beyond = np.sqrt(np.maximum(fit.residual**2 - ratio(4, precision), 0))
    return float(ratio(beyond[lit].sum(), light[lit].sum()))


def _positions(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    """Find sources that moved far from where they were given, merged, or are too faint to place."""
    model, sources, positions = fit.model, fit.model.sources, outcome.positions
    listed = model.scene.having(Role.LISTED)
    for i in model.scene.having(Role.TEMPLATE):
        if abs(positions[i] - sources[i].row) > max(2.0, 0.5 * model.fwhm):
            yield findings.TemplateMoved(sources[i].row, positions[i])
    for i in listed:
        given, found = sources[i].row, sources[i].found
        if np.isnan(outcome.position_errors[i]):
            if not sources[i].separations:
                yield findings.TooFaintToLocate(given, found)
        elif abs(positions[i] - given) > max(2.5, 0.6 * model.fwhm):
            yield findings.SourceMoved(given, positions[i], found)
        for j in listed[i + 1 :]:
            alike = (sources[i].extent is None) == (sources[j].extent is None)
            swapped = (positions[j] - positions[i]) * (sources[j].row - given) < 0
            if alike and (swapped or abs(positions[j] - positions[i]) < _MERGED * model.fwhm):
                fitted = positions[i], positions[j]
                yield findings.SourcesMerged((given, sources[j].row), fitted, found)


def _unlisted(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    """Find unlisted neighbours close to a measured source, and negative traces that fall on one."""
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
    """Turn the selection's doubts about the list of sources into findings."""
    model, positions = fit.model, outcome.positions
    for doubt in fit.doubts:
        match doubt:
            case LeftOut(rows):
                yield findings.TooManyNeighbours(rows)
            case Unfinished(rows):
                yield findings.SearchUnfinished(rows)
            case OtherScene(source, change):
                yield findings.NearTie(positions[source], change)
            case Suspect(primary, row, share, primary_row, given):
                own = positions[primary] if primary_row is None else primary_row
                role, alone = model.sources[primary].role, len(model.scene.known) == 1
                if alone and _ALIKE < share < 1 / _ALIKE:
                    yield from [] if given else [findings.TwoHorns((min(row, own), max(row, own)))]
                elif abs(row - own) < _DOUBLE * model.fwhm:
                    yield findings.MaybeDouble(positions[primary], role)
                else:
                    yield findings.UnfittedCompanion(row, share, positions[primary], role)


def _shoulder(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    """Find a one-sided excess in the profile of a lone star, which could be a companion.

    A companion of the same colour fits as well as a part of the profile, so the selection need not
    have met it among its trials. Only another star, or a given profile, can show which it is.
    """
    model, star = fit.model, fit.model.scene.reference
    told = any(isinstance(doubt, Suspect) for doubt in fit.doubts)
    if told or len(model.scene.known) > 1 or model.settings.given_profile:
        return
    fwhm = max(Profiles(model, AT_MIDDLE).full_width(star)[0], NYQUIST)
    edges = np.linspace(-_CLOSE, _CLOSE, 121)
    light, u = _light_between(model, edges * fwhm), (edges[1:] + edges[:-1]) / 2
    from_peak = u - u[light.argmax()]
    excess = (light - np.interp(-from_peak, from_peak, light)) * (abs(from_peak) > _SHOULDER)
    share = float(excess[from_peak * from_peak[excess.argmax()] > 0].sum())
    if share > _LOPSIDED and not model.sources[star].extent:
        own, role = outcome.positions[star], model.sources[star].role
        row = own + fwhm * u[excess.argmax()]
        yield findings.UnfittedCompanion(row, share / (1 - share), own, role)


def _negative_trace_on_source(
    fit: FrameFit, outcome: Outcome, negative_trace: int
) -> Iterator[Finding]:
    """Find the negative traces that fall too near a listed source to be fitted.

    One fitted `negative_trace` gives the throw of the nod. Every measured source must have a
    negative trace at the same throw, whether or not it is in the model.
    """
    model, positions = fit.model, outcome.positions
    origin = model.sources[negative_trace].negative_of
    shifted = positions[: len(outcome.flux)] + positions[negative_trace] - positions[origin]
    for source in range(outcome.listed):
        distance = abs(shifted - positions[source]) / model.fwhm
        if distance[other := int(distance.argmin())] < APART:
            yield findings.NegativeTraceOnSource(positions[other], positions[source])


def _separations(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    """Check the separations that the user gave, by fitting again with wide priors in their place.

    A linear test about the existing fit would miss a disagreement, because the profile has already
    changed its shape to suit the given separations.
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
    """Report the worst failed phantom of each source."""
    failed = sorted(
        (p for p in outcome.phantoms if contradicts(p, outcome.reference)), key=phantom_sigmas
    )
    for source, worst in {phantom.source: phantom for phantom in failed}.items():
        share = max(worst.shares, key=abs)
        yield findings.PhantomHasFlux(
            worst.row, share, phantom_sigmas(worst), outcome.positions[source]
        )


def _ambiguity(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    """Find listed sources whose errors from the profile and positions are large for their flux.

    The errors are compared with the rms flux, corrected for noise, because a source that has only
    emission lines has no continuum to compare them with.
    """
    for i in range(outcome.listed if outcome.listed > 1 else 0):
        flux = outcome.flux[i, ~outcome.masked[i]]
        if flux.size and not np.isnan(outcome.position_errors[i]):
            _, profile, position, _ = outcome.budget[i]
            power = max(np.mean(flux**2) - np.nanmean(outcome.sigma[i] ** 2), flux.mean() ** 2)
            share = float(ratio(np.hypot(profile, position), np.sqrt(power)))
            if share > _AMBIGUOUS:
                yield findings.AmbiguousSource(outcome.positions[i], share)


def _galaxies(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    """Find galaxies that may have taken enough of a point source's light to matter."""
    for each in shared_lines(fit):
        if each.mode[each.galaxy].sum() > _TAKEN * np.nansum(outcome.flux[each.galaxy]):
            yield findings.GalaxyHasLines(outcome.positions[each.galaxy], each.share)


def _signs(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    """Find close companions whose mean flux clearly has the opposite sign to their primary's."""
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
    """Check for too many rejections, saturation, lines mixed by the tilt and masked spectra."""
    hit = max(len(np.unique(outcome.hit_columns(i))) for i in range(len(outcome.flux)))
    if hit > _MANY_HITS * len(outcome.flags):
        yield findings.TooManyRejected(hit)
    if levels := [each.saturation for each in outcome.conditions if each.saturation is not None]:
        yield findings.Saturated(min(levels))
    if mixed := int(np.count_nonzero(outcome.flags & Flag.TILTED_LINE.value)):
        yield findings.TiltMixesLines(mixed)
    for i in np.flatnonzero(outcome.masked.all(axis=1)):
        yield findings.WhollyMasked(outcome.positions[i])
