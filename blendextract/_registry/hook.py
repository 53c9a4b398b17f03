"""Teach specutils to read result files, without importing it before somebody else does.

``import blendextract`` must be enough for ``SpectrumList.read`` to work, and must not load the
science stack, or ``--help`` would take seconds. astropy's registry needs the class itself, and
neither it nor specutils looks for entry points; specutils loads plug-ins only from the user's home
folder. That leaves a finder on ``sys.meta_path``, which acts on the one name ``specutils``.
"""

import sys
import zlib
from contextlib import suppress
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any


def register_with_specutils() -> None:
    if "specutils" in sys.modules:
        _register()
    else:
        sys.meta_path.insert(0, _AfterSpecutils())


class _AfterSpecutils:
    """An import finder that registers the readers as soon as specutils has been imported."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == "specutils" else None
        if spec is not None:
            loader: Any = spec.loader
            execute = loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                _register()

            loader.exec_module = execute_and_register
        return spec


def _register() -> None:
    from astropy.io import registry
    from specutils import Spectrum, SpectrumList

    for kind, reader in (SpectrumList, _read_all), (Spectrum, _read_one):
        # The high priority puts this ahead of specutils' own loader, which accepts any FITS table.
        registry.register_reader("blendextract", kind, reader, force=True, priority=100)
        registry.register_identifier("blendextract", kind, _identify, force=True)


def _identify(origin: str, path: Any, file: Any, *args: Any, **kwargs: Any) -> bool:
    from astropy.io.fits import HDUList

    if origin != "read":
        return False
    if file is None:
        return bool(args) and isinstance(args[0], HDUList) and "BXFORMAT" in args[0][0].header
    start = file.tell()
    file.seek(0)
    block = file.read(2880)
    file.seek(start)
    if block[:2] == b"\x1f\x8b":
        with suppress(zlib.error):
            block = zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(block, 2880)
    return isinstance(block, bytes) and block.startswith(b"SIMPLE") and b"BXFORMAT=" in block


def _read_all(file: Any, **ignored: Any) -> Any:
    """Read the sources' spectra from a blendextract result, or the averages from a series."""
    from .reader import read_spectra

    return read_spectra(file)


def _read_one(file: Any, source: int | None = None, **ignored: Any) -> Any:
    """Read the spectrum of one ``source``, counted from 0, from a blendextract result."""
    from .reader import read_spectrum

    return read_spectrum(file, source)
