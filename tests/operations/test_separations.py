"""Separations known from imaging."""

import astropy.units as u
import numpy as np
import pytest
from blends import BRIGHT, FAINT, ROWS, WHERE, blend

from blendextract import BlendExtract, BlendWarning, TemplateTrace, deblend, deblend_series

TRUE = ROWS[1] - ROWS[0]


@pytest.fixture(scope="module")
def close():
    return blend([80.2, 82.6], (BRIGHT, BRIGHT / 10), template=None)


@pytest.mark.filterwarnings("ignore:The data cannot tell")
def test_a_known_separation_narrows_the_errors_and_the_blend_still_moves(close):
    free = deblend(close.image, None, [80.2, 82.6], find_neighbours=False)
    known = deblend(close.image, None, [81, 83.2], separations={(0, 1): (2.4, 0.005)})
    np.testing.assert_allclose(known.positions, [80.2, 82.6], atol=0.06)
    value, error = known.band_ratio()
    assert error < 0.95 * free.band_ratio().error
    assert abs(value - 0.1) < 3 * error
    assert known.meta["separations"] == [[0, 1, 2.4, 0.005]]


def test_the_prior_and_the_frame_combine_as_two_measurements(truth):
    def measured(**options):
        result = deblend(truth.image, **WHERE, trust_template=True, **options)
        return np.diff(result.positions)[0], result.position_errors[1]

    alone, error = measured()
    both, _ = measured(separations={(0, 1): (alone + 2 * error, error)})
    assert both - alone == pytest.approx(error, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sources", "given"),
    [
        ([80, 84.5], {(0, 1): (4.1, 0)}),
        ([80, 84.5], {(1, 0): (4.1 * u.pix, 0 * u.pix)}),
        ([84.5, 80], {(0, 1): (4.1, 0)}),
        ([84.5, 80], {(0, 1): (-4.1, 0)}),
    ],
)
def test_an_error_of_zero_holds_it_in_any_order(truth, sources, given):
    positions = np.sort(deblend(truth.image, 30, sources, separations=given).positions)
    assert positions[1] - positions[0] == pytest.approx(4.1, abs=1e-9)
    assert positions[0] == pytest.approx(80.2, abs=0.03)


def test_a_chain_places_a_source_too_faint_to_see():
    truth = blend([*ROWS, 90.0], (BRIGHT, FAINT, 0))
    given = {(2, 1): (5.7, 0.05), (0, 1): (TRUE, 0.05)}
    result = deblend(truth.image, 30, [80, 84, 91], separations=given)
    assert result.positions[2] == pytest.approx(90, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("error", [0.04, 0.005, 0])
def test_a_separation_that_the_frame_contradicts_warns(truth, error):
    with pytest.warns(BlendWarning) as caught:
        deblend(truth.image, **WHERE, separations={(0, 1): (4.5, error)})
    words = "given as 4.50 pixels apart, but the frame says 4.1"
    assert any(words in str(each.message) for each in caught)


@pytest.mark.slow
def test_the_class_and_a_series_take_it_too(truth):
    given = {(0, 1): (4.12, 0)}
    extract = BlendExtract(truth.image, TemplateTrace(truth.image, 30), [50, 54], separations=given)
    results = [extract.result]
    for template in 30, None:
        frames = [blend(np.add(ROWS, k), template=30.3 + k, seed=k).image for k in range(3)]
        results += deblend_series(frames, template, [80, 84], separations=given).results
    np.testing.assert_allclose([np.diff(r.positions)[0] for r in results], 4.12)
    assert results[-1].positions[0] == pytest.approx(82.2, abs=0.05)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({(0, 1): 4.1}, "must be like"),
        ({0: (4.1, 0.1)}, "must be like"),
        ({(0, 3): (4.1, 0.1)}, "from 0 to 2"),
        ({(1, 1): (4.1, 0.1)}, "two different"),
        ({(0, 1): (4.1, -1)}, "positive"),
        ({(0, 1): (np.nan, 1)}, "finite"),
        ({(0, 1): (1.2 * u.arcsec, 0.1)}, "pixels"),
        ({(0, 1): (0.9, 0.01)}, "in pixels along the slit"),
        ({(0, 1): (4, 0.1), (1, 2): (6, 0.1), (0, 2): (10, 0.1)}, "follows from the others"),
    ],
)
def test_a_bad_separation_names_the_fault(truth, given, words):
    with pytest.raises(ValueError, match=words):
        deblend(truth.image, 30, [80, 84, 90], separations=given)


def test_a_fixed_position_cannot_have_one(truth):
    with pytest.raises(ValueError, match="error of 0"):
        deblend(truth.image, **WHERE, fit_positions=[True, False], separations={(0, 1): (4.1, 0.1)})
