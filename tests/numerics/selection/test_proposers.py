"""Each move leads to the scene that it is meant for."""

from dataclasses import replace

import numpy as np
import pytest
from blends import BRIGHT, FAINT
from small_scenes import rows_of, scene

from blendextract._numerics.selection.choice import compare
from blendextract._numerics.selection.components import Component, Kind
from blendextract._numerics.selection.proposers import Proposers, best_step, linear_gains, tidied
from blendextract._numerics.selection.scene_fit import SceneFit

GALAXY = Component.at(70, Kind.GALAXY)


def best(starts):
    return min((start.optimised() for start in starts), key=lambda fit: fit.cost)


def test_the_linear_gain_of_a_star_is_that_of_a_whole_fit():
    fit = scene([60, 85], [BRIGHT, 16], 60)
    rows, (gains, _) = linear_gains(fit)
    place = gains.argmax()
    refit = SceneFit(fit.setting, (*fit.components, Component.at(rows[place])), fit.shared)
    assert rows[place] == pytest.approx(85, abs=1)
    assert gains[place] == pytest.approx(fit.cost - refit.optimised().cost, rel=0.15)


def test_the_linear_loss_of_a_star_is_that_of_a_whole_fit():
    fit = scene([60, 85], [BRIGHT, 12], 60, 85)
    without = SceneFit(fit.setting, fit.components[:1], fit.shared).optimised()
    assert fit.losses()[1] == pytest.approx(without.cost - fit.cost, rel=0.15)


def test_no_move_betters_a_complete_scene():
    fit = scene([60, 80], [BRIGHT, FAINT], 60, 80)
    moves = *Proposers(fit).richer(), *Proposers(fit).simpler()
    assert not any(compare(fit, start.optimised()).passes for start in moves)


def test_a_star_is_added_where_one_is_missing():
    fit = best(Proposers(scene([60, 72], [BRIGHT, FAINT], 60)).add_star())
    assert rows_of(fit) == pytest.approx([60, 72], abs=0.1)


@pytest.mark.parametrize("difference", [False, True])
def test_only_a_difference_gets_a_negative_trace(difference):
    fit = scene([60, 80], [BRIGHT, -FAINT], 60, difference=difference, sky=1000)
    added = [start.optimised() for start in Proposers(fit).add_star()]
    negative = [each.rows[-1] for each in added if each.components[-1].sign < 0]
    assert negative == pytest.approx([80] * difference, abs=0.1)
    assert all((each.flux >= 0).all() for each in added)


def test_a_blend_with_one_peak_is_split():
    fit = Proposers(scene([68.5, 71.5], [BRIGHT, BRIGHT[::-1]], 70)).split(0)
    assert rows_of(fit.within(level=1.0)) == pytest.approx([68.5, 71.5], abs=0.15)


def test_a_galaxy_takes_the_place_of_a_star():
    fit = scene([70, 45], [10 * FAINT, BRIGHT], 70, 45, extents=[(4, 1), None])
    fit = best([Proposers(fit).make_galaxy(0)])
    assert rows_of(fit, Kind.GALAXY) + rows_of(fit) == pytest.approx([70, 45], abs=0.3)
    assert fit.size(1) == pytest.approx(4, rel=0.2)


def test_a_host_is_added_beside_a_star():
    fit = best(
        Proposers(scene([60, 75], [BRIGHT, FAINT], 60, extents=[None, (5, 1)])).add_background()
    )
    assert rows_of(fit, Kind.GALAXY) == pytest.approx([75], abs=0.5)


def test_a_lopsided_galaxy_is_parted_into_a_star_and_its_host():
    shapes = {"extents": [None, None, (4, 1)]}
    fit = scene([45, 68, 72], [BRIGHT, BRIGHT / 2, BRIGHT], 45, GALAXY, **shapes)
    fit = best(Proposers(fit).part_star_and_host())
    assert rows_of(fit) + rows_of(fit, Kind.GALAXY) == pytest.approx([45, 68, 72], abs=0.5)


