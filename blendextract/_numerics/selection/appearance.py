"""How each source of a fitted list looks beside the others: its peak, breadth and contrast."""

import numpy as np

from ..base.arrays import Floats, ratio
from ..fit.blocks import Core
from ..profile.correction import MODES
from .trial import Trial

NEAREST = 0.45  # Sources closer than this many FWHM cannot be told apart.
_NUCLEUS = 0.75  # A point within this many FWHM of a galaxy's centre may be its cusp.
# A galaxy must be this many times as broad as a point source: the first figure if a star shows the
# seeing, and the second if its own blur is all that does.
_BROADER = 1.12, 1.45
COMPACT = 1.8  # The focus may make one star this many times as broad as another.
_ODD, _FLAT = 0.05, 0.1  # Few stars have a larger correction, or a smaller shape of the core.
_HOST = 2.5  # A galaxy about a point source must be this many times as broad.
_SHARP = 2.0  # A core under this many FWHM wide may be a point source on a galaxy.
# A star and a galaxy that are wholly seen fall to these shares of their peaks within their window.
_FALLS = 0.05, 0.2


def _light(trial: Trial, source: int) -> Floats:
    """Return the light (member, row) of a source's window, at the wavelengths where it is bright.

    The sign is such that the source's own light is positive.
    """
    fit, weight = trial.home(source)[0], trial.power(source)
    flux = ratio(weight @ fit.flux, weight.sum()) * (trial.model.sources[source].sign or 1)
    return flux[:, None] * [trial.profiles[i] for i in fit.members]


def contrast(trial: Trial, source: int) -> float:
    """Return a source's light over that of all others, in its own core."""
    light, slot = abs(_light(trial, source)), trial.home(source)[1]
    seen = light @ light[slot] ** 2
    return float(ratio(seen[slot], seen.sum() - (1 - 1e-6) * seen[slot]))


def _leads(trial: Trial, one: int, other: int) -> bool:
    """Whether `one` is given or is brighter, so that the `other` could be a part of it."""
    brighter = abs(trial.mean_flux(one)) > abs(trial.mean_flux(other))
    return one != other and (brighter or one not in trial.unlisted)


def leaders_of(trial: Trial, source: int) -> list[int]:
    """Return the given or brighter sources of a source's window."""
    return [i for i in trial.home(source)[0].members if _leads(trial, i, source)]


def primary_of(trial: Trial, source: int) -> int | None:
    """Return the given or brighter source that has the most light where this one lies, if any."""
    (fit, slot), light = trial.home(source), _light(trial, source)
    under = zip(light @ light[slot] ** 2, fit.members, strict=True)
    leaders = [(seen, i) for seen, i in under if seen > 0 and _leads(trial, i, source)]
    return max(leaders)[1] if leaders else None


def beside(trial: Trial, source: int, primary: int) -> tuple[float, float]:
    """Return a source's offset in FWHM from a `primary`, and its share of that one's flux."""
    share = ratio(trial.mean_flux(source), trial.mean_flux(primary))
    return float(trial.rows[source] - trial.rows[primary]) / trial.fwhm, float(share)


def too_near(trial: Trial, source: int) -> bool:
    """Whether an unlisted source cannot be told from another, even in principle.

    That includes the nucleus of a galaxy that the caller gave, which belongs to that galaxy.
    """
    return is_no_galaxy(trial, source) or any(
        abs(beside(trial, source, other)[0]) < NEAREST and _leads(trial, other, source)
        if trial.is_star(other) == trial.is_star(source)
        else other not in trial.unlisted and is_nucleus(trial, source, other)
        for other in trial.home(source)[0].members
    )


def is_no_galaxy(trial: Trial, source: int) -> bool:
    """Whether a galaxy could be the sky, or the core of a point source that lies at its centre."""
    if trial.is_star(source):
        return False
    light, members = _seen(trial, source), trial.home(source)[0].members
    is_host = any(is_nucleus(trial, i, source) and _leads(trial, i, source) for i in members)
    is_flat = light.min() > _FALLS[1] * light.max()
    return bool(is_flat or (is_host and breadth(trial, source) < _HOST))


