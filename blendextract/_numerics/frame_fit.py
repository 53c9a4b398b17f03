"""The method from top to bottom: Hynes (2002), for any number of sources.

**The model** of the pixel at row y of column x is

    M(y, x) = Σ_k F_k(λ) P_k(y; θ(x)) [1 + d_k (I(y) − 1)] + I(y) S(λ) + E(y)
              + Σ_n s_n(x) L_n(y) + Σ_j b_j(x) B_j(y, x)

F_k is a source's flux, and P_k its profile integrated over the pixel (``fit.profiles``). The slit
is tilted, so λ = x + tilt(y, x). The sky is one spectrum S through an uneven slit I, whose flaws a
source shows by the fitted share d_k. E is the detector's steps and hot rows, the L_n are a level
and a slope, and the B_j are all other background (``sky.model``). A pass solves each column for F,
s and b together, and takes the rest from the pass before. `Extraction.image` evaluates M.

**The likelihood** is Gaussian in each pixel. Its variance V follows M and not the noisy data
(``columns.variance``), and is as large as the residuals show (``columns.model_error``). A pixel
loses its weight as it becomes likely to be spoilt (``columns.rejection``). The fit minimises

    Σ (D − M)² / V  +  Σ (b / σ_b)²  +  Σ ((θ − mean) / σ)²  +  penalty(θ)

**The priors.** F and s are free in every column. Each σ_b is 0 unless the residuals ask for its
term, and is bounded by the light that causes it (``sky.background``). All three are linear, and are
solved exactly for each θ (``columns.linear_model``). θ are the coefficients of polynomials in x,
for the trace, positions, width, core, extent and correction, and for how each blend's differ from
the reference star's. Each has a Gaussian prior (``fit.blocks``), whose σ follows the evidence
(``fit.evidence``). The penalty is 0 unless the profile turns unphysical (``fit.penalty``).

θ is fitted on bins of columns (``fit.optimiser``), where V also holds the errors that do not
average down, and a residual beyond 4 sigma counts as 4. Some derivatives are set to 0, so that
noise cannot steer the fit (``fit.binned_fit``): a source's in the bins where it is dark, an
undetected source's own, and the correction's for a faint unlisted neighbour. While the core is
fitted alone, the position of a source in another's wings is held too (``fit.stages``).

**The steps** follow a first trace of the reference star's blend (``tracing.first_trace``):

1. Lay a window of rows about each group of sources, within the slit's curved ends, and measure its
   tilt and illumination.
2. Fit θ to median bins: the core alone, so that the correction hides no neighbour, and then all.
   If either shows a galaxy or a pair that nobody listed, add it and start again. A reference with
   no continuum skips this step.
3. Solve every column, and reject cosmic rays roughly. Learn the noise, the sky and each σ_b from
   that pass, and make a full one (``fit.passes``).
4. Fit θ to bins of the residuals. While that moves the model much, make another pass and fit.
5. Test for a close companion. If there plainly is one, add it and repeat from 3.

``report`` then compares M with the pixels, and widens the errors of the columns that it does not
describe. It carries the covariance of θ to the fluxes, checks that with phantom sources, and looks
for other reasons to distrust them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from .base.arrays import Floats
from .base.progress import report
from .base.slit import Slit
from .fit.binned_strip import bin_medians
from .fit.extraction import Extraction
from .fit.layout import Key
from .fit.model import Model
from .fit.optimiser import Optimum
from .fit.passes import extract_again, extract_first
from .fit.priors import LearntPrior
from .fit.scene import Scene
from .fit.solution import FrameFit
from .fit.stages import fit_core, fit_correction, fit_residuals, with_steps
from .fit.start import first_model, first_profile
from .fit.strip import Strip
from .neighbours import detector

_MOST_ROUNDS = 5
_MOST_SCANS = 2  # for neighbours, since a bright one hides those beside it
_MOST_COMPANIONS = 5
_SETTLED = 500.0  # a round that moves the model by less χ² than this is the last
_ON_HOST = 60.0  # the same where a host's shape and its lines bend to each other, and creep


def fit_frame(
    slits: Sequence[Slit],
    scene: Scene,
    path: Floats,
    guide: Floats | None = None,
    *,
    learnt: Mapping[Key, LearntPrior] | None = None,
    quick: bool = False,
) -> FrameFit:
    """All five steps, from the reference star's first `path` (term,) and any `learnt` priors.

    A `quick` fit, for a search, looks for no hosts.
    """

    def start(scene: Scene) -> tuple[Optimum, list[Strip]]:
        model, strips = first_model(slits, scene, path, guide)
        return fit_first_core(model.with_learnt_priors(learnt) if learnt else model, strips), strips

    def reached(step: int) -> None:
        if not quick:
            report("fitting", step, 3)

    reached(0)
    if scene.lines_only:  # in median bins, the profile would be fitted to the slit's flaws
        model, strips = first_model(slits, scene, path, guide)
    else:
        core, strips = start(scene)
        if not quick and (hosts := detector.find_hosts(core)):
            scene = replace(scene, sources=(*scene.sources, *hosts))
            core, strips = start(scene)
        reached(1)
        whole = fit_median_bins(core)
        if not quick and (resolved := detector.resolve_wide_peaks(scene, whole)):
            core, strips = start(resolved)
            whole = fit_median_bins(core)
        model = detector.revise_neighbours(whole)
    reached(2)
    fit = fit_columns(model, strips, quick=quick)
    reached(3)
    return fit


def fit_first_core(model: Model, strips: Sequence[Strip]) -> Optimum:
    """The start of step 2."""
    core = fit_core(*first_profile(model, [bin_medians(strip, model) for strip in strips]))
    binned = [with_steps(fit) for fit in core.fits]
    return fit_core(core.model, binned) if any(each.steps for each in binned) else core


def fit_median_bins(core: Optimum) -> Optimum:
    """The rest of step 2: a fit good enough to find cosmic rays with."""
    for _ in range(_MOST_SCANS):
        model = detector.revise_neighbours(core, drop=False)
        if model is core.model:
            break
        core = fit_core(model, [each.for_model(model) for each in core.binned])
    return fit_correction(core.model, core.binned)


def fit_columns(model: Model, strips: Sequence[Strip], *, quick: bool = False) -> FrameFit:
    """Steps 3 to 5. A `quick` fit has two rounds at most."""

    def afresh(model: Model) -> list[Extraction]:
        return extract_again(model, [extract_first(model, strip) for strip in strips])

    fit = _refine(afresh(model), quick)
    companion = detector.find_companion(fit.optimum)
    adopting = model.settings.find_neighbours and not model.scene.searched
    for _ in range(_MOST_COMPANIONS * adopting):
        if not (companion and companion.adoptable):
            break
        if companion.in_correction:  # then the sky and the errors have bent to it as well
            tried = _refine(afresh(companion.model), quick)
        else:
            tried = _refine(extract_again(companion.model, fit.extractions, moved=False), quick)
        if any(s.proven and s not in tried.model.sources for s in companion.model.sources):
            break  # with it, a companion wandered onto a source
        fit, companion = tried, detector.find_companion(tried.optimum)
    return replace(fit, suspect=companion.suspect if companion else None)


def _refine(extractions: list[Extraction], quick: bool) -> FrameFit:
    """Step 4, in turn with step 3."""
    rounds = 2 if quick else _MOST_ROUNDS
    for done in range(1, rounds + 1):
        optimum = fit_residuals(extractions)
        on_host = any(each.hosts for each in extractions)
        model, moved = optimum.model, optimum.progress > (_ON_HOST if on_host else _SETTLED)
        if done < rounds:
            model = detector.revise_neighbours(optimum, extractions, add=done == 1)
        extractions = extract_again(model, extractions, moved=moved)
        if model is optimum.model and not moved:
            break
    return FrameFit(optimum, extractions)
