"""The two fits of each frame in a series.

Both start from the full fit of the first frame (`first_frame`). `fit_roughly` finds the stars again
and reduces the frame to a quadratic χ², from which ``pooling`` learns priors. `fit_with_priors`
then extracts the spectra under those priors.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.base.arrays import Floats, ratio
from .._numerics.base.inputs import Role
from .._numerics.base.slit import Slit
from .._numerics.fit.binned_fit import coefficient_equations
from .._numerics.fit.binned_strip import bin_medians
from .._numerics.fit.blocks import HostShape, Position, SersicIndex, Size, Trace, Width
from .._numerics.fit.evidence import posterior_covariance
from .._numerics.fit.layout import Key, Layout
from .._numerics.fit.model import Model
from .._numerics.fit.optimiser import Stage
from .._numerics.fit.priors import LearntPrior
from .._numerics.fit.scene import Scene
from .._numerics.fit.solution import FrameFit, Pooling, Rival
from .._numerics.fit.stages import optimise_windows
from .._numerics.fit.strip import Strip
from .._numerics.frame_fit import fit_columns
from .._numerics.profile.host_modes import INNER_MODES, SHAPE_MODES
from .._numerics.report.systematics import position_errors
from .._numerics.tracing.tracer import FirstTrace, NoStarError, trace_star
from .._numerics.tracing.windows import Window, lay_out
from .alignment import Pattern, find_shift, find_throws, pattern_of
from .blend_match import StarShape, match_blend, star_shape
from .nods import Nod, at_throws, with_negative_traces
from .pooling import Quadratic, own_to_each_frame

_ROUNDS = 2  # of fitting and extracting; few are needed, since the rough fit gives the start
# A galaxy's size and index trade off against its other modes along a curved valley of χ². Pooling
# assumes a linear model, which holds only while their logarithms stay this near to the first
# frame's.
_LINEAR = 0.1
_WELL_PLACED = 0.04  # FWHM: a position with a smaller error than this replaces the given one
# The start is another frame's fit, so one or two steps make the problem linear.
_FROM_FIRST_FRAME = Stage(tolerance=300, least_error=0.005, evidence=0)


@dataclass(frozen=True)
class FirstFrame:
    """The results of the first frame's full fit, from which every frame starts."""

    scene: Scene  # its sources are tied together, so that separations are parameters
    star: FirstTrace  # as measured before any fit, to compare with the same in other frames
    fwhm: float  # of a point source, as first measured
    pattern: Pattern
    shape: StarShape
    start: dict[Key, tuple[Floats, Floats]]  # coefficients (term,), and their priors' widths
    nods: tuple[Nod, ...]
    is_difference: bool
    rivals: tuple[Rival, ...]  # scaled for a reference star whose mean flux is `level`
    level: float

    def model(
        self, shift: float = 0.0, fwhm: float | None = None, throws: Sequence[float] | None = None
    ) -> Model:
        """Return the model of a frame whose stars are shifted by `shift` rows and are `fwhm` wide.

        `throws` place its negative traces. Every frame's model has the same parameters, so that
        they can be pooled.
        """
        scene = self.scene if throws is None else at_throws(self.scene, self.nods, throws)
        sources = tuple(replace(source, row=source.row + shift) for source in scene.sources)
        widest = scene.widest * max((fwhm or scene.fwhm) / scene.fwhm, 1)
        model = Model.at_means(Layout(replace(scene, sources=sources, widest=widest)))
        for row, key in enumerate(model.layout.keys):
            if issubclass(key[0], Size | SersicIndex) and key in self.start:
                near = _LINEAR * model.free[row]
                mean = self.start[key][0]
                model = model.with_priors(row, mean=mean, sigma=near, least=near, most=near)
                model = model.with_coefficients(row, mean)
            elif key[0] is HostShape and key[1] % SHAPE_MODES >= INNER_MODES and key in self.start:
                # Without this limit, a galaxy's outer modes would absorb each frame's uneven sky.
                most = np.maximum(self.start[key][1], model.priors.sigma[row])
                model = model.with_priors(row, most=most)
        return model