def is_nucleus(trial: Trial, source: int, host: int, within: float = _NUCLEUS) -> bool:
    """Whether a source is a point at the centre of a `host` that is a galaxy."""
    is_central = abs(beside(trial, source, host)[0]) < within
    return is_central and trial.is_star(source) and not trial.is_star(host)


def makes_peak(trial: Trial, source: int) -> bool:
    """Whether the light of all sources together has a maximum that is nearest to this one."""
    (fit, slot), light = trial.home(source), _light(trial, source).sum(axis=0)
    tops = fit.bins.rows[1:-1][(light[1:-1] > light[:-2]) & (light[1:-1] >= light[2:])]
    misses = abs(tops[:, None] - trial.rows[fit.members])  # (top, member)
    return bool(np.any((misses.argmin(axis=1) == slot) & (misses[:, slot] < (trial.fwhm + 1) / 2)))


def is_plain(trial: Trial, source: int) -> bool:
    """Whether a source is the one that stands for a ridge that is plain to the eye."""
    fit, slot = trial.home(source)
    misses = abs(np.subtract.outer(trial.cuts(source).plain, trial.rows[fit.members]))
    return bool(np.any((misses.argmin(axis=1) == slot) & (misses[:, slot] < trial.fwhm)))


def breadth(trial: Trial, source: int) -> float:
    """Return the peak of a star over that of a source with the same flux."""
    model, edges = trial.model, trial.home(source)[0].bins.edges
    star = model.scene.star if trial.is_star(model.scene.star) else source
    point = trial.at_middle.shifted(star, edges, model.positions[[source]] - model.positions[star])
    return float(ratio(point.max(), trial.profiles[source].max()))


def is_compact(trial: Trial, source: int) -> bool:
    """Whether a source is a galaxy that could be a star in another focus."""
    return not trial.is_star(source) and breadth(trial, source) < COMPACT


def shrunk_galaxies(trial: Trial) -> list[int]:
    """Return the unlisted galaxies that are no broader than a star may be."""
    least = _BROADER[not trial.is_star(trial.model.scene.star)]
    return [i for i in trial.unlisted if not trial.is_star(i) and breadth(trial, i) < least]


def has_sharp_core(trial: Trial, galaxy: int) -> bool:
    """Whether a galaxy's peak is hardly wider at half its height than a star's."""
    light = trial.profiles[galaxy]
    return bool(np.count_nonzero(light > light.max() / 2) < _SHARP * trial.fwhm)


def is_seen_whole(trial: Trial, source: int) -> bool:
    """Whether a source has sky on both sides, within its window."""
    light = _seen(trial, source)
    return bool(max(light[0], light[-1]) < _FALLS[not trial.is_star(source)] * light.max())


def _seen(trial: Trial, source: int) -> Floats:
    """Return a source's profile in those rows of its window that have data."""
    cuts = trial.cuts(source)
    seen = cuts.straight(cuts.bins.precision).any(axis=0)
    return trial.profiles[source][seen | ~seen.any()]


def is_odd(trial: Trial) -> bool:
    """Whether the profile has a flat top, or a larger correction than most stars have."""
    return trial.model.largest_correction > _ODD or trial.model.of(Core)[0] < _FLAT


def chromatism(trial: Trial, star: int) -> float:
    """Return the rms change of a star's correction along the spectrum, as a share of its peak."""
    amplitudes, weight = trial.home(star)[0].profiles.amplitudes(star)[:, :MODES], trial.power(star)
    # The bins that have light count alike, and the dark ones hardly at all.
    weight = np.minimum(weight, np.median(weight))
    weight = ratio(weight, weight.sum())
    changes = [trial.model.tables.largest_correction(a) for a in amplitudes - weight @ amplitudes]
    return float(np.sqrt(weight @ np.square(changes)))
