"""The fit of one frame in a series: a rough one to learn from, and later the extraction."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Role
from .._numerics.base.slit import Slit
from .._numerics.fit.binned_fit import coefficient_equations
from .._numerics.fit.binned_strip import bin_medians
from .._numerics.fit.blocks import Position, Trace, Width
from .._numerics.fit.evidence import posterior_covariance
from .._numerics.fit.layout import Key, Layout
from .._numerics.fit.model import Model
from .._numerics.fit.optimiser import Stage
from .._numerics.fit.priors import LearntPrior
from .._numerics.fit.scene import Scene
from .._numerics.fit.solution import FrameFit
from .._numerics.fit.stages import optimise_windows
from .._numerics.fit.strip import Strip
from .._numerics.frame_fit import fit_columns
from .._numerics.report.systematics import position_errors
from .._numerics.tracing.first_trace import FirstTrace, trace_star
from .._numerics.tracing.windows import Window, lay_out
from .alignment import Pattern, find_shift, pattern_of
from .blend_match import StarShape, match_blend, star_shape
from .pooling import Quadratic, own_to_each_frame

_ROUNDS = 2  # of fits and passes, since the start is already at the minimum of a rough fit
_WELL_PLACED = 0.04  # FWHM
# The start is another frame's fit, so one or two steps make the problem linear.
_FROM_FIRST_FRAME = Stage(tolerance=300, least_error=0.005, evidence=0)


@dataclass(frozen=True)
class FirstFrame:
    """What the first frame's whole fit hands to every frame."""

    scene: Scene  # its sources are tied together, so that separations are parameters
    star: FirstTrace
    pattern: Pattern
    shape: StarShape
    start: dict[Key, tuple[Floats, Floats]]  # coefficients (term,), and their priors' widths

    def model(self, shift: float = 0.0, fwhm: float | None = None) -> Model:
        """Every frame's parameters, for one with its stars `shift` rows on and `fwhm` wide."""
        scene = self.scene
        sources = tuple(replace(source, row=source.row + shift) for source in scene.sources)
        widest = scene.widest * max((fwhm or scene.fwhm) / scene.fwhm, 1)
        return Model.at_means(Layout(replace(scene, sources=sources, widest=widest)))


@dataclass(frozen=True)
class RoughFit:
    """One frame, aligned and fitted on median bins."""

    shift: float
    ambiguous: bool  # another shift fits the stars nearly as well
    fwhm: float  # as first measured
    path: Floats
    windows: tuple[Window, ...]
    chi2: Quadratic


def first_frame(fit: FrameFit, slit: Slit, star: FirstTrace) -> FirstFrame:
    """Tie the sources of a fit together, and keep its parameters as every frame's start."""
    model, scene = fit.model, fit.model.scene
    positions, reference, groups = model.positions, scene.reference, scene.groups
    # One faint frame must not lead the whole night away from the positions that were given.
    errors = position_errors(fit, fit.optimum.covariance)
    faint = {i for i, error in enumerate(errors) if not error < _WELL_PLACED * model.fwhm}
    for i in faint & set(scene.having(Role.LISTED)) - {reference}:
        positions[i] = scene.sources[i].row
    clear = [i for i in scene.known if i not in faint and not scene.sources[i].fixed]
    sources = []
    for i, source in enumerate(scene.sources):
        # A blend hangs on its first clear member, and that on the reference.
        mates = [j for j in clear if groups[j] == groups[i] != 0]
        leader = mates[0] if mates and mates[0] != i and not source.fixed else reference
        # A neighbour stays in every frame, or its light would come and go in the sources'.
        fixed = (source.fixed or source.role is Role.NEIGHBOUR) and i != reference
        tied_to = None if i == reference else leader
        row = float(positions[i])
        sources.append(replace(source, row=row, fixed=fixed, tied_to=tied_to, group=groups[i]))
    start = {
        (block, number): (model.coefficients[row], model.priors.sigma[row])
        for (block, number), row in model.layout.rows.items()
        if block is not Position
    }
    path = model.of(Trace)
    pattern = pattern_of(slit, positions, slit.climb(path), star.fwhm)
    scene, star = replace(scene, sources=tuple(sources)), replace(star, path=path)
    return FirstFrame(scene, star, pattern, star_shape(model), start)


