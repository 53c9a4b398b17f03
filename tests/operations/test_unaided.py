"""`deblend` and `deblend_series` with no positions."""

import re
import warnings

import numpy as np
import pytest
from blends import ALONG, BRIGHT, COLUMNS, FAINT, ROWS, blend, fluxes, line

from blendextract import BlendResult, BlendWarning, deblend, deblend_series, simulate

NOISE = {"gain": 1, "read_noise": 5}


@pytest.fixture(scope="module")
def field():
    """A pair between two isolated stars."""
    return blend([*ROWS, 135.4], (BRIGHT, FAINT, 1e4), shape=(180, COLUMNS))


def test_all_sources_come_in_order_and_the_templates_among_them(field, tmp_path):
    steps = []
    result = deblend(field.image, progress=lambda *step: steps.append(step))
    np.testing.assert_allclose(result.positions, [30.3, *ROWS, 135.4], atol=0.06)
    flux, error = result.band_flux()
    assert (abs(flux.value - [4e4, *field.flux.mean(axis=1)]) < 3 * error.value).all()
    np.testing.assert_array_equal([s.data for s in result.templates], fluxes(result)[[0, 3]])
    assert abs(result.summary()["correlation"][0]) < 0.01
    assert float(result.band_ratio(numerator=2, denominator=1).value) == pytest.approx(
        0.05, rel=0.05
    )
    assert np.isfinite(result.summary()["phantom"]).tolist() == [False, False, True, False]
    assert [step for step in steps if step[0] == "fitting"] == [("fitting", k, 3) for k in range(4)]

    result.write(tmp_path / "all.fits")
    back = BlendResult.read(tmp_path / "all.fits")
    np.testing.assert_array_equal(fluxes(back), fluxes(result))
    assert str(back) == str(result)


def test_with_a_template_the_rest_is_found(field):
    result = deblend(field.image, template=135)
    np.testing.assert_allclose(result.positions, [30.3, *ROWS], atol=0.06)
    assert result.template.flux.mean().value == pytest.approx(1e4, rel=0.01)


def test_a_lone_star_is_a_source_and_no_template():
    image = blend([], []).image
    result = deblend(image)
    assert result.positions == pytest.approx([30.3], abs=0.02)
    assert result.template is None
    with pytest.raises(ValueError, match="Nothing but the template"):
        deblend(image, template=30)


