"""Separate the spectra of stars that overlap on a long slit, after Hynes (2002)."""

from importlib import import_module
from typing import Any

from ._registry import hook

__version__ = "0.1.0"

# Names load on first use, so that the command line starts without the science stack.
_HOMES = {
    "BandMeasurement": "_results.bands",
    "BlendExtract": "_operations.extract",
    "BlendResult": "_results.result",
    "BlendWarning": "_warnings",
    "ExtendedSource": "_operations.sources",
    "Flag": "_numerics.report.flags",
    "ProfileExtract": "_operations.extract",
    "SeriesResult": "_series.result",
    "SkyBackground": "_operations.sky",
    "SpectralExtraction": "_operations.extract",
    "TemplateTrace": "_operations.trace",
    "deblend": "_operations.deblend",
    "deblend_series": "_series.deblend_series",
    "find_sources": "_finding.find_sources",
    "read_frame": "_reading.read_frame",
    "simulate": "_simulation.simulate",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


hook.register_with_specutils()
