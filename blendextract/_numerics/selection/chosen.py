"""One source that the selection chose, with the figures that later steps need."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import Floats
from ..fit.strip import Strip
from .appearance import contrast
from .impostors import is_trace
from .trial import Trial

# A source's spectrum is summed within this many FWHM. Light further out trades off against the sky,
# and so differs from list to list.
_CORE = 1.5
_LINE = 2.0  # An emission line is at least this many times as bright as the continuum.
_SATURATED = 0.05  # A star is saturated if its centre is masked in this share of the columns.


@dataclass(frozen=True)
class Chosen:
    """A source of a fitted list."""

    trial: Trial
    index: int  # in the trial's model

    @property
    def given(self) -> int | None:
        """Its index among the caller's sources, or None if it is unlisted."""
        return None if self.index in self.trial.unlisted else self.index

    @property
    def strip(self) -> Strip:
        return self.trial.cuts(self.index).strip

    @property
    def frame(self) -> int:
        """The index of the frame that the source lies in."""
        return self.strip.window.frame

    @property
    def row(self) -> float:
        return float(self.trial.rows[self.index])

    @cached_property
    def shape(self) -> tuple[float, float]:
        """A galaxy's half-light radius in rows, and its Sérsic index. A star has 0 for both."""
        trial = self.trial
        return (0.0, 0.0) if trial.is_star(self.index) else trial.at_middle.extent(self.index)

    @property
    def size(self) -> float:
        return self.shape[0]

    @property
    def fwhm(self) -> float:
        """The FWHM of a star."""
        return self.trial.fwhm

    @cached_property
    def spectrum(self) -> Floats:
        """The core's flux per column (bin,), which is negative for a negative trace."""
        (fit, slot), model = self.trial.home(self.index), self.trial.model
        centre = fit.profiles.centre(self.index) + self.row - model.positions[self.index]
        reach = _CORE * model.scene.fwhm + 0.5 - abs(fit.bins.rows - centre[:, None])
        return self.trial.flux(self.index) * (fit.shares[:, slot] * np.clip(reach, 0, 1)).sum(
            axis=1
        )

    @cached_property
    def flux(self) -> float:
        """The mean of the `spectrum` over the columns."""
        return self.trial.cuts(self.index).mean(self.spectrum)

    @cached_property
    def snr(self) -> float:
        """The signal-to-noise ratio in one column."""
        return float(np.sqrt(self.trial.power(self.index).sum() / len(self.strip.trace_offset)))

    @property
    def contrast(self) -> float:
        """Its light over that of the sources beside it."""
        return contrast(self.trial, self.index) if len(self.trial.members) > 1 else np.inf

    @cached_property
    def is_trace(self) -> bool:
        """Whether it may be listed. If not, it can only be fitted as a neighbour."""
        return is_trace(self.trial, self.index)

    @property
    def has_line(self) -> bool:
        """Whether it is much brighter at some detected emission line than elsewhere."""
        light, in_line = abs(self.spectrum), self.trial.cuts(self.index).in_line
        return bool(light[in_line].max(initial=0) > _LINE * light[~in_line].max(initial=0))

    @cached_property
    def saturated(self) -> bool:
        """Whether the pixel at the source's centre is masked in many columns."""
        strip = self.strip
        rows = (self.row + strip.trace_offset - strip.span[0]).round().clip(0, len(strip.rows) - 1)
        return bool(np.mean(~strip.cutout.good[range(len(rows)), rows.astype(int)]) > _SATURATED)


def sources_of(trial: Trial) -> list[Chosen]:
    return [Chosen(trial, i) for i in trial.members]
