"""Bins of columns."""

import numpy as np
import pytest

from blendextract._numerics.base.bins import choose_bounds, median_bins, shift_rows
from blendextract._numerics.base.inputs import Cutout


def test_median_bins_ignore_hits_and_state_their_noise():
    random = np.random.default_rng(0)
    data = random.normal(100, 3, (1200, 400))
    data[random.random(data.shape) < 0.002] += 1e4
    bins = median_bins(Cutout(7, data, np.full(data.shape, 9.0), np.ones(data.shape, bool)))
    pulls = (bins.data - 100) * np.sqrt(bins.precision)
    assert abs(pulls.mean()) < 0.05
    assert pulls.std() == pytest.approx(1, abs=0.04)
    assert (bins.rows[0], bins.edges[0], bins.columns[0]) == (7, 6.5, 12)


def test_straightening_levels_a_trace():
    trace_offset, rows = np.array([-2.25, 0, 3.5]), np.arange(20.0)
    image = rows - trace_offset[:, None]
    level = shift_rows(image, trace_offset)
    np.testing.assert_allclose(level[:, 3:16], np.tile(rows[3:16], (3, 1)))


def test_a_strong_line_gets_a_bin_of_its_own():
    flux = np.full((1024, 1), 100.0)
    flux[500:506] = 1000
    bounds = choose_bounds(flux, np.full(flux.shape, 0.01), [True], trace_offset=0)
    assert abs(bounds - 500).min() <= 2 and abs(bounds - 506).min() <= 2
