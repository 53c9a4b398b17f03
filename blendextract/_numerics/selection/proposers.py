"""The moves that might better a scene. Each is the start of a fit, and none holds a verdict.

Proposers only keep the trials few. They pass over a move if a linear estimate shows that it would
gain far less than it is charged.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..base.arrays import Floats, ratio, with_values
from ..profile.arguments import AMPLITUDES, LOG_SIZE, LOG_WIDTH, SHAPE
from .components import FRAME, OWN, Component, Kind
from .scene_fit import SceneFit

CHARGE = 44.0
NEAREST = 0.45  # FWHM; sources any closer lie on top of each other
_WORTH_A_FIT = 0.55 * CHARGE
_STEP = 0.3  # FWHM between the places where a star is tried
_REACH = 1.5  # FWHM within which a misfit is a star's own
_MOST_ADDED = 2
_OUTSHINES = 10.0
_PEAKED = 0.85
_POOR_LEVEL = 4.0
_OFF_CENTRE = 0.25
_HALF_STEP = 0.7
_SPLITS = (-0.3, 0.3), (-0.12, 0.8), (-0.8, 0.12)  # FWHM from the star
_NARROWER = 0.8


def linear_gains(fit: SceneFit) -> tuple[Floats, Floats]:
    """Rows (place,), and the fall in cost (2, place) from a star there, or a negative trace.

    With T the star's white profile in each bin and J the Jacobian, a refit leaves the curvature
    A = TᵀT − Tᵀ J (JᵀJ)⁻¹ Jᵀ T of its fluxes, and the pull b. A spectrum s gains (s·b)² / sᵀ A s.
    """
    setting, cuts = fit.setting, fit.setting.cuts
    step = max(_STEP * fit.fwhm, 0.3)
    middle, count = cuts.rows.mean(), int(np.ptp(cuts.rows) / 2 / step)
    rows = middle + step * np.arange(-count, count + 1)
    stars, back = fit.stars_at(rows), setting.whitening.swapaxes(1, 2)
    bins, shape = len(cuts.light), (len(cuts.rows), len(cuts.light), -1)
    left = fit.residual - fit.jacobian @ fit.step
    weighted = back @ np.column_stack([left, fit.jacobian]).reshape(shape)  # (row, bin, 1 + term)
    overlaps = stars.swapaxes(0, 1) @ weighted.swapaxes(0, 1)  # (bin, place, 1 + term)
    pull = overlaps[..., 0].T
    taken = fit.absorbed(overlaps[..., 1:].reshape(bins * len(rows), -1).T).T.reshape(bins, len(rows), -1)
    taken, precision = taken.swapaxes(0, 1), back @ setting.whitening
    own = np.array([(stars * stars[:, [a]] * precision[:, a].T).sum(axis=2) for a in range(bins)])
    curvature = own.swapaxes(0, 1) * (1 + 1e-6 * np.eye(bins)) - taken @ taken.swapaxes(1, 2)
    curvature += 1e-12 * own.max() * np.eye(bins)
    free = np.linalg.solve(curvature, pull[..., None])[..., 0]
    gains = []
    for sign in 1, -1:
        spectra = np.maximum(sign * np.array([free, pull / np.einsum("gii->gi", curvature)]), 0)
        power = np.einsum("sga,gab,sgb->sg", spectra, curvature, spectra)
        gains.append(ratio(np.maximum(sign * (spectra * pull).sum(axis=2), 0) ** 2, power).max(axis=0))
    return rows, np.array(gains)


def additions(fit: SceneFit, rows: Floats, gains: Floats, extended: bool) -> Iterator[SceneFit]:
    """A new star at the best of the `rows`, by their `linear_gains`, and a galaxy if `extended`."""
    stars = fit.rows[[k for k, each in enumerate(fit.components) if each.kind is Kind.STAR]]
    gains = gains * (abs(rows[:, None] - stars).min(axis=1, initial=np.inf) > NEAREST * fit.fwhm)
    gains[1] *= fit.setting.difference
    negative, best = np.unravel_index(gains.argmax(), gains.shape)
    # A missing star raises the level that its gain is judged at, and bends the profile.
    hidden = fit.setting.level > _POOR_LEVEL and abs(stars - rows[best]).min(initial=np.inf) < _REACH * fit.fwhm
    if gains.max() > _WORTH_A_FIT / (3 if hidden else 1):
        start = _with(fit, (), Component.at(rows[best], sign=-1 if negative else 1))
        yield _plain(start) if hidden else start
    if extended and gains[0].max() > _WORTH_A_FIT:
        yield _with_galaxy(fit, (), rows[gains[0].argmax()], 1)
        sides = rows[gains[0].argmax()] + np.array([-_HALF_STEP, _HALF_STEP]) * fit.fwhm
        steps = (_with(fit, (), Component.at(row, Kind.STEP, 0)) for row in sides)
        yield from (step for step in steps if step.cost < fit.cost - gains.max() / 2)


def drops(fit: SceneFit) -> Iterator[SceneFit]:
    """The scene without the unlisted source that would be missed least."""
    unlisted = [k for k, each in enumerate(fit.components) if each.given is None]
    if not unlisted:
        return
    losses = fit.losses()
    for k in unlisted:
        apart = np.delete(abs(fit.rows - fit.rows[k]), k).min(initial=np.inf)
        losses[k] = min(losses[k], 2 * CHARGE) if apart < NEAREST * fit.fwhm else losses[k]
    for k in sorted(unlisted, key=lambda k: losses[k])[:_MOST_ADDED]:
        if losses[k] < 4 * CHARGE:
            yield _with(fit, (k,))


def is_on_host(fit: SceneFit, star: int, host: int) -> bool:
    """Whether a star can be told from a galaxy even at its middle, as a quasar can."""
    own, other = fit.components[star], fit.components[host]
    if own.kind is not Kind.STAR or other.kind is not Kind.GALAXY or other.given is not None:
        return False
    return fit.size(host) > fit.fwhm and (own.given is not None or fit.contrast(star) > _OUTSHINES)


def without_nucleus(fit: SceneFit) -> SceneFit:
    """The scene without any unlisted star at the middle of a galaxy, of which it is a part."""
    nuclei = tuple(
        k
        for k, each in enumerate(fit.components)
        if each.kind is Kind.STAR and each.given is None
        if any(
            abs(fit.rows[k] - fit.rows[j]) < NEAREST * fit.fwhm and not is_on_host(fit, k, j)
            for j, host in enumerate(fit.components)
            if host.kind is Kind.GALAXY
        )
    )
    return _with(fit, nuclei).optimised() if nuclei else fit


def swaps(fit: SceneFit) -> Iterator[SceneFit]:
    """A given source changes places with an unlisted one that lies nearer to the given row."""
    for k, own in enumerate(fit.components):
        for j, other in enumerate(fit.components if own.leeway else ()):
            nearer = abs(fit.rows[j] - own.row) < abs(fit.rows[k] - own.row)
            if nearer and other.given is None and other.kind is own.kind:
                values = with_values(other.values, 0, (fit.rows[j] - own.row) / own.leeway)
                found = replace(other, row=fit.rows[k], values=with_values(own.values, 0, 0))
                yield _with(fit, (k, j), replace(own, values=values), found)


def least_starlike(fit: SceneFit, rows: Floats, gains: Floats) -> list[int]:
    """The stars that are worth trying as something else, likeliest first.

    In a blend that is fitted poorly, the misfit does not show which of them is to blame.
    """
    stars = np.flatnonzero([each.kind is Kind.STAR for each in fit.components])
    near = abs(rows - fit.rows[stars, None]) < _REACH * fit.fwhm
    light = fit.flux[stars].sum(axis=1)
    strain = (near * gains.max(axis=0)).max(axis=1) + fit.prior_costs[1:][stars]
    share = ratio(light, light.max(initial=0))
    strain += fit.prior_costs[0] * share
    order = np.argsort(-strain)
    blended = (abs(fit.rows[stars, None] - fit.rows) < 2 * _REACH * fit.fwhm).sum(axis=1) > 1
    if fit.setting.level > _POOR_LEVEL and (suspects := blended & (share > 0.2)).any():
        strain[suspects] = np.inf
        order = np.r_[order[:1], order[1:][suspects[order[1:]]]][:3]
    else:
        order = order[:1]
    return stars[order[strain[order] > 0.8 * CHARGE]].tolist()


def splits(fit: SceneFit, star: int) -> Iterator[SceneFit]:
    """Two narrower stars in place of one."""
    own, starts = fit.components[star], []
    for offsets in _SPLITS:
        near, far = sorted(fit.rows[star] + np.multiply(offsets, fit.fwhm), key=lambda r: abs(r - own.row))
        first, second = (Component.at(row, sign=own.sign or 1) for row in (near, far))
        if own.given is not None:
            first = replace(own, values=with_values(first.values, 0, (near - own.row) / own.leeway))
        starts.append(_plain(_with(fit, (star,), first, second)))
    yield min(starts, key=lambda start: start.cost)


def galaxies(fit: SceneFit, star: int) -> Iterator[SceneFit]:
    """A galaxy in place of a star, or under it if it was given."""
    own = fit.components[star]
    yield _with_galaxy(fit, (star,) * (own.given is None), fit.rows[star], own.sign or 1)


def orders(fit: SceneFit, star: int) -> Iterator[SceneFit]:
    """An unlisted star becomes a trace with a slope of its own."""
    power = np.sort(fit.power(star))
    if fit.components[star].given is None and power[-len(power) // 3 :].sum() > _PEAKED * power.sum():
        yield _with(fit, (star,), Component.at(fit.rows[star], Kind.ORDER))


def stars(fit: SceneFit, least_peak: float) -> Iterator[SceneFit]:
    """A star in place of each unlisted galaxy that has over this share of a star's peak."""
    for k, each in enumerate(fit.components):
        if each.kind is Kind.GALAXY and each.given is None:
            star = fit.stars_at(fit.rows[[k]])
            if abs(fit.profiles[k]).max(axis=1).mean() > least_peak * star.max(axis=2).mean():
                yield _with(fit, (k,), Component.at(fit.rows[k], sign=each.sign))


