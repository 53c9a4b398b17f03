"""The ends of a slit, against those of frames that are drawn in closed form."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import j1, ndtr

from blendextract._numerics.base.slit import Slit
from blendextract._numerics.tracing.slit_ends import ends_about
from blendextract._numerics.tracing.tracer import view_along
from blendextract._reading.frame import as_frame

X, Y = np.meshgrid(np.linspace(-1, 1, 400), np.arange(160.0), indexing="ij")
SKY = 200 * (1 + 0.5 * X)
ROW, FWHM = 70.3, 4.0


def star(trace_offset, flux=5000):
    return flux / 5 * (1 + ((Y - ROW - trace_offset) / 3.5) ** 2) ** -2.5


def ends_of(light, trace_offset, bias=0.0, fwhm=FWHM):
    data = np.random.default_rng(0).normal(light, np.sqrt(light + 16)) + bias
    slit = Slit(as_frame(data.T, variance=light.T + 16))
    edges = view_along(slit, 0, 160, trace_offset[:, 0]).edges
    return ends_about(edges, np.array([ROW]), fwhm, 160).rows(trace_offset[:, 0])


@given(st.floats(-30, 30), st.floats(18, 35), st.floats(-1, 1), st.sampled_from([0, 900]))
def test_both_ends_follow_a_bowed_order(bow, half, spread, bias):
    trace_offset = bow * X**2 + 4 * X
    reach = half + spread * X  # the slit's scale changes along the dispersion
    lit = ndtr(reach - abs(Y - ROW - trace_offset))
    lower, upper = ends_of((SKY + star(trace_offset)) * lit, trace_offset, bias)
    for inside in (
        reach[:, 0] - (ROW + trace_offset[:, 0] - lower),
        (ROW + trace_offset + reach)[:, 0] - upper,
    ):
        # No row that is dimmed is kept, and few that are not are lost.
        assert inside.min() > 1.5
        assert inside.max() < 5.5


def test_one_end_is_found_alone():
    lower, upper = ends_of((SKY + star(0)) * ndtr(95 - Y), 0 * X)
    assert (lower == -0.5).all()
    np.testing.assert_allclose(upper, 92, atol=1.5)


def test_a_star_at_the_edge_of_a_flat_galaxy_is_not_at_the_slits_end():
    galaxy = 600 * ndtr(ROW + 1 - Y) * ndtr((Y - ROW + 30) / 6)
    lower, upper = ends_of(SKY + galaxy + star(0), 0 * X)
    assert (lower == -0.5).all() and (upper == 159.5).all()


def airy_rings():
    radius = np.pi * np.hypot(Y - ROW, 1e-3) / 2
    return 1e5 * (2 * j1(radius) / radius) ** 2


@pytest.mark.parametrize(
    ("light", "fwhm"),
    [
        (SKY + star(0, 1e6), FWHM),
        (SKY / 20 + 3000 * np.exp(-abs(Y - ROW) / 10), FWHM),
        (SKY + star(0) + 30 * (Y < 100), FWHM),
        (SKY * (Y != 90) + star(0), FWHM),
        (1 + airy_rings(), 2.0),
    ],
    ids=["a bright star", "a galaxy", "a step between amplifiers", "a dead row", "Airy rings"],
)
def test_other_falls_of_the_light_are_no_ends(light, fwhm):
    lower, upper = ends_of(light, 0 * X, fwhm=fwhm)
    assert (lower == -0.5).all()
    assert (upper == 159.5).all()
