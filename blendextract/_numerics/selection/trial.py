"""One list of sources, fitted to the cuts with the model, priors and optimiser of the final fit.

Lists are compared by their evidence Z. The *cost* of a list is

    −2 log Z = χ² + priors + log det(1 + σ A σ)

for the curvature A and the priors' widths σ. The last term is what a flexible profile pays for its
freedom. Fluxes have no prior, so each unlisted source pays a fixed *charge* for them instead, as in
an information criterion.

The evidence sets each σ, as in the final fit, except where that could hide a source. So stars never
differ from each other by much more than real ones do. And while sources are being added, the
profile is *stiff*: it has no fine detail, and its correction stays at the usual size.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from ..base.arrays import Bools, Floats, ratio
from ..base.inputs import Source
from ..base.polynomials import AT_MIDDLE, TERMS
from ..fit import blocks
from ..fit.binned_fit import BinnedFit, fit_bins
from ..fit.layout import Layout, every_term
from ..fit.model import Model
from ..fit.optimiser import Optimum, Stage, objective, optimise
from ..fit.profiles import Profiles
from ..fit.start import curved_skies
from ..profile.arguments import FIRST_ABERRATION, FIRST_MODE, FIRST_SHAPE_MODE
from ..profile.extended import peak_of
from ..profile.host_modes import FINENESS
from .cuts import Cuts

#: Noise alone lowers χ² by this much about once in a million trials.
CHARGE = 40.0
_GALAXY = 1.2  # A galaxy pays this many charges, so that a star is preferred where both fit.
_LEAST_ERROR = 0.003  # No real profile is known to a smaller share of its light.
_COLOUR_TERMS = 3  # A few bins show no more than a parabola in the changes of a shape.
_ABERRATIONS = 3.0  # A stiff profile's aberrations may have this many times their usual size.
# A stiff galaxy departs from the Sérsic form by this many times the usual, up to this share.
_ROUGH, _ROUGHEST = 8.0, 0.2
_UNLIKE = 2.0  # With a free profile, stars may differ by this many times the typical.
_WINGS = 0.2  # A source's wings hold up to this share of its light.
_WIDEST = 1.2  # A stiff profile is at most this many times as wide as the first seeing.
# The weights are set up to this many times, while a typical one would still rise by this factor.
_WEIGHINGS, _STALE = 3, 1.25
_TRIAL = Stage(tolerance=8, least_error=None)
_SETTLING = replace(_TRIAL, least_error=_LEAST_ERROR, gives_errors=True)
# These arguments are the modes that are as fine as a star, in a profile or in a galaxy.
_FINE = np.r_[
    FIRST_MODE + blocks.Correction.band_starts[-1] : FIRST_ABERRATION,
    FIRST_SHAPE_MODE + np.flatnonzero(FINENESS > 1),
]
# These blocks bend to make up for a missing source.
_SHAPES = blocks.Correction, blocks.HostShape, blocks.WidthRatio, blocks.CoreDifference


@dataclass(frozen=True, eq=False)
class Draft:
    """A list of sources in some windows, at the values from which it is to be fitted."""

    model: Model
    windows: Sequence[Cuts]
    given: int  # The caller's sources come first in the model, and there are this many.
    stiff: bool = True
    learns_profile: bool = True  # If not, the profile that all stars share is held.

    @cached_property
    def binned(self) -> list[Cuts]:
        """The windows that have sources, each with its members."""
        windows = (replace(each, members=each.strip.members(self.model)) for each in self.windows)
        return [each for each in windows if each.members]

    @cached_property
    def wanted(self) -> Bools:
        """The coefficients (parameter, term) to fit."""
        layout = self.model.layout
        wanted = layout.used_by([i for each in self.binned for i in each.members])
        wanted &= ~layout.select(*_SHAPES) | (np.arange(TERMS) < _COLOUR_TERMS)
        if self.stiff:
            wanted &= ~every_term(np.isin(layout.arguments, _FINE))
        return wanted if self.learns_profile else wanted & ~layout.used_by([layout.scene.reference])

    @property
    def chi2(self) -> float:
        """χ² if only the fluxes and the sky are solved."""
        return sum(fit_bins(self.model, each).chi2 for each in self.binned)

    def having(self, block: type[blocks.Block], number: int, value: float) -> "Draft":
        """Return the draft with another `value` for a parameter's constant, if that is fitted."""
        constant = self.model.layout.row(block, number), 0
        if not (self.model.free & self.wanted)[constant]:
            return self
        return replace(self, model=self.model.with_coefficients(constant, value).within_bounds())

    def with_sources(
        self, sources: Sequence[Source], same: Mapping[int, int], skip: Bools | bool = False
    ) -> "Draft":
        """Return the draft with other `sources`; see `Model.inheriting` for `same` and `skip`."""
        old = self.model
        row = old.sources[old.scene.reference].row
        reference = min(
            range(len(sources)),
            key=lambda i: (same.get(i) != old.scene.reference, abs(sources[i].row - row)),
        )
        scene = replace(old.scene, sources=tuple(sources), reference=reference)
        scene = replace(scene, skies=curved_skies(scene, [each.strip for each in self.windows]))
        return replace(self, model=Model.at_means(Layout(scene)).inheriting(old, same, skip))

    def fitted(self, against: "Trial | None" = None, steps: int = _TRIAL.iterations) -> "Trial":
        """Fit the list with its present weights, unless it cannot come near the one `against`."""
        stage = replace(_TRIAL, iterations=steps, evidence=0 if self.stiff else _TRIAL.evidence)
        if against and self.stiff:
            stage = replace(stage, to_beat=against.cost - against.optimum.volume + CHARGE)
        return self._optimised(stage)

    def settled(self) -> "Trial":
        """Fit the list with the weights that its own residuals show."""
        draft = self
        for _ in range(_WEIGHINGS):
            trial = draft._optimised(_SETTLING)
            if not trial.is_underweighted:
                break
            draft = trial.again()
        return trial

    def _optimised(self, stage: Stage) -> "Trial":
        """Run the optimiser, with an upper limit on each σ that could hide a source."""
        model, layout = self.model, self.model.layout
        first = layout.first_priors()
        least, most = first.least, first.most
        differences, widest = layout.typical > 0, model.scene.widest
        if self.stiff:
            usual = least * layout.headroom[:, None]
            usual[layout.select(blocks.Aberration)] *= _ABERRATIONS
            corrections = layout.select(blocks.Correction) & ~layout.select(blocks.Halo)
            most = np.where(differences, layout.typical, np.where(corrections, usual, most))
            # Every galaxy gets the same freedom, so that a new one competes on equal terms.
            hosts = layout.select(blocks.HostShape)
            least = np.where(
                hosts, np.minimum(_ROUGH * usual, _ROUGHEST * ratio(usual, usual[:, :1])), least
            )
            most = np.where(hosts, least, most)
            widest = min(widest, _WIDEST * model.scene.fwhm)
        else:
            # The focus may change much along the slit, so a star's width stays free.
            differences &= ~layout.select(blocks.WidthRatio)
            most = np.where(differences, _UNLIKE * layout.typical, most)
        most = np.maximum(most, least)
        model = model.with_priors(
            np.s_[:], least=least, most=most, sigma=model.priors.sigma.clip(least, most)
        )
        model = replace(model, widest_core=widest)
        return Trial(self, optimise(model, self.binned, self.wanted, stage))


