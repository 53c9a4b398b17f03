# The whole public interface. __init__.py loads these names from this list.
from ._numerics.report.flags import Flag
from ._operations.deblend import deblend
from ._operations.deblend_slits import deblend_slits
from ._operations.extract import BlendExtract, ProfileExtract, SpectralExtraction
from ._operations.find_sources import find_sources
from ._operations.sky import SkyBackground
from ._operations.sources import ExtendedSource
from ._operations.trace import TemplateTrace
from ._reading.read_frame import read_frame
from ._results.bands import BandMeasurement
from ._results.result import BlendResult
from ._series.deblend_series import deblend_series
from ._series.result import SeriesResult
from ._simulation.simulate import Simulation, simulate
from ._warnings import BlendWarning

__version__: str

__all__ = [
    "BandMeasurement",
    "BlendExtract",
    "BlendResult",
    "BlendWarning",
    "ExtendedSource",
    "Flag",
    "ProfileExtract",
    "SeriesResult",
    "Simulation",
    "SkyBackground",
    "SpectralExtraction",
    "TemplateTrace",
    "deblend",
    "deblend_series",
    "deblend_slits",
    "find_sources",
    "read_frame",
    "simulate",
]
