"""From the windows of a frame to the sources that they hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.inputs import Source
from ..fit.strip import Strip
from ..tracing.slit_profile import profile_of_bins
from .charges import contrast
from .choice import Choice, choose
from .components import DIFFERENCE, FRAME, Component, Kind, share_of_difference
from .cuts import Cuts, make_cuts
from .scene_fit import SceneFit
from .seeing import widest_seeing
from .setting import Setting
from .spots import Spot

_EDGE = 0.75  # FWHM; a source any nearer to the end of its window is not wholly seen
_CORE = 1.5
_LITTLE = 0.1
_TOP = 0.8
_SATURATED = 0.05  # of the columns


@dataclass(frozen=True)
class Chosen:
    """One source of the chosen scenes."""

    given: int | None  # which of the caller's sources it is
    frame: int
    row: float
    kind: Kind
    size: float | None  # a galaxy's half-light radius
    fwhm: float  # of a star there
    flux: float  # the mean of a column, which is negative for a negative trace
    snr: float  # in a column
    inside: bool  # whether there are lit rows on both its sides
    contrast: float
    brief: bool
    saturated: bool


@dataclass(frozen=True)
class Selection:
    strips: Sequence[Strip]
    choices: list[Choice]

    @property
    def sources(self) -> list[Chosen]:
        """In order along the slit."""
        found = [
            each
            for strip, choice in zip(self.strips, self.choices, strict=True)
            for each in sources_of(choice.fit, strip)
        ]
        return sorted(found, key=lambda each: (each.frame, each.row))


def select(
    strips: Sequence[Strip],
    given: Sequence[Source],
    peaks: Sequence[Source],
    reference: float,
    fwhm: float,
    spots: Sequence[Spot] = (),
    continuum: bool = True,
) -> Selection:
    """Choose the sources of some windows, starting from the `given` ones, `peaks` and `spots`.

    The windows follow the trace of a star at the row `reference`, which is about `fwhm` wide.
    """
    lines = [[s for s in spots if strip.window.holds(s.source)] for strip in strips]
    difference = any(has_negative_trace(strip, fwhm) for strip in strips)
    cuts = [
        make_cuts(strip, fwhm, difference, own, continuum or not own)
        for strip, own in zip(strips, lines, strict=True)
    ]
    seeing = fwhm if difference else min(widest_seeing(each, fwhm) for each in cuts)
    fits = []
    for strip, own, its in zip(strips, lines, cuts, strict=True):
        held = strip.window.holds
        rows = [s.row for s in (*given, *peaks) if held(s)]
        start = [_as_given(s, i) for i, s in enumerate(given) if held(s)]
        for peak in filter(held, peaks):
            start.append(Component.at(peak.row, sign=-1 if difference and _light(its, peak.row) < 0 else 1))
        start += [Component.at(s.row) for s in own if all(abs(s.row - r) > fwhm / 2 for r in rows)]
        middle = max((c.row for c in start), key=lambda row: abs(_light(its, row)))
        share = share_of_difference((middle - reference) / seeing)
        setting = Setting(its, seeing, middle, share, difference)
        fits.append(SceneFit(setting, tuple(start), np.zeros(len(FRAME) + len(DIFFERENCE))))
    order = sorted(range(len(fits)), key=lambda k: fits[k].setting.share)
    choices = dict(zip(order, choose([fits[k] for k in order]), strict=True))
    return Selection(strips, [choices[k] for k in range(len(fits))])


def _light(cuts: Cuts, row: float) -> float:
    return float(np.interp(row, cuts.rows, cuts.light.mean(axis=0)))


def has_negative_trace(strip: Strip, fwhm: float) -> bool:
    """Whether a window has a trough, clear of its ends, that is deeper than the sky is bright."""
    cut = profile_of_bins(strip.median_bins, strip.climb, fwhm)
    lower, upper = (np.median(end - strip.climb) + strip.span[0] for end in strip.limits)
    return cut is not None and any(
        lower + fwhm < row < upper - fwhm and np.interp(row, cut.rows, cut.light) < -cut.sky
        for row in cut.troughs()
    )


def _as_given(source: Source, index: int) -> Component:
    found = Component.at(source.row, Kind.GALAXY if source.extent else Kind.STAR, sign=0)
    return replace(found, given=index)


def _is_brief(power: Floats, in_line: Bools) -> bool:
    """Whether a source's `power` (bin,) is nearly all in two bins, which hold no line."""
    best = np.sort(power)[-2:].sum()
    # Noise alone gives each of the other bins a power of about 1.
    little = min(best / 2, _LITTLE * best + 2 * len(power))
    return bool(power.sum() - best < little and power[in_line].sum() < power.sum() / 2)


def sources_of(fit: SceneFit, strip: Strip) -> list[Chosen]:
    """Those of one window's scene."""
    cuts, found, columns = fit.setting.cuts, [], len(strip.climb)
    for k, (each, row) in enumerate(zip(fit.components, fit.rows, strict=True)):
        if each.kind is Kind.STEP:
            continue
        if each.kind is Kind.GALAXY:  # whose free shape need not peak at its Sérsic centre
            light = abs(fit.flux[k] @ fit.profiles[k])
            row = np.average(cuts.rows, weights=np.maximum(light - _TOP * light.max(), 0) + 1e-300)
        trace = (row + strip.climb - strip.span[0]).round().astype(int).clip(0, len(strip.rows) - 1)
        core = np.clip(_CORE * fit.setting.seeing + 0.5 - abs(cuts.rows - row), 0, 1)
        margin = min(row - cuts.rows[0], cuts.rows[-1] - row)
        found.append(
            Chosen(
                given=each.given,
                frame=strip.window.frame,
                row=float(row),
                kind=each.kind,
                size=fit.size(k) if each.kind is Kind.GALAXY else None,
                fwhm=fit.whole_fwhm,
                flux=float(cuts.widths @ (fit.flux[k] * (fit.profiles[k] @ core)) / columns),
                snr=float(np.sqrt(fit.power(k).sum() / columns)),
                inside=bool(margin > _EDGE * fit.fwhm),
                contrast=contrast(fit, k),
                brief=_is_brief(fit.power(k), cuts.in_line),
                saturated=bool(np.mean(~strip.cutout.good[range(columns), trace]) > _SATURATED),
            )
        )
    return found