@dataclass(frozen=True, eq=False)
class Trial:
    """A fitted list of sources. A source is named by its index in the model."""

    draft: Draft
    optimum: Optimum

    @property
    def model(self) -> Model:
        return self.optimum.model

    @property
    def fits(self) -> list[BinnedFit]:
        return self.optimum.fits

    @cached_property
    def members(self) -> list[int]:
        """The sources that lie in the fitted windows."""
        return [i for fit in self.fits for i in fit.members]

    @cached_property
    def unlisted(self) -> list[int]:
        return [i for i in self.members if i >= self.draft.given]

    @property
    def galaxies(self) -> list[int]:
        return [i for i in self.members if not self.is_star(i)]

    @cached_property
    def cost(self) -> float:
        """−2 log Z."""
        return objective(self.model, self.fits, self.optimum.free) + self.optimum.volume

    @property
    def charge(self) -> float:
        steps = sum(len(fit.binned.steps) for fit in self.fits)
        return CHARGE * (steps + sum(1 if self.is_star(i) else _GALAXY for i in self.unlisted))

    @property
    def excess(self) -> float:
        """The reduced χ², but at least 1."""
        count = sum(np.count_nonzero(fit.binned.weight) for fit in self.fits)
        return max(self.optimum.chi2 / max(count, 1), 1.0)

    @cached_property
    def is_underweighted(self) -> bool:
        """Whether the weights allow for a misfit that has gone, and so could hide a source."""
        return any(_weight(e.reweighted(_LEAST_ERROR)) > _STALE * _weight(e) for e in self.fits)

    def gain_over(self, old: "Trial") -> float:
        """Return the fall in cost from an `old` list with the same weights, less the charges."""
        return (old.cost - self.cost) / min(self.excess, old.excess) - self.charge + old.charge

    def home(self, source: int) -> tuple[BinnedFit, int]:
        """Return the fit of a source's window, and its slot in that."""
        fit = next(each for each in self.fits if source in each.members)
        return fit, fit.members.index(source)

    def cuts(self, source: int) -> Cuts:
        return cast(Cuts, self.home(source)[0].binned)

    @cached_property
    def _spectra(self) -> dict[int, tuple[Floats, Floats]]:
        """Each member's `flux` and `power`."""
        found: dict[int, tuple[Floats, Floats]] = {}
        for fit in self.fits:
            precision = fit.bins.precision[:, None]
            seen = np.sum(fit.shares * (precision > 0), axis=2)
            flux = fit.flux * (seen > _WINGS * seen.max(axis=0))
            power = flux**2 * np.sum(fit.shares**2 * precision, axis=2)
            found.update(zip(fit.members, zip(flux.T, power.T, strict=True), strict=True))
        return found

    def flux(self, source: int) -> Floats:
        """Return a source's flux (bin,), which is 0 where only its wings fall on good pixels."""
        return self._spectra[source][0]

    def power(self, source: int) -> Floats:
        """Return a source's (S/N)² (bin,), from the stated noise and as if it were isolated."""
        return self._spectra[source][1]

    def mean_flux(self, source: int) -> float:
        return self.cuts(source).mean(self.flux(source))

    @cached_property
    def profiles(self) -> dict[int, Floats]:
        """Each member's profile (row,) in the middle column of its window."""
        shares = self.at_middle.shares
        return {i: shares(i, fit.bins.edges)[0] for fit in self.fits for i in fit.members}

    @cached_property
    def flux_slopes(self) -> dict[int, Floats]:
        """Each member's ∂flux/∂coefficient (bin, free), apart from its sign."""
        found: dict[int, Floats] = {}
        for fit in self.fits:
            own = np.einsum("bsdo,bd->bso", fit.responses()[:, : len(fit.members)], fit.drivers)
            slopes = fit.by_coefficient(own, self.optimum.free).swapaxes(0, 1)
            found.update(zip(fit.members, slopes, strict=True))
        return found

    def is_star(self, source: int) -> bool:
        return self.model.sources[source].extent is None

    @cached_property
    def at_middle(self) -> Profiles:
        """The profiles in the middle column."""
        return Profiles(self.model, AT_MIDDLE)

    @cached_property
    def fwhm(self) -> float:
        """The FWHM of a star's whole profile, or the first seeing if there is no star."""
        scene = self.model.scene
        is_shown = self.is_star(scene.star)
        return float(self.at_middle.full_width(scene.star)[0]) if is_shown else scene.fwhm

    @cached_property
    def rows(self) -> Floats:
        """Each source's row. A galaxy may be lopsided, so its brightest row is used."""
        rows = self.model.positions
        for i in self.galaxies:
            (fit, slot), weight = self.home(i), self.power(i)
            lit = np.flatnonzero(weight)
            peaks = [peak_of(1.0 * fit.bins.rows, fit.shares[b, slot]) for b in lit]
            rows[i] += ratio((peaks - fit.profiles.centre(i)[lit]) @ weight[lit], weight.sum())
        return rows

    def again(self) -> Draft:
        """Return the draft that starts from this solution, with its weights."""
        windows = [cast(Cuts, fit.binned) for fit in self.fits]
        return replace(self.draft, model=self.model, windows=windows)

    def changed(
        self, without: Sequence[int] = (), more: Sequence[Source] = (), afresh: bool = False
    ) -> Draft:
        """Return the draft of the list `without` some unlisted sources, and with `more`.

        A shape may have bent to make up for a missing source, and would be a poor start. So with
        `afresh`, the stars' correction and the galaxies' departures start from nothing.
        """
        draft, old = self.again(), self.model
        kept = [i for i in range(len(old.sources)) if i not in without]
        # The prior of an unlisted source's position follows it, since its first row was a guess.
        sources = [
            self.cuts(i).placed(old.sources[i], old.positions[i])
            if i in self.unlisted
            else old.sources[i]
            for i in kept
        ]
        skip = old.layout.select(*_SHAPES) & afresh
        if not draft.learns_profile:
            skip &= ~old.layout.used_by([old.scene.reference])
        return draft.with_sources([*sources, *more], dict(enumerate(kept)), skip)


def _weight(fit: BinnedFit) -> float:
    """Return the weight of a typical place."""
    weight = fit.binned.weight
    return float(np.median(weight[weight > 0])) if weight.any() else 1.0
