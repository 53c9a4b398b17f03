"""All that is the same for every scene of one window: its cuts, its sky and the profile's prior."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..base.arrays import Floats
from ..base.knowledge import SampledProfile
from ..columns.least_squares import sky_basis
from ..profile.tables import ProfileTables, profile_tables, width_trend
from .components import DIFFERENCE, FRAME, IRREGULAR
from .cuts import Cuts

USUAL_LEVEL = 3.0  # of the profile's error, where a star is too faint to show it
_SKY_SCALE = 8.0  # FWHM of slit for each term of the sky beyond a straight line
_WINGS = 1.5  # FWHM, over which the light of the next window falls by e
_CURVED_SKY = 0.02, 3.0  # the σ of each such term: a share of the sky, and times its own error


@dataclass(frozen=True, eq=False)
class ProfileConstraint:
    """What some windows show of the frame's coefficients x: a cost of xᵀ curvature x − 2 pull·x."""

    curvature: Floats = field(default_factory=lambda: np.zeros((len(FRAME), len(FRAME))))
    pull: Floats = field(default_factory=lambda: np.zeros(len(FRAME)))
    level: float = np.inf  # of the profile's error, in the best of those with a bright star

    def __add__(self, other: "ProfileConstraint") -> "ProfileConstraint":
        level = min(self.level, other.level)
        return ProfileConstraint(self.curvature + other.curvature, self.pull + other.pull, level)


@dataclass(frozen=True, eq=False)
class Setting:
    """One window, at one level of the profile's error."""

    cuts: Cuts
    seeing: float  # a star's FWHM, as first measured
    middle: float  # the row of the window's brightest source
    share: float  # of a `DIFFERENCE`, between there and the star that the windows follow
    difference: bool  # whether the frame is one, and so may have negative traces
    adjoins: tuple[float, ...] = ()  # the rows at which it meets other windows
    profile: SampledProfile | None = None  # the mean of the profile's prior, if it was given
    others: ProfileConstraint = field(default_factory=ProfileConstraint)
    level: float = USUAL_LEVEL
    irregular: bool = False  # whether the profile has the wider priors of `IRREGULAR`
    # While sources are missing, a wide profile with a large error would hide them. So at first the
    # width is bounded by the `seeing`, and the level by the worst that real stars have.
    bounded: bool = True

    @property
    def tables(self) -> ProfileTables:
        return profile_tables("moffat", self.profile)

    @cached_property
    def widening(self) -> Floats:
        """A given profile's FWHM (bin,), over that at the middle column."""
        trend = width_trend(self.profile)
        return np.exp(self.cuts.basis[:, : len(trend)] @ trend)

    @cached_property
    def precision(self) -> Floats:
        """C⁻¹ (row, bin, bin) of the cuts."""
        return self.cuts.precision(self.level)

    @cached_property
    def precision_by_bins(self) -> Floats:
        """The same as (bin, bin, row)."""
        return np.ascontiguousarray(self.precision.transpose(1, 2, 0))

    def weighted(self, image: Floats) -> Floats:
        """C⁻¹ times an `image` (bin, row)."""
        return (self.precision_by_bins * image).sum(axis=1)

    @cached_property
    def prior(self) -> tuple[Floats, Floats, float]:
        """The precision and mean of the shared coefficients, and the others' cost at that mean."""
        precision, frame = np.diag(IRREGULAR ** (-2.0 * self.irregular)), slice(len(FRAME))
        precision[frame, frame] += self.others.curvature
        pull = np.pad(self.others.pull, (0, len(DIFFERENCE)))
        mean = np.linalg.solve(precision, pull)
        return precision, mean, -float(pull @ mean)

    @cached_property
    def sky(self) -> tuple[Floats, Floats]:
        """The sky's shapes (bin, term, row), and the precision (bin, term) of their priors.

        They are polynomials, and the wings of whatever lies in the next window.
        """
        cuts = self.cuts
        bins, rows = cuts.light.shape
        terms = 2 + int(rows / self.seeing / _SKY_SCALE)
        wings = np.exp(-abs(np.subtract.outer(self.adjoins, cuts.rows)) / (_WINGS * self.seeing))
        shapes = np.vstack([sky_basis(rows, terms), wings])
        error = (1 / cuts.variance).sum(axis=1) ** -0.5
        curved = np.hypot(_CURVED_SKY[0] * cuts.sky, _CURVED_SKY[1] * error) ** -2.0
        # Wings are about as high as the row at that end stands above the rest.
        above = cuts.light[:, wings.argmax(axis=1)] - np.median(cuts.light, axis=1)[:, None]
        heights = np.hypot(np.maximum(above, 0), error[:, None])
        precision = np.hstack([curved[:, None] * (np.arange(terms) > 1), heights**-2.0])
        return np.broadcast_to(shapes, (bins, *shapes.shape)), precision
