"""Everything that the scenes of one window share: its cuts, its sky and the profile's prior."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..base.arrays import Floats
from ..base.knowledge import SampledProfile
from ..columns.least_squares import sky_basis
from ..profile.tables import ProfileTables, profile_tables, width_trend
from .components import DIFFERENCE, FRAME, IRREGULAR
from .cuts import Cuts

USUAL_LEVEL = 3.0  # This level is assumed where a star is too faint to measure it.
_SKY_SCALE = 8.0  # The sky gets one term beyond a straight line for each this many FWHM of slit.
_WINGS = 1.5  # Light from the next window falls by a factor of e over this many FWHM.
# The prior σ of a curved term is this share of the sky and this multiple of its own error, in
# quadrature.
_CURVED_SKY = 0.02, 3.0


@dataclass(frozen=True, eq=False)
class ProfileConstraint:
    """What some windows say about the profile's `FRAME` coefficients x.

    It is their cost as a quadratic, xᵀ curvature x − 2 pull·x, so the constraints of windows add.
    """

    curvature: Floats = field(default_factory=lambda: np.zeros((len(FRAME), len(FRAME))))
    pull: Floats = field(default_factory=lambda: np.zeros(len(FRAME)))
    level: float = np.inf  # The lowest level among those windows that have a bright star.

    def __add__(self, other: "ProfileConstraint") -> "ProfileConstraint":
        level = min(self.level, other.level)
        return ProfileConstraint(self.curvature + other.curvature, self.pull + other.pull, level)


@dataclass(frozen=True, eq=False)
class Setting:
    """One window's data and priors, at one level of the profile's error."""

    cuts: Cuts
    seeing: float  # A star's FWHM, as first measured.
    middle: float  # The row of the window's brightest source.
    share: float  # The share of a `DIFFERENCE` between that source and the traced star.
    difference: bool  # Whether the frame is a difference of nods, and may have negative traces.
    adjoins: tuple[float, ...] = ()  # The rows at which this window meets others.
    # The mean of the profile's prior, if the caller gave one.
    profile: SampledProfile | None = None
    peaks: tuple[float, ...] = ()  # The rows of the peaks that are plain to the eye.
    others: ProfileConstraint = field(default_factory=ProfileConstraint)
    level: float = USUAL_LEVEL
    irregular: bool = False  # Whether the profile has the wider priors of `IRREGULAR`.
    # A wide profile with a large error would hide the sources that are still missing. So at first
    # the width is bounded by the `seeing`, and the level by the worst that real stars have.
    bounded: bool = True

    @property
    def tables(self) -> ProfileTables:
        """The tables of a Moffat profile, or of the caller's own profile if one was given."""
        return profile_tables("moffat", self.profile)

    @cached_property
    def widening(self) -> Floats:
        """A given profile's FWHM (bin,), over its FWHM at the middle column."""
        trend = width_trend(self.profile)
        return np.exp(self.cuts.basis[:, : len(trend)] @ trend)

    @cached_property
    def precision(self) -> Floats:
        """The inverse covariance C⁻¹ (row, bin, bin) of the cuts."""
        return self.cuts.precision(self.level)

    @cached_property
    def precision_by_bins(self) -> Floats:
        """C⁻¹ with its axes in the order (bin, bin, row)."""
        return np.ascontiguousarray(self.precision.transpose(1, 2, 0))

    def weighted(self, image: Floats) -> Floats:
        """Return C⁻¹ times an `image` (bin, row)."""
        return (self.precision_by_bins * image).sum(axis=1)

    @cached_property
    def prior(self) -> tuple[Floats, Floats, float]:
        """The prior of the shared coefficients, with the other windows' constraints included.

        It is the precision matrix, the mean, and the constant that those windows add to the cost.
        """
        precision, frame = np.diag(IRREGULAR ** (-2.0 * self.irregular)), slice(len(FRAME))
        precision[frame, frame] += self.others.curvature
        pull = np.pad(self.others.pull, (0, len(DIFFERENCE)))
        mean = np.linalg.solve(precision, pull)
        return precision, mean, -float(pull @ mean)

    @cached_property
    def sky(self) -> tuple[Floats, Floats]:
        """The sky's shapes (bin, term, row), and the precision (bin, term) of their priors.

        The shapes are polynomials along the slit, and an exponential wing from each adjoining
        window.
        """
        cuts = self.cuts
        bins, rows = cuts.light.shape
        terms = 2 + int(rows / self.seeing / _SKY_SCALE)
        wings = np.exp(-abs(np.subtract.outer(self.adjoins, cuts.rows)) / (_WINGS * self.seeing))
        shapes = np.vstack([sky_basis(rows, terms), wings])
        error = (1 / cuts.variance).sum(axis=1) ** -0.5
        curved = np.hypot(_CURVED_SKY[0] * cuts.sky, _CURVED_SKY[1] * error) ** -2.0
        # A wing's prior σ is the height of the row at that end above the window's median.
        above = cuts.light[:, wings.argmax(axis=1)] - np.median(cuts.light, axis=1)[:, None]
        heights = np.hypot(np.maximum(above, 0), error[:, None])
        precision = np.hstack([curved[:, None] * (np.arange(terms) > 1), heights**-2.0])
        return np.broadcast_to(shapes, (bins, *shapes.shape)), precision
