"""Separate the spectra of stars that overlap on a long slit, after Hynes (2002)."""

import lazy_loader

from ._registry.hook import register_with_specutils as _register_with_specutils
from ._version import __version__ as __version__

# The public names are those of __init__.pyi, where editors and type checkers see them. Each loads
# on first use, so that the command line starts without the science stack.
__getattr__, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_register_with_specutils()
