"""The whole fit of one frame, from rough positions to the last extraction."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .arrays import Bools, Floats
from .binned_fit import BinnedFit, BinnedStrip
from .model import Model
from .nonlinear import Optimum, assemble, optimise, start_from_bin_fits
from .plan import Pixels, Role, Settings, Source
from .polynomials import powers
from .scouting import Sighting
from .search import find_bumps, unreal_neighbours
from .strip import Strip
from .windows import lay_out

_MOST_ROUNDS = 5
_MOST_NEIGHBOURS = 24
_SETTLED = 60.0  # a round that gains less chi-squared than this is the last
_UNMOVED = 4.0  # and one that would gain less than this is not worth taking
_FAR = 2000.0
_IN_THE_WINGS = 2.0  # contrast
_NEGLIGIBLE_SPILL = 0.003  # of a pixel's noise


@dataclass
class FrameFit:
    model: Model
    strips: list[Strip]
    optimum: Optimum = field(init=False)

    def __post_init__(self) -> None:
        columns = len(self.strips[0].path)
        self.basis = powers(np.arange(columns, dtype=float), columns)
        for strip in self.strips:
            strip.enrol(self.model)

    def start(self) -> None:
        """Fit median bins: first the core alone, so that the correction hides no neighbour."""
        binned = [strip.median_bins() for strip in self.strips]
        start_from_bin_fits(self.model, binned[self.home(self.model.reference)])
        for last in False, False, True:
            self._optimise(binned, self._core(binned), least_error=0.05, tolerance=30)
            if last or not self._revise_neighbours(binned, drop=False):
                break
        self._optimise(binned, self.model.free, least_error=0.01, tolerance=10)
        self._revise_neighbours(binned, add=False)

    def refine(self, confirm: bool = True) -> None:
        """Alternate between the fluxes in every column and the model on bins of the residuals.

        Without `confirm`, one round is taken to be enough unless it moves the model far.
        """
        self.extract()
        for done in range(1, _MOST_ROUNDS + 1):
            binned = [s.residual_bins(self.model, s.settings.bin_size) for s in self.strips]
            before = self.model.coefficients.copy()
            self._optimise(binned, self.model.free, tolerance=0.5 if done == 1 else _UNMOVED)
            if done > 1 and self.optimum.progress == 0:
                self.model.coefficients[:] = before
                return
            last = done == _MOST_ROUNDS
            revised = not last and self._revise_neighbours(binned, add=done == 1)
            self.extract()
            enough = _SETTLED if done > 1 else 0 if confirm else _FAR
            if self.optimum.progress < enough and not revised:
                return

    def extract(self) -> None:
        values = self.model.values(self.basis)
        for strip in self.strips:
            if strip.passes:
                strip.spill = self._spill(strip, values)
        for strip in self.strips:
            strip.extract(self.model, values)

    def home(self, source: int) -> int:
        return next(k for k, strip in enumerate(self.strips) if source in strip.members)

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

    def _optimise(self, binned: list[BinnedStrip], wanted: Bools, **options: float) -> None:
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
            for row in (find_bumps(fit) if add else ())
            if strip.window.holds(source := Source(row, Role.NEIGHBOUR, frame=strip.window.frame))
        ][: _MOST_NEIGHBOURS - len(model.having(Role.NEIGHBOUR)) + len(unreal)]
        if not (found or unreal):
            return False
        self.model = model.with_sources(found, unreal)
        for strip, bins in zip(self.strips, binned, strict=True):
            strip.enrol(self.model)
            bins.members = strip.members
        return True

    def _spill(self, strip: Strip, values: Floats) -> Floats | float:
        """The light that sources in other windows send into this one."""
        spill: Floats | float = 0.0
        sample = slice(None, None, max(len(values) // 8, 1))
        noise = np.sqrt(np.median(strip.variance[sample]))
        for other in self.strips:
            if other is strip or other.window.frame != strip.window.frame:
                continue
            for source, flux in zip(other.extracted, other.measured_flux.T, strict=True):
                if source.extent or source not in self.model.sources:
                    continue
                member = self.model.sources.index(source)
                shares = self.model.profile(member, values[sample], strip.edges)
                brightest = abs(shares * strip.inside[sample]).max() * np.mean(abs(flux))
                if brightest > _NEGLIGIBLE_SPILL * noise:
                    spill += flux[:, None] * self.model.profile(member, values, strip.edges)
        return spill


def _chain(first: Optimum, second: Optimum, fits: list[BinnedFit]) -> Optimum:
    """Join two fits made in turn. The second inherits the errors of the first."""
    free = first.free | second.free
    early, late = np.flatnonzero(first.free[free]), np.flatnonzero(second.free[free])
    response = np.eye(free.sum())
    coupling = assemble(second.fits, free)[0][np.ix_(late, early)]
    response[np.ix_(late, early)] = -second.covariance @ coupling
    covariance = np.zeros_like(response)
    covariance[np.ix_(early, early)] = first.covariance
    covariance[np.ix_(late, late)] = second.covariance
    return Optimum(
        fits,
        free,
        assemble(fits, free)[0],
        response @ covariance @ response.T,
        first.progress + second.progress,
        first.converged and second.converged,
    )


def prepare(
    frames: Sequence[Pixels],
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
    return FrameFit(model, [Strip(frames[w.frame], w, path, settings) for w in windows])


def fit_frame(
    frames: Sequence[Pixels],
    sources: Sequence[Source],
    reference: int,
    sighting: Sighting,
    settings: Settings,
    guide: Floats | None = None,
) -> FrameFit:
    fit = prepare(frames, sources, reference, sighting, settings, guide)
    fit.start()
    fit.refine()
    return fit
