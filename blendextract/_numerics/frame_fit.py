"""Fit one frame with a fixed list of sources. This module is the method from top to bottom.

The spectra of stars that overlap on a slit can be separated if their profiles are known, because
each column is then a linear problem in their fluxes. The profiles are not known, so they are fitted
to the same frame. The method is that of Hynes (2002, A&A 382, 752), which extends the optimal
extraction of Horne (1986, PASP 98, 609) to blends. Here it takes any number of sources.

**The model** of the pixel at row y of column x is

    M(y, x) = Σ_k F_k(λ) P_k(y; θ(x)) [1 + d_k (I(y) − 1)] + I(y) S(λ) + E(y) + C(y, x)
              + Σ_n s_n(x) L_n(y) + Σ_j b_j(x) B_j(y, x)

- F_k is the flux of source k. P_k is its profile, integrated over the pixel, which depends on the
  non-linear parameters θ (``fit.profiles``).
- λ = x + tilt(y, x) is the wavelength, in columns, since the slit may be tilted.
- S is the sky's spectrum, and I the slit's uneven illumination. A source's light shows a fitted
  fraction d_k of that unevenness.
- E is the detector's steps and hot rows, and C the sky's curvature, which depends on θ too.
- The L_n are the sky's free polynomials along the slit, by default a level and a slope.
- The B_j are all other background (``sky.model``).

A *pass* solves each column for F, s and b together, and takes the other terms from the pass before.
`Extraction.image` evaluates M.

**The likelihood** is Gaussian in each pixel. Its variance V is computed from M, and not from the
noisy data D (``columns.variance``), and is scaled to match the residuals (``columns.model_error``).
A pixel loses its weight smoothly as it becomes likely to be a cosmic ray or a defect
(``columns.rejection``). The fit minimises

    Σ (D − M)² / V  +  Σ (b / σ_b)²  +  Σ ((θ − mean) / σ)²  +  penalty(θ)

**The linear parameters** F, s and b are solved exactly for each θ (``columns.linear_model``). F and
s are free in every column. Each b has a prior of width σ_b, which is 0 unless the residuals show
that term, and is bounded by the light that causes it (``sky.background``).

**The non-linear parameters** θ are the coefficients of polynomials in x. They describe the trace,
the positions, the profile's width, core, correction and echoes, any galaxy's extent, how each blend
differs in these from the reference star, and C. Each has a Gaussian prior (``fit.blocks``). Its
width σ is set by the *evidence*, the probability of the data given σ (``fit.evidence``). The
penalty is 0 unless the profile becomes unphysical (``fit.penalty``).

θ is fitted on bins of columns (``fit.optimiser``). There V also includes the errors that do not
average down, and a residual beyond 4 sigma counts as 4. So that noise cannot steer the fit, three
kinds of derivative are set to 0 (``fit.binned_fit``): those of a source in the bins where it has no
light, those by an undetected source's own parameters, and those of a faint unlisted neighbour by
the correction. While the core is fitted alone, the position of a source in another's wings is held
too (``fit.stages``).

**The steps** start from a first trace of the reference star's blend (``tracing.tracer``):

1. Lay a window of rows about each group of sources, within the slit's curved ends, and choose the
   sources in it (``selection``). This module takes that list, and never changes it.
2. Fit θ to bins that are medians of columns: first the core alone, and then every parameter. This
   step is skipped if the reference star has no continuum.
3. Solve every column, and reject cosmic rays roughly. That pass fixes the bins. Learn the noise,
   the sky and each σ_b from it, and then make a full pass (``fit.passes``).
4. Fit θ to bins of the residuals, until the gradient promises no gain. Make another pass with that
   θ, and fit again. Unless the model has moved much, the weights are now final, and the columns
   are solved with them.

A close pair may have a second minimum, and then steps 2 to 4 are tried from another start too
(``fit.minima``).

``report`` then compares M with the pixels, and widens the errors of the columns that it fits
poorly. It propagates the covariance of θ to the fluxes, checks those errors with phantom sources,
and looks for other reasons to distrust the fit.
"""

from collections.abc import Sequence
from dataclasses import replace

from .base.inputs import Role
from .base.progress import report, reporting_to
from .fit.binned_strip import bin_bounds, bin_medians
from .fit.minima import given_start, likelier, smoother, stiff_start
from .fit.model import Model
from .fit.optimiser import Optimum
from .fit.passes import extract_again, extract_first
from .fit.solution import FrameFit, Rival
from .fit.stages import fit_core, fit_correction, fit_residuals, with_steps
from .fit.strip import Strip

_MOST_ROUNDS = 6
# A round that moves the model by less χ² than this changes no pixel's weight, and is the last.
_SETTLED = 500.0


def fit_frame(model: Model, strips: Sequence[Strip]) -> FrameFit:
    """Fit the sources of a `model` in their windows, from its starting values."""
    fit = _fit_from(model, strips)
    if start := given_start(fit.optimum, model):
        with reporting_to(None):
            fit = smoother(fit, _fit_from(start, strips))
    report("fitting", 3, 3)
    return fit


def _fit_from(start: Model, strips: Sequence[Strip]) -> FrameFit:
    """Run steps 2 to 4."""
    report("fitting", 0, 3)
    # Median bins lack emission lines, so the profile would be fitted to the slit's flaws.
    if start.scene.lines_only:
        return fit_columns(start, strips)
    rough = _fit_medians(start, strips)
    report("fitting", 1, 3)
    rivals: tuple[Rival, ...] = ()
    # A template's trace is that of one star, and the blend's may only drift from it.
    if not start.scene.having(Role.TEMPLATE) and (stiff := stiff_start(rough, start)):
        rough, rivals = likelier(rough, _fit_medians(stiff, strips))
    report("fitting", 2, 3)
    return replace(fit_columns(rough.model, strips), rivals=rivals)


def _fit_medians(model: Model, strips: Sequence[Strip]) -> Optimum:
    """Run step 2. The core is fitted again if the bins prove to have steps in the background."""
    core = fit_core(model, [bin_medians(strip, model) for strip in strips])
    binned = [with_steps(fit) for fit in core.fits]
    if any(each.steps for each in binned):
        core = fit_core(core.model, binned)
    return fit_correction(core.model, core.binned)


def fit_columns(model: Model, strips: Sequence[Strip], rounds: int = _MOST_ROUNDS) -> FrameFit:
    """Run step 3, and then repeat step 4 at most `rounds` times."""
    rough = [extract_first(model, strip) for strip in strips]
    extractions, bounds = extract_again(model, rough), [bin_bounds(each) for each in rough]
    for done in range(rounds):
        before, optimum = extractions[0].model, fit_residuals(extractions, bounds)
        # The first round's weights come from a model that was fitted only to medians.
        moved = optimum.progress > _SETTLED or (not done and rounds > 1)
        extractions = extract_again(optimum.model, extractions, moved=moved)
        if not moved:
            return FrameFit(optimum, extractions)
    # The rounds ran out, and one more might move the model as far as the last one did.
    last = (optimum.model.coefficients - before.coefficients)[optimum.free]
    return FrameFit(replace(optimum, remaining=optimum.remaining + last), extractions)
