"""Results and errors say what a new user needs to know, in the words of Python or of the shell."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest

from blendextract import (
    BandMeasurement,
    BlendResult,
    ExtendedSource,
    SeriesResult,
    deblend,
    deblend_series,
    simulate,
)
from blendextract._cli import main

DATA = Path(__file__).parents[1] / "data"
GIVEN = ["given: the profile of a point source", "given: the shape of source 1"]


def exposure(seed):
    return simulate(
        [16, 40], [9000, 9000], extents=[None, (3, 1)], template=None, shape=(64, 64), seed=seed
    ).image


def knowledge():
    host = ExtendedSource(40, shape=lambda offset: np.exp(-abs(offset) / 1.8))
    return {
        "sources": [16, host],
        "profile": lambda offset, column: (1 + (offset / 3.9) ** 2) ** -3,
    }


@pytest.fixture(scope="module")
def informed():
    """A result in pixels, for which both a profile and a galaxy's shape were given."""
    return deblend(exposure(1), **knowledge())


@pytest.fixture(scope="module")
def informed_series():
    """The same for two frames, which have no template."""
    return deblend_series([exposure(1), exposure(2)], **knowledge())


@pytest.fixture
def frame_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate([20, 40], [9000, 900], template=None, shape=(64, 256), seed=1).image.write("raw.fits")
    return "raw.fits"


@pytest.mark.slow
@pytest.mark.parametrize("fixture", ["informed", "informed_series"])
def test_summary_says_what_was_given(fixture, request, tmp_path):
    result = request.getfixturevalue(fixture)
    result.write(tmp_path / "result.fits")
    for text in str(result), str(type(result).read(tmp_path / "result.fits")):
        lines = [line for line in text.splitlines() if line.startswith("given:")]
        assert [line.partition(",")[0] for line in lines] == GIVEN


def test_summary_claims_nothing_that_was_not_given(result):
    assert "given:" not in str(result)
    assert "given:" not in str(SeriesResult.read(DATA / "series-2.fits.gz"))


@pytest.mark.parametrize("path", ["std.fits", Path("std")])
def test_a_path_as_profile_is_told_how_to_be_read(path):
    with pytest.raises(ValueError, match=r"pass BlendResult\.read\(path\)"):
        deblend(exposure(1), sources=[16], profile=path)


@pytest.mark.parametrize(
    ("profile", "advice"),
    [
        ("raw.fits", "run blendextract extract on it first"),
        (str(DATA / "series-3.fits.gz"), "--profile needs the result of one frame"),
    ],
)
def test_wrong_profile_file_gets_advice_for_the_shell(frame_file, profile, advice, capsys):
    assert main(["extract", frame_file, "--profile", profile]) == 1
    message = capsys.readouterr().err
    assert advice in message
    assert "read_frame" not in message
    assert "SeriesResult" not in message


@pytest.mark.parametrize("unit", [1, u.AA])
def test_band_of_wavelengths_on_pixels_asks_for_them(informed, unit):
    with pytest.raises((ValueError, u.UnitsError), match="must be given them with spectral_axis="):
        informed.band_flux(4000 * unit, 4300 * unit)


def test_band_that_misses_known_wavelengths_does_not_ask_for_them():
    with pytest.raises(ValueError, match="Angstrom.$"):
        BlendResult.read(DATA / "frame-3.fits.gz").band_flux(1 * u.AA, 2 * u.AA)


def test_ratio_in_a_band_of_wavelengths_asks_for_their_flag(frame_file, capsys):
    ratio = "1,0=0.1,0.001,4000,4300"
    assert main(["extract", frame_file, "--sources", "20", "40", "--ratio", ratio]) == 1
    assert "must be given them with --wavelengths." in capsys.readouterr().err


def test_measurement_prints_its_total_error_and_both_parts():
    ratio = BandMeasurement(0.050471 * u.one, 0.0003 * u.one, 0.0004 * u.one)
    assert str(ratio) == "0.05047 +/- 0.00050 (statistical 0.00030, systematic 0.00040)"
    fluxes = BandMeasurement(*([[1000.2, np.nan], [5, np.nan], [12, np.nan]] * u.adu))
    assert str(fluxes).splitlines() == [
        "0: 1000 +/- 13 adu (statistical 5, systematic 12)",
        "1: nan +/- nan adu (statistical nan, systematic nan)",
    ]


def test_throughput_is_marked_as_not_measured_only_without_a_template(informed_series):
    def notes(series):
        (axes,) = (a for a in series.plot("conditions").axes if a.get_ylabel() == "throughput")
        return [text.get_text() for text in axes.texts]

    assert notes(informed_series) == ["not measured\nwithout a template"]
    assert notes(SeriesResult.read(DATA / "series-3.fits.gz")) == []
