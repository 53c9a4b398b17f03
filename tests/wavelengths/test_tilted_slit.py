"""A 1-D solution holds at one row of a tilted slit, and is carried from there to each source."""

import astropy.units as u
import numpy as np
import pytest
from blends import COLUMNS, blend

from blendextract import (
    BlendExtract,
    BlendWarning,
    TemplateTrace,
    deblend,
    deblend_series,
    read_frame,
)

ROWS, WHERE = [200.2, 207.2], {"template": 30, "sources": [200, 207]}


def tilted(tilt=2.0, **options):
    return blend(ROWS, (1e4, 2e3), shape=(256, COLUMNS), tilt=tilt, **{"sky_lines": 10} | options)


def along(truth, trace):
    """The true wavelengths on a trace."""
    rows = np.arange(len(truth.wavelengths))
    columns = zip(np.broadcast_to(trace, COLUMNS), truth.wavelengths.value.T, strict=True)
    return [np.interp(row, rows, column) for row, column in columns] * truth.wavelengths.unit


def assert_true_wavelengths(result, truth):
    pixel = np.diff(truth.wavelengths[0]).mean()
    for spectrum, trace in zip(result.spectra, truth.traces, strict=False):
        assert u.allclose(spectrum.spectral_axis, along(truth, trace), rtol=0, atol=0.15 * pixel)


@pytest.mark.slow
@pytest.mark.parametrize(("tilt", "row"), [(2.0, 30), (-1.0, 128), (0.3, 255), (0.0, 0)])
def test_each_source_gets_its_own_wavelengths(tilt, row):
    truth = tilted(tilt)
    result = deblend(truth.image, **WHERE, spectral_axis=along(truth, row), spectral_axis_row=row)
    assert_true_wavelengths(result, truth)


def test_a_solution_on_a_template_trace_holds_on_that_trace():
    truth = tilted()
    trace = TemplateTrace(
        truth.image, 30, spectral_axis=along(truth, truth.traces[0] - 200.2 + 30.3)
    )
    assert_true_wavelengths(BlendExtract(truth.image, trace + 170, [0, 7]).result, truth)


@pytest.mark.slow
def test_a_series_carries_the_solution_in_every_frame():
    truth = tilted(noise=False)
    light, rng = truth.noiseless, np.random.default_rng(0)
    frames = [rng.poisson(light) + rng.normal(0, 5, light.shape) for _ in range(2)]
    axis = {"spectral_axis": along(truth, 30), "spectral_axis_row": 30}
    assert_true_wavelengths(deblend_series(frames, **WHERE, **axis, gain=1, read_noise=5), truth)


def test_with_no_row_the_size_of_the_shift_is_told():
    truth = tilted()
    shift = f"{(207.2 - 30.3) * np.tan(np.radians(2)):.0f}"
    with pytest.warns(BlendWarning, match=rf"a line lies {shift}\.\d pixels .* spectral_axis_row="):
        deblend(truth.image, **WHERE, spectral_axis=along(truth, 30))
    assert f"moves a line by up to {shift}." in repr(deblend(truth.image, **WHERE))


def test_a_sky_with_no_lines_cannot_carry_a_solution():
    truth = tilted(sky_lines=0)
    with pytest.warns(BlendWarning, match="no lines to show the slit's tilt"):
        deblend(truth.image, **WHERE, spectral_axis=along(truth, 30), spectral_axis_row=30)


@pytest.mark.parametrize(
    ("row", "words"), [(300, "has 256"), (-1, "positive"), (np.nan, "positive")]
)
def test_a_row_off_the_slit_is_refused(row, words):
    with pytest.raises(ValueError, match=words):
        deblend(tilted().image, **WHERE, spectral_axis_row=row)


def test_a_row_is_refused_with_a_solution_for_all_rows():
    truth = tilted()
    with pytest.raises(ValueError, match="already vary along the slit"):
        deblend(truth.image, **WHERE, spectral_axis=truth.wavelengths, spectral_axis_row=30)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blendextract.BlendWarning")
def test_an_observed_sky_line_has_one_wavelength_in_all_sources(frames):
    ccd = read_frame(frames / "osiris_tres_3b.fits.bz2", bias=4884, gain=0.95, read_noise=8)
    result = deblend(ccd, 275, [176.7, 451], spectral_axis_row=275)
    found = []
    for spectrum, row in zip([result.template, *result.spectra], [275, 177, 451], strict=True):
        # The slit is wide, so lines have sharp edges. The rows on both sides stand for a star's.
        edges = []
        for side in row - 32, row + 32:
            first = 780 + (side - 275) // 50
            sky = np.median(ccd.data[side - 6 : side + 7, first : first + 11], axis=0)
            fall = (-np.diff(sky)).clip(0) ** 3
            edges.append(first + 0.5 + fall @ np.arange(10) / fall.sum())
        found.append(
            np.interp(np.mean(edges), np.arange(ccd.shape[1]), spectrum.spectral_axis.value)
        )
    assert np.ptp(found) < 0.6  # of 6 pixels in the frame's own columns
