"""Where the data cannot give the answer, the fit says so."""

import astropy.units as u
import numpy as np
import pytest
from blends import (
    ALONG,
    BRIGHT,
    COLUMNS,
    FAINT,
    ROWS,
    WHERE,
    assert_recovers,
    blend,
    fluxes,
    line,
    remade,
)

from blendextract import BlendWarning, Flag, deblend
from blendextract._numerics import frame_fit
from blendextract._numerics.fit import stages
from blendextract._numerics.fit.optimiser import Stage


def warned(image, *args, **options):
    with pytest.warns(BlendWarning) as caught:
        result = deblend(image, *args, **options)
    assert tuple(str(warning.message) for warning in caught) == result.warnings
    assert caught[0].filename == __file__
    return result, " ".join(result.warnings)


@pytest.mark.parametrize(
    "companion", [FAINT, 3e3 * line(250), 15 * FAINT], ids=["20:1", "line", "equal"]
)
def test_an_unlisted_companion_is_named_and_kept_out(companion):
    truth = blend(fluxes=(BRIGHT, companion))
    result, text = warned(truth.image, 30, [80.5])
    assert "unlisted source at 84." in text
    assert_recovers(result, truth, share=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "seed"),
    [(34.5, 1), (34.5, 4), (34.5, 7), (34.5, 9), (26.1, 1), (26.1, 3)],
)
def test_a_companion_of_the_template_does_not_enter_the_profile(row, seed):
    truth = blend([*ROWS, row], (BRIGHT, FAINT, 2 * FAINT), seed=seed)
    result, text = warned(truth.image, **WHERE)
    assert "close to the template at 30.3" in text
    assert result.neighbours == pytest.approx([row], abs=0.15)
    # With a companion at the same place beside both stars, only the prior knows the profile there.
    flux, error = result.band_flux()
    assert (abs(flux.value - truth.flux[:2].mean(axis=1)) < 2 * error.value).all()
    assert error[1] < 0.15 * flux[1]


def test_the_correction_does_not_swallow_a_companion_of_another_colour():
    truth = blend(fluxes=(BRIGHT, 3e3 * (1 - 0.4 * ALONG)), template=None)
    result, text = warned(truth.image, sources=[80.5])
    assert result.neighbours == pytest.approx([84.3], abs=0.15)
    assert "unlisted source at 84." in text
    assert_recovers(result, truth, share=0.01)


def test_a_companion_of_the_same_colour_cannot_be_told_from_the_profile():
    truth = blend(fluxes=(BRIGHT, BRIGHT / 4), template=None)
    assert "shoulder near 84." in warned(truth.image, sources=[80.5])[1]
    faint = blend(fluxes=(BRIGHT, BRIGHT / 30), template=None)
    assert "cannot tell the source at 84" in warned(faint.image, sources=ROWS)[1]


@pytest.mark.parametrize("profile", ["skewed", "defocused", "kolmogorov"])
def test_a_single_odd_star_raises_no_warning(profile):
    truth = blend([80.2], [BRIGHT], template=None, profile=profile)
    assert_recovers(deblend(truth.image, sources=[80]), truth, share=0.01, scatter=1.3)


def test_an_empty_position_is_extracted_where_it_was_given():
    result, text = warned(blend([80.2], [BRIGHT]).image, 30, [80, 87])
    assert "87.0 is too faint to locate" in text
    assert result.positions[1] == 87
    assert np.isnan(result.position_errors[1])
    assert abs(fluxes(result)[1].mean()) < 10


@pytest.mark.parametrize(("factor", "word"), [(0.25, "small"), (4, "large")])
def test_wrong_noise_is_noticed(truth, factor, word):
    image = remade(truth.image, variance=factor * truth.image.uncertainty.array)
    assert f"errors are too {word}" in warned(image, **WHERE)[1]


