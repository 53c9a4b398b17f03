"""The projected fit, against one of every parameter at once, and against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from blends import blend
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares, minimize, minimize_scalar
from scipy.stats import multivariate_normal
from small_fits import model_and_bins

from blendextract._numerics.base.bins import Bins
from blendextract._numerics.fit import optimiser
from blendextract._numerics.fit.binned_fit import coefficient_equations, fit_bins
from blendextract._numerics.fit.blocks import Core, Correction, Width
from blendextract._numerics.fit.evidence import _unlikeness, posterior_covariance, weigh_evidence
from blendextract._numerics.fit.optimiser import Stage, _Linearised, optimise
from blendextract._numerics.fit.penalty import penalty, penalty_equations
from blendextract._numerics.fit.profiles import Profiles

EXACT = Stage(tolerance=1e-6, least_error=None, iterations=40, evidence=0)


@pytest.fixture(scope="module")
def small():
    """Two windows of eight bins, and a model with a few free coefficients."""
    truth = blend(fluxes=(3000, 1500), template_flux=3000, shape=(128, 8), trace=0.0)
    options = {"trace_order": 1, "profile_order": 0, "drift_order": 0, "correction": "none"}
    model, binned = model_and_bins(truth, window=12, sky_order=1, **options)

    def unbinned(each):
        cutout = each.strip.cutout
        weight = each.strip.good / cutout.variance
        bins = Bins(np.arange(9), cutout.first, cutout.data, weight)
        flat = {"sky": np.full(8, 100.0), "curves": each.strip.curves}
        return replace(each, bins=bins, weight=weight, **flat)

    return model, [unbinned(each) for each in binned]


def brute_force(model, binned):
    """Fit coefficients, fluxes and sky together, with scipy and numerical derivatives."""
    free, priors = model.free, model.priors
    count, shapes = free.sum(), [(8, len(each.members) + 2) for each in binned]

    def residuals(values):
        trial = model.with_coefficients(free, values[:count])
        parts = [(values[:count] - priors.mean[free]) / priors.sigma[free]]
        linear = np.split(values[count:], [np.prod(shapes[0])])
        for each, amplitudes, shape in zip(binned, linear, shapes, strict=True):
            bins, (level, slope, *fluxes) = each.bins, amplitudes.reshape(shape).T[..., None]
            image = level + slope * (bins.rows - bins.rows.mean())
            for source, flux in zip(each.members, fluxes, strict=True):
                image = image + flux * Profiles(trial, bins.basis).shares(source, bins.edges)
            parts.append(((bins.data - image) * np.sqrt(each.weight)).ravel())
        return np.concatenate(parts)

    linear = [np.tile([100, 0] + [2000] * (terms - 2), bins) for bins, terms in shapes]
    best = least_squares(
        residuals, np.concatenate([model.coefficients[free], *linear]), x_scale="jac"
    )
    return best.x, np.linalg.inv(best.jac.T @ best.jac), 2 * best.cost


def test_the_projected_fit_is_the_fit_of_everything_at_once(small):
    model, binned = small
    values, covariance, cost = brute_force(model, binned)
    optimum = optimise(model, binned, model.free, EXACT)
    count, errors = model.free.sum(), np.sqrt(np.diag(covariance))
    assert optimum.converged
    assert (
        abs((optimum.model.coefficients[model.free] - values[:count]) / errors[:count]).max() < 0.03
    )
    scale = np.outer(errors[:count], errors[:count])
    np.testing.assert_allclose(
        optimum.covariance / scale, covariance[:count, :count] / scale, atol=0.02
    )
    offset = (optimum.offset / np.where(model.free, model.priors.sigma, 1))[model.free]
    assert optimum.chi2 + offset @ offset == pytest.approx(cost, abs=0.01)
    np.testing.assert_allclose(optimum.fits[1].flux, values[-32:].reshape(8, 4)[:, 2:], rtol=1e-3)


def test_the_slope_is_that_of_chi_squared(small):
    model, binned = small
    free = model.free
    curvature, slope = coefficient_equations([fit_bins(model, each) for each in binned], free)
    for step, expected in zip(np.eye(free.sum()) * 0.01, slope, strict=True):
        ends = [model.with_coefficients(free, model.coefficients[free] + s) for s in (step, -step)]
        up, down = (sum(fit_bins(end, each).chi2 for each in binned) for end in ends)
        size = np.sqrt(step @ curvature @ step) / 0.01
        assert (down - up) / 0.04 == pytest.approx(expected, rel=0.01, abs=0.05 * size)


def test_a_fit_leaves_its_arguments_as_they_were(small):
    model, binned = small
    arrays = [model.coefficients, model.priors.sigma, binned[1].weight, binned[1].bins.data]
    before = [array.copy() for array in arrays]
    optimum = optimise(model, binned, model.free, Stage(tolerance=0.1, least_error=0.05))
    assert (optimum.binned[1].weight != binned[1].weight).any()
    after = [model.coefficients, model.priors.sigma, binned[1].weight, binned[1].bins.data]
    assert all(map(np.array_equal, before, after))


@given(st.integers(1, 8), st.integers(0, 1000))
def test_the_posterior_covariance_is_the_inverse_at_any_scale(count, seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(count, count))
    scale = 10 ** random.uniform(-6, 6, count)
    covariance = posterior_covariance(root @ root.T * np.outer(scale, scale), scale**2)
    expected = np.linalg.inv(root @ root.T + np.eye(count))
    np.testing.assert_allclose(covariance * np.outer(scale, scale), expected, atol=1e-10)


@pytest.mark.parametrize("size", [0.0, 0.02])
def test_a_familys_width_goes_to_the_peak_of_the_evidence(size):
    model = model_and_bins()[0]
    rows = [model.layout.row(Correction, mode) for mode in (0, 2, 4, 6)]
    free = np.zeros(model.free.shape, bool)
    free[rows, 0] = True
    least, error = model.priors.least[free], 1e-3
    measured = size * np.array([1, -1.2, 0.4, 0.7])
    for _ in range(5):
        model = weigh_evidence(model, free, np.eye(4) / error**2, measured / error**2)

    def cost(factor):
        variance = (factor * least) ** 2 + error**2
        # The prior on the width is that of three more coefficients, of the usual size.
        usual = 3 * ((Correction.headroom / factor) ** 2 + np.log(factor**2))
        return np.sum(measured**2 / variance + np.log(variance)) + usual

    best = minimize_scalar(cost, bounds=(1, 1000)).x
    np.testing.assert_allclose(model.priors.sigma[free], best * least, rtol=0.03)


def test_the_penalty_is_zero_for_a_star_and_has_the_stated_slope_beyond():
    model = model_and_bins()[0]
    assert penalty(model) == 0
    rows = [model.layout.row(Width), model.layout.row(Correction, 3), model.layout.row(Core)]
    model = replace(model, widest_core=3.9).with_coefficients((rows[1], 0), 0.1)
    free = np.zeros(model.free.shape, bool)
    free[rows, :2] = True
    slope = penalty_equations(model, free)[1]
    assert penalty(model) > 100
    for step, expected in zip(np.eye(6) * 1e-6, slope, strict=True):
        up, down = (
            penalty(model.with_coefficients(free, model.coefficients[free] + s))
            for s in (step, -step)
        )
        assert (down - up) / 4e-6 == pytest.approx(expected, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize("wanted", [-0.2, -0.5])
def test_a_step_that_meets_the_penalty_ends_at_the_least_objective(wanted):
    model = model_and_bins()[0]
    free = np.zeros(model.free.shape, bool)
    free[[model.layout.row(Correction, mode) for mode in (2, 4)], 0] = True
    model = model.with_priors(free, sigma=np.ones(2))
    curvature = 1e5 * np.array([[1, 0.5], [0.5, 1]])
    here = _Linearised(model, free, curvature, curvature @ [wanted, 0])

    def cost(step):
        return step @ (curvature @ step - 2 * here.slope + step) + penalty(here.moved(step))

    least = minimize(cost, [0, 0], method="Nelder-Mead", options={"xatol": 1e-7}).fun
    assert penalty(model) == 0 and cost(np.array([wanted, 0])) > least + 100
    assert cost(here.best_step()) == pytest.approx(least, abs=0.5)


def test_a_fit_whose_every_step_fails_has_not_converged(small, monkeypatch):
    model, binned = small
    monkeypatch.setattr(optimiser, "objective", lambda *_: 0.0)
    optimum = optimise(model, binned, model.free, Stage(tolerance=0.1, least_error=None))
    np.testing.assert_array_equal(optimum.model.coefficients, model.coefficients)
    assert not optimum.converged


def test_a_fit_that_runs_out_of_steps_has_not_converged(small):
    model, binned = small
    far = model.with_coefficients((model.layout.row(Width), 0), np.log(7))
    assert not optimise(far, binned, model.free, replace(EXACT, iterations=1)).converged


@pytest.mark.parametrize("true", [0.0, 1.0, 2.0])
def test_the_unlikeness_of_stars_is_the_posterior_mean_by_brute_force(true):
    random = np.random.default_rng(1)
    typical = np.r_[random.uniform(0.5, 2, 9), 0, 0, 0]
    sigma, design = np.r_[3 * typical[:9], 5, 5, 5], random.normal(size=(30, 12))
    data = design @ (random.normal(size=12) * np.where(typical > 0, true * typical, sigma))
    data += random.normal(size=30)
    covariance = posterior_covariance(design.T @ design, sigma**-2.0)
    scales, evidence = np.geomspace(0.1, 3, 24), []
    for scale in scales:
        prior = np.where(typical > 0, scale * typical, sigma)
        evidence.append(
            multivariate_normal(cov=np.eye(30) + design * prior**2 @ design.T).pdf(data)
        )
    expected = np.sqrt(np.average(scales**2, weights=evidence))
    assert _unlikeness(covariance, design.T @ data, sigma, typical) == pytest.approx(expected)
