"""Group the sources of a result into blends, for its picture and its summary."""

import numpy as np

from .._numerics.report.outcome import Outcome

_OVERLAP = 2.0  # A source's light matters to its neighbours out to so many FWHM.


def reaches(outcome: Outcome) -> np.ndarray:
    """Return how far each source's light matters on either side of it, in pixels."""
    sizes = np.nan_to_num(outcome.extents[:, 0])
    return _OVERLAP * np.median(outcome.widths, axis=1) + sizes


def blends(outcome: Outcome, most: int | None = None) -> list[list[int]]:
    """Return the listed sources in groups that overlap, in order along the slit.

    A group of more than `most` sources is cut at its widest gaps.
    """
    positions, reach = outcome.positions, reaches(outcome)
    groups: list[list[int]] = []
    end = -np.inf
    for source in np.argsort((positions - reach)[: outcome.listed]).tolist():
        if positions[source] - reach[source] > end:
            groups.append([])
        groups[-1].append(source)
        end = max(end, positions[source] + reach[source])
    ordered = (sorted(group, key=lambda source: positions[source]) for group in groups)
    return [part for group in ordered for part in _cut(group, positions, most or len(group))]


def _cut(group: list[int], positions: np.ndarray, most: int) -> list[list[int]]:
    if len(group) <= most:
        return [group]
    # Of gaps that are about equal, the middle one is cut, so that few sources are left alone.
    off_centre = abs(np.linspace(-1, 1, len(group) - 1))
    at = 1 + int(np.argmax(np.diff(positions[group]) * (1 - 0.2 * off_centre)))
    return _cut(group[:at], positions, most) + _cut(group[at:], positions, most)
