"""The penalty that each part of a scene must overcome, and the rules that exclude a scene.

A source has a free flux in every bin, so it lowers χ² even in pure noise. As in an information
criterion, each unlisted source is therefore *charged* a fixed amount of χ², the `CHARGE`.

A source that could be an error in another's profile needs more evidence. For each measure of how
distinct it is, such as its `contrast` or its distance from the nearest star, its charge rises by

    CHARGE × (limit / value)⁴,     up to 16 CHARGE

so a star's charge doubles where one value falls to its limit.
"""

import numpy as np

from ..base.arrays import Floats, ratio
from ..profile.arguments import CENTRE
from ..tracing.ridges import SLIT_FLAWS
from .components import Kind
from .scene_fit import SceneFit, cached_on_fit

#: Noise alone lowers χ² by this much about once in a million trials.
CHARGE = 40.0
NEAREST = 0.45  # Sources closer than this many FWHM cannot be told apart.
SHOWS_PROFILE = 12.0  # A star that is fitted below this level shows what the profile is.
_GALAXY = 1.7  # A galaxy costs this many charges, since its shape is free too.
_IRREGULAR = 0.5  # An irregular profile costs this many.

# A source pays one more charge at each of these limits of its contrast, distance and broadening.
_CONTRAST = 0.3
_CLOSE = 0.5  # In FWHM from the nearest star.
_BROADENING = 0.35, 0.2  # Without, and with, a star to show the seeing.

_FLANK = 0.75, 1.5  # A star's flank lies between these distances, in FWHM.
GOOD_LEVEL = 2.0  # At this level, a star on that flank is charged at most double for being faint.
_SIDE = 0.3  # A source's contrast is measured where it has at least this share of its peak.
_SMOOTH = 0.5  # Only this share of a galaxy's light counts against a star, since it is smooth.
_RINGS = 2.0  # Diffraction rings reach this many FWHM from a star.
# The rings have this share of the star's peak at level 1, for a regular and an irregular profile.
_RING_HEIGHT = 0.004, 0.012
_BRIGHTEST_RING = 0.12  # The share of a star's flux that a ring of an irregular profile may hold.
_HOST = 0.7  # A galaxy under a star needs this much broadening, or it would share the star's core.
_MIDDLE = 0.4  # A galaxy's centre extends to this share of its half-light radius.
_HALO = 0.05  # A star's own halo has at most this share of its peak.
# A point source within this many FWHM of a given galaxy is taken for a part of it. The second
# figure applies if a star shows the seeing.
_OWN_LIGHT = 2.0, 0.75
_OUTSHINES = 10.0  # A source with this contrast outshines another, as a quasar does its host.
DEFOCUS_SPLIT = 1.5  # The two peaks of a defocused star are at most this many FWHM apart.
# Two spectra are alike if their ratio scatters by less than the first figure, plus the second times
# the level.
_SAME_COLOUR = 0.03, 0.01
_BLENDED_NOISE = 4.0  # In a blend, a star's flux may have this many times its variance when alone.
_THIRD_STAR = 0.2  # A third star shows the profile if it has this share of the primary's flux.
_FARTHEST = 0.9, 2.5  # A given source may move this far, in FWHM or in rows, whichever is more.
_AT_A_PEAK = 0.9  # The source of a plain peak lies within this many FWHM, even out of focus.
_BIAS_STEP = 30.0  # A step may exceed the sky by at most this many times a cut's noise.
_FLAT = 0.2  # A disc has this share of its peak at its half-light radius.
_CROSSING = 2.0  # Another order departs from the trace by at least this many FWHM.


def charge(fit: SceneFit) -> float:
    """Return the χ² that a scene must gain over one that has only the given sources."""
    count = _IRREGULAR * fit.setting.irregular
    for k, each in enumerate(fit.components):
        if each.kind is Kind.STEP:
            count += 1
        elif each.is_unlisted(Kind.STAR):
            count += _of_star(fit, k)
        elif each.given is None:
            count += _GALAXY + _surcharge(contrast(fit, k), _CONTRAST)
            if each.kind is Kind.GALAXY:
                seeing_shown = (
                    fit.having(Kind.STAR).size or fit.setting.others.level < SHOWS_PROFILE
                )
                count += _surcharge(broadening(fit, k), _BROADENING[bool(seeing_shown)])
    return CHARGE * count


