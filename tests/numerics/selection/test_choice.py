"""The one test of a move, and the loop that makes moves."""

import numpy as np
import pytest
from blends import BRIGHT, FAINT
from hypothesis import given, settings
from hypothesis import strategies as st
from small_scenes import rows_of, scene

from blendextract._numerics.selection.charges import CHARGE, charge, violations
from blendextract._numerics.selection.choice import choose, compare
from blendextract._numerics.selection.components import Component, Kind
from blendextract._numerics.selection.proposers import linear_gains
from blendextract._numerics.selection.scene_fit import SceneFit


def with_another(fit, row, kind=Kind.STAR):
    return SceneFit(fit.setting, (*fit.components, Component.at(row, kind)), fit.shared).optimised()


@pytest.mark.parametrize("kind", [Kind.STAR, Kind.GALAXY])
@pytest.mark.parametrize("seed", range(6))
def test_noise_alone_does_not_pay_for_a_source_at_its_best_place(seed, kind):
    fit = scene([60], [BRIGHT], 60, seed=seed)
    rows, (gains, _) = linear_gains(fit)
    richer = with_another(fit, rows[gains.argmax()], kind)
    assert compare(fit, richer).gain < -CHARGE / 4
    assert compare(richer, fit).passes


def test_a_real_star_passes_and_its_removal_does_not():
    fit = scene([60, 85], [BRIGHT, 50], 60)
    richer = with_another(fit, 85)
    there, back = compare(fit, richer), compare(richer, fit)
    assert there.passes
    assert back.gain == pytest.approx(-there.gain, rel=0.05)


def test_each_isolated_star_is_charged_once():
    assert charge(scene([50, 90], [FAINT, FAINT], 50, 90)) == pytest.approx(2 * CHARGE, rel=1e-3)


def test_a_skewed_profile_is_no_companion():
    def skewed(u):
        return (1 + (u / np.where(u > 0, 1.0, 0.9)) ** 2) ** -3.0

    fit = scene([70], [10 * BRIGHT], 70, profile=skewed)
    assert not any(compare(fit, with_another(fit, row)).passes for row in (67, 72, 74, 77))


def test_sources_on_top_of_each_other_are_ruled_out():
    fit = scene([70], [BRIGHT], 70)
    doubled = SceneFit(fit.setting, (*fit.components, Component.at(70.8)), fit.shared)
    assert violations(fit) == 0 and violations(doubled) >= 2  # one for each of the two
    assert compare(doubled, fit).passes


@pytest.mark.slow
@pytest.mark.parametrize("start", [(60,), (70,), (60, 66, 72, 90), (45, 95)])
def test_the_loop_ends_at_the_truth_from_any_start(start):
    (choice,) = choose([scene([60, 66, 80], [BRIGHT, 5 * FAINT, FAINT], *start)])
    assert rows_of(choice.fit) == pytest.approx([60, 66, 80], abs=0.15)
    assert len(choice.fit.components) == 3


def test_the_slopes_of_a_scene_are_those_of_its_profiles():
    galaxy, step = Component.at(75, Kind.GALAXY), Component.at(95, Kind.STEP, 0)
    fit = scene([55, 75], [BRIGHT, BRIGHT], 55, galaxy, step, extents=[None, (5, 1)])
    slopes = fit.slopes(fit.flux)
    for k, change in enumerate(1e-3 * np.eye(len(fit.values))):
        up, down = (fit.flux[..., None] * fit._moved(s).profiles for s in (change, -change))
        difference = (up - down).sum(axis=0) / 2e-3
        assert abs(difference - slopes[:, k]).max() < 0.03 * abs(difference).max() + 1e-3, k


def test_a_window_with_no_source_ends_empty():
    (choice,) = choose([scene([60], [0 * FAINT], 60)])
    assert choice.fit.components == ()


def test_faint_broad_light_is_one_galaxy_and_no_row_of_stars():
    fit = scene([45, 75], [BRIGHT, FAINT / 5], 45, 75, extents=[None, (6, 0.5)])
    (choice,) = choose([fit])
    assert rows_of(choice.fit) == pytest.approx([45], abs=0.1)
    assert rows_of(choice.fit, Kind.GALAXY) == pytest.approx([75], abs=1)


@pytest.mark.slow
@given(st.floats(6, 20), st.floats(0.5, 20), st.integers(0, 1000))
@settings(max_examples=10)
def test_any_resolved_pair_is_two_stars(distance, brightness, seed):
    rows = [60, 60 + distance]
    (choice,) = choose([scene(rows, [BRIGHT, brightness * FAINT], 60, seed=seed)])
    assert sorted(choice.fit.rows) == pytest.approx(rows, abs=0.3)