def fit_roughly(slit: Slit, first: FirstFrame) -> RoughFit:
    """Find the stars again, and fit from the first frame's model until χ² is a parabola."""
    shift, ambiguous, star = _align(slit, first)
    # Whatever the extraction will do with the sky, it is still there now.
    settings = replace(first.scene.settings, sky="fit")
    model = replace(first, scene=replace(first.scene, settings=settings)).model(shift, star.fwhm)
    known = [model.sources[i] for i in model.scene.known]
    hosts = [source for source in model.sources if source.extent and source not in known]
    for source in known:
        if not -0.5 <= source.row <= slit.shape[0] - 0.5:
            raise ValueError(f"A source has moved off the frame, to {source.row:.0f}.")
    climb = slit.climb(star.path)
    windows = tuple(lay_out([slit], known + hosts, climb, star.fwhm, settings)[0])

    layout, free = model.layout, model.free
    rows = [layout.rows[key] for key in first.start]
    coefficients, sigma = np.swapaxes(list(first.start.values()), 0, 1)
    model = model.with_coefficients(rows, coefficients).with_priors(rows, sigma=sigma)
    model = model.with_coefficients(layout.row(Trace), star.path * free[layout.row(Trace)])
    seeing = np.log(star.fwhm / first.star.fwhm)
    model = model.with_coefficients((layout.row(Width), 0), model.of(Width)[0] + seeing)

    binned = [bin_medians(Strip(slit, window, climb, settings), model) for window in windows]
    optimum = optimise_windows(model, binned, free, _FROM_FIRST_FRAME)
    curvature, slope = coefficient_equations(optimum.fits, free)
    # The slope of a source that was held is noise, and its curvature too.
    fitted = optimum.free[free]
    curvature *= fitted & fitted[:, None]
    chi2 = Quadratic(curvature, slope * fitted + curvature @ optimum.offset[free])
    return RoughFit(shift, ambiguous, star.fwhm, star.path, windows, chi2)


def fit_with_priors(
    slit: Slit, first: FirstFrame, rough: RoughFit, learnt: dict[Key, LearntPrior]
) -> FrameFit:
    """Extract a frame, from the minimum of its `rough` χ² under the night's `learnt` priors."""
    blank = first.model(rough.shift, rough.fwhm)
    free, own, origin = blank.free, own_to_each_frame(blank), blank.priors.mean
    widest = blank.priors.most[own]
    model = blank.with_learnt_priors(learnt)
    model = model.with_priors(own, mean=origin[own], sigma=widest, least=widest, most=widest)
    prior_precision = model.priors.sigma[free] ** -2.0
    pull = rough.chi2.pull + prior_precision * (model.priors.mean - origin)[free]
    step = posterior_covariance(rough.chi2.curvature, prior_precision) @ pull
    climb = slit.climb(rough.path)
    strips = [Strip(slit, window, climb, model.settings) for window in rough.windows]
    return fit_columns(model.with_coefficients(free, origin[free] + step), strips, _ROUNDS)


def _align(slit: Slit, first: FirstFrame) -> tuple[float, bool, FirstTrace]:
    """The shift from the first frame, whether another nearly fits, and the star that shows it."""
    shift, ambiguous = find_shift(slit, first.pattern)
    scene, rows = first.scene, [first.star.row]
    # Unlike a template, a source may fade or be outshone, and then another must show the way.
    may_vary = scene.sources[scene.reference].role is Role.LISTED
    if may_vary:
        rows += [
            row
            for row in (scene.sources[i].row for i in scene.having(Role.LISTED))
            if abs(row - first.star.row) > first.star.fwhm and 0 <= row + shift < slit.shape[0]
        ]
    star = trace_star(slit, [row + shift for row in rows], first.star.path)
    shift = star.row - rows[star.which]
    if may_vary and not any(source.extent for source in scene.sources):
        places = np.array([source.row + shift for source in scene.sources])
        if matched := match_blend(slit, places, star, first.shape):
            shift += matched[0]
            star = replace(star, fwhm=first.star.fwhm * matched[1] / first.shape.fwhm)
    return shift, ambiguous, star
