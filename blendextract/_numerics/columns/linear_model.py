"""The linear model of each column: components that are free, and terms that have priors.

    D(y) = Σ_t a_t X_t(y) + Σ_j b_j B_j(y),     b_j ~ N(0, 1)

Each B_j has been scaled by the width of its prior, so a term that the data do not need is 0 and
changes nothing. Everything is solved together, so the fluxes' errors include their covariance with
the terms.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Floats, Ints
from .least_squares import solve


@dataclass(frozen=True)
class Terms:
    """The terms of some `columns`. Most columns have none, and the rest as many as they need."""

    columns: Ints
    modes: Floats  # B (column, mode, row)
    of_sources: int = 0  # the number of leading modes that are source light; the rest are sky


@dataclass(frozen=True)
class LinearFit:
    """The solution in each column. Images are (column, row)."""

    solution: Floats  # (column, component)
    covariance: Floats  # (column, component, component)
    response: Floats  # (column, source, row): how each flux follows each pixel
    fitted: Floats  # all the components and terms
    spread: Floats  # the variance of `fitted`
    source_terms: Floats  # the part of `fitted` from the sources' terms
    sky_terms: Floats  # the part from the sky's terms

    def update(self, columns: Ints, part: "LinearFit") -> None:
        """Replace the solution in some `columns` with that of `part`, in place."""
        for name, values in vars(part).items():
            getattr(self, name)[columns] = values


@dataclass(frozen=True, eq=False)
class LinearModel:
    design: Floats  # X (column, component, row): the sources' profiles, and then polynomials
    sources: int
    terms: tuple[Terms, ...] = ()

    def fit(self, data: Floats, weight: Floats, columns: Ints | None = None) -> LinearFit:
        """Solve the given `columns`, or all. `data` and `weight` (column, row) hold only those."""
        if not self.terms:
            return self._fit(self.design if columns is None else self.design[columns], data, weight)
        (count, rows), size = data.shape, self.design.shape[1]
        shapes = (size,), (size, size), (self.sources, rows), *[(rows,)] * 4
        whole = LinearFit(*(np.empty((count, *shape)) for shape in shapes))
        for own, design, of_sources in self._groups(
            np.arange(count) if columns is None else columns
        ):
            whole.update(own, self._fit(design, data[own], weight[own], of_sources))
        return whole

    @cached_property
    def _places(self) -> Ints:
        """Two indices (2, column): each column's entry in `terms`, or −1, and its place in that."""
        places = np.full((2, len(self.design)), -1)
        for group, terms in enumerate(self.terms):
            places[0, terms.columns], places[1, terms.columns] = group, range(len(terms.columns))
        return places

    def _groups(self, columns: Ints) -> Iterator[tuple[Ints, Floats, int]]:
        """Group the `columns` that have the same terms, and yield each group's whole design."""
        groups, places = self._places[:, columns]
        for group in np.unique(groups):
            own = np.flatnonzero(groups == group)
            design, terms = self.design[columns[own]], self.terms[group]
            if group >= 0:
                design = np.concatenate([design, terms.modes[places[own]]], axis=1)
            yield own, design, terms.of_sources

    def _fit(self, design: Floats, data: Floats, weight: Floats, of_sources: int = 0) -> LinearFit:
        free = self.design.shape[1]
        fit = solve(design, data, weight, priors=design.shape[1] - free)
        levers = fit.covariance @ design

        def image(part: slice) -> Floats:
            own = design[:, part]
            return (fit.solution[:, None, part] @ own)[:, 0] if own.size else np.zeros(data.shape)

        return LinearFit(
            fit.solution[:, :free],
            fit.covariance[:, :free, :free],
            levers[:, : self.sources] * weight[:, None],
            fit.fitted,
            np.einsum("xir,xir->xr", levers, design),
            image(slice(free, free + of_sources)),
            image(slice(free + of_sources, None)),
        )
