"""All that the fit of one frame ends with."""

from dataclasses import dataclass

from ..base.polynomials import column_basis
from .extraction import Extraction
from .model import Model
from .optimiser import Optimum
from .profiles import Profiles


@dataclass(frozen=True)
class Suspect:
    """A close companion that the residuals show, and that is not in the model."""

    host: int  # the source that it lies beside
    row: float
    share: float  # of the host's flux
    certain: bool  # or else it could be the shape of the profile
    horns: tuple[float, ...] = ()  # both rows, if they are so alike that bad focus would do it


@dataclass(frozen=True, eq=False)
class FrameFit:
    optimum: Optimum  # the parameters and their covariance, from bins
    extractions: list[Extraction]  # each window's columns, solved with those parameters
    suspect: Suspect | None = None

    @property
    def model(self) -> Model:
        return self.optimum.model

    @property
    def profiles(self) -> Profiles:
        """At every column."""
        return Profiles(self.model, column_basis(len(self.extractions[0].flux)))

    @property
    def horns(self) -> tuple[float, ...]:
        return self.suspect.horns if self.suspect else ()

    def home(self, source: int) -> int:
        """The window that a source is fitted in: an index into the extractions and binned fits."""
        return next(k for k, each in enumerate(self.extractions) if source in each.members)
