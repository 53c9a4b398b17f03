"""Where a close companion might be, by tests that need no new fit."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats, ratio
from ..base.inputs import Role
from ..base.polynomials import AT_MIDDLE
from ..fit.binned_fit import BinnedFit, coefficient_slope, undetected_sources
from ..fit.blocks import Aberration, AberrationDifference, Correction, Width
from ..fit.evidence import posterior_covariance
from ..fit.model import Model
from ..fit.optimiser import Optimum
from ..fit.profiles import Profiles

CLEAR_COMPANION = 6.0  # sigma
_WORTH_A_FIT = 2.0  # sigma, for a companion in the correction, which the linear test understates
NEAREST_COMPANION = 0.4  # FWHM
_LINEAR_CONTRAST = 0.06  # the linear test understates what the profile has partly taken up
_OFFSETS = np.outer([-1, 1], np.arange(0.5, 2.6, 0.25)).ravel()  # FWHM
_MOST_TRIED = 2
_UNLIKE = 2.0  # times the typical difference between stars
_WIDER = 1.07  # than the other stars, for a source to be tried as two
_IRREGULAR = 0.01  # the height of a correction that might be a companion


@dataclass(frozen=True)
class Candidate:
    host: int
    row: float
    significance: float
    in_correction: bool  # it lies in the correction, and not in the residuals
    width: float | None = None  # of each star, if the host is to be split in two


@dataclass(frozen=True)
class _LinearTest:
    """The fit's next step (free,) and its covariance, under one choice of the priors' widths."""

    free: Bools
    step: Floats
    covariance: Floats
    in_correction: bool  # whether the correction is held small, to show what it has taken up


def companion_candidates(optimum: Optimum) -> list[Candidate]:
    """The few places worth a fit.

    One test looks at the residuals, allowing for every free parameter. The other asks whether a
    regular profile and a companion would do in place of a large correction.
    """
    model = optimum.model
    slope = coefficient_slope(optimum.fits, optimum.free)
    tests = [_linear_test(optimum, slope, in_correction=False)]
    if model.largest_odd_ripple > _IRREGULAR and not model.priors.learnt:
        tests.append(_linear_test(optimum, slope, in_correction=True))
    # With stars in two places, one that is two shows in its width.
    alone = not (any(model.scene.groups) or model.priors.learnt)
    irregular = alone and model.largest_correction > _IRREGULAR
    found = [each for fit in optimum.fits for each in _candidates(model, fit, tests)]
    found.sort(key=lambda candidate: (candidate.in_correction, -candidate.significance))
    return [*found[:_MOST_TRIED], *_splits(optimum, irregular)]


def _linear_test(optimum: Optimum, slope: Floats, in_correction: bool) -> _LinearTest:
    model, free = optimum.model, optimum.free
    sigma = model.cautious_sigma
    # An aberration, or a difference between stars, far beyond the typical may be the companion.
    layout = model.layout
    typical = np.where(layout.select(Aberration), model.priors.least, layout.typical)
    typical = typical * layout.select(Correction) * (not model.priors.learnt)
    unlike = (sigma > _UNLIKE * typical) & (typical > 0)
    sigma = np.where(unlike, _UNLIKE * typical, sigma)
    if in_correction:
        small = model.priors.least * layout.headroom[:, None] / 4
        ripples = layout.select(Correction) & ~layout.select(Aberration, AberrationDifference)
        sigma = np.where(ripples, small, sigma)
    prior_precision = sigma[free] ** -2.0
    covariance = posterior_covariance(optimum.curvature, prior_precision)
    step = covariance @ (slope - prior_precision * optimum.offset[free])
    return _LinearTest(free, step, covariance, in_correction or bool(unlike[:, 0].any()))


def _candidates(model: Model, fit: BinnedFit, tests: list[_LinearTest]) -> Iterator[Candidate]:
    """Beside each source, the best place for one with its spectrum.

    A trial t is the host's light, shifted. Its share is t·r / t·t, once the fluxes, the sky and the
    free coefficients have each taken what they can of both t and the residuals r.
    """
    bins = fit.bins
    positions = model.positions[fit.members]
    scaled = fit.residual * np.sqrt(fit.binned.weight)
    known = fit.light()
    for slot, host in enumerate(fit.members):
        rows = positions[slot] + _OFFSETS * model.fwhm
        rows = rows[abs(rows[:, None] - positions).min(axis=1) > NEAREST_COMPANION * model.fwhm]
        source = model.sources[host]
        if source.role is Role.NEIGHBOUR or source.extent or not rows.size:
            continue
        trials = fit.profiles.shifted(host, bins.edges, rows - positions[slot])
        left = fit.unabsorbed(trials)
        pull, power = np.einsum("brk,br->bk", left, scaled), np.einsum("brk,brk->bk", left, left)
        squares = trials**2
        own, under = (squares * trials).sum(axis=1), np.einsum("brk,br->bk", squares, known)

        flux = fit.flux[:, slot]
        overlap = fit.by_coefficient(left.transpose(0, 2, 1) @ fit.jacobian, tests[0].free)
        overlap = np.tensordot(flux, overlap, 1).T
        for test in tests:
            total = flux**2 @ power
            total -= np.minimum(
                (overlap * (test.covariance @ overlap)).sum(axis=0), 0.999999 * total
            )
            share = ratio(flux @ pull - test.step @ overlap, total)
            stands_out = share * (abs(flux) @ own) > _LINEAR_CONTRAST * under.sum(axis=0)
            sigmas = share * np.sqrt(total) * (stands_out | test.in_correction)
            least = _WORTH_A_FIT if test.in_correction else CLEAR_COMPANION
            if sigmas[best := int(sigmas.argmax())] > least:
                yield Candidate(host, float(rows[best]), float(sigmas[best]), test.in_correction)


def _splits(optimum: Optimum, irregular: bool) -> Iterator[Candidate]:
    """A source that is wider than the others, or alone and irregular, may be two of a kind."""
    model = optimum.model
    faint, middle = undetected_sources(optimum.fits), Profiles(model, AT_MIDDLE)
    widths = {i: float(middle.geometry(i)[1][0]) for i in model.scene.known if i not in faint}
    host = max(filter(model.scene.is_alone, widths), key=widths.__getitem__, default=None)
    if host is not None:
        learnt = np.exp(model.priors.mean[model.layout.row(Width), 0])
        usual = learnt if model.priors.learnt else min(widths.values())
        width = widths[host] / 1.5 if irregular else usual
        if widths[host] > _WIDER * width:
            distance = 0.75 * np.sqrt(widths[host] ** 2 - width**2)
            yield Candidate(host, model.positions[host] + distance / 2, 0.0, True, width)
