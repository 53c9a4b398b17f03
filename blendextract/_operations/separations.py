"""Separations known from imaging, checked and attached to their sources."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import astropy.units as u
import numpy as np

from .._numerics.base.inputs import Separation, Source
from .._reading.numbers import Number, positive_number, whole_number
from .sources import position_of

# For each pair of indices into the sources: their distance along the slit, and its error.
Separations: TypeAlias = Mapping[tuple[int, int], tuple[Number, Number]]

_FORM = (
    "separations must be like {(0, 1): (4.86, 0.02)}: two sources' indices, then pixels and error"
)
_POSITION_ERROR = 1.5  # pixels; the error that is tolerated in each given position


def with_separations(sources: list[Source], given: Separations | None) -> list[Source]:
    """Return the listed `sources`, each with its known separations from the others attached."""
    if given is None:
        return sources
    if not isinstance(given, Mapping):
        raise TypeError(f"{_FORM}, not {type(given).__name__}.")
    sources, joined = list(sources), [{i} for i in range(len(sources))]
    for pair, value in given.items():
        i, j, distance, error = _checked(pair, value, len(sources))
        if j in joined[i]:
            raise ValueError(
                f"The separation of sources {i} and {j} follows from the others. Leave one out."
            )
        if sources[i].fixed or sources[j].fixed:
            raise ValueError(
                f"Sources {i} and {j} have a separation, so their positions must be fitted. To "
                "hold it, give it an error of 0."
            )
        apart = sources[j].row - sources[i].row
        if abs(abs(apart) - distance) > 2 * _POSITION_ERROR + 3 * error:
            raise ValueError(
                f"Sources {i} and {j} were given {abs(apart):g} pixels apart, and their separation "
                f"as {distance:g}. It must be in pixels along the slit, with indices from 0."
            )
        if distance and not apart:
            raise ValueError(
                f"Sources {i} and {j} need different positions, to say which is above."
            )
        for one, other, sign in (j, i, np.sign(apart)), (i, j, -np.sign(apart)):
            known = Separation(other, float(sign * distance), error)
            sources[one] = replace(sources[one], separations=(*sources[one].separations, known))
        together = joined[i] | joined[j]
        joined = [together if k in together else each for k, each in enumerate(joined)]
    return sources


def _checked(pair: Any, value: Any, count: int) -> tuple[int, int, float, float]:
    try:
        (first, second), (distance, error) = pair, value
    except (TypeError, ValueError):
        raise ValueError(f"{_FORM}, not {{{pair!r}: {value!r}}}.") from None
    i, j = (whole_number("An index in separations", k, 0, count - 1) for k in (first, second))
    if i == j:
        raise ValueError(f"A separation needs two different sources, not {pair!r}.")
    # The positions say which source is above the other, so the distance's sign is ignored.
    error = positive_number("A separation's error", error, [u.pix], zero=True)
    return i, j, abs(position_of(distance)), error
