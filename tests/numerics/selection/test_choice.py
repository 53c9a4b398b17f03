"""The comparison of lists, and the loop that grows and prunes them."""

from dataclasses import replace

import numpy as np
import pytest
from blends import BRIGHT, FAINT
from hypothesis import given, settings
from hypothesis import strategies as st
from small_scenes import draft, galaxy, rows_of, scene, star

from blendextract._numerics.base.inputs import Extent, Source
from blendextract._numerics.selection import choice
from blendextract._numerics.selection.choice import choose
from blendextract._numerics.selection.estimates import gains_of_another
from blendextract._numerics.selection.trial import CHARGE, Draft


@pytest.mark.parametrize("kind", [star, galaxy])
@pytest.mark.parametrize("seed", range(4))
def test_noise_alone_does_not_pay_for_a_source_at_its_best_place(seed, kind):
    trial = scene([60], [BRIGHT], 60, seed=seed)
    rows, (gains, _) = gains_of_another(trial, trial.fits[0], 0)
    richer = trial.changed(more=[kind(rows[gains.argmax()])]).fitted()
    assert richer.gain_over(trial) < -CHARGE / 4


def test_a_real_star_gains_what_its_removal_loses():
    trial = scene([60, 85], [BRIGHT, 50], 60)
    richer = trial.changed(more=[star(85)]).fitted()
    assert richer.gain_over(trial) > CHARGE
    back = richer.changed([1]).fitted()
    assert back.gain_over(richer) == pytest.approx(-richer.gain_over(trial), rel=0.1)


def test_a_window_with_nothing_amiss_gets_no_trial(monkeypatch):
    monkeypatch.setattr(Draft, "fitted", lambda *_, **__: pytest.fail("a move was tried"))
    chosen = choose(draft([60, 80], [BRIGHT, FAINT], 60, 80))
    assert rows_of(chosen.trial) == pytest.approx([60, 80], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("start", [(60,), (60, 66, 72, 90), (62, 80)])
def test_the_loop_ends_at_the_truth_from_any_start(start):
    chosen = choose(draft([60, 66, 80], [BRIGHT, 5 * FAINT, FAINT], *start))
    assert rows_of(chosen.trial) == pytest.approx([60, 66, 80], abs=0.15)
    assert chosen.finished and not chosen.trial.galaxies


def test_a_window_with_no_source_ends_empty():
    assert choose(draft([60], [0 * FAINT], 60)) is None


def test_a_given_source_is_never_dropped():
    chosen = choose(draft([60], [BRIGHT], Source(90.0), 60, given=1))
    assert rows_of(chosen.trial) == pytest.approx([60, 90], abs=1.5)


def test_faint_broad_light_is_one_galaxy_and_no_row_of_stars():
    trial = choose(draft([45, 75], [BRIGHT, FAINT / 5], 45, 75, extents=[None, (6, 0.5)])).trial
    assert rows_of(trial) == pytest.approx([45], abs=0.1)
    assert rows_of(trial, stars=False) == pytest.approx([75], abs=1)


def test_the_limit_of_moves_is_reported(monkeypatch):
    monkeypatch.setattr(choice, "MOST_MOVES", 0)
    chosen = choose(draft([50, 65, 80, 95], [BRIGHT, FAINT, FAINT, FAINT], 50))
    assert not chosen.finished and len(chosen.trial.members) < 4


def test_what_the_caller_gave_is_honoured():
    held, sized = Source(60.4, fixed=True), Source(80.0, extent=Extent(3.0, 2.0))
    trial = scene([60, 80], [BRIGHT, BRIGHT], held, sized, given=2, extents=[None, (5, 1)])
    assert trial.rows[0] == 60.4
    assert trial.at_middle.extent(1) == pytest.approx((3, 2))


def test_a_source_keeps_its_sign_in_every_bin():
    dark = FAINT * (np.arange(len(FAINT)) < len(FAINT) / 2)
    signed = scene([60, 80], [BRIGHT, dark], 60, 80)
    free = scene([60, 80], [BRIGHT, dark], 60, replace(star(80), sign=0))
    assert free.flux(1).min() < 0
    assert signed.flux(1) == pytest.approx(free.flux(1).clip(0), abs=2)


@pytest.mark.slow
@given(st.floats(6.5, 20), st.floats(0.5, 20), st.integers(0, 1000))
@settings(max_examples=10)
def test_any_resolved_pair_is_two_stars(distance, brightness, seed):
    rows = [60, 60 + distance]
    chosen = choose(draft(rows, [BRIGHT, brightness * FAINT], 60, seed=seed))
    assert rows_of(chosen.trial) == pytest.approx(rows, abs=0.3)
