"""Reasons to distrust a fit, each with its remedy."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..base.arrays import finite_median
from ..base.inputs import Role
from ..fit.binned_fit import BinnedFit, BinnedStrip
from ..frame_fit import FrameFit
from .flags import Flag
from .outcome import Outcome
from .systematics import cautious_covariance, continuum_errors

_SCATTER_RANGE = (0.75, 1.3)
_POOR_CHI2 = 1.5
_POOR_MISFIT = 0.04
_MANY_HITS = 0.25  # of the columns
_CLOSE = 3.0  # FWHM
_MERGED = 0.2  # FWHM
_AMBIGUOUS = 0.1  # systematic error over flux


def doubts(fit: FrameFit, outcome: Outcome) -> list[str]:
    checks = _fit_quality, _positions, _unlisted, _ambiguity, _columns
    return [message for check in checks for message in check(fit, outcome)]


def _fit_quality(fit: FrameFit, outcome: Outcome) -> Iterator[str]:
    if not fit.optimum.converged:
        yield (
            "The fit of the profile and positions did not converge. Check that each position is "
            "within a pixel of a source, or fix them with fit_positions=False."
        )
    scatter = max((strip.scatter for strip in fit.strips), key=lambda s: abs(np.log(s + 1e-9)))
    if not _SCATTER_RANGE[0] < scatter < _SCATTER_RANGE[1]:
        yield (
            f"The scatter in the sky is {scatter:.2f} times the stated noise, so the errors are "
            f"too {'small' if scatter > 1 else 'large'}. Check the uncertainty, or the gain, read "
            "noise and bias level."
        )
    chi2 = finite_median(outcome.chi2)
    misfit = max(_misfit(fit, binned.strip) for binned in fit.optimum.fits)
    faults = [f"reduced chi-squared is {chi2:.1f}"] * (chi2 > _POOR_CHI2 * max(scatter, 1) ** 2)
    faults += [f"the profile is off by {misfit:.0%} in places"] * (misfit > _POOR_MISFIT)
    if faults:
        yield (
            f"The model is a poor fit: {' and '.join(faults)}. Look at result.plot() for a missing "
            "or extended source, a double template, saturation or flat-field errors."
        )


def _misfit(fit: FrameFit, strip: BinnedStrip) -> float:
    """The strip's own figure is from before the fit's last steps."""
    if strip.misfit > _POOR_MISFIT:
        BinnedFit(fit.model, strip := replace(strip)).reweigh(0.0)
    return strip.misfit


def _positions(fit: FrameFit, outcome: Outcome) -> Iterator[str]:
    model, positions = fit.model, outcome.positions
    listed = model.having(Role.LISTED)
    for i in model.having(Role.TEMPLATE):
        if abs(positions[i] - model.sources[i].row) > max(2.0, 0.5 * model.fwhm):
            yield (
                f"The template seen at {model.sources[i].row:.1f} was fitted at "
                f"{positions[i]:.1f}, so it may be no single star. Choose another."
            )
    for i in listed:
        given = model.sources[i].row
        if np.isnan(outcome.position_errors[i]):
            yield (
                f"The source at {given:.1f} is too faint to locate, so it was extracted at that "
                "position. Check the position, or accept it with fit_positions=False."
            )
        elif abs(positions[i] - given) > max(2.5, 0.6 * model.fwhm):
            yield (
                f"The source given at {given:.1f} was found at {positions[i]:.1f}. Check that it "
                "is the one you meant, or fix its position with fit_positions=False."
            )
        for j in listed[i + 1 :]:
            alike = (model.sources[i].extent is None) == (model.sources[j].extent is None)
            swapped = (positions[j] - positions[i]) * (model.sources[j].row - given) < 0
            if alike and (swapped or abs(positions[j] - positions[i]) < _MERGED * model.fwhm):
                yield (
                    f"The sources given at {given:.1f} and {model.sources[j].row:.1f} came out at "
                    f"{positions[i]:.1f} and {positions[j]:.1f}, and cannot be told apart. List "
                    "only one, or fix their positions with fit_positions=False."
                )


def _unlisted(fit: FrameFit, outcome: Outcome) -> Iterator[str]:
    model, positions = fit.model, outcome.positions
    measured = len(outcome.flux)
    reach = np.where(np.arange(measured) < outcome.listed, _CLOSE, _CLOSE / 2) * model.fwhm
    for i in model.having(Role.NEIGHBOUR):
        close = np.flatnonzero(abs(positions[:measured] - positions[i]) < reach)
        if close.size and not model.sources[i].frame and outcome.position_errors[i] >= 0:
            yield (
                f"There is an unlisted source at {positions[i]:.1f}, close to the "
                f"{outcome.role(close[0])} at {positions[close[0]]:.1f}. It was fitted as a "
                "neighbour. Add it to the sources to get its spectrum."
            )
    if found := fit.companion:
        host = f"{outcome.role(found.host)} at {positions[found.host]:.1f}"
        if found.certain and abs(found.row - positions[found.host]) < 0.55 * model.fwhm:
            yield (
                f"The {host} may be a close double, or its profile is unlike that of the other "
                "stars. Look at the cuts in result.plot(), and try another template."
            )
        elif found.certain:
            yield (
                f"The residuals show an unlisted source near {found.row:.1f}, with about "
                f"{found.share:.1%} of the flux of the {host}. Add it to the sources"
                f"{', or choose another template' * (found.host >= outcome.listed)}."
            )
        else:
            yield (
                f"The {host} has a shoulder near {found.row:.1f} with {found.share:.0%} of its "
                "flux. The data cannot tell a companion of the same colour from the shape of the "
                "profile, and took it for the shape. Give an isolated template star."
            )


def _ambiguity(fit: FrameFit, outcome: Outcome) -> Iterator[str]:
    model = fit.model
    listed = model.having(Role.LISTED)
    if len(listed) < 2:
        return
    share = continuum_errors(fit, cautious_covariance(model, fit.optimum), listed)
    for i in listed:
        if share[i] > _AMBIGUOUS and not np.isnan(outcome.position_errors[i]):
            yield (
                f"The data cannot tell the source at {outcome.positions[i]:.1f} from the shape of "
                f"its neighbour's profile: its continuum is uncertain by {share[i]:.0%}. Give a "
                "bright, isolated template star, or fix the positions with fit_positions=False."
            )


def _columns(fit: FrameFit, outcome: Outcome) -> Iterator[str]:
    def count(flag: Flag) -> int:
        return int(np.count_nonzero(outcome.flags & flag.value))

    hit = max(len(np.unique(outcome.hit_columns(i))) for i in range(len(outcome.flux)))
    if hit > _MANY_HITS * len(outcome.flags):
        yield (
            f"Pixels in a source's core were rejected in {hit} columns, too many "
            "for cosmic rays. Look at result.plot() for a bad row or saturation, and mask it."
        )
    if count(Flag.TILTED_LINE):
        yield (
            f"The slit's tilt mixes sharp lines between the sources in {count(Flag.TILTED_LINE)} "
            "columns, marked with Flag.TILTED_LINE. Sum over such a line, where the error cancels."
        )
    for i in np.flatnonzero(outcome.masked.all(axis=1)):
        yield (
            f"The source at {outcome.positions[i]:.1f} falls on no usable pixels, so its whole "
            "spectrum is masked. Check its position and the image's mask."
        )
