"""Each move leads to the list that it is meant for, and each estimate agrees with a whole fit."""

from dataclasses import replace

import numpy as np
import pytest
from blends import BRIGHT, FAINT
from small_scenes import draft, galaxy, rows_of, scene, star

from blendextract._numerics.base.inputs import Source
from blendextract._numerics.fit.blocks import Position
from blendextract._numerics.selection import moves
from blendextract._numerics.selection.estimates import gains_of_another, loss


def best(drafts):
    return min((each.fitted() for each in drafts), key=lambda trial: trial.cost + trial.charge)


def mended(trial):
    return best(moves.richer(trial, trial.fits[0])).again().settled()


def without_volume(trial):
    return trial.cost - trial.optimum.volume


def test_the_linear_gain_of_a_star_is_that_of_a_whole_fit():
    trial = scene([60, 85], [BRIGHT, 16], 60)
    rows, (gains, _) = gains_of_another(trial, trial.fits[0], 0)
    refit = trial.changed(more=[star(rows[gains.argmax()])]).fitted()
    assert rows[gains.argmax()] == pytest.approx(85, abs=1)
    assert gains.max() == pytest.approx(without_volume(trial) - without_volume(refit), rel=0.2)


def test_the_linear_loss_of_a_star_is_that_of_a_whole_fit():
    trial = scene([60, 85], [BRIGHT, 12], 60, 85)
    without = trial.changed([1]).fitted()
    assert loss(trial, 1) == pytest.approx(without_volume(without) - without_volume(trial), rel=0.2)


def test_a_star_is_added_where_one_is_missing():
    assert rows_of(mended(scene([60, 72], [BRIGHT, FAINT], 60))) == pytest.approx([60, 72], abs=0.1)


@pytest.mark.parametrize("nodded", [False, True])
def test_only_a_difference_gets_a_negative_trace(nodded):
    trial = scene([60, 80], [BRIGHT, -FAINT], 60, nodded=nodded, sky=1000)
    added = [each.model.sources[-1] for each in moves.richer(trial, trial.fits[0])]
    negative = [each.row for each in added if each.sign < 0 and not each.extent]
    assert negative == pytest.approx([80] * nodded, abs=0.7)


def test_a_blend_with_one_peak_is_split():
    trial = mended(scene([68.5, 71.5], [BRIGHT, FAINT[::-1] * 15], 70))
    assert rows_of(trial) == pytest.approx([68.5, 71.5], abs=0.15)


def test_a_galaxy_takes_the_place_of_a_star():
    trial = scene([45, 70], [BRIGHT, 10 * FAINT], 45, 70, extents=[None, (4, 1)])
    trial = moves.as_galaxy(trial, 1).settled()
    assert rows_of(trial) + rows_of(trial, stars=False) == pytest.approx([45, 70], abs=0.3)
    assert trial.at_middle.extent(1)[0] == pytest.approx(4, rel=0.3)


def test_a_host_is_added_beside_a_star():
    trial = mended(scene([60, 75], [BRIGHT, FAINT], 60, extents=[None, (5, 1)]))
    assert rows_of(trial, stars=False) == pytest.approx([75], abs=0.5)


@pytest.mark.parametrize("rows", [[70], [68, 72.5], [65.5, 70, 74.5]])
def test_stars_take_the_place_of_a_galaxy_that_stood_for_them(rows):
    trial = scene([40, *rows], [10 * BRIGHT, *[BRIGHT] * len(rows)], 40, galaxy(70))
    stars = best(moves.as_stars(trial, 1))
    assert stars.gain_over(trial) > 0
    assert rows_of(stars) == pytest.approx([40, *rows], abs=0.15)


def test_a_star_moves_to_the_centroid_when_its_part_is_merged():
    trial = scene([68, 72], [3 * FAINT, FAINT], 68, 72)
    assert moves.merged(trial, [1]).model.positions == pytest.approx([69], abs=0.1)


def test_a_given_source_swaps_with_a_star_that_is_nearer_to_its_row():
    strayed = draft([60, 68], [BRIGHT, BRIGHT[::-1]], Source(66.0), 68, given=1)
    trial = moves.swapped(strayed.having(Position, 0, 60.0).settled()).settled()
    assert trial.rows == pytest.approx([68, 60], abs=0.1)
    assert moves.swapped(trial) is None


def test_a_step_in_the_sky_is_no_source():
    start = draft([60], [BRIGHT], 60)
    (cuts,) = start.windows
    step = 40.0 * (cuts.bins.rows > 82.5)
    vars(cuts.strip)["median_bins"] = replace(bins := cuts.strip.median_bins, data=bins.data - step)
    stepped = replace(cuts, bins=replace(cuts.bins, data=cuts.bins.data - step))
    trial = mended(replace(start, windows=[stepped]).settled())
    assert trial.members == [0]
    assert [cuts.bins.rows[each.start] for each in trial.fits[0].binned.steps] == [83]
    assert np.std(trial.fits[0].deviations) < 1.2
