"""The package's one warning class. Every folder but the numerics may import this."""

import inspect
import warnings
from dataclasses import dataclass

from astropy.utils.exceptions import AstropyUserWarning


class BlendWarning(AstropyUserWarning):
    """A warning that a result may be wrong or incomplete.

    The message names the cause and the remedy. A result also keeps the warnings of its fit, in
    `BlendResult.warnings`. :doc:`/judging` explains them.

    Examples
    --------
    A pipeline can turn these warnings into exceptions, so that no doubtful result goes unnoticed.
    Here the stated variance is nine times too large:

    >>> import warnings
    >>> from blendextract import BlendWarning, deblend, simulate
    >>> ccd = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1).image
    >>> with warnings.catch_warnings(action="error", category=BlendWarning):
    ...     deblend(ccd, template=16, sources=[44, 48], variance=9 * ccd.uncertainty.array)
    Traceback (most recent call last):
        ...
    blendextract._warnings.BlendWarning: The scatter in the sky is ... times the stated noise...
    """


@dataclass(frozen=True)
class Notice:
    """A warning that is yet to be raised.

    A series merges those notices of its frames that have the same `kind`.
    """

    kind: str
    text: str


def warn(message: str) -> None:
    """Raise a `BlendWarning` that points at the user's line, however deep the call."""
    level, caller = 1, inspect.currentframe()
    while caller and caller.f_globals.get("__name__", "").partition(".")[0] in (
        __package__,
        "contextlib",
    ):
        level, caller = level + 1, caller.f_back
    warnings.warn(message, BlendWarning, stacklevel=level)
