"""The whole fit of one frame, from rough positions to the last extraction."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .base.arrays import Bools, Floats
from .base.inputs import Role, Settings, Source
from .base.polynomials import powers
from .base.slit import Slit
from .fit.binned_fit import BinnedFit, BinnedStrip
from .fit.model import Model
from .fit.optimiser import (
    Optimum,
    coefficient_equations,
    optimise,
    start_from_bin_fits,
    start_from_width_scan,
)
from .fit.spill import Spill
from .fit.strip import Strip
from .neighbours.bumps import find_bumps, unreal_neighbours
from .neighbours.companions import Companion, find_companion
from .neighbours.line_sources import find_line_sources
from .profile.tables import MODES
from .tracing.first_trace import Sighting
from .tracing.windows import Window, lay_out

_MOST_ROUNDS = 5
_MOST_NEIGHBOURS = 24
_MOST_COMPANIONS = 5
_SETTLED = 60.0  # a round that gains less chi-squared than this is the last
_SMALL_STEP = 30.0  # a step that gains less is linear enough to be taken untested
_NEAR = 300.0
_WIDEST_CORE = 1.2  # over the width that the star has without a correction
_NO_CORE = 0.12  # a correction this high, over the peak, shows that the analytic core fails
_FAR = 2000.0  # a quick fit that moves further than this gets a second round
_IN_THE_WINGS = 2.0  # contrast


@dataclass
class FrameFit:
    model: Model
    strips: list[Strip]
    optimum: Optimum = field(init=False)
    companion: Companion | None = None  # suspected, and not in the model

    def __post_init__(self) -> None:
        columns = len(self.strips[0].path)
        self.basis = powers(np.arange(columns, dtype=float), columns)
        self._spill = Spill()
        for strip in self.strips:
            strip.enrol(self.model)

    def start(self) -> None:
        """Fit median bins: first the core alone, so that the correction hides no neighbour."""
        binned = [strip.median_bins() for strip in self.strips]
        home = binned[self.home(self.model.reference)]
        if self.model.having(Role.TEMPLATE):
            start_from_bin_fits(self.model, home)
        elif len(home.members) > 1 and not self.model.taught:
            start_from_width_scan(self.model, home)
        for last in False, False, True:
            self._optimise(binned, self._core(binned), least_error=0.05, tolerance=30)
            self._take_off_spill(binned, self.optimum.fits)
            if last or not self._revise_neighbours(binned, drop=False):
                break
        if not self.model.taught:
            self.model.widest_core = _WIDEST_CORE * max(self.model.fwhm, self.model.first_fwhm)
        self._optimise(binned, self.model.free, least_error=0.01, tolerance=10)
        if self.model.settings.profile is None and not self.model.taught:
            self._try_measured_profile(binned)
        self._revise_neighbours(binned, add=False)

    def start_warm(self) -> None:
        """Bring a model that another frame has made near enough to this one to be linear."""
        binned = [strip.median_bins() for strip in self.strips]
        self._take_off_spill(binned, [BinnedFit(self.model, strip) for strip in binned])
        self._optimise(binned, self.model.free, least_error=0.005, tolerance=_NEAR, evidence=False)

    def refine(self, quick: bool = False) -> None:
        """Alternate between the fluxes in every column and the model on bins of the residuals.

        A `quick` fit has one round, or two if that changes the model much.
        """
        self.extract()
        rounds = 2 if quick else _MOST_ROUNDS
        for done in range(1, rounds + 1):
            binned = [s.residual_bins(self.model, s.settings.bin_size) for s in self.strips]
            self._optimise(binned, self.model.free, tolerance=_SMALL_STEP)
            revised = done < rounds and self._revise_neighbours(binned, add=done == 1)
            settled = done > 1 and not revised and self.optimum.progress < _SETTLED
            self.extract(clip=not settled)
            if settled or (quick and not revised and self.optimum.progress < _FAR):
                return

    def extract(self, clip: bool = True) -> None:
        values = self.model.values(self.basis)
        columns = np.arange(len(values), dtype=float)
        for strip in self.strips if clip else ():
            strip.spill = self._spill.into(strip, self.model, values, columns)
        for strip in self.strips:
            strip.extract(self.model, values, clip)
            self._spill.note_columns(self.model, strip)

    def home(self, source: int) -> int:
        return next(k for k, strip in enumerate(self.strips) if source in strip.members)

    def _take_off_spill(self, binned: list[BinnedStrip], fits: list[BinnedFit]) -> None:
        self._spill.note_bins(fits)
        for strip, own in zip(self.strips, binned, strict=True):
            spill = self._spill.into(
                strip, self.model, self.model.values(own.bins.basis), own.bins.columns
            )
            own.bins.data += own.spill - spill
            own.spill = spill

    def _try_measured_profile(self, binned: list[BinnedStrip]) -> None:
        """Where the analytic core fails, as in bad focus, change to a profile that has none."""
        model = self.model
        flat_topped = model.coefficients[model.index["shape", 0], 0] < 0
        correction = model.tables.largest_correction(model.coefficients[-MODES:, 0])
        if correction < (_NO_CORE / 4 if flat_topped else _NO_CORE):
            return
        optimum, self.model = self.optimum, model.with_measured_profile()
        for least_error in 0.03, 0.003:
            self._optimise(binned, self.model.free, least_error=least_error, tolerance=10)
        # The old model gets the same weights, and so a fair comparison.
        rival = optimise(model, binned, model.free, least_error=None, tolerance=10)
        if self.optimum.chi2 > 0.9 * rival.chi2:
            self.model, self.optimum = model, optimum

    def adopt_companions(self, quick: bool = False) -> None:
        """Model the close companions that plainly explain the residuals, and note any other."""
        for last in [False] * _MOST_COMPANIONS + [True]:
            self.companion = found = find_companion(self.optimum)
            if last or not (found and found.plain and self.model.settings.find_neighbours):
                return
            self.model = found.model
            for strip in self.strips:
                strip.enrol(self.model)
            self.refine(quick)

    def _core(self, binned: list[BinnedStrip]) -> Bools:
        """All but the correction, and what would go astray in making up for its absence.

        Those are differences of width, and the positions of sources lost in another's wings.
        """
        model = self.model
        wanted = ~model.select("mode", "width", "shape", "index")
        wanted[[model.index["width", 0], model.index["shape", 0]]] = True
        for strip in binned:
            if len(strip.members) > 1:
                fit = BinnedFit(model, strip)
                for slot, source in enumerate(strip.members):
                    if source != model.reference and fit.contrast(slot) < _IN_THE_WINGS:
                        wanted[model.index["position", source]] = False
        return wanted

    def _optimise(self, binned: list[BinnedStrip], wanted: Bools, **options: Any) -> None:
        model = self.model
        templates = model.having(Role.TEMPLATE)
        teachers = [b for b in binned if set(b.members) & set(templates)]
        if model.settings.refine_profile or not 0 < len(teachers) < len(binned):
            self.optimum = optimise(model, binned, wanted, **options)
            return
        # The paper's way: the templates alone teach the profile, which is then held.
        taught = abs(model.mix[[i for b in teachers for i in b.members]]).sum(axis=(0, 1)) > 0
        shared = taught[:, None] | model.select("mode")
        first = optimise(model, teachers, wanted & shared, **options)
        pupils = [b for b in binned if not any(b is teacher for teacher in teachers)]
        second = optimise(model, pupils, wanted & ~shared, **options)
        self.optimum = _chain(first, second, [BinnedFit(model, b) for b in binned])

    def _revise_neighbours(
        self, binned: list[BinnedStrip], *, add: bool = True, drop: bool = True
    ) -> bool:
        """Take in the stars that the residuals show, and let go of those that proved unreal."""
        model, fits = self.model, self.optimum.fits
        if not model.settings.find_neighbours:
            return False
        unreal = [source for fit in fits if drop for source in unreal_neighbours(fit)]
        found = [
            source
            for strip, fit in zip(self.strips, fits, strict=True)
            for row in (self._unknown_stars(strip, fit) if add else ())
            if strip.window.holds(source := Source(row, Role.NEIGHBOUR, frame=strip.window.frame))
        ][: max(_MOST_NEIGHBOURS - len(model.having(Role.NEIGHBOUR)), 0)]
        if not (found or unreal):
            return False
        self.model = model.with_sources(found, unreal)
        for strip, bins in zip(self.strips, binned, strict=True):
            strip.enrol(self.model)
            bins.members = strip.members
        return True

    def _unknown_stars(self, strip: Strip, fit: BinnedFit) -> list[float]:
        bumps = find_bumps(fit)
        lines = find_line_sources(strip, self.model, self.basis) if strip.passes else []
        return lines + [b for b in bumps if all(abs(b - row) > self.model.fwhm for row in lines)]


def _chain(first: Optimum, second: Optimum, fits: list[BinnedFit]) -> Optimum:
    """Join two fits made in turn. The second inherits the errors of the first."""
    free = first.free | second.free
    early, late = np.flatnonzero(first.free[free]), np.flatnonzero(second.free[free])
    response = np.eye(free.sum())
    coupling = coefficient_equations(second.fits, free)[0][np.ix_(late, early)]
    response[np.ix_(late, early)] = -second.covariance @ coupling
    covariance = np.zeros_like(response)
    covariance[np.ix_(early, early)] = first.covariance
    covariance[np.ix_(late, late)] = second.covariance
    return Optimum(
        fits,
        free,
        coefficient_equations(fits, free)[0],
        response @ covariance @ response.T,
        first.progress + second.progress,
        first.converged and second.converged,
    )


def prepare(
    frames: Sequence[Slit],
    sources: Sequence[Source],
    reference: int,
    sighting: Sighting,
    settings: Settings,
    guide: Floats | None = None,
) -> FrameFit:
    """Lay out the windows, and start the model on the scouted trace."""
    columns = frames[0].shape[1]
    path = powers(np.arange(columns, dtype=float), columns) @ sighting.path
    windows, neighbours = lay_out(frames, sources, path, sighting.fwhm, settings)
    neighbours = [n for n in neighbours if any(w.holds(n) for w in windows)]
    model = Model([*sources, *neighbours[:_MOST_NEIGHBOURS]], reference, sighting.fwhm, settings)
    row = model.index["path", 0]
    if guide is not None and settings.trace_order is None:
        model.mean[row] = guide
    model.coefficients[row] = sighting.path * model.free[row]
    model.sigma[row] = np.maximum(model.sigma[row], abs(model.coefficients[row]))
    return build(frames, model, windows, path)


def build(
    frames: Sequence[Slit], model: Model, windows: Sequence[Window], path: Floats
) -> FrameFit:
    return FrameFit(model, [Strip(frames[w.frame], w, path, model.settings) for w in windows])


def fit_frame(
    frames: Sequence[Slit],
    sources: Sequence[Source],
    reference: int,
    sighting: Sighting,
    settings: Settings,
    guide: Floats | None = None,
) -> FrameFit:
    fit = prepare(frames, sources, reference, sighting, settings, guide)
    fit.start()
    fit.refine()
    fit.adopt_companions()
    return fit
