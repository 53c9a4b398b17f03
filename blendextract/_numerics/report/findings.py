"""Reasons to distrust a fit. `checks` finds them, and ``_results.messages`` puts them in words.

Every row is a position along the slit at the middle column.
"""

from dataclasses import dataclass

from ..base.inputs import Role


@dataclass(frozen=True)
class NotConverged:
    """The last run of the optimiser used all its iterations."""


@dataclass(frozen=True)
class WidthAtLimit:
    """The reference star would have grown wider than a star can be."""

    fwhm: float
    first: float  # as first measured


@dataclass(frozen=True)
class WidthCollapsed:
    """The reference star came out narrower than a star can be."""

    fwhm: float


@dataclass(frozen=True)
class ShortSlit:
    """The source fills so much of the lit slit that it trades off against the sky."""

    fwhm: float
    rows: float


@dataclass(frozen=True)
class WrongNoise:
    """The sky's scatter is not the stated noise, so the errors were scaled."""

    scatter: float  # over the stated noise
    understated: bool


@dataclass(frozen=True)
class NoNoise:
    """The sky's scatter is far too small for the errors to be scaled by it."""


@dataclass(frozen=True)
class PhantomHasFlux:
    """The check for leaks failed, so a companion's errors were widened."""

    row: float
    share: float  # of the star that it lies beside
    sigmas: float
    source_row: float


@dataclass(frozen=True)
class SeparationDisagrees:
    rows: tuple[float, float]
    given: float
    measured: float  # by the frame alone
    error: float


@dataclass(frozen=True)
class PoorFit:
    """Each figure is None unless it is too high."""

    chi2: float | None
    misfit: float | None  # share of the source light


@dataclass(frozen=True)
class TemplateMoved:
    seen: float
    fitted: float


@dataclass(frozen=True)
class TooFaintToLocate:
    given: float


@dataclass(frozen=True)
class SourceMoved:
    given: float
    fitted: float


@dataclass(frozen=True)
class SourcesMerged:
    """Two sources came out in one place, or in each other's."""

    given: tuple[float, float]
    fitted: tuple[float, float]


@dataclass(frozen=True)
class CloseNeighbour:
    """An unlisted source was fitted, near enough to a measured one to matter."""

    row: float
    primary_row: float
    primary_role: Role


@dataclass(frozen=True)
class NegativeTraceOnSource:
    """The negative trace of one source lies on another."""

    origin_row: float
    row: float


@dataclass(frozen=True)
class MaybeDouble:
    """A certain companion, too close to its host to be told from a different profile."""

    primary_row: float
    primary_role: Role


@dataclass(frozen=True)
class UnfittedCompanion:
    """A companion that is not in the model. One that is not `certain` may be a shoulder."""

    row: float
    share: float  # of the host's flux
    primary_row: float
    primary_role: Role
    certain: bool


@dataclass(frozen=True)
class TwoHorns:
    """One star out of focus, or a pair of one colour."""

    rows: tuple[float, float]


@dataclass(frozen=True)
class NearTie:
    """Another list of sources fits almost as well."""

    row: float
    change: float  # of that source's flux, as a share


@dataclass(frozen=True)
class TooManyNeighbours:
    rows: tuple[float, ...]  # of those that were left out, and could do harm


@dataclass(frozen=True)
class AmbiguousSource:
    """A source that trades off against the shape of its neighbour's profile."""

    row: float
    error: float  # share of its continuum


@dataclass(frozen=True)
class NegativeCompanion:
    """A close companion whose flux is clearly of the other sign than its host's."""

    row: float
    share: float  # of the host's flux


@dataclass(frozen=True)
class TooManyRejected:
    columns: int


@dataclass(frozen=True)
class Saturated:
    """Pixels that nothing masked were found to be clipped, and were left out."""

    level: float


@dataclass(frozen=True)
class TiltMixesLines:
    columns: int


@dataclass(frozen=True)
class WhollyMasked:
    row: float


Finding = (
    NotConverged
    | WidthAtLimit
    | WidthCollapsed
    | ShortSlit
    | WrongNoise
    | NoNoise
    | PhantomHasFlux
    | SeparationDisagrees
    | PoorFit
    | TemplateMoved
    | TooFaintToLocate
    | SourceMoved
    | SourcesMerged
    | CloseNeighbour
    | NegativeTraceOnSource
    | MaybeDouble
    | UnfittedCompanion
    | TwoHorns
    | NearTie
    | TooManyNeighbours
    | AmbiguousSource
    | NegativeCompanion
    | TooManyRejected
    | Saturated
    | TiltMixesLines
    | WhollyMasked
)
