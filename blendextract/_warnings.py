"""The package's one warning class. Every folder but the numerics may import this."""

import inspect
import warnings
from dataclasses import dataclass

from astropy.utils.exceptions import AstropyUserWarning


class BlendWarning(AstropyUserWarning):
    """A result may be wrong or incomplete. The message names the cause and the remedy."""


@dataclass(frozen=True)
class Notice:
    """A warning that is yet to be raised. A series joins those of one `kind` from its frames."""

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