def _of_star(fit: SceneFit, star: int) -> float:
    """Return the charge of an unlisted star, in units of `CHARGE`."""
    others, light = [k for k in fit.having(Kind.STAR) if k != star], fit.flux.sum(axis=1)
    distances = abs(fit.rows[others] - fit.rows[star]) / fit.fwhm
    faint, brighter = (
        _surcharge(contrast(fit, star), _CONTRAST),
        light[others] > _OUTSHINES * light[star],
    )
    # The fitted profile absorbs most of a close companion's light, so its contrast is low. If the
    # fit is good, the profile has few errors that could mimic it, and the charge is capped.
    if (brighter & (distances > _FLANK[0]) & (distances < _FLANK[1])).any():
        faint = min(faint, (fit.setting.level / GOOD_LEVEL) ** 2)
    # An irregular profile may have bright rings, or two peaks.
    if fit.setting.irregular:
        primaries = light[others][distances < _RINGS]
        faint += _surcharge(
            float(light[star] / (primaries.max(initial=0) or 1e-30)), _BRIGHTEST_RING
        )
    return 1 + faint + _surcharge(distances.min(initial=np.inf), _CLOSE)


def _surcharge(value: float, limit: float) -> float:
    """Return (limit / value)⁴, which is capped at 16."""
    return (limit / max(value, limit / 2)) ** 4


def contrast(fit: SceneFit, source: int) -> float:
    """Return a source's light over that of all others, on the side where that is highest."""
    return float(_contrasts(fit)[source])


@cached_on_fit
def _contrasts(fit: SceneFit) -> Floats:
    """Return the `contrast` (component,) of every component.

    The bins are weighted by the component's own spectrum, so that it is judged where it is bright.
    """
    cuts, count = fit.setting.cuts, len(fit.components)
    counts = np.array([{Kind.STAR: 1, Kind.GALAXY: _SMOOTH}.get(c.kind, 0) for c in fit.components])
    counts = counts * (1 - np.eye(count))  # (component, other)
    light = abs(fit.flux @ (fit.flux[..., None] * fit.profiles)).swapaxes(0, 1)
    # A poorly fitted star may have rings where its model has almost no light.
    u = (cuts.rows - fit.rows[:, None]) / (_RINGS * fit.fwhm)
    height = _RING_HEIGHT[fit.setting.irregular] * fit.setting.level
    rings = (height * (counts == 1) * light.max(axis=2)) @ (1 / (1 + u**2))
    # A source no higher than the row-to-row residuals of an unflattened sky is charged double.
    sky_residual = SLIT_FLAWS / _CONTRAST * abs(fit.flux) @ cuts.sky
    own = light[range(count), range(count)]  # (component, row)
    others = np.maximum((counts[:, None] @ light)[:, 0] + rings, sky_residual[:, None])
    lit = own >= _SIDE * own.max(axis=1, keepdims=True)
    return (ratio(own, others + 1e-6 * own) * lit).max(axis=1)


def broadening(fit: SceneFit, galaxy: int) -> float:
    """Return the share by which a galaxy's peak is below that of a star of the same flux.

    It is 0 for a point source, and nears 1 for a very broad galaxy.
    """
    own, star = abs(fit.profiles[galaxy]).max(axis=1), fit.points[galaxy].max(axis=1)
    return float(1 - ratio(fit.flux[galaxy] @ own, fit.flux[galaxy] @ star))


