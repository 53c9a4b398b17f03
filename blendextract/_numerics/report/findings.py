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
    """The reference star's FWHM grew until it reached the limit that is set for a star."""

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

    scatter: float  # as a multiple of the stated noise
    understated: bool


@dataclass(frozen=True)
class NoNoise:
    """The sky's scatter is far too small for the errors to be scaled by it."""


@dataclass(frozen=True)
class PhantomHasFlux:
    """A phantom source has significant flux, so the errors of its companion were widened."""

    row: float
    share: float  # of the flux of the star that it lies beside
    sigmas: float
    source_row: float


@dataclass(frozen=True)
class SeparationDisagrees:
    """A separation that the user gave disagrees with the one that the frame shows."""

    rows: tuple[float, float]
    given: float
    measured: float  # by the frame alone
    error: float


@dataclass(frozen=True)
class PoorFit:
    """The model fits the pixels poorly. Each figure is None unless it is too high."""

    chi2: float | None
    misfit: float | None  # the fraction of the sources' light that is misplaced


@dataclass(frozen=True)
class TemplateMoved:
    seen: float
    fitted: float


@dataclass(frozen=True)
class TooFaintToLocate:
    row: float
    found: bool  # the search listed it, so the user gave no position


@dataclass(frozen=True)
class SourceMoved:
    row: float
    fitted: float
    found: bool


@dataclass(frozen=True)
class SourcesMerged:
    """Two sources were fitted at the same position, or swapped their positions."""

    rows: tuple[float, float]
    fitted: tuple[float, float]
    found: bool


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
    """A star may have a second component, too close to be told from a difference of profile."""

    primary_row: float
    primary_role: Role


@dataclass(frozen=True)
class UnfittedCompanion:
    """A shoulder that was left in the profile, and that may be a companion."""

    row: float
    share: float  # of the primary's flux
    primary_row: float
    primary_role: Role


@dataclass(frozen=True)
class TwoHorns:
    """A source has two similar peaks: it is one defocused star, or a pair of the same colour."""

    rows: tuple[float, float]


@dataclass(frozen=True)
class NearTie:
    """Another list of sources fits almost as well."""

    row: float
    change: float  # the fractional change that the other list makes to that source's flux


@dataclass(frozen=True)
class TooManyNeighbours:
    rows: tuple[float, ...]  # of the neighbours that were left out and could bias the spectra


@dataclass(frozen=True)
class SearchUnfinished:
    rows: tuple[float, ...]  # of the sources beside which it reached its limit of moves


@dataclass(frozen=True)
class AmbiguousSource:
    """A source that trades off against the shape of its neighbour's profile."""

    row: float
    error: float  # the systematic error, as a fraction of its flux


@dataclass(frozen=True)
class GalaxyHasLines:
    """A galaxy's spectrum shows the emission lines of the point sources on it."""

    row: float
    share: float  # of those sources' light


@dataclass(frozen=True)
class NegativeCompanion:
    """A close companion whose flux clearly has the opposite sign to its primary's."""

    row: float
    share: float  # of the primary's flux


@dataclass(frozen=True)
class TooManyRejected:
    columns: int


@dataclass(frozen=True)
class Saturated:
    """Unmasked pixels were found to be saturated, and were left out of the fit."""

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
    | SearchUnfinished
    | AmbiguousSource
    | GalaxyHasLines
    | NegativeCompanion
    | TooManyRejected
    | Saturated
    | TiltMixesLines
    | WhollyMasked
)
