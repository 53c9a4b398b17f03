"""A scene that nearly won goes into the errors and a warning."""

import numpy as np
import pytest
from blends import BRIGHT, blend
from small_fits import model_and_strips
from small_scenes import scene

from blendextract._numerics.base.inputs import Source
from blendextract._numerics.selection.choice import NEAR_TIE, Choice, Trial
from blendextract._numerics.selection.selection import Selection
from blendextract._numerics.selection.ties import near_ties

ROWS, FLUXES = [68, 73], [BRIGHT, BRIGHT[::-1] / 3]


def told(gain):
    """What is said of a true pair, if one star in its place has this `gain`."""
    strips = model_and_strips(blend(ROWS, FLUXES, template=None), [Source(70.0)], window=40)[1]
    rival = Trial(scene(ROWS, FLUXES, 69), gain, 0)
    selection = Selection(strips, [Choice(scene(ROWS, FLUXES, *ROWS), [rival])])
    return near_ties(selection, selection.sources[:1])


def test_a_tie_is_told_and_fades_as_the_other_scene_loses():
    (doubt,), (tie,) = told(0.0)
    _, (loser,) = told(-0.75 * NEAR_TIE)
    # The one star takes some of the second one's light, which is a third of its own.
    assert 0.03 < doubt.change < 0.4
    assert np.mean(tie.changes[0]) / BRIGHT.mean() == pytest.approx(doubt.change, rel=0.15)
    assert loser.changes[0] == pytest.approx(tie.changes[0] / 2)


def test_a_clear_loser_is_not_told():
    assert told(-1.1 * NEAR_TIE) == ((), ())
