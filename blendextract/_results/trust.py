"""Say in a few words whether a source's flux can be trusted."""

import re
from collections.abc import Sequence

import numpy as np

from .._numerics.report.flags import Flag
from .._numerics.report.outcome import Fluxes, Outcome
from .bands import band_means
from .blends import blends, reaches

NO_WARNINGS = "no warnings"
_DETECTED = 3  # A flux of fewer sigma than this is pointed out.
_MANY_COLUMNS = 0.05  # So is a larger share than this of masked or flagged columns.
# The errors of poorly fitted columns have already grown to match, and one very bright star earns
# that flag for the whole frame. So it takes more of them to raise a doubt.
_DOUBTFUL = {
    Flag.POOR_FIT: 0.2,
    Flag.SATURATED: _MANY_COLUMNS,
    Flag.UNTRACED: _MANY_COLUMNS,
    Flag.TILTED_LINE: _MANY_COLUMNS,
}

# Results and their files keep warnings as text, so the rows that one names are read from it.
_NAMES_A_SOURCE = re.compile(r"\bsources? (?:given )?at -?\d+\.\d")
_NAMES_A_TEMPLATE = re.compile(r"\btemplate (?:seen )?at\b")
_ROW = re.compile(r"\b(?:at|near|and) (-?\d+\.\d)\b")


def mean_flux(fluxes: Fluxes, source: int) -> tuple[float, float]:
    """Return a source's mean flux per column and its whole error, as `band_flux` gives them."""
    mean, noise, systematic = band_means(fluxes, [source], 1.0 * ~fluxes.masked[[source]])
    return float(mean[0]), float(np.sqrt(noise[0, 0] + systematic[0, 0]))


def verdict(fluxes: Fluxes, source: int, warnings: Sequence[int], more: Sequence[str]) -> str:
    """List the reasons to check a source. `warnings` are the numbers of those that bear on it."""
    reasons = []
    if warnings:
        reasons.append(f"warning{'s' * (len(warnings) > 1)} {', '.join(map(str, warnings))}")
    flux, error = mean_flux(fluxes, source)
    if flux < _DETECTED * error:
        reasons.append("negative flux" if flux < -_DETECTED * error else "flux under 3 sigma")
    if (masked := fluxes.masked[source].mean()) > _MANY_COLUMNS:
        reasons.append(f"{masked:.0%} masked")
    reasons += more
    return f"check: {'; '.join(reasons)}" if reasons else NO_WARNINGS


def frame_verdicts(outcome: Outcome, warnings: Sequence[str]) -> list[str]:
    """Return the verdict on each listed source of one frame."""
    concerned = [_sources_concerned(outcome, text) for text in warnings]
    verdicts = []
    for source in range(outcome.listed):
        numbers = [number for number, each in enumerate(concerned, 1) if source in each]
        # Flags are kept for the frame as a whole, so they count against every source.
        flags = np.where(outcome.masked[source], 0, outcome.flags)
        shares = {flag: np.mean(flags & flag.value > 0) for flag in _DOUBTFUL}
        flagged = [f"{k.name} in {v:.0%} of columns" for k, v in shares.items() if v > _DOUBTFUL[k]]
        verdicts.append(verdict(outcome, source, numbers, flagged))
    return verdicts


def _sources_concerned(outcome: Outcome, warning: str) -> set[int]:
    """Return the listed sources on which a warning bears. In any doubt, that is all of them.

    A warning that names a source bears on its whole blend. One about the reference star bears on
    every source, since that star gives them their profile.
    """
    everyone = set(range(outcome.listed))
    if not _NAMES_A_SOURCE.search(warning) or _NAMES_A_TEMPLATE.search(warning):
        return everyone
    rows = np.array(_ROW.findall(warning), float)
    near = abs(outcome.positions - rows[:, None]) <= reaches(outcome)
    named = set(np.flatnonzero(near.any(axis=0)).tolist())
    concerned = {source for blend in blends(outcome) if named & set(blend) for source in blend}
    return concerned if concerned and outcome.reference not in concerned else everyone