def test_a_source_of_lines_alone_on_an_empty_slit():
    flux = 3e3 * (line(100) + line(290))
    spectrum = deblend(blend([60.2], [flux], template=None, trace=0.0).image).spectra[0]
    assert spectrum.data[flux > 10].sum() == pytest.approx(flux.sum(), rel=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("template", [30, None])
def test_a_supernova_and_its_host(template):
    truth = simulate(
        [130, 137],
        [3e4, 3e3],
        extents=[(20, 1), None],
        template=template,
        shape=(260, 256),
        seed=1,
    )
    result = deblend(truth.image)
    np.testing.assert_allclose(result.positions[-2:], [130, 137], atol=0.7)
    flux, error = (each[-1].value for each in result.band_flux())
    assert abs(flux - 3e3) < 3 * error < 1500


def test_the_picture_tells_a_vertical_frame():
    result = deblend(blend(sky_lines=12).image.data.T, **NOISE)
    np.testing.assert_allclose(result.positions, [30.3, *ROWS], atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("sky_lines", [0, 2, 12])
def test_a_sloping_spectrum_tells_a_vertical_frame_with_few_sky_lines(sky_lines):
    image = blend(sky_lines=sky_lines, template_flux=4e4 * (1 + 0.3 * ALONG)).image
    result = deblend(image.data.T, **NOISE)
    np.testing.assert_allclose(result.positions, [30.3, *ROWS], atol=0.06)


def test_an_equal_pair_of_one_colour_is_kept_and_named():
    image = blend([60.2, 65.2], (BRIGHT, BRIGHT), template=None).image
    with pytest.warns(BlendWarning, match=r"two like peaks, at 60\.2 and 65\.2"):
        result = deblend(image)
    assert fluxes(result).sum() == pytest.approx(2 * BRIGHT.sum(), rel=0.02)


@pytest.mark.parametrize("throw", [14, -20])
def test_a_companion_of_one_colour_in_a_difference_is_found_or_named(throw):
    scenes = (([60 + nod, 66 + nod], (2e4, 4e3), abs(nod)) for nod in (0, throw))
    a, b = (blend(rows, levels, template=None, seed=seed).image for rows, levels, seed in scenes)
    with warnings.catch_warnings(action="ignore", category=BlendWarning):
        result = deblend(a.subtract(b, handle_meta="first_found"))
    named = re.findall(r"shoulder near (\S+) with (\d+)%", " ".join(result.warnings))
    flux = fluxes(result).mean(axis=1)
    row, percent = map(float, named[0]) if named else (result.positions[1], 100 * flux[1] / flux[0])
    assert (row, percent) == (pytest.approx(66, abs=0.7), pytest.approx(20, abs=5))


@pytest.mark.parametrize(("stars", "cause"), [(0, "No spectrum"), (15, "direct image")])
def test_a_frame_with_no_spectrum_says_so(stars, cause):
    rng, (y, x) = np.random.default_rng(0), np.indices((300, 300))
    light = np.full(y.shape, 100.0)
    for column, row in rng.uniform(10, 290, (stars, 2)):
        light += 10 ** rng.uniform(2.5, 4) * (1 + ((x - column) ** 2 + (y - row) ** 2) / 9) ** -3
    with pytest.raises(ValueError, match=cause):
        deblend(rng.poisson(light) + rng.normal(0, 5, light.shape), **NOISE)


@pytest.mark.parametrize("option", [{"fit_positions": False}, {"separations": {(0, 1): (4, 0)}}])
def test_options_about_positions_need_them(option, field):
    with pytest.raises(ValueError, match="needs the positions"):
        deblend(field.image, **option)


@pytest.mark.slow
def test_a_series_finds_its_sources_in_the_first_frame():
    frames = [blend(np.add(ROWS, k), template=30.3 + k, seed=k).image for k in range(3)]
    series = deblend_series(frames)
    means = [spectrum.flux.mean().value for spectrum in series.spectra]
    np.testing.assert_allclose(means, [4e4, BRIGHT.mean(), FAINT.mean()], rtol=0.03)
    np.testing.assert_allclose(series.frames["shift"].value, range(3), atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_two_pairs_and_no_single_star(seed):
    rows, flux = [30.3, 34.9, 80.2, 86.3], (BRIGHT, 8 * FAINT, BRIGHT[::-1], 3 * FAINT[::-1])
    truth = blend(rows, flux, template=None, seed=seed)
    result = deblend(truth.image)
    np.testing.assert_allclose(result.positions, rows, atol=0.1)
    flux, error = result.band_flux()
    assert (abs(flux.value - truth.flux.mean(axis=1)) < 3 * error.value).all()


@pytest.mark.slow
@pytest.mark.parametrize("fwhm", [8, 10])
def test_a_pair_in_bad_seeing(fwhm):
    rows = [150.2, 150.2 + 1.3 * fwhm]
    truth = blend(rows, (BRIGHT, 4 * FAINT), fwhm=fwhm, template=60.3, shape=(230, COLUMNS))
    np.testing.assert_allclose(deblend(truth.image).positions, [60.3, *rows], atol=0.1)


@pytest.mark.parametrize("lit_from", [20, 22])
def test_a_star_near_the_dark_end_of_the_slit(lit_from):
    truth = blend([80.2], [BRIGHT], template_flux=2500, sky=1000, trace=0.0, noise=False)
    light = truth.noiseless * (np.arange(128) >= lit_from)[:, None]
    rng = np.random.default_rng(0)
    result = deblend(rng.poisson(light) + rng.normal(0, 5, light.shape), **NOISE)
    np.testing.assert_allclose(result.positions, [30.3, 80.2], atol=0.1)


def test_lines_on_a_tilted_trace_are_one_source():
    flux = 3e3 * (line(60) + line(190) + line(330))
    truth = blend([60.2], [flux], template=None, trace=9 * ALONG)
    with pytest.warns(BlendWarning, match="drawn through the emission lines"):
        result = deblend(truth.image)
    assert result.positions == pytest.approx([60.2], abs=0.2)
    assert result.spectra[0].data[flux > 10].sum() == pytest.approx(flux.sum(), rel=0.04)
