"""The result of one pass over a window's columns, and the whole model of its pixels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Bools, Floats
from ..columns.linear_model import LinearFit, LinearModel
from ..columns.model_error import ModelError, Residuals
from ..columns.rejection import RobustColumns
from ..sky.model import Sky
from .model import Model
from .strip import Strip

_LEAST_COVERAGE = 0.01  # the fraction of a source's light on used pixels that gives it a flux


@dataclass(frozen=True, eq=False)
class Held:
    """The light (column, row) that a pass takes as known from the one before."""

    sky: Sky
    moved: Floats | float  # the source light that the slit's tilt moves between columns
    curved: Floats | float  # the sky's curvature

    @cached_property
    def image(self) -> Floats | float:
        return self.sky.known + self.moved + self.curved


@dataclass(frozen=True, eq=False)
class Extraction:
    """One pass over one window. Images are (column, row)."""

    model: Model
    strip: Strip
    held: Held
    linear: LinearModel
    solved: RobustColumns
    error: ModelError  # as measured from the pass before

    @cached_property
    def image(self) -> Floats:
        """M(y, x), the whole model. Every residual, picture and check is made from this."""
        return self.fit.fitted + self.held.image

    @cached_property
    def light(self) -> Floats:
        """Σ F_k P_k."""
        return (self.flux[:, None] @ self.profiles)[:, 0]

    @property
    def source_image(self) -> Floats:
        """The part of the `image` that is light of any source."""
        return self.light + self.fit.source_terms + self.held.moved

    @cached_property
    def residuals(self) -> Residuals:
        """The pixels minus the `image`, with the measured noise as their variance."""
        values = self.strip.cutout.data - self.image
        return Residuals(values, self.light, self.solved.variance, self.strip.good)

    @property
    def uneven(self) -> Floats:
        """The part of the `image` that comes from the background terms with priors."""
        return self.fit.source_terms + self.fit.sky_terms

    @cached_property
    def members(self) -> list[int]:
        """The sources, in the order of the fit's first components."""
        return self.strip.members(self.model)

    @property
    def hosts(self) -> list[int]:
        """The indices into `members` of the extended sources."""
        return [slot for slot, i in enumerate(self.members) if self.model.sources[i].extent]

    @property
    def sky(self) -> Sky:
        return self.held.sky

    @property
    def sky_level(self) -> Floats:
        """S (column,) in the window's middle row, or 0 if no sky is fitted."""
        spectrum = np.broadcast_to(self.sky.pattern.spectrum, self.weight.shape)
        return spectrum[:, spectrum.shape[1] // 2]

    @property
    def drivers(self) -> Floats:
        """The `measured_flux`, then 1 and S (column, member + 2), as in `BinnedFit.drivers`."""
        return np.column_stack([self.measured_flux, np.ones(len(self.flux)), self.sky_level])

    @property
    def fit(self) -> LinearFit:
        return self.solved.fit

    @cached_property
    def weight(self) -> Floats:
        return self.solved.weight

    @cached_property
    def rejected(self) -> Bools:
        return self.solved.rejected > 0.5

    @property
    def profiles(self) -> Floats:
        """P_k (column, member, row)."""
        return self.linear.design[:, : len(self.members)]

    @property
    def flux(self) -> Floats:
        """F_k (column, member)."""
        return self.fit.solution[:, : len(self.members)]

    @property
    def flux_covariance(self) -> Floats:
        """The fluxes' noise covariance (column, member, member)."""
        return self.fit.covariance[:, : len(self.members), : len(self.members)]

    @property
    def flux_variance(self) -> Floats:
        return np.einsum("xii->xi", self.flux_covariance)

    @cached_property
    def seen(self) -> Floats:
        """The fraction (column, member) of each source's light that fell on good pixels."""
        return np.einsum("xsr,xr->xs", self.profiles, 1.0 * self.strip.good)

    @cached_property
    def coverage(self) -> Floats:
        """The fraction (column, member) that fell on good pixels which were not rejected."""
        return (self.profiles @ self.solved.trust[..., None])[..., 0]

    @property
    def measured(self) -> Bools:
        """Which fluxes (column, member) have enough `coverage` to be more than noise."""
        return self.coverage > _LEAST_COVERAGE

    @property
    def measured_flux(self) -> Floats:
        """The fluxes, with 0 for those that are not `measured`."""
        return np.where(self.measured, self.flux, 0)