@dataclass(frozen=True)
class RoughFit:
    """One frame, aligned and roughly fitted."""

    shift: float
    ambiguous: bool  # another shift fits the stars nearly as well
    fwhm: float  # as first measured
    path: Floats
    windows: tuple[Window, ...]
    chi2: Quadratic
    throws: tuple[float, ...]  # from the stars to their negative traces


@dataclass(frozen=True)
class Learnt:
    """The priors that were learnt from all the frames together, and the number of frames."""

    priors: dict[Key, LearntPrior]
    frames: int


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
        # The members of a blend are tied to its first well placed member, and that member is tied
        # to the reference.
        mates = [j for j in clear if groups[j] == groups[i] != 0]
        leader = mates[0] if mates and mates[0] != i and not source.fixed else reference
        # A neighbour is held in place in every frame. If it came and went, so would its light in
        # the sources' spectra.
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
    flux = _mean_fluxes(fit)
    stars = [i for i in range(len(sources)) if i in scene.known or flux[i] > 0]
    pattern = pattern_of(slit, positions[stars], slit.trace_offset(path), star.fwhm)
    throws = find_throws(pattern.strengths_in(slit)[1], pattern, 0)
    # Negative traces that fill a short slit are not fitted.
    fitted = scene.settings.find_neighbours and (scene.settings.sky != "none" or min(flux) < 0)
    scene, nods = with_negative_traces(
        replace(scene, sources=tuple(sources)), throws * fitted, flux
    )
    fwhm, shape = star.fwhm, star_shape(model)
    if _follows_a_galaxy(scene):
        with suppress(NoStarError):
            star, fwhm = trace_star(slit, [star.row], path), scene.fwhm
    return FirstFrame(
        scene,
        replace(star, path=path),
        fwhm,
        pattern,
        shape,
        start,
        nods,
        bool(throws),
        fit.rivals,
        flux[reference],
    )


def _follows_a_galaxy(scene: Scene) -> bool:
    """Whether the frames may be aligned on a galaxy: there is one, and the reference is listed."""
    return scene.sources[scene.reference].role is Role.LISTED and not scene.points.all()


def _mean_fluxes(fit: FrameFit) -> Floats:
    """Return each source's mean flux (source,), or 0 for one that is in no window."""
    flux = np.zeros(len(fit.model.sources))
    for each in fit.optimum.fits:
        flux[each.members] = each.mean_flux
    return flux


def fit_roughly(slit: Slit, first: FirstFrame) -> RoughFit:
    """Find the stars again, and fit from the first frame's model until χ² is nearly quadratic."""
    positive, negative = first.pattern.strengths_in(slit)
    shift, ambiguous = find_shift(positive, first.pattern)
    shift, star = _align(slit, first, shift)
    throws = find_throws(negative, first.pattern, shift) if first.nods else ()
    # The sky is still in the frame at this stage, so it is fitted whatever the settings say.
    settings = replace(first.scene.settings, sky="fit")
    with_sky = replace(first, scene=replace(first.scene, settings=settings))
    model = with_sky.model(shift, star.fwhm, throws)
    known = [model.sources[i] for i in model.scene.known]
    hosts = [
        source
        for source in model.sources
        if source.extent and source not in known and source.negative_of is None
    ]
    for source in known:
        if not -0.5 <= source.row <= slit.shape[0] - 0.5:
            raise ValueError(f"A source has moved off the frame, to {source.row:.0f}.")
    trace_offset = slit.trace_offset(star.path)
    windows = tuple(lay_out([slit], known + hosts, trace_offset, star.fwhm, settings)[0])

    layout, free = model.layout, model.free
    start = {layout.rows[key]: each for key, each in first.start.items() if key in layout.rows}
    rows, (coefficients, sigma) = list(start), np.swapaxes(list(start.values()), 0, 1)
    sigma = np.minimum(sigma, model.priors.most[rows])
    model = model.with_coefficients(rows, coefficients).with_priors(rows, sigma=sigma)
    model = model.with_coefficients(layout.row(Trace), star.path * free[layout.row(Trace)])
    seeing = np.log(star.fwhm / first.fwhm)
    model = model.with_coefficients((layout.row(Width), 0), model.of(Width)[0] + seeing)

    strips = [Strip(slit, window, trace_offset, settings) for window in windows]
    if not model.scene.lines_only:
        binned = [bin_medians(strip, model) for strip in strips]
        model = optimise_windows(model, binned, free, _FROM_FIRST_FRAME).model
    # Median bins are too smeared to show a profile's or a galaxy's fine shape.
    optimum = fit_columns(model, strips, rounds=1).optimum
    curvature, slope = coefficient_equations(optimum.fits, free)
    # For a source that was too faint to fit, the slope and curvature are only noise, so they are
    # set to 0.
    fitted = optimum.free[free]
    curvature *= fitted & fitted[:, None]
    chi2 = Quadratic(curvature, slope * fitted + curvature @ optimum.offset[free])
    return RoughFit(shift, ambiguous, star.fwhm, star.path, windows, chi2, throws)


