"""The detector, on fits that lack a source or have one too many."""

from dataclasses import replace

import numpy as np
import pytest
from blends import blend, line
from small_fits import PAIR, model_and_strips

from blendextract._numerics.columns.least_squares import solve
from blendextract._numerics.fit.layout import Layout
from blendextract._numerics.frame_fit import fit_columns, fit_first_core, fit_median_bins
from blendextract._numerics.neighbours import detector
from blendextract._numerics.neighbours.significance import trial_fluxes


def fit_without_neighbours(truth, sources):
    """The fit, and its optimum as if it had been allowed to look for them."""
    model, strips = model_and_strips(truth, sources, find_neighbours=False)
    whole = fit_median_bins(fit_first_core(model, strips))
    fit = fit_columns(whole.model, strips)
    return fit, looking(fit.optimum)


def looking(optimum):
    model = optimum.model
    scene = replace(model.scene, settings=replace(model.settings, find_neighbours=True))
    return replace(optimum, model=replace(model, layout=Layout(scene)))


def test_a_star_clear_of_the_others_is_added():
    truth = blend([80.2, 97.0], [2e4, 150], trace=0.0)
    core = fit_first_core(*model_and_strips(truth, PAIR[::2], find_neighbours=False))
    revised = detector.revise_neighbours(looking(core))
    np.testing.assert_allclose(revised.positions[2:], [97], atol=0.6)


def test_a_source_of_one_line_is_added():
    truth = blend([80.2, 97.0], [2e4, 2000 * line(200)], trace=0.0)
    fit, optimum = fit_without_neighbours(truth, PAIR[::2])
    revised = detector.revise_neighbours(optimum, fit.extractions)
    np.testing.assert_allclose(revised.positions[2:], [97], atol=0.6)


def test_a_complete_model_is_left_alone():
    fit, optimum = fit_without_neighbours(blend(trace=0.0), PAIR)
    assert detector.revise_neighbours(optimum, fit.extractions) is optimum.model
    assert detector.find_companion(optimum) is None


def test_a_close_companion_is_placed_and_measured():
    fit, _ = fit_without_neighbours(blend([80.2, 84.2], [2e4, 2e3], trace=0.0), PAIR[::2])
    assert (fit.suspect.host, fit.suspect.certain) == (0, True)
    assert fit.suspect.row == pytest.approx(84.2, abs=0.2)
    assert fit.suspect.share == pytest.approx(0.1, rel=0.1)


def test_a_trials_flux_and_noise_are_those_of_a_fit_that_has_it():
    _, optimum = fit_without_neighbours(blend([80.2, 97.0], [2e4, 30], trace=0.0), PAIR[::2])
    fit = next(each for each in optimum.fits if 0 in each.members)
    trial = fit.profiles.shifted(0, fit.bins.edges, np.array([16.8]))
    whole = solve(np.concatenate([trial, fit.design], axis=1), fit.bins.data, fit.binned.weight)
    precision, found, flat = 1 / whole.covariance[:, 0, 0], trial_fluxes(fit, trial), 3
    assert found.flux[flat, 0] == pytest.approx(np.average(whole.solution[:, 0], weights=precision))
    assert found.noise[flat, 0] == pytest.approx(precision.sum() ** -0.5)
    assert found.flux[flat, 0] == pytest.approx(30, abs=3 * found.noise[flat, 0])
