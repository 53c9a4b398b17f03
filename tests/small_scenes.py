"""Lists of sources in one window, for the tests of the selection's parts."""

from dataclasses import replace

import numpy as np
from blends import blend
from small_fits import model_and_strips

from blendextract._numerics.base.inputs import Extent, Source
from blendextract._numerics.fit.scene import Scene
from blendextract._numerics.fit.start import Start, first_model
from blendextract._numerics.selection.cuts import make_cuts
from blendextract._numerics.selection.trial import Draft

FWHM = 4.0


def star(row, sign=1):
    return Source(float(row), found=True, sign=sign)


def galaxy(row):
    return replace(star(row), extent=Extent(None, None))


def draft(rows, fluxes, *sources, given=0, nodded=False, **options):
    """Some `sources`, or stars at such rows, in a simulated frame. The first few are `given`."""
    truth = blend(rows, fluxes, template=None, trace=0.0, **options)
    (strip,) = model_and_strips(truth, [Source(70.0)], window=40)[1]
    strip = replace(strip, window=replace(strip.window, nodded=nodded))
    sources = tuple(each if isinstance(each, Source) else star(each) for each in sources)
    model = first_model(Scene(sources, 0, FWHM, strip.settings), [strip], Start(np.zeros(9)))
    return Draft(model, [make_cuts(strip, FWHM)], given)


def scene(*args, **options):
    """The best fit of a `draft`."""
    return draft(*args, **options).settled()


def rows_of(trial, stars=True):
    return sorted(trial.rows[i] for i in trial.members if trial.is_star(i) == stars)
