"""Small models and bins for the tests of the fit's parts."""

import numpy as np
from blends import blend

from blendextract._numerics.base.inputs import Role, Settings, Source
from blendextract._numerics.base.polynomials import TERMS
from blendextract._numerics.base.slit import Slit
from blendextract._numerics.fit.binned_strip import bin_medians
from blendextract._numerics.fit.scene import Scene
from blendextract._numerics.fit.start import Start, first_model
from blendextract._numerics.fit.strip import Strip
from blendextract._numerics.tracing.windows import lay_out
from blendextract._reading.frame import as_frame

PAIR = (Source(80.0), Source(84.5), Source(30.0, Role.TEMPLATE))


def slit_of(truth):
    return Slit(as_frame(truth.image))


def model_and_strips(truth=None, sources=PAIR, **settings):
    """A model at its starting values, for a simulated frame with a level trace."""
    truth = truth or blend(trace=0.0)
    scene = Scene(sources, len(sources) - 1, 4.0, Settings(**settings))
    slit, path = slit_of(truth), np.zeros(TERMS)
    windows = lay_out([slit], sources, slit.trace_offset(path), scene.fwhm, scene.settings)[0]
    strips = [Strip(slit, window, slit.trace_offset(path), scene.settings) for window in windows]
    return first_model(scene, strips, Start(path)), strips


def model_and_bins(*args, **settings):
    model, strips = model_and_strips(*args, **settings)
    return model, [bin_medians(strip, model) for strip in strips]
