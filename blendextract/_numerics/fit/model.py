"""The values of a frame's non-linear parameters, with their priors. A change makes a new model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arrays import Bools, Floats, with_values
from ..base.inputs import Settings, Source
from ..profile.arguments import AMPLITUDES, CENTRE, FIRST_CURVE
from ..profile.tables import ProfileTables, profile_tables
from ..sky.curvature import CURVES
from .blocks import Block, Width
from .layout import Key, Layout
from .priors import LearntPrior, Priors
from .scene import Scene

LOG_FWHM_RANGE = np.log([0.3, 300.0])
_LEAST_LEARNT = 1e-9  # a σ of 0 would mean a coefficient that is held


@dataclass(frozen=True, eq=False)
class Model:
    """The coefficients of every parameter in a `layout`, with their priors."""

    layout: Layout
    coefficients: Floats  # (parameter, term)
    priors: Priors
    widest_core: float  # pixels; see `penalty`

    def __post_init__(self) -> None:
        self.coefficients.flags.writeable = False

    @classmethod
    def at_means(cls, layout: Layout) -> "Model":
        """A model with every coefficient at its prior's mean."""
        priors = layout.first_priors()
        return cls(layout, priors.mean, priors, layout.scene.widest)

    @property
    def scene(self) -> Scene:
        return self.layout.scene

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.scene.sources

    @property
    def settings(self) -> Settings:
        return self.scene.settings

    @property
    def tables(self) -> ProfileTables:
        core, given = self.settings.profile or "moffat", self.settings.given_profile
        return profile_tables(core, given, self.scene.undersampled)

    @property
    def free(self) -> Bools:
        """The coefficients (parameter, term) that may be fitted."""
        return self.priors.least > 0

    def of(self, block: type[Block], number: int = 0) -> Floats:
        """One parameter's coefficients (term,). The first is its value at the middle column."""
        return self.coefficients[self.layout.row(block, number)]

    @cached_property
    def arguments(self) -> Floats:
        """The coefficients (source, argument, term) of each source's profile: Σ factor θ."""
        return self.layout.derivatives @ self.coefficients

    def curvature(self, members: Sequence[int], basis: Floats) -> Floats:
        """The amplitudes (column, 2, curve) of the sky's curvature in some sources' window."""
        own = self.layout.factors[list(members)].sum(axis=0)
        acting = own * (FIRST_CURVE + np.arange(2 * CURVES)[:, None] == self.layout.arguments)
        return (basis @ (acting @ self.coefficients).T).reshape(len(basis), 2, CURVES)

    @property
    def positions(self) -> Floats:
        """Each source's row at the middle column."""
        return self.arguments[:, CENTRE, 0].copy()

    @cached_property
    def fwhm(self) -> float:
        """The FWHM of the reference star's core, at the middle column."""
        return float(np.exp(np.clip(self.of(Width)[0], *LOG_FWHM_RANGE)))

    @property
    def largest_correction(self) -> float:
        """The height of the reference star's correction in the middle, over a Gaussian's peak."""
        return self.tables.largest_correction(self.arguments[self.scene.star, AMPLITUDES, 0])

    @property
    def cautious_sigma(self) -> Floats:
        """The priors' widths (parameter, term) from which the errors are computed.

        The evidence narrows the prior of any mode that the data do not ask for. But a skew that
        looks just like the companion cannot show in a blend, so its absence is no evidence.
        Each width is therefore kept at least as large as real stars and galaxies need. Differences
        between stars are left alone, since `weigh_evidence` gives them a floor of their own.
        """
        priors, layout = self.priors, self.layout
        if priors.learnt:
            return priors.sigma
        usual = layout.headroom[:, None] * priors.least
        return np.where(layout.typical > 0, priors.sigma, np.maximum(priors.sigma, usual))

    def with_coefficients(self, index: Any, values: Floats | float) -> "Model":
        """The model with ``coefficients[index]`` set to `values`."""
        return replace(self, coefficients=with_values(self.coefficients, index, values))

    def with_priors(self, index: Any, **arrays: Floats | float) -> "Model":
        """The model with ``sigma[index]``, or any other of the `Priors`' arrays, set."""
        changed: dict[str, Any] = {
            name: with_values(getattr(self.priors, name), index, values)
            for name, values in arrays.items()
        }
        return replace(self, priors=replace(self.priors, **changed))

    def within_bounds(self) -> "Model":
        """The model with each coefficient clipped to its block's bounds."""
        return replace(self, coefficients=np.clip(self.coefficients, *self.layout.bounds))

    def inheriting(self, old: "Model", same: Mapping[int, int], skip: Bools | bool) -> "Model":
        """The model with the values and σ of an `old` one that has other sources.

        `same` maps the index of each source that both have to its old index. Two parameters are the
        same if they act on the same of those sources. The old values in `skip` are not taken.
        """
        theirs = old.layout.identities(list(same.values()))
        ours = self.layout.identities(list(same))
        rows, before = (
            np.array([ids[k] for k in ours if k in theirs], int) for ids in (ours, theirs)
        )
        taken = self.free[rows] & old.free[before]
        values = np.where(
            taken & ~np.broadcast_to(skip, old.free.shape)[before],
            old.coefficients[before],
            self.coefficients[rows],
        )
        sigma = np.where(taken, old.priors.sigma[before], self.priors.sigma[rows])
        sigma = sigma.clip(self.priors.least[rows], self.priors.most[rows])
        return self.with_coefficients(rows, values).with_priors(rows, sigma=sigma).within_bounds()

    def with_learnt_priors(self, learnt: Mapping[Key, LearntPrior]) -> "Model":
        """The model with its start and its priors taken from other stars or frames."""
        mean, least, most = (
            self.priors.mean.copy(),
            self.priors.least.copy(),
            self.priors.most.copy(),
        )
        sigma, coefficients, free = self.priors.sigma.copy(), self.coefficients.copy(), self.free
        for key, prior in learnt.items():
            if (row := self.layout.rows.get(key)) is not None:
                coefficients[row, free[row]] = mean[row, free[row]] = prior.mean[free[row]]
                sigma[row] = least[row] = np.maximum(prior.sigma, _LEAST_LEARNT) * free[row]
                most[row] = np.maximum(least[row], 0 if prior.firm else most[row])
        return replace(
            self, coefficients=coefficients, priors=Priors(mean, sigma, least, most, True)
        )
