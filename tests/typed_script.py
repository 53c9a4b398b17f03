"""A user's script, for mypy to check against the installed wheel. It is never run.

Under ``--strict``, each ``type: ignore`` fails unless mypy does find that mistake.
"""

from typing import assert_type

import blendextract
from blendextract import BandMeasurement, BlendResult, ExtendedSource, Flag, SeriesResult

frame = blendextract.read_frame("night.fits", gain=1.2)
result = blendextract.deblend(frame, 30, [80.5, ExtendedSource(84)], profile="voigt", clip=5)
assert_type(result, BlendResult)
assert_type(result.band_flux(), BandMeasurement)
assert_type(result.warnings, tuple[str, ...])
assert_type(Flag.BAD_PIXEL | Flag.COSMIC_RAY, Flag)
assert_type(blendextract.__version__, str)
assert_type(blendextract.deblend_series(["a.fits"], 30, [80], sky_order=2), SeriesResult)
trace = blendextract.TemplateTrace(frame, 30, fit_width=False)
assert_type(blendextract.BlendExtract(frame, trace, [50, 54]).result, BlendResult)

blendextract.deblend(frame, 30, [80], windo=20)  # type: ignore[call-arg]
blendextract.deblend(frame, 30, [80], profile="airy")  # type: ignore[arg-type]
blendextract.deblend_series(["a.fits"], 30, [80], sky_order="2")  # type: ignore[arg-type]
blendextract.find_sources(frame, mask_treatment="drop")  # type: ignore[arg-type]
blendextract.deblnd(frame)  # type: ignore[attr-defined]
