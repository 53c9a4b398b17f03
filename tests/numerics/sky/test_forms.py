"""The forms of the sky, against skies that are known."""

import numpy as np
import pytest

from blendextract._numerics.sky.order import choose_sky_terms
from blendextract._numerics.sky.rows import review_rows

X, Y = np.meshgrid(np.arange(400.0), np.linspace(-1, 1, 60), indexing="ij")
NOISE = np.random.default_rng(0).normal(0, 1, X.shape)
WEIGHT = np.ones(X.shape)


def test_only_the_columns_that_are_curved_get_more_terms():
    terms = choose_sky_terms(100 + 5 * Y + 9 * Y**2 * (abs(X - 200) < 3) + NOISE, WEIGHT, 5)
    assert (terms[198:203] == 3).all()
    assert (terms[abs(X[:, 0] - 200) > 30] == 2).all()


def test_a_hot_row_is_left_out_and_the_spill_is_measured():
    spill = 20 * np.exp(-8 * (Y + 1))
    sky = 100 + 2 * Y + 0.6 * spill + NOISE
    sky[:, 40] += 3
    share, odd = review_rows(sky, spill, WEIGHT)
    assert share == pytest.approx(0.6, abs=0.02)
    assert np.flatnonzero(odd).tolist() == [40]
