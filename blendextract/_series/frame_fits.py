"""The fit of one frame in a series: a quick look to learn from, and later the extraction."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Role, Settings, Source
from .._numerics.base.polynomials import powers
from .._numerics.base.slit import Slit
from .._numerics.fit.model import Key, Lesson, Model
from .._numerics.fit.optimiser import coefficient_equations, invert
from .._numerics.frame_fit import FrameFit, build
from .._numerics.report.systematics import position_errors
from .._numerics.tracing.first_trace import Sighting, scout
from .._numerics.tracing.windows import Window, lay_out
from .alignment import Pattern, find_shift, pattern_of
from .pooling import Testimony

_WELL_PLACED = 0.04  # FWHM


@dataclass(frozen=True)
class Pilot:
    """What the first frame's whole fit hands to every frame."""

    sources: tuple[Source, ...]  # tied together, so that separations are parameters
    reference: int
    settings: Settings
    sighting: Sighting
    pattern: Pattern
    start: dict[Key, tuple[Floats, Floats]]  # coefficients, and their priors' widths

    def model(self) -> Model:
        """The parameters that all frames have, about the means that their testimonies refer to."""
        return Model(self.sources, self.reference, self.sighting.fwhm, self.settings)


@dataclass(frozen=True)
class Look:
    """One frame, found and roughly fitted."""

    shift: float
    doubtful: bool  # another shift fits the stars nearly as well
    path: Floats
    windows: tuple[Window, ...]
    testimony: Testimony


def pilot_from(fit: FrameFit, slit: Slit, sighting: Sighting) -> Pilot:
    old = fit.model
    positions, reference = old.positions, old.reference
    # One faint frame must not lead the whole night away from the positions that were given.
    errors = position_errors(fit, fit.optimum.covariance)
    faint = {i for i, error in enumerate(errors) if not error < _WELL_PLACED * old.fwhm}
    for i in faint & set(old.having(Role.LISTED)) - {reference}:
        positions[i] = old.sources[i].row
    sources = []
    for i, source in enumerate(old.sources):
        # A blend hangs on its first clear member, and that on the reference.
        mates = [
            j
            for j, other in enumerate(old.sources)
            if old.groups[j] == old.groups[i] != 0 and j not in faint
            if not other.fixed and other.role is not Role.NEIGHBOUR
        ]
        leader = mates[0] if mates and mates[0] != i and not source.fixed else reference
        # A neighbour stays in every frame, or its light would come and go in the sources'.
        fixed = (source.fixed or source.role is Role.NEIGHBOUR) and i != reference
        tied_to = None if i == reference else leader
        sources.append(
            replace(
                source,
                row=float(positions[i]),
                fixed=fixed,
                proven=True,
                tied_to=tied_to,
                group=old.groups[i],
            )
        )
    path = old.coefficients[old.index["path", 0]]
    start = {
        key: (old.coefficients[row], old.sigma[row])
        for row, key in enumerate(old.keys)
        if key[0] != "position"
    }
    pattern = pattern_of(slit, positions, fit.basis @ path, sighting.fwhm)
    return Pilot(
        tuple(sources), reference, old.settings, replace(sighting, path=path), pattern, start
    )


def look(slit: Slit, pilot: Pilot) -> Look:
    shift, doubtful = find_shift(slit, pilot.pattern)
    first = pilot.sighting
    rows = [first.row]
    if pilot.sources[pilot.reference].role is Role.LISTED:
        # Unlike a template, a source may fade, and then another must show the way.
        listed = (s.row for s in pilot.sources if s.role is Role.LISTED)
        rows += [
            row
            for row in listed
            if abs(row - first.row) > first.fwhm and 0 <= row + shift < slit.shape[0]
        ]
    seen = scout(slit, [row + shift for row in rows], first.path)
    shift = seen.row - rows[seen.which]
    known = [s for s in _moved(pilot, shift) if s.role is not Role.NEIGHBOUR]
    _check_on_slit(known, slit)
    path = _climb(slit, seen.path)
    windows = tuple(lay_out([slit], known, path, seen.fwhm, pilot.settings)[0])

    # Whatever the extraction will do with the sky, it is still there now.
    with_sky = replace(pilot, settings=replace(pilot.settings, sky="fit"))
    fit = _fit(slit, with_sky, shift, seen.path, windows)
    model, free = fit.model, fit.model.free
    for key, (coefficients, sigma) in pilot.start.items():
        model.coefficients[model.index[key]], model.sigma[model.index[key]] = coefficients, sigma
    model.coefficients[model.index["path", 0]] = seen.path * free[model.index["path", 0]]
    model.coefficients[model.index["width", 0], 0] += np.log(seen.fwhm / first.fwhm)
    fit.start_warm()
    curvature, slope = coefficient_equations(fit.optimum.fits, free)
    offset = (fit.optimum.fits[0].coefficients - model.mean)[free]
    # The slope of a source that was held is noise, and its curvature too.
    known_well = fit.optimum.free[free]
    curvature *= known_well & known_well[:, None]
    testimony = Testimony(curvature, slope * known_well + curvature @ offset)
    return Look(shift, doubtful, seen.path, windows, testimony)


def extract(slit: Slit, pilot: Pilot, seen: Look, lessons: dict[Key, Lesson]) -> FrameFit:
    fit = _fit(slit, pilot, seen.shift, seen.path, seen.windows)
    model, free = fit.model, fit.model.free
    origin, own = model.mean.copy(), model.changing
    widest = model.most.copy()
    model.learn(lessons)
    model.mean[own] = origin[own]
    model.sigma[own] = model.least[own] = model.most[own] = widest[own]
    stiffness = model.sigma[free] ** -2.0
    pull = seen.testimony.pull + stiffness * (model.mean - origin)[free]
    model.coefficients[free] = origin[free] + invert(seen.testimony.curvature, stiffness) @ pull
    fit.refine(quick=True)
    fit.adopt_companions(quick=True)
    return fit


def _check_on_slit(sources: list[Source], slit: Slit) -> None:
    for source in sources:
        if not -0.5 <= source.row <= slit.shape[0] - 0.5:
            raise ValueError(f"A source has moved off the frame, to {source.row:.0f}.")


def _moved(pilot: Pilot, shift: float) -> list[Source]:
    return [replace(source, row=source.row + shift) for source in pilot.sources]


def _climb(slit: Slit, path: Floats) -> Floats:
    return powers(np.arange(slit.shape[1], dtype=float), slit.shape[1]) @ path


def _fit(
    slit: Slit, pilot: Pilot, shift: float, path: Floats, windows: tuple[Window, ...]
) -> FrameFit:
    model = Model(_moved(pilot, shift), pilot.reference, pilot.sighting.fwhm, pilot.settings)
    return build([slit], model, windows, _climb(slit, path))
