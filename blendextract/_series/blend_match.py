"""Locate a blend in a frame by fitting its whole shape.

The highest peak of a blend is a poor guide to its position, because the peak moves when one star
flares or when bad seeing merges the stars.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from .._numerics.base.arrays import Floats
from .._numerics.base.polynomials import AT_MIDDLE
from .._numerics.base.slit import Slit
from .._numerics.fit.model import Model
from .._numerics.fit.profiles import Profiles
from .._numerics.profile.cores import SPAN
from .._numerics.tracing.straightened import straighten
from .._numerics.tracing.tracer import FirstTrace

_BLENDED = 3.0  # FWHM: stars this near to the peak are part of its blend
_OFFSETS = np.linspace(-SPAN, SPAN, 241)  # FWHM
_WIDTHS = 2.0 ** (np.arange(-20, 4) / 16)  # trial FWHMs over the peak's, which may be a blend's
_STEPS = 16  # shifts tried in a FWHM
# To be accepted, a move of one FWHM must explain at least this fraction of the light (in rms), and
# at least this much χ².
_UNEXPLAINED, _CLEARLY = 0.05, 25.0


@dataclass(frozen=True)
class StarShape:
    """The reference star's profile in the first frame."""

    fwhm: float
    enclosed: Floats  # the cumulative light up to each of the `_OFFSETS`


def star_shape(model: Model) -> StarShape:
    profiles, star = Profiles(model, AT_MIDDLE), model.scene.reference
    fwhm = float(profiles.full_width(star)[0])
    shares = profiles.shares(star, profiles.centre(star)[0] + fwhm * _OFFSETS)[0]
    return StarShape(fwhm, np.r_[0, shares.cumsum()])


def match_blend(
    slit: Slit, rows: Floats, peak: FirstTrace, shape: StarShape
) -> tuple[float, float] | None:
    """Return the further shift of the stars at `rows`, and their FWHM.

    A grid search minimises |cut − sky − Σ F_k P(y − row_k − shift; FWHM)|² with F_k ≥ 0, plus a
    cost for departing from the position and width of the `peak`. The result is None if the peak is
    not a blend.
    """
    blend = rows[abs(rows - peak.row) < _BLENDED * peak.fwhm]
    if len(blend) < 2:
        return None
    span = abs(blend - peak.row).max() + peak.fwhm / 2
    reach = 2 * span + _BLENDED * peak.fwhm
    first, stop = max(int(peak.row - reach), 0), min(int(peak.row + reach), slit.shape[0])
    frame = straighten(slit, first, stop, slit.trace_offset(peak.path))
    light = frame.cut - frame.cut.mean()
    near = rows[abs(rows - peak.row) < reach + peak.fwhm]
    edges = np.arange(first - 0.5, stop)[:, None] - near  # (row + 1, star)
    cost = max(_UNEXPLAINED**2 * light @ light, _CLEARLY * np.median(frame.cut_noise) ** 2)

    def misfit(trial: tuple[float, float]) -> float:
        shift, fwhm = trial
        stars = np.diff(np.interp((edges - shift) / fwhm, _OFFSETS, shape.enclosed), axis=0)
        moved = abs(shift) / peak.fwhm + abs(np.log(fwhm / peak.fwhm))
        return nnls(stars - stars.mean(axis=0), light)[1] ** 2 + cost * moved

    steps = int(_STEPS * span / peak.fwhm)
    shifts = np.arange(-steps, steps + 1) * peak.fwhm / _STEPS
    return min(((shift, fwhm) for shift in shifts for fwhm in _WIDTHS * peak.fwhm), key=misfit)
