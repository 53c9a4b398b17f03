"""Find the frames whose fit disagrees with the rest of the series, and would spoil its averages.

Real sources flare and fade, so no flux is rejected for being too high or too low. A frame is an
outlier only if a flux changes its sign, or if the profile is far wider or the errors far larger
than in the other frames. `mismatches` finds the frames that were aligned on the wrong star.
"""

from collections.abc import Mapping

import numpy as np

from .._numerics.base.arrays import Floats, ratio
from .._numerics.report.findings import WidthAtLimit
from .._results.messages import notice_of
from .._warnings import Notice
from .digest import Digest

_LEAST_FRAMES = 3  # for there to be a majority
_WIDER = 3.0  # times the median FWHM
_SIGNIFICANT = 5.0  # sigma
_VAGUER = 10.0  # times the median error
_CLEAR = 10.0  # sigma
_GONE = 0.01  # of a source's expected flux: this little may be only another star's wings
_CHANGED = 1.5  # the factor by which a flux must change to cast doubt on an ambiguous match
_ALIKE = 0.2  # two stars whose log fluxes are this close cannot be told apart by brightness
_SAME_POINTING = 3.0  # FWHM: within this of a trusted frame, the telescope has not moved
AMBIGUOUS = "ambiguous shift"  # the kind of a notice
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


def mismatches(digests: Mapping[int, Digest]) -> dict[int, Notice]:
    """Find the frames in which one star was probably taken for another.

    A frame's alignment is in doubt if a source has vanished and only one star is left, or if
    another shift fits nearly as well and a flux has changed. A real eclipse would look the same. So
    a doubted frame is still kept if its pointing is that of an undoubted one, unless its only
    remaining star is about as close in brightness to the vanished star as to the one that it was
    taken for.
    """
    first = digests[min(digests)]
    reference, usual = first.reference, _mean(first.flux)
    clear = abs(usual) > _CLEAR * first.error
    doubted = {}
    for index, digest in digests.items():
        flux = _mean(digest.flux)
        expected = usual * ratio(flux[reference], usual[reference])
        off = clear & (abs(flux - expected) > _CLEAR * digest.error)
        seen = abs(flux) > np.maximum(_SIGNIFICANT * digest.error, _GONE * abs(expected))
        # A template that is a source too is there twice.
        if lone := len(set(flux[seen])) == 1:
            off &= ~seen
        elif any(notice.kind == AMBIGUOUS for notice in digest.notices):
            off &= np.maximum(abs(flux), abs(expected)) > _CHANGED * np.minimum(
                abs(flux), abs(expected)
            )
        else:
            continue
        if off.any():
            unlike = abs(np.log(abs(ratio(flux[reference], usual)) + 1e-30))
            doubted[index] = lone and unlike[off].min() < unlike[reference] + _ALIKE
    pointings = np.array([d.position for i, d in digests.items() if i not in doubted])
    text = (
        "Its stars do not match those of the first frame, so one has probably left the slit and "
        "another was taken for it. Deblend it alone, with its own positions."
    )
    return {
        index: Notice("mismatch", text)
        for index, like_another in doubted.items()
        if like_another
        or abs(pointings - digests[index].position).min() > _SAME_POINTING * first.fwhm
    }


def _mean(flux: Floats) -> Floats:
    known = np.isfinite(flux)
    return ratio(np.where(known, flux, 0).sum(axis=1), known.sum(axis=1))


def _notice(kind: str, reason: str) -> Notice:
    return Notice(
        f"outlier {kind}",
        f"The fit disagrees with the other frames: {reason}. Deblend it alone and look at the "
        "picture.",
    )
