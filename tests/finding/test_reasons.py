"""A source is listed for a peak, a spectrum or a profile of its own, and for nothing less."""

import warnings

import numpy as np
import pytest
from blends import ALONG, BRIGHT, FAINT, blend, fluxes

from blendextract import BlendWarning, deblend, find_sources, read_frame
from blendextract._numerics.selection.trial import Draft

ROWS = [80.2, 84.6]


def listed(image):
    with warnings.catch_warnings(action="ignore", category=BlendWarning):
        return np.asarray(find_sources(image)["position"])


def test_a_shoulder_with_the_stars_spectrum_stays_in_a_lone_star():
    truth = blend(ROWS, (BRIGHT, BRIGHT / 7), template=None)
    with pytest.warns(BlendWarning, match="shoulder|double"):
        result = deblend(truth.image)
    assert fluxes(result).sum(axis=1) == pytest.approx([truth.flux.sum()], rel=0.02)


def test_a_peak_of_its_own_is_a_reason():
    truth = blend([80.2, 89], (BRIGHT, BRIGHT / 7), template=None)
    assert listed(truth.image) == pytest.approx([80.2, 89], abs=0.1)


def test_another_spectrum_is_a_reason():
    truth = blend(ROWS, (BRIGHT, BRIGHT / 7 * (1 - 0.6 * ALONG)), template=None)
    assert listed(truth.image) == pytest.approx(ROWS, abs=0.15)


def test_another_star_that_lacks_the_shoulder_is_a_reason():
    truth = blend(ROWS, (BRIGHT, BRIGHT / 7))
    assert listed(truth.image) == pytest.approx([30.3, *ROWS], abs=0.15)


@pytest.mark.slow
def test_a_shoulder_that_every_star_has_is_the_profile():
    def lopsided(u):
        return np.exp(-2.77 * u**2) + 0.2 * np.exp(-2.77 * (u - 1.1) ** 2)

    assert len(listed(blend([80.2], [BRIGHT], profile=lopsided).image)) == 2


@pytest.mark.slow
def test_a_focus_that_changes_along_the_spectrum_makes_no_companion():
    """The shoulder grows to the red, and so has another colour, but the star widens with it."""
    parts = BRIGHT, BRIGHT * 0.15 * (1 + 0.8 * ALONG)
    truth = blend([80.2, 78.1], parts, template=None, fwhm=4 * (1 + 0.1 * ALONG**2))
    assert len(listed(truth.image)) == 1


def test_light_in_a_small_part_of_the_spectrum_is_no_trace():
    blob = FAINT / 10 * (abs(ALONG - 0.37) < 0.1)
    assert listed(blend([60, 85], (BRIGHT, blob), template=None).image) == pytest.approx(
        [60], abs=0.1
    )


@pytest.mark.parametrize(("place", "count"), [(-0.7, 1), (0.5, 2)])
def test_a_spot_beyond_the_end_of_a_bright_spectrum_is_no_line_source(place, count):
    spot = 5 * FAINT * np.exp(-0.5 * ((ALONG - place) / 0.008) ** 2)
    truth = blend([60, 85], (BRIGHT * (ALONG > -0.3), spot), template=None)
    assert listed(truth.image) == pytest.approx([60, 85][:count], abs=0.3)


def test_nothing_is_searched_without_find_neighbours(monkeypatch):
    monkeypatch.setattr(Draft, "fitted", lambda *_, **__: pytest.fail("a move was tried"))
    truth = blend([80.2, 95], (BRIGHT, FAINT))
    with warnings.catch_warnings(action="ignore", category=BlendWarning):
        assert not deblend(truth.image, 30, [80], find_neighbours=False).neighbours.size


@pytest.mark.slow
def test_a_standard_star_is_kept_whole(frames):
    ccd = read_frame(frames / "kast_g191b2b.fits.gz", bias=1050, gain=1.34, read_noise=8)
    assert np.count_nonzero(abs(listed(ccd) - 135.7) < 5) == 1
