"""Filled and saturated pixels, which nothing has masked."""

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from blendextract._numerics.base.inputs import Cutout
from blendextract._numerics.base.screening import screened

X, Y = np.meshgrid(np.arange(300.0), np.arange(50.0), indexing="ij")


def exposure(peak, seed, sigma=1.7, sky=80.0):
    light = sky + peak * (1 + X / 600) * np.exp(-0.5 * ((Y - 24 - X / 200) / sigma) ** 2)
    return np.random.default_rng(seed).poisson(light).astype(float)


def screen(data):
    return screened(Cutout(0, data, data + 1, np.ones(data.shape, bool)))


@example(10.0, 0.6, 0.5, 1)
@example(795490.0, 2.5, 0.5, 1)
@given(st.floats(10, 1e6), st.floats(0.6, 5), st.floats(0.5, 1000), st.integers(0, 10_000))
def test_whole_counts_of_any_star_lose_no_pixel(peak, sigma, sky, seed):
    assert screen(exposure(peak, seed, sigma, sky)).good.all()


@given(st.integers(0, 280), st.integers(1, 20), st.sampled_from([0.0, 80.0, 65535.0]))
def test_filled_columns_are_left_out(first, width, fill):
    data = exposure(5000, 1)
    data[first : first + width] = fill
    good = screen(data).good
    assert not good[first : first + width].any()
    assert good.sum() >= (300 - width - 2) * 50


@given(st.floats(0.5, 0.9), st.integers(0, 10_000))
def test_any_ceiling_is_found(share, seed):
    data = exposure(40_000, seed)
    ceiling = round(share * data.max())
    found = screen(data.clip(max=ceiling))
    assert found.ceiling == ceiling
    assert found.saturated[data >= ceiling].all()
    assert found.good[data < 0.98 * ceiling].all()