def test_a_star_takes_the_place_of_a_galaxy_that_is_no_wider():
    fit = best(Proposers(scene([45, 70], [BRIGHT, BRIGHT], 45, GALAXY)).make_stars())
    assert rows_of(fit) == pytest.approx([45, 70], abs=0.05)


@pytest.mark.parametrize("rows", [[68, 72.5], [65.5, 70, 74.5]])
def test_stars_take_the_place_of_a_galaxy_that_stood_for_them(rows):
    fit = scene([40, *rows], [10 * BRIGHT, *[BRIGHT] * len(rows)], 40, GALAXY)
    trials = [compare(fit, start.optimised()) for start in Proposers(fit).make_stars()]
    chosen = max(trials, key=lambda trial: trial.merit)
    assert chosen.passes
    assert rows_of(chosen.fit) == pytest.approx([40, *rows], abs=0.15)


def test_a_galaxy_that_has_shrunk_is_tidied_to_a_star():
    fit = tidied(scene([45, 70], [BRIGHT, BRIGHT], 45, GALAXY))
    assert rows_of(fit) == pytest.approx([45, 70], abs=0.05)
    assert tidied(fit) is None


def test_only_a_star_with_light_in_few_bins_may_be_another_order():
    def orders(spectrum):
        fit = scene([45, 70], [BRIGHT, spectrum], 45, 70, extents=[None, (3, 0.5)])
        return [rows_of(start, Kind.ORDER) for start in Proposers(fit).make_order()]

    brief = BRIGHT * (np.arange(len(BRIGHT)) < len(BRIGHT) / 4)
    assert orders(brief) == [pytest.approx([70], abs=0.3)]
    assert orders(BRIGHT) == []


@pytest.mark.parametrize(("move", "extra"), [("drop_faint", 90), ("drop", 90), ("drop", 61)])
def test_a_star_that_is_not_there_is_dropped(move, extra):
    fit = best(getattr(Proposers(scene([60], [BRIGHT], 60, extra)), move)())
    assert rows_of(fit) == pytest.approx([60], abs=0.05)


def test_a_given_source_is_never_dropped():
    proposers = Proposers(scene([60], [BRIGHT], 60, replace(Component.at(90), given=0)))
    assert [*proposers.drop_faint(), *proposers.drop()] == []


def test_a_given_source_swaps_with_a_star_that_is_nearer_to_its_row():
    fit = scene([60, 66], [BRIGHT, BRIGHT[::-1]], 60, 66)
    first, second = fit.components
    strayed = replace(first, row=65.0, values=first.values.copy(), given=0)
    fit = SceneFit(fit.setting, (strayed, second), fit.shared)
    strayed.values[0] -= 5 / fit.changes(np.eye(len(fit.values))[len(fit.shared)])[1, 0, 0]
    fit = best(Proposers(SceneFit(fit.setting, (strayed, second), fit.shared)).swap())
    given = [each.given for each in fit.components].index(0)
    assert (fit.rows[given], fit.rows[1 - given]) == pytest.approx((66, 60), abs=0.1)


def test_a_profile_with_horns_gains_from_the_irregular_priors():
    def horns(u):
        return np.exp(-0.5 * ((abs(u) - 0.32) / 0.17) ** 2)

    fit = scene([70], [10 * BRIGHT], 70, profile=horns, fwhm=7.0).within(level=2.0, bounded=False)
    trial = compare(fit, Proposers(fit).other_profile().optimised())
    assert trial.passes and trial.fit.setting.irregular


def test_a_step_in_the_sky_is_proposed_at_its_own_row_and_with_its_gain():
    fit = scene([60], [BRIGHT], 60)
    cuts = fit.setting.cuts
    stepped = replace(cuts, light=cuts.light - 6.0 * (cuts.rows > 82.5))
    fit = SceneFit(replace(fit.setting, cuts=stepped), fit.components, fit.shared).optimised()
    row, gain = best_step(fit)
    found = best(Proposers(fit).add_background())
    assert [row, *rows_of(found, Kind.STEP)] == pytest.approx([82.5, 82.5], abs=0.3)
    # The fitted step has a star's wings, and so gains a little less than a sharp one.
    assert 0.75 < (fit.cost - found.cost) / gain < 1.05
