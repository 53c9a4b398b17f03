"""Scenes of one window, for the tests of the selection's parts."""

import numpy as np
from blends import blend
from small_fits import model_and_strips

from blendextract._numerics.base.inputs import Source
from blendextract._numerics.selection.components import DIFFERENCE, FRAME, Component, Kind
from blendextract._numerics.selection.cuts import make_cuts
from blendextract._numerics.selection.scene_fit import SceneFit
from blendextract._numerics.selection.setting import Setting

FWHM = 4.0


def scene(rows, fluxes, *components, difference=False, **options):
    """The best fit of some `components`, or of stars at such rows, to a simulated frame."""
    truth = blend(rows, fluxes, template=None, trace=0.0, **options)
    (strip,) = model_and_strips(truth, [Source(70.0)], window=40)[1]
    setting = Setting(make_cuts(strip, FWHM, difference), FWHM, rows[0], 0.15, difference)
    components = tuple(c if isinstance(c, Component) else Component.at(c) for c in components)
    fit = SceneFit(setting, components, np.zeros(len(FRAME) + len(DIFFERENCE))).optimised()
    return fit.within(level=fit.level)


def rows_of(fit, kind=Kind.STAR):
    return sorted(fit.rows[fit.having(kind)])
