"""What each part of a scene must gain in the test, and the scenes that are ruled out.

A source has a free flux in every bin, so noise alone lowers χ² for it. That is the `CHARGE`. It
rises steeply for a source that could be a flaw of another's profile, by CHARGE × (limit / value)⁴.
"""

import numpy as np

from ..base.arrays import Floats, ratio
from ..profile.arguments import CENTRE
from ..tracing.peaks import SLIT_FLAWS
from .components import Kind
from .scene_fit import SceneFit, cached_on_fit

#: Noise alone gains this much about once in a million trials.
CHARGE = 40.0
NEAREST = 0.45  # FWHM; sources any closer lie on top of each other
SHOWS_PROFILE = 12.0  # the level below which a star vouches for the profile
_GALAXY = 1.7  # charges, since its shape is free too
_IRREGULAR = 0.5  # charges

# The limits at which a source is charged double.
_CONTRAST = 0.3
_CLOSE = 0.5  # FWHM
_BROADENING = 0.35, 0.2  # without and with a star to show the seeing

_FLANK = 0.75, 1.5  # FWHM from a star
GOOD_LEVEL = 2.0  # at which a star there is charged double, however faint
_SIDE = 0.3  # of a source's peak, down to which its contrast counts
_SMOOTH = 0.5  # of a galaxy's light counts against a star on it, as it has no sharp flaws
_RINGS = 2.0  # FWHM
_RING_HEIGHT = 0.004, 0.012  # of a star's peak at level 1, for a regular and an irregular profile
_BRIGHTEST_RING = 0.12  # of a star's flux, if its profile is irregular
_HOST = 0.7  # the least spread of a galaxy under a star, or it would share the star's core
_MIDDLE = 0.4  # of a galaxy's size
_HALO = 0.05  # of a star's peak: the most that its own halo has
_OWN_LIGHT = 2.0, 0.75  # FWHM from a given galaxy, without and with a star to show the seeing
_OUTSHINES = 10.0  # the contrast of a quasar on its host
_DEFOCUS_SPLIT = 1.5  # FWHM between the two peaks that bad focus makes, at most
_SAME_COLOUR = 0.03, 0.01  # the scatter of a flux ratio, and what each level adds to that
_BLENDED_NOISE = 4.0  # times a lone star's variance: what chance may give one in a blend
_THIRD_STAR = 0.2  # of a star's flux, for another to show its profile
_FARTHEST = 0.9, 2.5  # FWHM or rows by which a given source may move
_BIAS_STEP = 30.0  # times a cut's noise: the most by which a step may exceed the sky
_CROSSING = 2.0  # FWHM by which another order departs from the trace


def charge(fit: SceneFit) -> float:
    """What a scene must gain over one that has only the given sources."""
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
    """How many times an unlisted star is charged."""
    others, light = [k for k in fit.having(Kind.STAR) if k != star], fit.flux.sum(axis=1)
    distances = abs(fit.rows[others] - fit.rows[star]) / fit.fwhm
    faint, brighter = (
        _surcharge(contrast(fit, star), _CONTRAST),
        light[others] > _OUTSHINES * light[star],
    )
    # The profile takes most of a close companion's light, and a good profile has few flaws.
    if (brighter & (distances > _FLANK[0]) & (distances < _FLANK[1])).any():
        faint = min(faint, (fit.setting.level / GOOD_LEVEL) ** 2)
    if fit.setting.irregular:  # whose rings and horns are far brighter than that
        primaries = light[others][distances < _RINGS]
        faint += _surcharge(
            float(light[star] / (primaries.max(initial=0) or 1e-30)), _BRIGHTEST_RING
        )
    return 1 + faint + _surcharge(distances.min(initial=np.inf), _CLOSE)


def _surcharge(value: float, limit: float) -> float:
    return (limit / max(value, limit / 2)) ** 4


def contrast(fit: SceneFit, source: int) -> float:
    """A source's light over that of the others, on whichever of its sides that is highest."""
    return float(_contrasts(fit)[source])


