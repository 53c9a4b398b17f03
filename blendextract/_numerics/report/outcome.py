"""All that a fit found, as plain arrays."""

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
    """What was extracted where there is no source, as a share of the flux of the star beside it."""

    source: int  # the companion that it stands for
    host: int  # the brighter source beside that companion
    star: int  # what it lies beside: the host, or a template
    row: float
    share: float
    error: float
    # The same in a few bands.
    columns: Sequence[float]
    shares: Sequence[float]
    errors: Sequence[float]


@dataclass(frozen=True)
class Conditions:
    """The slit and the detector in the rows from `first` to before `stop`."""

    first: int
    stop: int
    tilt: float | None  # degrees, in the middle of those rows and of the columns
    illumination: Sequence[float]  # of each row at the middle column, or none if it is even
    steps: Sequence[Sequence[float]]  # the first row above each, and its height
    saturation: float | None  # the level, where nothing had masked it
    uneven_columns: int  # that have fringes or a host's lines


@dataclass(frozen=True)
class Fluxes:
    """Spectra with all their errors. The `measured` sources are those listed, then templates."""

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
        return np.where(self.masked, np.nan, np.linalg.norm(self.error_modes.astype(float), axis=0))


@dataclass(frozen=True)
class Outcome(Fluxes):
    """The fit of one frame. Sources are in the order listed, templates, neighbours."""

    positions: Floats  # (source,)
    position_errors: Floats  # (source,), NaN for one too faint to fit
    extents: Floats  # (source, 2): half-light radius and Sérsic index, NaN for a point
    traces: Floats  # (source, column)
    widths: Floats  # (source, column): FWHM of a point source
    shapes: Floats  # (source, column)
    chi2: Floats  # (column,)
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

    # For pictures: each source's mean light in a few runs of columns,
    cut_columns: Ints  # (cut, 2): first and stop
    cut_light: Floats  # (cut, source, row)
    # and the reference star's centre, FWHM and shape, fitted bin by bin.
    reference: int
    bin_columns: Floats  # (bin,)
    bin_values: Floats  # (bin, 3)
    bin_errors: Floats  # (bin, 3)

    budget: Floats  # (measured, cause): the error of the mean flux from each of `CAUSES`
    noise_factors: Floats  # (measured,): the true over the stated noise of the sky
    phantoms: tuple[Phantom, ...]
    conditions: tuple[Conditions, ...]
    gaps: tuple[tuple[int, float], ...]  # between chips: the column, and the traces' rise there

    profile: SampledProfile | None = None  # of the reference star, if there is a point source

    # In a series, the first error modes are the frame's own. The next are those of the parameters
    # that were pooled over all frames.
    own_modes: int = 0
    pooled_modes: int = 0

    def unlisted(self, extended: bool) -> Floats:
        """The rows of the fitted neighbours that are `extended`, or that are not."""
        chosen = np.isfinite(self.extents[:, 0]) == extended
        chosen[: len(self.flux)] = False
        return self.positions[chosen]

    def with_listed(self, sources: list[int]) -> "Outcome":
        """The outcome in which those measured `sources` are the listed ones. Templates stay too."""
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
