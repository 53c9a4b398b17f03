"""Frames whose fit disagrees with the rest of the night, and would spoil its averages.

Sources flare and fade, so no flux is too high or too low. What cannot be is a change of sign, or a
profile and an error quite unlike the other frames'.
"""

from collections.abc import Mapping

import numpy as np

from .._numerics.base.arrays import Floats, ratio
from .._numerics.report.findings import WidthAtLimit
from .._results.messages import notice_of
from .._warnings import Notice
from .combining import Digest

_LEAST_FRAMES = 3  # for there to be a majority
_WIDER = 3.0  # than the median FWHM
_SIGNIFICANT = 5.0  # sigma
_VAGUER = 10.0  # than the median error
_AT_LIMIT = notice_of(WidthAtLimit(0, 0)).kind


def outliers(digests: Mapping[int, Digest], scale: Floats) -> dict[int, Notice]:
    """The frames to set aside, each with the reason. `scale` (frame,) is their throughput."""
    stopped = [i for i, d in digests.items() if any(n.kind == _AT_LIMIT for n in d.notices)]
    found = {}
    if len(stopped) < len(digests):
        found = {i: _notice("runaway", "its profile grew until it was stopped") for i in stopped}
    rest = {i: digest for i, digest in digests.items() if i not in found}
    if len(rest) < _LEAST_FRAMES:
        return found
    flux = np.array([_mean(d.flux) / scale[i] for i, d in rest.items()])  # (frame, measured)
    error = np.array([d.error / scale[i] for i, d in rest.items()])
    usual_flux, usual_error = np.median(flux, axis=0), np.median(error, axis=0)
    usual_fwhm = np.median([digest.fwhm for digest in rest.values()])
    least = np.maximum(_SIGNIFICANT * np.hypot(error, usual_error), abs(usual_flux) / 2)
    turned = (flux * np.sign(usual_flux) < -least) & (abs(usual_flux) > _SIGNIFICANT * usual_error)
    vague = error > np.maximum(_VAGUER * usual_error, np.maximum(abs(usual_flux), abs(flux)) / 2)
    for k, (index, digest) in enumerate(rest.items()):
        if digest.fwhm > _WIDER * usual_fwhm:
            reason = f"its FWHM is {digest.fwhm:.1f} pixels, and theirs {usual_fwhm:.1f}"
            found[index] = _notice("width", reason)
        elif turned[k].any():
            source = turned[k].argmax()
            reason = f"a mean flux is {flux[k, source]:.4g}, and theirs {usual_flux[source]:.4g}"
            found[index] = _notice("sign", reason)
        elif vague[k].any():
            found[index] = _notice("error", "its errors are over ten times theirs")
    return found


def _mean(flux: Floats) -> Floats:
    known = np.isfinite(flux)
    return ratio(np.where(known, flux, 0).sum(axis=1), known.sum(axis=1))


def _notice(kind: str, reason: str) -> Notice:
    return Notice(
        f"outlier {kind}",
        f"The fit disagrees with the other frames: {reason}. Deblend it alone and look at the "
        "picture.",
    )
