"""The whole fit has the last word on a search, whose quick fits each saw part of the slit."""

from dataclasses import replace

import numpy as np

from .._numerics.base.inputs import Role, Source
from .._numerics.fit.solution import FrameFit
from .._numerics.neighbours import detector
from .selection import describe_sources, significance

# The margins keep a source near the threshold as the search had it.
_UNREAL, _PLAIN = detector.THRESHOLD / 2, 3 * detector.THRESHOLD


def revised_sources(fit: FrameFit) -> list[Source] | None:
    """The sources less those with no flux, plus plain neighbours; None if they stand."""
    model, sources = fit.model, fit.model.sources
    listed, searched = model.scene.having(Role.LISTED), model.scene.returned
    unreal = [i for i in searched if not sources[i].fixed and significance(fit, i) < _UNREAL]
    plain = [
        i
        for i in model.scene.having(Role.NEIGHBOUR)
        if sources[i].echo_of is None and significance(fit, i) > _PLAIN
    ]
    found = {entry.source: entry for entry in describe_sources(fit)} if plain else {}
    added = [
        Source(found[i].position, extent=sources[i].extent)
        for i in plain
        if i in found and (sources[i].extent or not found[i].extended)
    ]
    if fit.suspect and fit.suspect.certain and _is_resolved(fit, fit.suspect.row):
        added.append(Source(fit.suspect.row))
    kept = [replace(sources[i], row=float(model.positions[i])) for i in listed if i not in unreal]
    if not (unreal or added) or not (kept or added):
        return None
    in_order = sorted([*kept, *added], key=lambda source: source.row)
    templates = [sources[i] for i in model.scene.having(Role.TEMPLATE) if i not in unreal]
    return in_order + templates


def _is_resolved(fit: FrameFit, row: float) -> bool:
    # The pair itself may have widened the profile, so the narrowest source shows the seeing.
    fwhm = min(np.median(fit.profiles.full_width(i)) for i in fit.model.scene.known)
    return bool(abs(fit.model.positions - row).min() > detector.APART * fwhm)
