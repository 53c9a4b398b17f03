"""The successive runs of the optimiser on a frame, and which parameters are free in each.

The correction is flexible enough to imitate a companion, so the order matters. The analytic core is
fitted first, then the correction, and last everything again on the bins of a pass's residuals.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.arrays import Bools, Ints
from ..base.inputs import Role
from ..base.polynomials import AT_MIDDLE, TERMS
from ..profile.arguments import ARGUMENTS, ODD_SINE_MODES
from ..sky.steps import find_steps
from .binned_fit import BinnedFit, coefficient_equations, companions_in, fit_bins
from .binned_strip import BinnedStrip, bin_residuals
from .blocks import Core, Correction, Position, Width
from .extraction import Extraction
from .layout import Layout, every_term
from .model import Model
from .optimiser import Optimum, Stage, optimise
from .profiles import Profiles
from .start import CORE_ALONE_ERROR

# Median bins are smeared and the first profile is rough, so the early stages trust them less.
_CORE = Stage(tolerance=30, least_error=CORE_ALONE_ERROR)
_CORRECTION = Stage(tolerance=10, least_error=0.01)
_MEASURED = Stage(tolerance=10, least_error=0.03), Stage(tolerance=10, least_error=0.003)
_SAME_WEIGHTS = Stage(tolerance=10, least_error=None)
_RESIDUALS = Stage(tolerance=2, iterations=24, evidence=12, gives_errors=True)

_IN_THE_WINGS = 2.0  # a source with less contrast than this is misplaced by the core alone
_OUTWARD = 0.25  # FWHM: the likely error of a given position, by which a restart moves it
BLENDED = 1.5  # FWHM: negative flux closer than this to a star cannot be the trace of a nod
_WIDEST_CORE = 1.2  # the widest core, relative to the star's width without a correction
_NO_CORE = 0.12  # a correction above this fraction of the peak shows that the analytic core fails
_CLEARLY_BETTER = 0.9  # the ratio of χ² that a measured profile must reach


def fit_core(model: Model, binned: Sequence[BinnedStrip]) -> Optimum:
    """Fit the blocks that are marked `with_core`, before the correction is freed.

    The position of a source in another's wings is held. Otherwise the fit would pull it towards the
    brighter star, to make up for the missing correction.
    """
    held = _in_the_wings([fit_bins(model, each) for each in binned if len(each.members) > 1])
    wanted = every_term(np.array([block.with_core for block, _ in model.layout.keys]))
    wanted[held] = False
    core = optimise_windows(model, binned, wanted, _CORE)
    # A source may only have looked bright because its neighbour started in the wrong place. If it
    # now proves to lie in the wings, it goes back to its starting position.
    lost = _in_the_wings(core.fits)
    return replace(core, model=core.model.with_coefficients(lost, model.coefficients[lost]))


def _in_the_wings(fits: Sequence[BinnedFit]) -> list[int]:
    """The model's rows for the positions of sources that others outshine in their own cores."""
    return [
        fit.model.layout.row(Position, source)
        for fit in fits
        for slot, source in enumerate(fit.members)
        if source != fit.model.scene.reference and fit.model.scene.moving_with(source).sum() == 1
        if len(fit.members) > 1 and fit.contrast(slot) < _IN_THE_WINGS
    ]


def with_steps(fit: BinnedFit) -> BinnedStrip:
    """Return a fit's bins with any steps in the background that they show.

    The correction would absorb a step that was not in the model.
    """
    if not fit.model.settings.fit_sky:
        return fit.binned
    light = np.einsum("bs,bsr->br", fit.flux, fit.shares)
    rms = np.sqrt((light**2).mean(axis=0))
    steps = find_steps(fit.data - light, fit.bins.precision, fit.shares, rms, CORE_ALONE_ERROR)
    return replace(fit.binned, steps=tuple(step.rows for step in steps))


def fit_correction(model: Model, binned: Sequence[BinnedStrip]) -> Optimum:
    """Fit every parameter, with a "measured" profile if the analytic core fails.

    The core fails in bad focus, for example, and a large correction shows it. The fit is then
    repeated with a correction that can take any shape, and that fit is kept if its χ² is clearly
    lower.
    """
    learnt = model.priors.learnt
    if not learnt:
        model = replace(
            model,
            widest_core=min(_WIDEST_CORE * max(model.fwhm, model.scene.fwhm), model.widest_core),
        )
    analytic = _free_everything(model, binned)
    if lost := _negative_companions(analytic):
        # A companion that starts too close can slide into its primary, where its negative flux
        # imitates a skew. So the fit is tried again with the companion further out.
        rows = [model.layout.row(Position, source) for source in lost]
        further = model.coefficients[rows, 0] + _OUTWARD * model.fwhm * np.array(
            list(lost.values())
        )
        again = _free_everything(model.with_coefficients((rows, 0), further), binned)
        analytic = analytic if _negative_companions(again) else again
    model = analytic.model
    # No analytic core has a flat top (a negative shape) or the diffraction rings of an undersampled
    # star. In those cases a smaller correction is enough to show that it fails.
    undersampled = model.scene.undersampled
    limit = _NO_CORE / 4 if model.of(Core)[0] < 0 or undersampled else _NO_CORE
    if learnt or model.settings.profile is not None or model.largest_correction < limit:
        return analytic

    trial, binned = _with_measured_profile(model), analytic.binned
    for stage in _MEASURED:
        measured = optimise_windows(trial, binned, trial.free, stage)
        trial, binned = measured.model, measured.binned
    rival = optimise(model, binned, model.free, _SAME_WEIGHTS)
    # An undersampled profile has the same modes either way, so the trial was only a fresh start.
    if measured.chi2 > (1 if undersampled else _CLEARLY_BETTER) * rival.chi2:
        return replace(analytic, model=rival.model)
    return measured


