"""Systematic errors, against fluxes that are solved again with a changed model."""

import numpy as np
import pytest
from blends import blend
from small_fits import model_and_strips

from blendextract._numerics.fit.passes import extract_again
from blendextract._numerics.frame_fit import fit_frame
from blendextract._numerics.report.checks import check_fit
from blendextract._numerics.report.findings import WrongNoise
from blendextract._numerics.report.summarise import summarise
from blendextract._numerics.report.systematics import flux_responses, parameter_modes


def fitted(truth):
    model, strips = model_and_strips(truth)
    return fit_frame(model, strips)


def test_error_modes_give_the_scatter_of_fluxes_under_the_coefficients_covariance():
    fit = fitted(blend(trace=0.0))
    model, optimum, blend_window = fit.model, fit.optimum, fit.extractions[fit.home(0)]
    # Moving by each column of a square root in turn adds up to the whole variance.
    shifts = []
    for step in np.linalg.cholesky(optimum.covariance).T / 10:
        moved = model.with_coefficients(optimum.free, model.coefficients[optimum.free] + step)
        shifts.append(
            (extract_again(moved, [blend_window], moved=False)[0].flux - blend_window.flux).mean(
                axis=0
            )
            * 10
        )
    stated = parameter_modes(fit, optimum.covariance, flux_responses(fit, [0, 1])).mean(axis=2)
    np.testing.assert_allclose(
        np.linalg.norm(stated, axis=0), np.linalg.norm(shifts, axis=0), rtol=0.03
    )


def test_findings_hold_their_figures():
    truth = blend(trace=0.0)
    truth.image.uncertainty.array *= 4
    fit = fitted(truth)
    (finding,) = check_fit(fit, summarise(fit))
    assert finding == WrongNoise(pytest.approx(0.5, abs=0.02), understated=False)
