"""Look over a finished fit for reasons to distrust it."""

from collections.abc import Iterator

import numpy as np

from ..base.inputs import Role
from ..base.robust import finite_median
from ..fit.binned_fit import fit_bins
from ..fit.binned_strip import BinnedStrip
from ..fit.model import Model
from ..fit.solution import FrameFit
from . import findings
from .findings import Finding
from .flags import Flag
from .outcome import Outcome
from .systematics import cautious_covariance, continuum_errors

_SCATTER_RANGE = (0.75, 1.3)  # of the sky, over the stated noise
_POOR_CHI2 = 1.5
_POOR_MISFIT = 0.04  # of the source light
_MANY_HITS = 0.25  # of the columns
_CLOSE = 3.0  # FWHM
_DOUBLE = 0.55  # FWHM
_MERGED = 0.2  # FWHM
_AMBIGUOUS = 0.1  # systematic error over flux


def check_fit(fit: FrameFit, outcome: Outcome) -> list[Finding]:
    """Every finding, with those about the whole fit first."""
    checks = _fit_quality, _positions, _unlisted, _ambiguity, _columns
    return [finding for check in checks for finding in check(fit, outcome)]


def _fit_quality(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    if not fit.optimum.converged:
        yield findings.NotConverged()
    scatters = (each.residuals.scatter for each in fit.extractions)
    scatter = max(scatters, key=lambda s: abs(np.log(s + 1e-9)))
    if not _SCATTER_RANGE[0] < scatter < _SCATTER_RANGE[1]:
        yield findings.WrongNoise(scatter, understated=bool(scatter > 1))
    chi2 = finite_median(outcome.chi2)
    misfit = max(_misfit(fit.model, binned) for binned in fit.optimum.binned)
    high_chi2, high_misfit = chi2 > _POOR_CHI2 * max(scatter, 1) ** 2, misfit > _POOR_MISFIT
    if high_chi2 or high_misfit:
        yield findings.PoorFit(chi2 if high_chi2 else None, misfit if high_misfit else None)


def _misfit(model: Model, binned: BinnedStrip) -> float:
    """The bins' own figure is from before the fit's last steps, so a high one is measured anew."""
    if binned.misfit > _POOR_MISFIT:
        return fit_bins(model, binned).reweighted(0.0).binned.misfit
    return binned.misfit


def _positions(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    model, sources, positions = fit.model, fit.model.sources, outcome.positions
    listed = model.scene.having(Role.LISTED)
    for i in model.scene.having(Role.TEMPLATE):
        if abs(positions[i] - sources[i].row) > max(2.0, 0.5 * model.fwhm):
            yield findings.TemplateMoved(sources[i].row, positions[i])
    for i in listed:
        given = sources[i].row
        if np.isnan(outcome.position_errors[i]):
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
        if close.size and not sources[i].frame and outcome.position_errors[i] >= 0:
            yield findings.CloseNeighbour(positions[i], positions[close[0]], sources[close[0]].role)
    if found := fit.suspect:
        row, role = positions[found.host], sources[found.host].role
        if found.certain and abs(found.row - row) < _DOUBLE * model.fwhm:
            yield findings.MaybeDouble(row, role)
        else:
            yield findings.UnfittedCompanion(found.row, found.share, row, role, bool(found.certain))


def _ambiguity(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    listed = fit.model.scene.having(Role.LISTED)
    if len(listed) < 2:
        return
    share = continuum_errors(fit, cautious_covariance(fit.optimum), listed)
    for i in listed:
        if share[i] > _AMBIGUOUS and not np.isnan(outcome.position_errors[i]):
            yield findings.AmbiguousSource(outcome.positions[i], share[i])


def _columns(fit: FrameFit, outcome: Outcome) -> Iterator[Finding]:
    hit = max(len(np.unique(outcome.hit_columns(i))) for i in range(len(outcome.flux)))
    if hit > _MANY_HITS * len(outcome.flags):
        yield findings.TooManyRejected(hit)
    if mixed := int(np.count_nonzero(outcome.flags & Flag.TILTED_LINE.value)):
        yield findings.TiltMixesLines(mixed)
    for i in np.flatnonzero(outcome.masked.all(axis=1)):
        yield findings.WhollyMasked(outcome.positions[i])