def other_profile(fit: SceneFit) -> SceneFit:
    """The same sources with an irregular profile, or with a regular one if they have that."""
    setting = replace(fit.setting, irregular=not fit.setting.irregular, widest=np.inf)
    return SceneFit(setting, fit.components, fit.shared)


def supernovae(fit: SceneFit) -> Iterator[SceneFit]:
    """A star at the peak of each unlisted galaxy that is lopsided, and the galaxy beside it."""
    for k, each in enumerate(fit.components):
        if each.kind is Kind.GALAXY and each.given is None:
            if fit.prior_costs[1 + k] > CHARGE / 4:
                stars = fit.rows[[j for j, c in enumerate(fit.components) if c.kind is Kind.STAR]]
                on_it = stars[abs(stars - fit.rows[k]) < fit.fwhm]
                row = on_it[0] if on_it.size else fit.rows[k]
                start = _with(fit, (k,), *[Component.at(row, sign=each.sign)] * (not on_it.size))
                for side in [np.sign(row - fit.rows[k])] if on_it.size else [-1, 1]:
                    yield _with_galaxy(start, (), row + side * fit.fwhm, each.sign)


def _with_galaxy(fit: SceneFit, without: tuple[int, ...], row: float, sign: int) -> SceneFit:
    """The scene with a galaxy of the best of a few sizes."""
    galaxy, size = Component.at(row, Kind.GALAXY, sign), OWN[Kind.GALAXY].index(LOG_SIZE)
    sized = (replace(galaxy, values=with_values(galaxy.values, size, s)) for s in (-1, 0, 1))
    return min((_plain(_with(fit, without, each)) for each in sized), key=lambda start: start.cost)


def _with(fit: SceneFit, without: tuple[int, ...], *more: Component) -> SceneFit:
    """The scene `without` some sources and with `more`. Unlisted ones start anew where they are."""
    kept = [
        each if each.given is not None else replace(each, row=row, values=with_values(each.values, 0, 0))
        for k, (each, row) in enumerate(zip(fit.components, fit.rows, strict=True))
        if k not in without
    ]
    return SceneFit(fit.setting, (*kept, *more), fit.shared)


def _plain(fit: SceneFit) -> SceneFit:
    """The scene with the profile that the other windows show, since its own has bent to a misfit.

    If they show none, the start is a plain profile that is a little narrower.
    """
    (precision, mean, _), width = fit.setting.prior, FRAME.index(LOG_WIDTH)
    bent = (FRAME.arguments >= AMPLITUDES.start) | (FRAME.arguments == SHAPE)
    start = np.where(bent, 0, fit.shared[: len(FRAME)])
    start[width] = min(start[width] + np.log(_NARROWER) / FRAME.sigmas[width], 0)
    start = np.pad(start, (0, len(mean) - len(start)))
    return replace(fit, shared=mean + np.linalg.solve(precision, start))
