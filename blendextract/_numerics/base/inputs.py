"""What a fit is given: pixels, sources and settings."""

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Protocol

import numpy as np

from .arrays import Bools, Floats
from .knowledge import ImageCut, SampledProfile


@dataclass(frozen=True)
class Cutout:
    """Some rows of a frame, indexed (column, row). Bad pixels hold data 0 and variance 1."""

    first: int
    data: Floats
    variance: Floats
    good: Bools
    sky_sigma: Floats | None = None  # error of a sky that was subtracted beforehand
    saturated: Bools | None = None  # the bad pixels that were found to be at the `ceiling`
    ceiling: float = float("inf")

    def within(self, kept: Bools) -> "Cutout":
        """The cutout in which all but the `kept` pixels are bad."""
        if kept.all():
            return self
        data, variance = np.where(kept, self.data, 0), np.where(kept, self.variance, 1)
        return replace(self, data=data, variance=variance, good=self.good & kept)


class Pixels(Protocol):
    """A horizontal frame that hands out rows on demand, so that distant rows cost nothing."""

    @property
    def shape(self) -> tuple[int, int]:
        """The image's (rows, columns). Its cutouts are the other way round."""

    def cut(self, first: int, stop: int) -> Cutout: ...

    def tilt(self, first: int, stop: int) -> Floats | None:
        """How many columns on (column, row) the middle row has a pixel's wavelength, if known."""


class Role(Enum):
    """Why a source is in the model."""

    TEMPLATE = auto()
    LISTED = auto()
    NEIGHBOUR = auto()  # found by the fit, and modelled so that it does no harm


@dataclass(frozen=True)
class Extent:
    """Effective radius in pixels and Sérsic index. None is fitted."""

    size: float | None
    index: float | None
    cut: ImageCut | None = None  # in place of the Sérsic form; the size is then this cut's


@dataclass(frozen=True)
class Separation:
    """A source's known distance from another, in rows: its own less the other's."""

    other: int
    distance: float
    error: float


@dataclass(frozen=True)
class Source:
    """A star or galaxy, at about `row` in the middle column."""

    row: float
    role: Role = Role.LISTED
    fixed: bool = False
    tied_to: int | None = None  # keeps its distance from that source instead of its row
    extent: Extent | None = None
    frame: int = 0  # a template may lie in a second image
    negative_of: int | None = None  # the source that this one is a negative trace of
    also_listed: bool = False  # a template that is returned among the sources too
    group: int | None = None  # those that share a drift and a width; by default, by distance
    separations: tuple[Separation, ...] = ()  # each is on both its sources, and they form no loop

    @property
    def is_unlisted_star(self) -> bool:
        """Whether it is a neighbour that is fitted as a star, though it may be no single one."""
        return self.role is Role.NEIGHBOUR and not self.extent and self.negative_of is None


@dataclass(frozen=True)
class Settings:
    """The options of ``deblend``, checked. None leaves a choice to the data."""

    profile: str | None = None
    correction: str = "full"
    trace_order: int | None = None
    profile_order: int | None = None
    drift_order: int | None = None
    fit_width: bool = True
    refine_profile: bool = True
    sky: str | None = None
    sky_order: int | None = None
    window: float | None = None
    bin_size: int | None = None
    clip: float = 4.5
    find_neighbours: bool = True
    trust_template: bool = False
    given_profile: SampledProfile | None = None  # the mean of the profile's prior

    @property
    def own_profiles(self) -> bool:
        """Whether each group's profile may differ from the template's in more than its core."""
        return self.correction == "full" and self.refine_profile and not self.trust_template

    @property
    def fit_sky(self) -> bool:
        return self.sky in (None, "fit")
