"""The finished fit of one frame, with any doubts about its list of sources."""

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
    primary_row: float | None = None  # where the primary would lie if the companion were fitted
    given: bool = False  # whether the caller listed the primary as a single source


@dataclass(frozen=True)
class OtherScene:
    """Another list of sources fits almost as well, and gives one of them another flux."""

    source: int
    change: float  # as a fraction of that source's flux


@dataclass(frozen=True)
class LeftOut:
    """Neighbours that could bias the spectra, but were left out because there are too many."""

    rows: tuple[float, ...]


@dataclass(frozen=True)
class Unfinished:
    """The search reached its limit of moves, while the residuals still asked for more."""

    rows: tuple[float, ...]  # of the sources in the windows concerned


@dataclass(frozen=True, eq=False)
class Rival:
    """The changes that another list of sources would make to some fluxes.

    They become an error mode, so they are scaled down where that list fits less well.
    """

    columns: Floats  # (place,)
    changes: dict[int, Floats]  # for each source, the change (place,) of its flux per column


@dataclass(frozen=True, eq=False)
class Pooling:
    """How the priors of a frame were learnt from a series."""

    frames: int
    sigma: Floats  # (parameter, term): the prior of the mean over those frames


Doubt = Suspect | OtherScene | LeftOut | Unfinished


@dataclass(frozen=True, eq=False)
class FrameFit:
    """The fitted parameters of a frame, and the extraction of each of its windows."""

    optimum: Optimum  # the parameters and their covariance, from bins
    extractions: list[Extraction]  # each window's columns, solved with those parameters
    doubts: tuple[Doubt, ...] = ()  # about the list of sources, from its selection
    rivals: tuple[Rival, ...] = ()
    notes: tuple[str, ...] = ()  # warnings about what the search of the frame omitted or assumed
    pooling: Pooling | None = None

    @property
    def model(self) -> Model:
        return self.optimum.model

    @property
    def profiles(self) -> Profiles:
        """The fitted profiles at every column."""
        return Profiles(self.model, column_basis(len(self.extractions[0].flux)))

    def home(self, source: int) -> int:
        """The window that a source is fitted in: an index into the extractions and binned fits."""
        return next(k for k, each in enumerate(self.extractions) if source in each.members)
