"""The properties of the slit and the detector that a fit measured, for the user's information."""

import numpy as np

from ..fit.blocks import ChipShift
from ..fit.extraction import Extraction
from ..fit.solution import FrameFit
from ..sky.tilt import tilt_in_degrees
from .outcome import Conditions


def window_conditions(fit: FrameFit) -> tuple[Conditions, ...]:
    """Return the conditions in each window of the first frame, in order along the slit."""
    own = [each for each in fit.extractions if each.strip.window.frame == 0]
    return tuple(_conditions(each) for each in own)


def chip_shifts(fit: FrameFit) -> tuple[tuple[int, float], ...]:
    """Return the middle column of each gap between chips, and the traces' shift in rows there."""
    model, basis = fit.model, fit.profiles.basis
    return tuple(
        (column, float(basis[column] @ model.of(ChipShift, gap) * np.sign(basis[column, 1])))
        for gap, column in enumerate(model.scene.gaps)
    )


def _conditions(extraction: Extraction) -> Conditions:
    strip, sky = extraction.strip, extraction.sky
    (first, stop), slit, saturated = strip.span, sky.pattern.illumination, strip.cutout.saturated
    clipped = saturated is not None and (saturated & strip.inside).any()
    return Conditions(
        first=first,
        stop=stop,
        tilt=None if strip.tilt is None else tilt_in_degrees(strip.tilt, (stop - first) // 2),
        illumination=(1 + slit.flaws).round(5).tolist() if slit else [],
        steps=[
            [first + step.rows.start, float(np.median(step.height))]
            for step in sky.steps
            if len(step.rows) > 1
        ],
        saturation=strip.cutout.ceiling if clipped else None,
        uneven_columns=int(np.count_nonzero(sky.background.is_uneven)),
    )
