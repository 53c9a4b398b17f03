"""Everything that a fit found, as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Bools, Floats, Ints, where_true
from ..base.knowledge import SampledProfile

CAUSES = ("photons", "profile", "position", "sky")
_OF_MEASURED = ("flux", "masked", "budget", "noise_factors", "correlations")
_OF_ALL = ("positions", "position_errors", "extents", "traces", "widths", "shapes")


@dataclass(frozen=True)
class Phantom:
    """The flux extracted where there is no source, as a fraction of that of the star beside it.

    See ``phantoms``. The `source`, `host` and `star` are indices of sources.
    """

    source: int  # the companion whose errors it checks
    host: int  # that companion's primary; result files store it under this name
    star: int  # the star that the phantom lies beside: the primary, or a template
    row: float
    share: float
    error: float
    # The mean column, the fraction and its error in each of a few bands.
    columns: Sequence[float]
    shares: Sequence[float]
    errors: Sequence[float]


@dataclass(frozen=True)
class Conditions:
    """The state of the slit and the detector in the rows from `first` to `stop` − 1."""

    first: int
    stop: int
    tilt: float | None  # degrees, in the middle of those rows and of the columns
    illumination: Sequence[float]  # of each row at the middle column; empty if the slit is even
    steps: Sequence[Sequence[float]]  # of the background: each one's first row above, and height
    saturation: float | None  # the level of any saturation that the input had not masked
    uneven_columns: int  # how many columns have fringes or a host galaxy's lines


@dataclass(frozen=True)
class Fluxes:
    """Spectra with all their errors.

    The *measured* sources, which have spectra, are the `listed` ones followed by the templates.
    """

    listed: int
    flux: Floats  # (measured, column)
    covariance: Floats  # (column, measured, measured)
    masked: Bools  # (measured, column)
    error_modes: Floats  # (mode, measured, column): independent 1-sigma systematic errors
    correlations: Floats  # (measured, lag): of the noise between columns 1, 2 and 3 apart

    @cached_property
    def sigma(self) -> Floats:
        """The error (measured, column) from each column's own noise; NaN where masked."""
        return np.where(self.masked, np.nan, np.sqrt(np.einsum("xii->ix", self.covariance)))

    @cached_property
    def systematic(self) -> Floats:
        """The error (measured, column) from all error modes in quadrature; NaN where masked."""
        return np.where(self.masked, np.nan, np.linalg.norm(self.error_modes.astype(float), axis=0))


@dataclass(frozen=True)
class Outcome(Fluxes):
    """The results for one frame. The listed sources come first, then templates, then neighbours."""

    positions: Floats  # (source,)
    position_errors: Floats  # (source,), NaN for one too faint to fit
    extents: Floats  # (source, 2): half-light radius and Sérsic index, NaN for a point
    traces: Floats  # (source, column)
    widths: Floats  # (source, column): FWHM of a point source
    shapes: Floats  # (source, column): of the core, from 0 (Gaussian) to 1 (Lorentzian)
    chi2: Floats  # (column,): reduced χ² near the sources
    flags: Ints  # (column,)
    sky_noise: float  # of a typical pixel

    # The images cover only the fitted `rows` of a frame of `height` rows: (row, column).
    height: int
    rows: Ints
    model: Floats
    sky: Floats
    residual: Floats
    pixel_sigma: Floats
    rejected: Bools

    # For the plots: each source's mean light in a few runs of columns.
    cut_columns: Ints  # (cut, 2): first and stop
    cut_light: Floats  # (cut, source, row)
    # For the plots too: the reference star's centre, FWHM and shape, fitted bin by bin.
    reference: int
    bin_columns: Floats  # (bin,)
    bin_values: Floats  # (bin, 3)
    bin_errors: Floats  # (bin, 3)

    budget: Floats  # (measured, cause): the error of the mean flux from each of `CAUSES`
    noise_factors: Floats  # (measured,): the true over the stated noise of the sky
    phantoms: tuple[Phantom, ...]
    conditions: tuple[Conditions, ...]
    gaps: tuple[tuple[int, float], ...]  # between chips: the column, and the traces' shift in rows

    profile: SampledProfile | None = None  # of the reference star, if there is a point source

    # In a series, the first `own_modes` error modes come from this frame's own parameters. The next
    # `pooled_modes` come from the parameters' mean over all frames.
    own_modes: int = 0
    pooled_modes: int = 0

    def unlisted(self, extended: bool) -> Floats:
        """Return the rows of the fitted neighbours: the `extended` ones, or else the stars."""
        chosen = np.isfinite(self.extents[:, 0]) == extended
        chosen[: len(self.flux)] = False
        return self.positions[chosen]

    def with_listed(self, sources: list[int]) -> "Outcome":
        """Return the outcome with these measured `sources` as the listed ones.

        The templates keep their own entries, so one that is among the `sources` appears twice.
        """
        if sources == list(range(self.listed)):
            return self
        measured = [*sources, *range(self.listed, len(self.flux))]
        order = [*measured, *range(len(self.flux), len(self.positions))]
        taken = {name: getattr(self, name)[measured] for name in _OF_MEASURED}
        taken |= {name: getattr(self, name)[order] for name in _OF_ALL}
        new = order.index
        return replace(
            self,
            listed=len(sources),
            covariance=self.covariance[:, measured][:, :, measured],
            error_modes=self.error_modes[:, measured],
            cut_light=self.cut_light[:, order],
            reference=new(self.reference),
            phantoms=tuple(
                replace(p, source=new(p.source), host=new(p.host), star=new(p.star))
                for p in self.phantoms
            ),
            **taken,
        )

    def without(self, neighbours: list[int]) -> "Outcome":
        """The outcome without some neighbours."""
        kept = {name: np.delete(getattr(self, name), neighbours, axis=0) for name in _OF_ALL}
        return replace(self, cut_light=np.delete(self.cut_light, neighbours, axis=1), **kept)

    def sky_under(self, source: int) -> Floats:
        """The sky (column,) along a source's trace."""
        place = np.interp(self.traces[source], self.rows, np.arange(len(self.rows)))
        below, columns = place.astype(int).clip(0, len(self.rows) - 2), np.arange(len(place))
        lower, upper = self.sky[below, columns], self.sky[below + 1, columns]
        return lower + (place - below) * (upper - lower)

    def hit_columns(self, source: int) -> Ints:
        """The column of each rejected pixel within 1 FWHM of a source."""
        row, column = where_true(self.rejected)
        distance = abs(self.rows[row] - self.traces[source, column])
        return column[distance <= np.maximum(self.widths[source, column], 1)]

    def role(self, source: int) -> str:
        """The word for a source's role, as result files store it."""
        if source < self.listed:
            return "source"
        return "template" if source < len(self.flux) else "neighbour"
