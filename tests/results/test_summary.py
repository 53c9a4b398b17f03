"""The summary, as a table, as text and as HTML."""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from blends import BRIGHT, FAINT, blend

from blendextract import BlendResult, BlendWarning, ExtendedSource, Flag, SeriesResult, deblend
from blendextract._results.summary import rounded

DATA = Path(__file__).parents[1] / "data"
RELEASED = (
    "position position_error snr correlation systematic chi2 rejected masked from_photons "
    "from_profile from_position from_sky phantom phantom_error"
)


def changed(result, warnings=(), **outcome):
    record = result._record
    outcome = replace(record.outcome, **outcome)
    return BlendResult(replace(record, outcome=outcome, warnings=warnings))


@pytest.fixture(scope="module")
def three():
    """A pair and, far from it, a place with no source."""
    with pytest.warns(BlendWarning, match="too faint"):
        return deblend(blend().image, 30, [80, 84.5, 110])


@pytest.fixture(params=[f"{kind}-{n}" for kind in ("frame", "series") for n in (1, 2, 3)])
def stored(request):
    kind = BlendResult if "frame" in request.param else SeriesResult
    return kind.read(DATA / f"{request.param}.fits.gz")


def test_released_columns_keep_their_names(result):
    assert set(RELEASED.split()) <= set(result.summary().colnames)


def test_the_flux_its_whole_error_and_the_verdict_come_first(stored):
    table, (flux, error) = stored.summary(), stored.band_flux()
    assert table.colnames[:4] == ["position", "flux", "error", "trust"]
    np.testing.assert_allclose(table["flux"], flux)
    np.testing.assert_allclose(table["error"], error)
    head, _, _, faint = repr(stored).splitlines()[2:6]
    assert head.split() == ["source", "position", "flux", "error", "error/flux", "trust"]
    assert faint.split()[2:4] == list(rounded(flux[1].value, error[1].value))
    assert faint.endswith("no warnings")


def test_a_notebook_gets_the_same_figures_as_a_table(stored):
    table = ElementTree.fromstring(stored._repr_html_()).find("table")
    head, _, *rows = repr(stored).splitlines()[2:6]
    shown = [" ".join(row.itertext()).split() for row in table.iter("tr")]
    assert shown == [line.split() for line in (head, *rows)]


def test_markup_in_a_warning_stays_text(result):
    text = "<b>a&b</b>.fits is odd."
    page = ElementTree.fromstring(changed(result, (text,))._repr_html_())
    assert f"Warning 1: {text}" in [paragraph.text for paragraph in page.iter("p")]


@pytest.mark.parametrize(
    ("flux", "error", "shown"),
    [
        (276.31, 3.62, ("276.3", "3.6")),
        (5076.4, 82.2, ("5076", "82")),
        (1.2341e-17, 2.1e-19, ("1.234e-17", "2.1e-19")),
        (-3e-20, 2.1e-19, ("-3.0e-20", "2.1e-19")),
        (np.nan, np.nan, ("nan", "nan")),
    ],
)
def test_a_flux_has_as_many_digits_as_its_error_allows(flux, error, shown):
    assert rounded(flux, error) == shown


def test_an_undetected_source_is_doubted_and_the_others_are_not(three):
    assert list(three.summary()["trust"]) == [
        "no warnings",
        "no warnings",
        "check: warning 1; flux under 3 sigma",
    ]
    assert "Warning 1: The source at 110.0" in repr(three)


@pytest.mark.parametrize(
    ("warning", "doubted"),
    [
        ("The source given at 86.0 was found at 84.3.", [True, True, False]),
        ("There is an unlisted source at 33.0, close to the template at 30.3.", [True] * 3),
        ("The model is a poor fit.", [True] * 3),
    ],
)
def test_a_warning_counts_against_a_whole_blend_or_else_against_all(three, warning, doubted):
    verdicts = changed(three, (warning,)).summary()["trust"]
    assert ["warning 1" in verdict for verdict in verdicts] == doubted


def test_many_masked_or_flagged_columns_are_a_reason_to_check(result):
    masked, flags = result._outcome.masked.copy(), result.flags
    masked[1, :96], flags[192:] = True, Flag.SATURATED
    flags[100:140] = Flag.POOR_FIT  # These are too few to count.
    assert list(changed(result, masked=masked, flags=flags).summary()["trust"]) == [
        "check: SATURATED in 50% of columns",
        "check: 25% masked; SATURATED in 50% of columns",
    ]


def test_a_given_shape_has_no_sersic_index_to_print():
    image = blend([80, 90], [BRIGHT, 4 * FAINT]).image
    host = ExtendedSource(80, shape=lambda offset: np.exp(-0.5 * (offset / 0.5) ** 2))
    result = deblend(image, 30, [host, 90])
    assert np.isnan(result.summary()["index"]).all()
    assert "nan" not in repr(result) + result._repr_html_()
