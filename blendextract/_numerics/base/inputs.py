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
        """Return the cutout with every pixel marked bad that is not `kept`."""
        if kept.all():
            return self
        data, variance = np.where(kept, self.data, 0), np.where(kept, self.variance, 1)
        return replace(self, data=data, variance=variance, good=self.good & kept)


class Pixels(Protocol):
    """A frame with horizontal dispersion. Rows are read on demand, so unused ones cost nothing."""

    @property
    def shape(self) -> tuple[int, int]:
        """The image's (rows, columns). Its cutouts are the other way round."""

    def cut(self, first: int, stop: int) -> Cutout: ...

    def tilt(self, first: int, stop: int) -> Floats | None:
        """Return λ − x (column, row) from the wavelength calibration, or None if it is unknown.

        λ is the column in which the middle row has the same wavelength as the pixel.
        """


class Role(Enum):
    """Why a source is in the model."""

    TEMPLATE = auto()
    LISTED = auto()
    NEIGHBOUR = auto()  # not listed, but found and modelled so that it does not bias the others


@dataclass(frozen=True)
class Extent:
    """The shape of an extended source: effective radius in pixels, and Sérsic index.

    A value of None is fitted.
    """

    size: float | None
    index: float | None
    cut: ImageCut | None = None  # replaces the Sérsic form; `size` is then this cut's radius


@dataclass(frozen=True)
class Separation:
    """A known separation in rows: this source's position minus that of the `other`."""

    other: int
    distance: float
    error: float


@dataclass(frozen=True)
class Source:
    """A star or galaxy, at about `row` in the middle column."""

    row: float
    role: Role = Role.LISTED
    fixed: bool = False
    tied_to: int | None = None  # its distance from that source is fixed, rather than its row
    extent: Extent | None = None
    frame: int = 0  # a template may lie in a second image
    negative_of: int | None = None  # the source that this one is a negative trace of
    also_listed: bool = False  # a template that is returned among the sources too
    found: bool = False  # the search listed it, and the user gave no position
    group: int | None = None  # a group shares a drift and a width; None groups by distance
    separations: tuple[Separation, ...] = ()  # stored on both sources; they must not form a loop
    sign: int = 0  # that its flux must have in the selection's fits; 0 allows either

    @property
    def is_unlisted_star(self) -> bool:
        """Whether this is an unlisted neighbour that is fitted as a point source.

        Its true shape is unknown: it may be a galaxy, or several stars.
        """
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
