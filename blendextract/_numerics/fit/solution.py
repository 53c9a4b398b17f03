"""All that the fit of one frame ends with."""

from dataclasses import dataclass

from ..base.arrays import Floats
from ..base.polynomials import column_basis
from .extraction import Extraction
from .model import Model
from .optimiser import Optimum
from .profiles import Profiles


@dataclass(frozen=True)
class Suspect:
    """A close companion that the data suggest, and that is not in the model."""

    primary: int  # the source that it lies beside
    row: float
    share: float  # of the primary's flux
    certain: bool  # or else it could be the shape of the profile
    primary_row: float | None = None  # where the primary would then lie
    given: bool = False  # whether the caller said that the primary is one source


@dataclass(frozen=True)
class OtherScene:
    """Another list of sources fits almost as well, and gives one of them another flux."""

    source: int
    change: float  # as a share of its flux


@dataclass(frozen=True)
class LeftOut:
    """Neighbours that are too many to fit, and could do harm."""

    rows: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Rival:
    """How some fluxes would change with another list of sources, times the root of its odds."""

    columns: Floats  # (place,)
    changes: dict[int, Floats]  # of each source's flux (place,) in one column


@dataclass(frozen=True, eq=False)
class Pooling:
    """How the priors of a frame were learnt from a series."""

    frames: int
    sigma: Floats  # (parameter, term): the prior of the mean over those frames


Doubt = Suspect | OtherScene | LeftOut


@dataclass(frozen=True, eq=False)
class FrameFit:
    optimum: Optimum  # the parameters and their covariance, from bins
    extractions: list[Extraction]  # each window's columns, solved with those parameters
    doubts: tuple[Doubt, ...] = ()  # about the list of sources, from its selection
    rivals: tuple[Rival, ...] = ()
    notes: tuple[str, ...] = ()  # warnings of what a search of the whole frame left out or assumed
    pooling: Pooling | None = None

    @property
    def model(self) -> Model:
        return self.optimum.model

    @property
    def profiles(self) -> Profiles:
        """At every column."""
        return Profiles(self.model, column_basis(len(self.extractions[0].flux)))

    def home(self, source: int) -> int:
        """The window that a source is fitted in: an index into the extractions and binned fits."""
        return next(k for k, each in enumerate(self.extractions) if source in each.members)
