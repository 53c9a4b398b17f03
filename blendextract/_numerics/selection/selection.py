"""The entry point of the selection, from a frame's windows to the sources that they hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.inputs import Source
from ..fit.strip import Strip
from ..profile.arguments import LOG_INDEX, LOG_WIDTH
from .charges import contrast
from .choice import Choice, choose
from .components import DIFFERENCE, FRAME, Component, Kind, share_of_difference
from .cuts import Cuts, make_cuts
from .emission_lines import LineDetection
from .scene_fit import SceneFit
from .seeing import widest_seeing
from .setting import Setting

# A source's spectrum is summed within this many FWHM. Light further out trades off against the sky,
# and so differs from scene to scene.
_CORE = 1.5
_EDGE = 0.75  # A source within this many FWHM of its window's end is not wholly seen.
_LITTLE = 0.1  # Under this share of the two best bins' (S/N)², the other bins count as dark.
_LINE = 2.0  # An emission line is at least this many times as bright as the continuum.
_SATURATED = 0.05  # A star is saturated if its centre is masked in this share of the columns.
_TROUGH = 0.05  # A negative trace with this share of the highest peak is as plain as a peak.
# These are shares of the first seeing. One step moves the first diffraction ring by much less than
# its own width.
_NARROWER = 0.93 ** np.arange(10)


@dataclass(frozen=True, eq=False)
class Chosen:
    """One source of a scene, with the figures that later steps need."""

    given: int | None  # Its index among the caller's sources, or None if it is unlisted.
    strip: Strip
    row: float
    kind: Kind
    size: float | None  # A galaxy's half-light radius in rows, or None for a star.
    index: float  # A galaxy's Sérsic index.
    fwhm: float  # The FWHM of a star in this window.
    spectrum: Floats  # (bin,): the core's flux per column, which is negative for a negative trace.
    flux: float  # The mean of `spectrum` over the columns.
    snr: float  # The signal-to-noise ratio in one column.
    contrast: float  # Its light over that of the sources beside it; see `charges.contrast`.
    is_trace: bool  # It is a plain peak, or is in the window and has lines or fills three bins.
    has_line: bool  # It is much brighter at some detected emission line than elsewhere.

    @property
    def frame(self) -> int:
        """The index of the frame that the source lies in."""
        return self.strip.window.frame

    @cached_property
    def saturated(self) -> bool:
        """Whether the pixel at the source's centre is masked in many columns."""
        strip = self.strip
        rows = (self.row + strip.trace_offset - strip.span[0]).round().clip(0, len(strip.rows) - 1)
        return bool(np.mean(~strip.cutout.good[range(len(rows)), rows.astype(int)]) > _SATURATED)


@dataclass(frozen=True)
class Selection:
    """The outcome of the search: the best scene of each window, and its closest rivals."""

    strips: Sequence[Strip]
    choices: list[Choice]

    @cached_property
    def sources(self) -> list[Chosen]:
        """The sources of all windows, in order along the slit."""
        windows = zip(self.strips, self.choices, strict=True)
        found = (each for strip, choice in windows for each in sources_of(choice.fit, strip))
        return sorted(found, key=lambda each: (each.frame, each.row))


@dataclass(frozen=True)
class Guesses:
    """The places at which the search starts. Only the `given` sources are sure to be kept."""

    given: Sequence[Source]
    peaks: Sequence[Source]
    lines: Sequence[LineDetection]
    row: float  # The row of the star whose trace the windows follow.
    fwhm: float  # That star's measured width, which may be the width of a blend.
    # Whether that star has a continuum. If it has none, any continuum in the frame is taken for a
    # flaw of the slit.
    continuum: bool = True
    plain: Sequence[float] = ()  # The rows of the peaks that no list of sources may leave out.


def select(strips: Sequence[Strip], guesses: Guesses) -> Selection:
    """Choose the sources in each of the windows, whose pixels are the `strips`."""
    fwhm = guesses.fwhm
    difference = any(strip.window.nodded for strip in strips)
    in_windows = [[line for line in guesses.lines if s.window.holds(line.source)] for s in strips]
    cuts = [
        make_cuts(strip, fwhm, difference, lines, guesses.continuum or not lines)
        for strip, lines in zip(strips, in_windows, strict=True)
    ]
    seeing = fwhm if difference else min(widest_seeing(each, fwhm) for each in cuts)
    starts = []
    for strip, its in zip(strips, cuts, strict=True):
        components = _first_scene(strip, its, guesses, difference)
        rows = np.array([each.row for each in components])
        heights = np.interp(rows, its.rows, its.light.mean(axis=0))
        middle = rows[abs(heights).argmax()]
        share = share_of_difference((middle - guesses.row) / seeing)
        own = strip.window
        others = [each.window for each in strips if each.window.frame == own.frame]
        adjoins = {own.low} & {w.high for w in others} | {own.high} & {w.low for w in others}
        given, edges = strip.settings.given_profile, tuple(sorted(adjoins))
        peaks = tuple(row for row in guesses.plain if its.rows[0] < row < its.rows[-1])
        peaks += tuple(rows[difference & (heights < -_TROUGH * heights.max())].tolist())
        setting = Setting(its, seeing, float(middle), share, difference, edges, given, peaks)
        starts.append(_start(setting, components))
    # The window of the traced star goes first, since it shows the profile best.
    order = np.argsort([start.setting.share for start in starts], kind="stable")
    choices = choose([starts[k] for k in order])
    return Selection(strips, [choices[k] for k in np.argsort(order)])


