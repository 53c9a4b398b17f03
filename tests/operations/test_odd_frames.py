"""No frame gives a raw error, and none gives a spectrum of nothing."""

import re
import warnings

import numpy as np
import pytest
from masks import NOISE, exposed, order, spectrum
from odd_frames import KINDS, odd_frame

from blendextract import BlendWarning, deblend, deblend_slits
from blendextract._numerics.report import findings
from blendextract._results.messages import notice_of

BLANK = "empty", "constant", "noise", "all masked", "hot columns", "step", "ramp", "one pixel"
REFUSALS = "No spectrum stands|No star (stands|can be seen)|The source came out"


def attempt(call):
    """The results of a call, or none if it is refused in plain words."""
    try:
        with warnings.catch_warnings(action="ignore", category=BlendWarning):
            return call()
    except ValueError as error:
        assert re.match(REFUSALS, str(error))
        return []


@pytest.mark.parametrize(
    "seed", [*range(44), *(pytest.param(k, marks=pytest.mark.slow) for k in range(44, 220))]
)
def test_an_odd_frame_is_extracted_or_refused(seed):
    image, row = odd_frame(seed)
    kind, before = KINDS[seed % len(KINDS)], image.data.copy()
    found = attempt(lambda: deblend_slits(image))
    assert not (found and (kind in BLANK or (kind == "hot rows" and image.shape[1] > 2)))
    assert not any("given at" in text for result in found for text in result.warnings)
    for result in *found, *attempt(lambda: [deblend(image, sources=[row])]):
        for each in result.spectra:
            assert np.isfinite(each.flux.value[~each.mask]).all()
    np.testing.assert_array_equal(image.data, before)


def test_eight_bits_that_mostly_hold_one_value():
    light = order(100, 0, {100.3: 500}, half=999)
    data = np.round(3 + light + np.random.default_rng(0).normal(0, 0.25, light.shape))
    with warnings.catch_warnings(action="ignore", category=BlendWarning):
        (result,) = deblend_slits(data.astype(np.uint8), gain=100, read_noise=35)
    assert result.positions == pytest.approx([100.3], abs=0.1)
    assert result.spectra[0].flux.value.sum() == pytest.approx(spectrum(500).sum(), rel=0.03)


def test_a_spectrum_in_a_fifth_of_the_columns_is_extracted():
    lit = np.arange(320) < 64
    result = deblend(exposed(order(100, 0, {100.3: 5e3}, half=999) * lit + 50), **NOISE)
    flux = result.spectra[0].flux.value
    assert flux[lit].sum() == pytest.approx(spectrum(5e3)[lit].sum(), rel=0.03)


@pytest.mark.parametrize(
    "finding",
    [
        findings.TooFaintToLocate(5.0, found=True),
        findings.SourceMoved(5.0, 9.0, found=True),
        findings.SourcesMerged((5.0, 7.0), (6.0, 6.1), found=True),
    ],
)
def test_no_warning_blames_a_position_that_was_not_given(finding):
    assert not re.search("given|fit_positions", notice_of(finding).text)
