"""The entry point of the selection, from a frame's windows to the sources that they hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import Floats
from ..base.inputs import Source
from ..fit.blocks import ChipShift, Core, Drift, PlateScale, Trace, Width
from ..fit.model import Model
from ..fit.scene import Scene
from ..fit.stages import fit_core
from ..fit.start import Start, first_model
from ..fit.strip import Strip
from ..tracing.tracer import FirstTrace
from .appearance import is_odd
from .choice import Choice, choose
from .chosen import Chosen, sources_of
from .cuts import Cuts, make_cuts
from .emission_lines import LineDetection
from .seeing import widest_seeing
from .trial import Draft, Trial

_TRACES = Trace, Drift, PlateScale, ChipShift
_TROUGH = 0.05  # A negative trace with this share of the highest peak is as plain as a peak.
# These are shares of the first seeing. One step moves the first diffraction ring by much less than
# its own width.
_NARROWER = 0.93 ** np.arange(10)


@dataclass(frozen=True)
class Selection:
    """The outcome of the search. The first choice is for the windows that show the profile."""

    strips: Sequence[Strip]
    choices: list[Choice]

    @cached_property
    def sources(self) -> list[Chosen]:
        """The sources of all windows, in order along the slit."""
        found = (each for choice in self.choices for each in sources_of(choice.trial))
        return sorted(found, key=lambda each: (each.frame, each.row))

    def passed_on(self, start: Model, chosen: Sequence[Chosen]) -> Model:
        """Give the `start` of the final fit the traces and the core that the search ended with.

        The leading sources of the `start` are the `chosen`. The correction starts from nothing,
        since a few cuts let it take some of a faint companion's light.
        """
        trial = self.choices[0].trial
        same = {i: each.index for i, each in enumerate(chosen) if each.trial is trial}
        if start.scene.reference not in same:
            return start
        # An odd profile's core means nothing without its correction.
        blocks = _TRACES if is_odd(trial) else (*_TRACES, Width, Core)
        moved = start.inheriting(trial.model, same, ~trial.model.layout.select(*blocks))
        others = ~start.layout.select(*blocks)
        return moved.with_priors(others, sigma=start.priors.sigma[others])


@dataclass(frozen=True)
class Guesses:
    """The places at which the search starts. Only the `given` sources are sure to be kept."""

    given: Sequence[Source]
    peaks: Sequence[Source]
    lines: Sequence[LineDetection]
    # The star whose trace the windows follow. Its width may be that of a blend. If it has no
    # continuum, any continuum in the frame is taken for a flaw of the slit.
    star: FirstTrace
    plain: Sequence[float] = ()  # The rows of the peaks that are plain to the eye.
    guide: Floats | None = None  # The polynomial of a trace that the user gave.


class _Window(NamedTuple):
    cuts: Cuts
    seeds: list[Source]  # a star at each peak and emission line that was not given
    rank: tuple[bool, float]  # whether it is sure to have a source, and that one's (S/N)²


def select(strips: Sequence[Strip], guesses: Guesses) -> Selection:
    """Choose the sources in each of the windows, whose pixels are the `strips`.

    The traced star's window and the brightest other are searched together, and show the profile.
    Each of the rest is then searched alone, with that profile. Without ``find_neighbours``, the
    given sources are only fitted.
    """
    star, given, settings = guesses.star, guesses.given, strips[0].settings
    windows = sorted((_window(e, guesses) for e in strips), key=lambda e: e.rank, reverse=True)
    traced = Source(star.row, frame=given[star.which].frame if given else 0)
    windows.sort(key=lambda each: not each.cuts.strip.window.holds(traced))
    count = 1 + any(each.rank[0] for each in windows[1:2])
    # A given source that is lit could otherwise go negative under a false host.
    lit = {
        e
        for each in windows
        for e in given
        if each.cuts.strip.window.holds(e) and each.cuts.height(e.row) > 0
    }
    nodded = any(strip.window.nodded for strip in strips)
    seeing = star.fwhm if nodded else min(widest_seeing(e.cuts, star.fwhm) for e in windows)

    given = [replace(each, sign=int(each in lit and not nodded)) for each in given]
    sources = (*given, *(seed for each in windows[:count] for seed in each.seeds))
    from_trace = [(each.frame != traced.frame, abs(each.row - star.row)) for each in sources]
    # If an option forbade the usual differences between stars, false sources would stand for them.
    free = replace(
        settings, drift_order=None, fit_width=True, refine_profile=True, trust_template=False
    )
    scene = Scene(sources, from_trace.index(min(from_trace)), seeing, free)
    leading = [each.cuts for each in windows[:count]]
    model = first_model(scene, [e.strip for e in leading], Start(star.path, guide=guesses.guide))
    first = _with_core(Draft(model, leading, len(given)))
    choices = [choose(first) if settings.find_neighbours else Choice(first.settled())]

    shown = [each.trial for each in choices if each]
    draft = replace(shown[0].again(), learns_profile=False) if shown else first
    kept = sorted({*range(len(given)), *[draft.model.scene.reference] * bool(shown)})
    for each in windows[count:]:
        sources = (*(draft.model.sources[i] for i in kept), *each.seeds)
        own = replace(draft, windows=[each.cuts], stiff=True)
        own = own.with_sources(sources, dict(enumerate(kept)))
        choices.append(choose(own, shown) if settings.find_neighbours else Choice(own.settled()))
    return Selection(strips, [each for each in choices if each])


def _with_core(draft: Draft) -> Draft:
    """Fit the analytic core alone, as the start of all trials.

    A given profile may have diffraction rings, and then χ² has several minima in the width. The
    first seeing is only an upper limit, so the fit starts at the best of the `_NARROWER` widths.
    """
    if draft.model.settings.given_profile:
        narrower = (draft.having(Width, 0, np.log(draft.model.fwhm * share)) for share in _NARROWER)
        draft = min(narrower, key=lambda each: each.chi2)
    return Trial(draft, fit_core(draft.model, draft.binned)).again()


def _window(strip: Strip, guesses: Guesses) -> _Window:
    """Make the cuts of one window, and list the places in it."""
    window, fwhm = strip.window, guesses.star.fwhm
    lines = [line for line in guesses.lines if window.holds(line.source)]
    cuts = make_cuts(strip, fwhm, lines, bool(guesses.star.snr) or not lines)
    given = [each for each in guesses.given if window.holds(each)]
    seeds: list[Source] = []
    places = [*guesses.peaks, *(line.source for line in lines)]
    for each in filter(window.holds, places if strip.settings.find_neighbours else ()):
        if all(abs(each.row - other.row) > fwhm / 2 for other in (*given, *seeds)):
            negative = window.nodded and each in guesses.peaks and cuts.height(each.row) < 0
            seeds.append(Source(each.row, frame=window.frame, found=True, sign=1 - 2 * negative))
    highest = max(cuts.height(each.row) for each in (*given, *seeds))
    plain = [row for row in guesses.plain if window.holds(Source(row))]
    plain += [e.row for e in seeds if e.sign < 0 and cuts.height(e.row) < -_TROUGH * highest]
    power = float((cuts.bins.data**2 * cuts.bins.precision).max(axis=1).sum())
    return _Window(
        replace(cuts, seen=tuple(e.row for e in seeds), plain=tuple(plain)),
        seeds,
        (bool(given or plain), power),
    )