@cached_on_fit
def _contrasts(fit: SceneFit) -> Floats:
    """That (component,) of each. All light is weighted by that component's own spectrum."""
    cuts, count = fit.setting.cuts, len(fit.components)
    counts = np.array([{Kind.STAR: 1, Kind.GALAXY: _SMOOTH}.get(c.kind, 0) for c in fit.components])
    counts = counts * (1 - np.eye(count))  # (component, other)
    light = abs(fit.flux @ (fit.flux[..., None] * fit.profiles)).swapaxes(0, 1)
    # A profile that is fitted poorly may have rings, where its model has next to no light.
    u = (cuts.rows - fit.rows[:, None]) / (_RINGS * fit.fwhm)
    height = _RING_HEIGHT[fit.setting.irregular] * fit.setting.level
    rings = (height * (counts == 1) * light.max(axis=2)) @ (1 / (1 + u**2))
    # A source that is no higher than the ripples of an unflattened sky is charged double.
    sky_residual = SLIT_FLAWS / _CONTRAST * abs(fit.flux) @ cuts.sky
    own = light[range(count), range(count)]  # (component, row)
    others = np.maximum((counts[:, None] @ light)[:, 0] + rings, sky_residual[:, None])
    lit = own >= _SIDE * own.max(axis=1, keepdims=True)
    return (ratio(own, others + 1e-6 * own) * lit).max(axis=1)


def broadening(fit: SceneFit, galaxy: int) -> float:
    """The share by which a galaxy's peak is lower than that of a star of the same flux."""
    own, star = abs(fit.profiles[galaxy]).max(axis=1), fit.points[galaxy].max(axis=1)
    return float(1 - ratio(fit.flux[galaxy] @ own, fit.flux[galaxy] @ star))


def violations(fit: SceneFit) -> int:
    """How many things rule a scene out."""
    count, fwhm = 0, fit.fwhm
    for k, each in enumerate(fit.components):
        if each.given is not None:
            # A given source stays on the star that is nearest to its given row.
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
            sources = (*fit.having(Kind.STAR), *fit.having(Kind.GALAXY))
            count += sum(lies_on(fit, k, int(other)) for other in sources) + _may_be_defocus(fit, k)
    return int(count)


def lies_on(fit: SceneFit, one: int, other: int) -> bool:
    """Whether two sources are too close to tell apart. A quasar and a broad host are not."""
    star, host = (one, other) if fit.components[one].kind is Kind.STAR else (other, one)
    own, galaxy = fit.components[star], fit.components[host]
    distance, alone = (
        abs(fit.peaks[star] - fit.peaks[host]),
        fit.setting.others.level > SHOWS_PROFILE,
    )
    if own.kind is not Kind.STAR or galaxy.kind is not Kind.GALAXY:
        return one != other and bool(distance < NEAREST * fit.fwhm)
    if galaxy.given is not None:
        # The nucleus is part of what was asked for. If no star shows the seeing, so is the rest.
        seeing_shown = not alone or any(
            fit.components[k].given is not None for k in fit.having(Kind.STAR)
        )
        return bool(abs(fit.rows[star] - galaxy.row) < _OWN_LIGHT[seeing_shown] * fit.fwhm)
    # Unless another star shows the wings, they may hold as much light as the core.
    flux, peak = fit.flux.sum(axis=1), (fit.flux * fit.profiles.max(axis=2)).sum(axis=1)
    if alone and (flux[host] < flux[star] or peak[host] < _HALO * peak[star]):
        return bool(distance < max(NEAREST * fit.fwhm, _MIDDLE * fit.size(host)))
    plain = own.given is not None or contrast(fit, star) > _OUTSHINES
    return bool(distance < NEAREST * fit.fwhm) and not (plain and broadening(fit, host) > _HOST)


def _may_be_defocus(fit: SceneFit, source: int) -> bool:
    """Whether a source has the spectrum of a star beside it, and no other shows the profile."""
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
    return bool(alike and abs(fit.rows[source] - fit.rows[primary]) < _DEFOCUS_SPLIT * fit.fwhm)