@pytest.mark.slow
def test_a_galaxy_listed_as_a_star_is_a_poor_fit():
    truth = blend([80.2, 95], (BRIGHT, 10 * FAINT), extents=[None, (3, 1)])
    assert "poor fit" in warned(truth.image, 30, [80, 95], find_neighbours=False)[1]


@pytest.mark.parametrize("short_of", ["steps", "rounds"])
def test_a_fit_that_does_not_converge_warns(truth, monkeypatch, short_of):
    # With no first profile, the companion starts so far from its place that its flux still moves.
    monkeypatch.setattr(frame_fit, "_fit_from", lambda *start: frame_fit.fit_columns(*start, 1))
    if short_of == "steps":
        monkeypatch.setattr(stages, "_RESIDUALS", Stage(tolerance=0, iterations=1))
        monkeypatch.setattr(frame_fit, "_SETTLED", np.inf)
    assert "did not converge" in warned(truth.image, 30, [80, 85.3])[1]


def test_columns_with_no_light_to_trace_are_flagged():
    lit = ALONG > 0.5
    truth = blend(fluxes=(BRIGHT * lit / 50, FAINT * lit / 10), template_flux=400 * lit, trace=0)
    result = deblend(truth.image, 30, ROWS, trace_order=3)
    assert result.flags[0] & Flag.UNTRACED
    assert not np.any(result.flags[lit] & Flag.UNTRACED)


@pytest.fixture(scope="module")
def tilted():
    return blend(fluxes=(3e3, 1e3 * (1 + 30 * line(200))), tilt=3, sky_lines=10)


@pytest.mark.filterwarnings("ignore:The slit's tilt")
def test_each_source_gets_the_wavelengths_of_its_own_trace(tilted):
    result = deblend(tilted.image, **WHERE, spectral_axis=tilted.wavelengths)
    spectrum, near = result.spectra[1], slice(190, 211)
    excess = spectrum.flux.value[near] - 1e3
    centre = np.average(spectrum.spectral_axis.to_value(u.AA)[near], weights=excess)
    true = np.interp(tilted.traces[1, 200], np.arange(128), tilted.wavelengths.value[:, 200])
    assert abs(centre - true) / 1.5 < 0.05
    offset = (result.template.spectral_axis - spectrum.spectral_axis).to_value(u.AA)
    np.testing.assert_allclose(offset, 1.5 * 54 * np.tan(np.radians(3)), atol=0.02)


@pytest.mark.filterwarnings("ignore:The slit's tilt")
def test_the_sky_follows_tilted_lines(tilted):
    result = deblend(tilted.image, **WHERE, spectral_axis=tilted.wavelengths)
    lines = (tilted.sky > 300) & np.isfinite(result.residual)
    scaled = result.residual.value[lines] / np.sqrt(tilted.noiseless[lines] + 25)
    assert scaled.std() == pytest.approx(1, abs=0.06)
    assert np.count_nonzero(result.rejected) < 10


def test_a_sampled_line_stays_out_of_its_neighbour_on_a_steep_tilt():
    truth = blend(fluxes=(2e4 * (1 + 3 * line(200, 1.06)), 1e3), tilt=10, noise=False)
    with pytest.warns(BlendWarning, match="Unless the frame is a model"):
        faint = deblend(truth.image, **WHERE, spectral_axis=truth.wavelengths).spectra[1]
    assert abs((faint.data - truth.flux[1]) / truth.noise_limit[1])[150:250].max() < 1


def test_a_line_too_sharp_to_follow_along_the_tilt_is_flagged():
    truth = blend(fluxes=(2e4 * (1 + 20 * line(200, 0.6)), 1e3), tilt=3)
    result, text = warned(truth.image, **WHERE, spectral_axis=truth.wavelengths)
    assert "too sharp to be followed" in text
    flagged = np.flatnonzero(result.flags & Flag.TILTED_LINE)
    assert flagged.size
    assert np.all(abs(flagged - 200) <= 5)
    assert len(result.flags) == COLUMNS