def _start(setting: Setting, components: tuple[Component, ...]) -> SceneFit:
    """Return the fit from which a window's search starts.

    A given profile may have diffraction rings, and then χ² has several minima in the width. The
    first seeing is only an upper limit, so the fit starts at the best of the `_NARROWER` widths.
    """
    width = FRAME.index(LOG_WIDTH)
    shared = np.zeros((len(_NARROWER), len(FRAME) + len(DIFFERENCE)))
    shared[:, width] = np.log(_NARROWER) / FRAME.sigmas[width]
    fits = [SceneFit(setting, components, each) for each in shared]
    return min(fits, key=lambda fit: fit.cost) if setting.profile else fits[0]


def _first_scene(
    strip: Strip, cuts: Cuts, guesses: Guesses, difference: bool
) -> tuple[Component, ...]:
    """Return a window's given sources, and a star at each other peak and emission line."""
    scene = [
        replace(
            Component.at(each.row, Kind.GALAXY if each.extent else Kind.STAR, 0),
            given=i,
            cut=each.extent.cut if each.extent else None,
        )
        for i, each in enumerate(guesses.given)
        if strip.window.holds(each)
    ]
    lines = [line.source for line in guesses.lines]
    for each in filter(strip.window.holds, [*guesses.peaks, *lines]):
        negative = difference and np.interp(each.row, cuts.rows, cuts.light.mean(axis=0)) < 0
        if all(abs(each.row - other.row) > guesses.fwhm / 2 for other in scene):
            scene.append(Component.at(each.row, sign=-1 if negative and each not in lines else 1))
    return tuple(scene) or (Component.at(cuts.rows.mean()),)


def sources_of(fit: SceneFit, strip: Strip) -> list[Chosen]:
    """Return the sources of one window's fitted scene, leaving out steps in the sky."""
    cuts, columns, found = fit.setting.cuts, len(strip.trace_offset), []
    for k, (each, row) in enumerate(zip(fit.components, fit.peaks, strict=True)):
        if each.kind is Kind.STEP:
            continue
        light, power = fit.flux[k, :, None] * fit.profiles[k], fit.power(k)
        spectrum = light @ np.clip(_CORE * fit.setting.seeing + 0.5 - abs(cuts.rows - row), 0, 1)
        inside = min(row - cuts.rows[0], cuts.rows[-1] - row) > _EDGE * fit.fwhm
        plain = any(abs(peak - row) < fit.fwhm / 2 for peak in fit.setting.peaks)
        found.append(
            Chosen(
                given=each.given,
                strip=strip,
                row=float(row),
                kind=each.kind,
                size=fit.size(k) if each.kind is Kind.GALAXY else None,
                index=float(np.exp(fit.arguments[1 + k, 0, LOG_INDEX])),
                fwhm=fit.whole_fwhm,
                spectrum=spectrum,
                flux=float(cuts.widths @ spectrum / columns),
                snr=float(np.sqrt(power.sum() / columns)),
                contrast=contrast(fit, k),
                is_trace=bool(plain or (inside and not _is_in_two_bins(power, cuts.in_line))),
                has_line=_has_line(abs(spectrum), cuts.in_line),
            )
        )
    return found


def _has_line(light: Floats, in_line: Bools) -> bool:
    """Whether a source's `light` (bin,) stands above its continuum in an emission line's bin."""
    return bool(light[in_line].max(initial=0) > _LINE * light[~in_line].max(initial=0))


def _is_in_two_bins(power: Floats, in_line: Bools) -> bool:
    """Whether nearly all of a source's (S/N)², its `power` (bin,), is in two continuum bins.

    Such light is more likely a ghost or a long cosmic ray than a spectrum.
    """
    best = np.sort(power)[-2:].sum()
    # Noise alone gives each of the other bins a power of about 1.
    little = min(best / 2, _LITTLE * best + 2 * len(power))
    return bool(power.sum() - best < little and power[in_line].sum() < power.sum() / 2)
