"""Which way a frame's spectra run: the direction in which the tracer finds traces.

The sky's lines are ridges too, along the slit. But they light it evenly and come in numbers,
whereas a trace rises and falls with its spectrum and the spectrograph's throughput.
"""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.inputs import Cutout
from ..base.polynomials import TERMS
from ..base.slit import Slit
from .paths import best_route, path_of_route, ridge_scores
from .ridges import Ridge
from .straightened import Straightened
from .tracer import view_along

_COLUMNS = 200  # that are sampled; they make about 20 bins
_EVEN = 0.15  # the interquartile range of a sky line's light, at most, over its median
_QUARTILES = 1.35  # sigma between the quartiles of a Gaussian
_LIT = 0.2  # of a ridge's greatest light; fainter bins lie beyond the slit's ends
_JUDGED = 12.0  # the contrast below which a ridge is too faint to tell
_MANY = 6  # ridges; a slit seldom has so many stars that are all featureless
_FAR_CLEARER = 3.0  # times the contrast of a ridge that crosses it


@dataclass(frozen=True)
class _Sample:
    """Some columns of a frame, in units of its noise, which is not yet known otherwise."""

    data: Floats
    good: Bools

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.data), self.data.shape[1]

    def cut(self, first: int, stop: int) -> Cutout:
        data = self.data[first:stop].T
        return Cutout(first, data, np.ones(data.shape), self.good[first:stop].T)

    def tilt(self, first: int, stop: int) -> None:
        return None


@dataclass(frozen=True)
class _Ridges:
    """The ridges that run along one axis, and what the clearest of them is like."""

    count: int = 0
    contrast: float = 0.0
    is_even: bool = False  # Noise may leave both of these false.
    is_uneven: bool = False

    def outnumber(self, across: "_Ridges") -> bool:
        return self.count >= max(_MANY, across.count)

    def like_traces(self, across: "_Ridges") -> int:
        """Count the signs that they are traces, less the signs that they are lines."""
        if self.outnumber(across):
            return 0 if self.is_uneven else -2
        if self.is_even:
            is_crossed = across.contrast > _JUDGED and not across.outnumber(self)
            return 1 if not across.count else -is_crossed
        return self.is_uneven + (self.contrast > _FAR_CLEARER * across.contrast)


def horizontal_lead(data: Floats, good: Bools) -> int | None:
    """Count the signs that spectra run along the rows of an image, less those that they do not.

    The result is None if the image has no ridge either way.
    """
    along, across = _ridges(data, good), _ridges(data.T, good.T)
    if not (along.count or across.count):
        return None
    return along.like_traces(across) - across.like_traces(along)


def _ridges(data: Floats, good: Bools) -> _Ridges:
    sample = np.s_[:, :: -(-data.shape[1] // _COLUMNS)]
    data, good = np.where(good[sample], data[sample], 0.0), good[sample]
    steps = abs(np.diff(data, axis=0))[good[1:] & good[:-1]]
    if not steps.any():
        return _Ridges()
    slit, level = Slit(_Sample(data / np.median(steps[steps > 0]), good)), np.zeros(TERMS)
    slit.keep_all()
    whole = view_along(slit, 0, len(data), slit.trace_offset(level)).frame
    score = ridge_scores(whole)
    path = path_of_route(whole, score, best_route(whole, score, None), level, None)[1]
    view = view_along(slit, 0, len(data), slit.trace_offset(path))
    if not view.ridges:
        return _Ridges()
    best = view.ridges[0]
    spread, noise = _unevenness(view.frame, best) if best.contrast > _JUDGED else (_EVEN, 0.0)
    return _Ridges(len(view.ridges), best.contrast, spread < _EVEN, spread > _EVEN + noise)


def _unevenness(frame: Straightened, ridge: Ridge) -> tuple[float, float]:
    """Return the interquartile range of a ridge's light, and that of noise, over its median."""
    # A ridge's summed light, unlike its peak, does not depend on focus or pixel phase.
    distance = abs(frame.rows - ridge.row) / (ridge.fwhm + 1)
    own, beside = distance <= 1, (distance > 1) & (distance < 2)
    sky = np.median(frame.light[:, beside], axis=1) if beside.any() else 0
    light = frame.light[:, own].sum(axis=1) - sky * own.sum()
    light = light[light >= _LIT * np.quantile(light, 0.9)]
    if not light.size or (usual := np.median(light)) <= 0:
        return _EVEN, np.inf
    noise = _QUARTILES * np.median(frame.noise[:, own]) * np.sqrt(2 * own.sum())
    return float(np.ptp(np.percentile(light, [25, 75])) / usual), float(noise / usual)