def violations(fit: SceneFit) -> int:
    """Count the rules that a scene breaks. A scene with fewer wins, whatever its χ².

    Each plain peak must have a source. A given source must stay near its given row, another order
    must cross the trace, and a step must be no higher than the sky or a bias could make it. An
    unlisted source must not fill its window, lie on another, or be explicable as the second peak of
    a defocused star.
    """
    fwhm, crests = fit.fwhm, fit.peaks[[each.kind is not Kind.STEP for each in fit.components]]
    misses = abs(np.subtract.outer(fit.setting.peaks, crests)).min(axis=1, initial=np.inf)
    count = int(np.sum(misses > _AT_A_PEAK * fwhm))
    for k, each in enumerate(fit.components):
        if each.given is not None:
            # A given source must stay on the star that is nearest to its given row.
            misses = abs(fit.rows - each.row)
            rivals = [other.is_unlisted(each.kind) for other in fit.components]
            count += misses[k] > misses[rivals].min(initial=max(_FARTHEST[0] * fwhm, _FARTHEST[1]))
        elif each.kind is Kind.ORDER:
            count += bool(np.ptp(fit.arguments[1 + k, :, CENTRE]) < _CROSSING * fwhm)
        elif each.kind is Kind.STEP:
            cuts = fit.setting.cuts
            noise = np.sqrt(np.median(cuts.variance))
            count += abs(fit.flux[k]).mean() > cuts.sky.mean() + _BIAS_STEP * noise
        else:
            # A galaxy that hardly falls within its window cannot be told from the sky.
            light = abs(fit.profiles[k]).sum(axis=0)
            count += each.kind is Kind.GALAXY and light.min() > _FLAT * light.max()
            sources = (*fit.having(Kind.STAR), *fit.having(Kind.GALAXY))
            count += sum(lies_on(fit, k, int(other)) for other in sources) + _may_be_defocus(fit, k)
    return int(count)


def lies_on(fit: SceneFit, one: int, other: int) -> bool:
    """Whether two sources are too close to tell apart.

    A star may lie at the centre of a galaxy only if the galaxy is broad, and the star was given or
    outshines it as a quasar does.
    """
    star, host = (one, other) if fit.components[one].kind is Kind.STAR else (other, one)
    own, galaxy = fit.components[star], fit.components[host]
    distance, alone = (
        abs(fit.peaks[star] - fit.peaks[host]),
        fit.setting.others.level > SHOWS_PROFILE,
    )
    if own.kind is not Kind.STAR or galaxy.kind is not Kind.GALAXY:
        return one != other and bool(distance < NEAREST * fit.fwhm)
    if galaxy.given is not None:
        # A given galaxy includes its nucleus. If no star shows the seeing, a point source cannot be
        # told from its structure further out either.
        seeing_shown = not alone or any(
            fit.components[k].given is not None for k in fit.having(Kind.STAR)
        )
        return bool(abs(fit.rows[star] - galaxy.row) < _OWN_LIGHT[seeing_shown] * fit.fwhm)
    # Unless another star shows the profile, a faint galaxy about a star may be the star's wings.
    flux, peak = fit.flux.sum(axis=1), (fit.flux * fit.profiles.max(axis=2)).sum(axis=1)
    if alone and (flux[host] < flux[star] or peak[host] < _HALO * peak[star]):
        return bool(distance < max(NEAREST * fit.fwhm, _MIDDLE * fit.size(host)))
    plain = own.given is not None or contrast(fit, star) > _OUTSHINES
    return bool(distance < NEAREST * fit.fwhm) and not (plain and broadening(fit, host) > _HOST)


def _may_be_defocus(fit: SceneFit, source: int) -> bool:
    """Whether a source could be the second peak of a defocused star beside it.

    That is so if the two have the same spectrum, and no other star shows what the profile is.
    """
    setting, light = fit.setting, fit.flux.sum(axis=1)
    stars = [k for k in fit.having(Kind.STAR) if k != source and light[k] > light[source] / 2]
    broad = fit.components[source].kind is Kind.GALAXY and fit.size(source) > fit.fwhm / 2
    if broad or not stars or setting.others.level < SHOWS_PROFILE or setting.cuts.in_line.all():
        return False
    primary, *rest = sorted(stars, key=lambda k: abs(fit.rows[k] - fit.rows[source]))
    if setting.level < SHOWS_PROFILE / 2 and (light[rest] > _THIRD_STAR * light[primary]).any():
        return False
    own, its = fit.flux[source], fit.flux[primary]
    unlike = _SAME_COLOUR[0] + _SAME_COLOUR[1] * setting.level
    # A faint source's colour must differ by more than its noise, too.
    noise = _BLENDED_NOISE * ratio(own**2, fit.power(source)).sum()
    noise *= 0 < light[source] < _CONTRAST * light[primary]
    alike = (own @ its) ** 2 > ((1 - unlike**2) * (own @ own) - noise) * (its @ its)
    return bool(alike and abs(fit.rows[source] - fit.rows[primary]) < DEFOCUS_SPLIT * fit.fwhm)