def fit_with_priors(slit: Slit, first: FirstFrame, rough: RoughFit, learnt: Learnt) -> FrameFit:
    """Extract a frame under the `learnt` priors, starting at the minimum of its `rough` χ²."""
    blank = first.model(rough.shift, rough.fwhm, rough.throws)
    free, own, origin = blank.free, own_to_each_frame(blank), blank.priors.mean
    widest = blank.priors.most[own]
    model = blank.with_learnt_priors(learnt.priors)
    model = model.with_priors(own, mean=origin[own], sigma=widest, least=widest, most=widest)
    prior_precision = model.priors.sigma[free] ** -2.0
    pull = rough.chi2.pull + prior_precision * (model.priors.mean - origin)[free]
    step = posterior_covariance(rough.chi2.curvature, prior_precision) @ pull
    trace_offset = slit.trace_offset(rough.path)
    strips = [Strip(slit, window, trace_offset, model.settings) for window in rough.windows]
    fit = fit_columns(model.with_coefficients(free, origin[free] + step), strips, _ROUNDS)
    sigma = np.array([learnt.priors[key].of_mean for key in model.layout.keys])
    brighter = ratio(_mean_fluxes(fit)[first.scene.reference], first.level)
    rivals = tuple(
        Rival(rival.columns, {i: change * brighter for i, change in rival.changes.items()})
        for rival in first.rivals
    )
    return replace(fit, pooling=Pooling(learnt.frames, sigma), rivals=rivals)


def _align(slit: Slit, first: FirstFrame, shift: float) -> tuple[float, FirstTrace]:
    """Refine a `shift` in whole rows by tracing a star. Return the new shift and that trace."""
    scene, rows = first.scene, [first.star.row]
    # Unlike a template, a listed source may fade or be outshone, so the other sources are
    # candidates too. That is not so on a galaxy, where several sources may share one peak.
    may_vary = scene.sources[scene.reference].role is Role.LISTED and not _follows_a_galaxy(scene)
    if may_vary:
        rows += [
            row
            for row in (scene.sources[i].row for i in scene.having(Role.LISTED))
            if abs(row - first.star.row) > first.star.fwhm and 0 <= row + shift < slit.shape[0]
        ]
    star = trace_star(slit, [row + shift for row in rows], first.star.path)
    shift = star.row - rows[star.which]
    if may_vary:
        places = np.array([source.row + shift for source in scene.sources])
        if matched := match_blend(slit, places, star, first.shape):
            shift += matched[0]
            star = replace(star, fwhm=first.star.fwhm * matched[1] / first.shape.fwhm)
    return shift, replace(star, fwhm=star.fwhm * first.fwhm / first.star.fwhm)