def _free_everything(model: Model, binned: Sequence[BinnedStrip]) -> Optimum:
    """Fit every parameter. If the reference is not an isolated star, free the odd sine modes last.

    Seeing is symmetric, and the aberrations describe the optics, so a real profile needs those
    modes least. If they were free from the start, they could take the place of a companion.
    """
    if not (model.priors.learnt or model.scene.is_alone(model.scene.reference)):
        odd = np.isin(model.layout.arguments, np.arange(ARGUMENTS)[ODD_SINE_MODES])
        regular = optimise_windows(model, binned, model.free & ~every_term(odd), _CORRECTION)
        model, binned = regular.model, regular.binned
    return optimise_windows(model, binned, model.free, _CORRECTION)


def _negative_companions(optimum: Optimum) -> dict[int, float]:
    """Find the movable, close companions whose flux has the opposite sign to their primary's.

    Each maps to the side of the primary on which it lies, as +1 or −1.
    """
    model, found = optimum.model, {}
    for fit in optimum.fits:
        flux = dict(zip(fit.members, fit.mean_flux, strict=True))
        for source, primary in companions_in(fit):
            offset = model.positions[source] - model.positions[primary]
            movable = not (model.sources[source].fixed or model.sources[source].separations)
            if movable and flux[source] * flux[primary] < 0 and abs(offset) < BLENDED * model.fwhm:
                found[source] = float(np.sign(offset))
    return found


def fit_residuals(extractions: Sequence[Extraction], bounds: Sequence[Ints]) -> Optimum:
    """Fit every parameter to the residuals of a pass, in bins with each window's `bounds`."""
    model = extractions[0].model
    binned = [bin_residuals(*each) for each in zip(extractions, bounds, strict=True)]
    return optimise_windows(model, binned, model.free, _RESIDUALS)


def optimise_windows(
    model: Model, binned: Sequence[BinnedStrip], wanted: Bools, stage: Stage
) -> Optimum:
    """`optimise` all windows together, unless ``refine_profile`` is off.

    If it is off, the fit follows the paper: the templates' windows alone set the profile, which is
    then held while the other windows are fitted.
    """
    templates = set(model.scene.having(Role.TEMPLATE))
    early = [k for k, each in enumerate(binned) if templates & set(each.members)]
    late = [k for k in range(len(binned)) if k not in early]
    if model.settings.refine_profile or not (early and late):
        return optimise(model, binned, wanted, stage)
    shared = model.layout.used_by([i for k in early for i in binned[k].members])
    first = optimise(model, [binned[k] for k in early], wanted & shared, stage)
    second = optimise(first.model, [binned[k] for k in late], wanted & ~shared, stage)
    weighted = dict(zip(early + late, first.binned + second.binned, strict=True))
    fits = [fit_bins(second.model, weighted[k]) for k in sorted(weighted)]
    return _in_turn(first, second, fits, [fits[k] for k in late])


def _in_turn(
    first: Optimum, second: Optimum, fits: list[BinnedFit], seconds: list[BinnedFit]
) -> Optimum:
    """Join two fits that were made in turn, and propagate the first one's errors to the second.

    An error δ in the first fit's coefficients moves the second's by −C₂ A₂₁ δ. C₂ is the second
    fit's covariance, and A₂₁ is the block of the curvature that couples the two sets. `fits` are
    those of all windows, with every derivative, and `seconds` are those of the second fit's
    windows.
    """
    free = first.free | second.free
    early, late = np.flatnonzero(first.free[free]), np.flatnonzero(second.free[free])
    response = np.eye(free.sum())
    coupling = coefficient_equations(seconds, free)[0][np.ix_(late, early)]
    response[np.ix_(late, early)] = -second.covariance @ coupling
    covariance = np.zeros_like(response)
    covariance[np.ix_(early, early)] = first.covariance
    covariance[np.ix_(late, late)] = second.covariance
    remaining = np.zeros(len(response))
    remaining[early], remaining[late] = first.remaining, second.remaining
    return Optimum(
        second.model,
        fits,
        free,
        coefficient_equations(fits, free)[0],
        response @ covariance @ response.T,
        first.progress + second.progress,
        remaining,
    )


def _with_measured_profile(old: Model) -> Model:
    """The same sources and geometry, with a correction that can take any shape."""
    scene = replace(old.scene, settings=replace(old.settings, profile="measured"))
    model = Model.at_means(Layout(scene, old.layout.blocks))
    layout, priors = model.layout, model.priors
    kept = ~layout.select(Correction)
    model = model.with_coefficients(kept, old.coefficients[kept])
    model = model.with_priors(kept, mean=old.priors.mean[kept], sigma=old.priors.sigma[kept])

    # The core starts with the whole profile's width, and the correction nearly unrestrained.
    whole = Profiles(old, AT_MIDDLE).full_width(scene.reference)[0]
    model = model.with_coefficients((layout.row(Width), 0), np.log(whole))
    model = model.with_coefficients(layout.row(Core), old.priors.mean[layout.row(Core)])
    constants = ~kept & model.free & (np.arange(TERMS) == 0)
    return model.with_priors(constants, sigma=priors.most[constants] / 3)
