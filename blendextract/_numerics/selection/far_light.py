"""Tell a star's own far light from the sources beside it.

A ghost, or an echo of the readout, has a peak of its own, and so looks like an unlisted source. If
it were fitted as one, its free spectrum would take that light from the star, and the same light
would stay unmodelled beside every other star, under any companion there. So it is left to the
profile, which all stars share. An unlisted source is a star's *far light* if:

- It is much fainter than the star.
- Its spectrum is the star's, times a smooth function of wavelength.
- No other star that is bright enough to show such light lacks it.
- It has the star's own lines, and another star has some source at the same distance.

The few cuts of the search cannot show lines, so this one test is made on the fitted columns.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..base.arrays import Floats, ratio
from ..base.bins import even_bounds
from ..base.inputs import Source
from ..base.polynomials import polynomial_basis
from ..columns.least_squares import solve
from ..fit.scene import Echo
from ..fit.solution import FrameFit, OtherScene, Rival
from ..profile.arguments import MOST_ECHOES
from .chosen import Chosen

_GHOST = 0.05  # The most of a star's light that a ghost is known to hold.
_SAME_PLACE = 1.0  # Light within this many FWHM of a source cannot be told from it.
_ALIKE = 2.0  # Two measurements of one echo agree within this factor.
_PLAIN = 0.5  # A star shows far light that would have this signal-to-noise ratio in one column.
_RUN = 8  # Spectra are compared in runs of this many columns, about the width of a line.
_SMOOTH_TERMS = 4  # Scattering and reflection change with wavelength no faster than a cubic.
_UNEVEN = 0.05  # The share by which far light may depart from that.
_CLEAR = 5.0  # In sigma.
_MATTERS = 0.03  # A doubt about this share of a flux gets a warning.


@dataclass(frozen=True)
class FarLight:
    """The unlisted sources that are far light, and what follows from those that only may be."""

    sure: dict[Chosen, Echo]
    doubts: tuple[OtherScene, ...]
    rivals: tuple[Rival, ...]


def far_light(fit: FrameFit, chosen: Sequence[Chosen], seen: Sequence[Chosen]) -> FarLight:
    """Judge a fit's leading sources, whose records are `chosen` among all those `seen`."""
    sure: dict[Chosen, Echo] = {}
    doubts, rivals = [], []
    for i, j in _faint_beside_bright(fit, chosen):
        faint, star = chosen[i], chosen[j]
        offset, share = faint.row - star.row, faint.flux / star.flux
        if share > _GHOST:
            continue
        others = [k for k in fit.model.scene.known if not chosen[k].size and k != j]
        found = {k: _source_at(chosen[k].row + offset, chosen[k], seen) for k in others}
        twins = {k: twin for k, twin in found.items() if twin}
        lacking = (_would_show(chosen[k], offset, share) for k in others if k not in twins)
        if any(lacking) or not twins:
            continue
        misfit, likeness = _compared(fit, i, j)
        if misfit > _CLEAR:
            continue
        if likeness > _CLEAR:
            width = float(np.hypot(1, 2 * faint.size / star.fwhm))
            sure[faint] = Echo(share, offset, width)
            continue
        # It may be a star that happens to lie there, so only the errors can allow for it.
        for k, twin in twins.items():
            if twin.given is not None:
                lost = share * _spectrum(fit, k)[0]
                rivals.append(Rival(1.0 * np.arange(len(lost)), {chosen.index(twin): -lost}))
                if abs(change := float(ratio(share * chosen[k].flux, twin.flux))) > _MATTERS:
                    doubts.append(OtherScene(chosen.index(twin), -change))
    # An echo lies beside every star, even where it is too faint for its lines to show.
    stars = [chosen[k] for k in fit.model.scene.known if not chosen[k].size]
    for echo, star in product(list(sure.values()), stars):
        for each in (
            e for e in seen if e.given is None and e.frame == star.frame and e not in stars
        ):
            is_there = abs(each.row - star.row - echo.offset) < _SAME_PLACE * star.fwhm
            if is_there and 0 < each.flux < _ALIKE * echo.share * star.flux:
                sure.setdefault(each, echo)
    return FarLight(sure, tuple(doubts), tuple(rivals))


def distinct_echoes(echoes: Iterable[Echo], fwhm: float) -> tuple[Echo, ...]:
    """Return the brightest `echoes`, with one for each that was seen beside several stars."""
    kept: list[Echo] = []
    for echo in sorted(echoes, key=lambda each: -each.share):
        if all(abs(echo.offset - each.offset) > _SAME_PLACE * fwhm for each in kept):
            kept.append(echo)
    return tuple(kept[:MOST_ECHOES])


def _faint_beside_bright(fit: FrameFit, chosen: Sequence[Chosen]) -> Iterator[tuple[int, int]]:
    """Pair each positive, unlisted source with the brightest star of its window."""
    for extraction in fit.extractions:
        own = [i for i in extraction.members if i < len(chosen) and chosen[i].flux > 0]
        stars = [i for i in own if not chosen[i].size]
        star = max(stars, key=lambda i: chosen[i].flux, default=None)
        if star is not None:
            yield from ((i, star) for i in own if i != star and chosen[i].given is None)


def _would_show(star: Chosen, offset: float, share: float) -> bool:
    """Whether a `share` of a star's light would be plain at an `offset` from it, in rows."""
    place = Source(star.row + offset, frame=star.frame)
    return share * star.snr > _PLAIN and star.strip.window.holds(place)


def _source_at(row: float, star: Chosen, seen: Sequence[Chosen]) -> Chosen | None:
    """Return the source other than a `star` that lies at a `row` of its frame, if there is one."""
    near = [
        each
        for each in seen
        if each != star and each.frame == star.frame
        if abs(each.row - row) < _SAME_PLACE * star.fwhm + each.size / 2
    ]
    return min(near, key=lambda each: abs(each.row - row), default=None)


def _spectrum(fit: FrameFit, source: int) -> tuple[Floats, Floats]:
    """Return a source's flux and its precision (column,)."""
    extraction = fit.extractions[fit.home(source)]
    slot = extraction.members.index(source)
    precision = ratio(extraction.measured[:, slot], extraction.flux_variance[:, slot])
    return extraction.measured_flux[:, slot], precision


def _compared(fit: FrameFit, faint: int, star: int) -> tuple[float, float]:
    """Fit a `faint` source's spectrum as that of a `star` times a polynomial.

    Return the excess of χ², and its gain over the polynomial alone, both in sigma.
    """
    (flux, precision), (light, _) = _spectrum(fit, faint), _spectrum(fit, star)
    bounds = even_bounds(len(flux), len(flux) // _RUN)
    total = np.add.reduceat(precision, bounds[:-1])
    flux, light = (ratio(np.add.reduceat(e * precision, bounds[:-1]), total) for e in (flux, light))
    weight = total / (1 + total * (_UNEVEN * flux) ** 2)
    smooth = polynomial_basis((bounds[1:] + bounds[:-1] - 1) / 2, bounds[-1])[:, :_SMOOTH_TERMS].T
    fitted = solve(np.array([smooth * light, smooth]), flux[None], weight[None]).fitted
    with_star, alone = (flux - fitted) ** 2 @ weight
    count = max(int(np.count_nonzero(weight)), 1)
    return (with_star - count) / np.sqrt(2 * count), np.sqrt(max(alone - with_star, 0))
