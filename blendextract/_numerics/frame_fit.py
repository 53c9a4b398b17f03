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

1. Lay a window of rows about each group of sources, within the slit's curved ends, and choose the
   sources in it (``selection``). This module takes that list, and never changes it.
2. Fit θ to median bins: the core alone, and then all. A reference with no continuum skips this.
3. Solve every column, and reject cosmic rays roughly. Learn the noise, the sky and each σ_b from
   that pass, and make a full one (``fit.passes``).
4. Fit θ to bins of the residuals. While that moves the model much, make another pass and fit.

``report`` then compares M with the pixels, and widens the errors of the columns that it does not
describe. It carries the covariance of θ to the fluxes, checks that with phantom sources, and looks
for other reasons to distrust them.
"""

from collections.abc import Sequence

from .base.progress import report
from .fit.binned_strip import bin_medians
from .fit.model import Model
from .fit.optimiser import Optimum
from .fit.passes import extract_again, extract_first
from .fit.solution import FrameFit
from .fit.stages import fit_core, fit_correction, fit_residuals, with_steps
from .fit.start import first_profile
from .fit.strip import Strip

_MOST_ROUNDS = 5
_SETTLED = 500.0  # a round that moves the model by less χ² than this is the last
_ON_HOST = 60.0  # the same where a host's shape and its lines bend to each other, and creep


def fit_frame(model: Model, strips: Sequence[Strip]) -> FrameFit:
    """Fit the sources of a `model` in their windows, from its starting values."""
    report("fitting", 0, 3)
    # Median bins lack emission lines, so the profile would be fitted to the slit's flaws.
    if not model.scene.lines_only:
        core = fit_first_core(model, strips)
        report("fitting", 1, 3)
        model = fit_correction(core.model, core.binned).model
    report("fitting", 2, 3)
    fit = fit_columns(model, strips)
    report("fitting", 3, 3)
    return fit


def fit_first_core(model: Model, strips: Sequence[Strip]) -> Optimum:
    """The start of step 2."""
    core = fit_core(*first_profile(model, [bin_medians(strip, model) for strip in strips]))
    binned = [with_steps(fit) for fit in core.fits]
    return fit_core(core.model, binned) if any(each.steps for each in binned) else core


def fit_columns(model: Model, strips: Sequence[Strip], rounds: int = _MOST_ROUNDS) -> FrameFit:
    """Steps 3 and 4, in turn, for at most so many `rounds`."""
    extractions = extract_again(model, [extract_first(model, strip) for strip in strips])
    settled = _ON_HOST if any(each.hosts for each in extractions) else _SETTLED
    for _ in range(rounds):
        optimum = fit_residuals(extractions)
        moved = optimum.progress > settled
        extractions = extract_again(optimum.model, extractions, moved=moved)
        if not moved:
            break
    return FrameFit(optimum, extractions)
