"""A list that nearly won goes into the errors and a warning."""

import numpy as np
import pytest
from blends import BRIGHT
from small_scenes import scene

from blendextract._numerics.fit.minima import NEAR_TIE
from blendextract._numerics.fit.solution import Unfinished
from blendextract._numerics.selection.choice import Alternative, Choice
from blendextract._numerics.selection.selection import Selection
from blendextract._numerics.selection.ties import near_ties


def told(gain, finished=True):
    """What is said of a true pair, if one star in its place has this `gain`."""
    pair = scene([68, 72], [BRIGHT, BRIGHT[::-1] / 5], 68, 72)
    lone = Alternative(pair.changed([1]).settled(), gain)
    selection = Selection([pair.cuts(0).strip], [Choice(pair, [lone], finished)])
    return near_ties(selection, selection.sources[:1])


def test_a_tie_is_told_and_fades_as_the_other_list_loses():
    (doubt,), (tie,) = told(0.0)
    _, (loser,) = told(-0.75 * NEAR_TIE)
    # The one star takes most of the second one's light, which is a fifth of its own.
    assert 0.1 < doubt.change < 0.25
    assert np.mean(tie.changes[0]) / BRIGHT.mean() == pytest.approx(doubt.change, rel=0.15)
    assert loser.changes[0] == pytest.approx(tie.changes[0] / 2)


def test_a_clear_loser_is_not_told():
    assert told(-1.1 * NEAR_TIE) == ((), ())


def test_an_unfinished_search_is_told():
    (doubt,), _ = told(-np.inf, finished=False)
    assert isinstance(doubt, Unfinished) and doubt.rows == pytest.approx([68], abs=0.1)
