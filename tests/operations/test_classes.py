"""The steps as specreduce classes, and mixed with specreduce's own."""

import astropy.units as u
import numpy as np
import pytest
from astropy.wcs import WCS
from blends import BRIGHT, COLUMNS, FAINT, ROWS, WHERE, assert_recovers, blend, fluxes, sigmas
from ndcube import NDCube
from specreduce.background import Background
from specreduce.core import SpecreduceOperation
from specreduce.extract import BoxcarExtract, HorneExtract
from specreduce.tracing import ArrayTrace, FitTrace, FlatTrace, Trace

from blendextract import (
    BlendExtract,
    BlendWarning,
    ProfileExtract,
    SkyBackground,
    SpectralExtraction,
    TemplateTrace,
    deblend,
)

AXIS = np.linspace(500, 600, COLUMNS) * u.nm


@pytest.fixture(scope="module")
def sky(truth):
    return SkyBackground(truth.image, exclude=[30, 80, 84])


@pytest.fixture(scope="module")
def trace(truth, sky):
    return TemplateTrace(truth.image - sky, guess=30, spectral_axis=AXIS)


def test_the_classes_are_specreduces(sky, trace):
    assert isinstance(sky, Background)
    assert isinstance(trace, Trace)
    assert issubclass(BlendExtract, SpectralExtraction)
    assert issubclass(SpectralExtraction, SpecreduceOperation)
    with pytest.raises(TypeError, match="abstract"):
        SpectralExtraction(None, trace)


def test_the_steps_add_up_to_deblend(truth, result, sky, trace):
    extract = BlendExtract(truth.image - sky, trace, offsets=[50, 54])
    f, g = extract()
    assert extract.result.spectra[1] is g
    assert abs((fluxes(extract.result) - fluxes(result)) / sigmas(result)).max() < 0.1
    np.testing.assert_allclose(sigmas(extract.result), sigmas(result), rtol=0.01)
    assert extract.result.sky.value[80].mean() == pytest.approx(100, abs=0.5)
    for spectrum in f, g, extract.result.template, trace.spectrum:
        assert u.allclose(spectrum.spectral_axis, AXIS)


def test_the_trace_follows_the_star_and_shifts(truth, trace):
    true = truth.traces[0] - 80.2 + 30.3
    np.testing.assert_allclose(trace.trace, true, atol=0.01)
    np.testing.assert_allclose((trace + 50).trace, true + 50, atol=0.01)
    np.testing.assert_array_equal((trace - 30.3).trace.mask, trace.trace < 30.3)
    assert trace.trace_pos == pytest.approx(30.3, abs=0.01)
    np.testing.assert_allclose(trace.fwhm, 4, rtol=0.01)


def test_fixed_offsets_are_held_from_the_template(truth, trace):
    result = BlendExtract(truth.image, trace, [49.9, 54.0], fit_positions=False).result
    np.testing.assert_allclose(result.positions - result.template.meta["position"], [49.9, 54])
    assert_recovers(result, truth)


def test_a_changed_option_gives_a_new_result(truth, trace):
    extract = BlendExtract(truth.image, trace, [50, 54])
    first = fluxes(extract.result)
    extract.offsets = [54, 50]
    np.testing.assert_allclose(fluxes(extract.result), first[::-1], rtol=1e-3)


def test_an_offset_of_zero_makes_the_blend_its_own_template():
    truth = blend([80.2, 87.3], (BRIGHT, 4 * FAINT), template=None)
    result = BlendExtract(truth.image, ArrayTrace(truth.image, truth.traces[0]), [0, 7]).result
    assert result.template is None
    assert_recovers(result, truth)


def test_one_source_with_its_own_trace_or_a_shifted_one():
    truth = blend([80.2], [FAINT])
    trace = TemplateTrace(truth.image, 30)
    assert ProfileExtract(truth.image, trace).spectrum.flux.value.mean() == pytest.approx(
        4e4, rel=2e-3
    )
    for along in trace + 50, FlatTrace(truth.image, 80):
        assert_recovers(ProfileExtract(truth.image, along).result, truth)


def test_a_trace_from_another_image_lends_its_profile(trace):
    truth = blend(template=None, seed=5)
    with pytest.warns(BlendWarning, match="trace's own image"):
        result = BlendExtract(truth.image, trace, [50, 54]).result
    assert_recovers(result, truth)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyUserWarning")
def test_specreduces_background_and_trace_work_in_ours(truth):
    image = truth.image - Background(truth.image, [8, 55, 115], width=10)
    along = FitTrace(image, guess=30, window=16, bins=12, peak_method="centroid")
    assert_recovers(BlendExtract(image, along, [50, 54]).result, truth)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyUserWarning")
def test_our_sky_and_trace_work_in_specreduces_extractors(truth, sky, trace):
    image = truth.image - sky
    assert BoxcarExtract(image, trace, width=30).spectrum.flux.value.mean() == pytest.approx(
        4e4, rel=0.01
    )
    assert BoxcarExtract(image, trace + 52, width=30)().flux.value.mean() == pytest.approx(
        (BRIGHT + FAINT).mean(), rel=0.01
    )
    alone = blend([], [], profile="gaussian")
    image = alone.image - SkyBackground(alone.image, exclude=[trace])
    assert HorneExtract(image, trace)().flux.value.mean() == pytest.approx(4e4, rel=0.03)


def test_the_sky_and_its_error_ignore_stars_and_cosmic_rays():
    truth = blend(
        [*ROWS, 105],
        (2e3, 500, 2e3),
        template_flux=2e3,
        profile="gaussian",
        sky_lines=8,
        cosmic_rays=3e-3,
    )
    sky = SkyBackground(truth.image, exclude=[30, 80, 84])
    image = sky.bkg_image()
    scaled = (image.flux.value - truth.sky) / np.sqrt(image.uncertainty.array)
    assert scaled[[30, 82]].std() == pytest.approx(1, abs=0.1)
    assert abs(scaled[[30, 82]].mean()) < 0.15
    subtracted = truth.image - sky
    np.testing.assert_allclose(subtracted.flux.value + image.flux.value, truth.image.data)
    np.testing.assert_allclose(
        subtracted.uncertainty.array, truth.image.uncertainty.array + image.uncertainty.array
    )
    np.testing.assert_allclose(sky.sub_spectrum().flux.value, subtracted.flux.value.sum(axis=0))
    np.testing.assert_allclose(sky.bkg_spectrum().flux.value, truth.sky[80], rtol=0.12)


def test_the_steps_with_vertical_dispersion(truth, result):
    options = {"variance": truth.image.uncertainty.array.T, "disp_axis": 0}
    image = truth.image.data.T * u.electron
    subtracted = image - SkyBackground(image, [30, 80, 84], **options)
    other = BlendExtract(subtracted, TemplateTrace(subtracted, 30), [50, 54]).result
    assert abs((fluxes(other) - fluxes(result)) / sigmas(result)).max() < 0.1
    assert other.model.shape == image.shape


def test_an_image_that_was_changed_after_subtraction_is_taken_as_it_is(truth, sky):
    doubled = deblend((truth.image - sky) * 2, **WHERE)
    np.testing.assert_allclose(fluxes(doubled).sum(axis=1), 2 * truth.flux.sum(axis=1), rtol=0.02)


def test_mistakes_are_refused_at_once(truth, sky, trace):
    with pytest.raises(ValueError, match="No star"):
        TemplateTrace(truth.image, 55)
    with pytest.raises(ValueError, match="same position"):
        BlendExtract(truth.image, trace, [50, 50])
    with pytest.raises(ValueError, match="off the frame"):
        BlendExtract(truth.image, trace, [50, 100])
    with pytest.raises(TypeError, match="must be a Trace"):
        BlendExtract(truth.image, 30, [50])
    with pytest.raises(ValueError, match="No sky is left"):
        SkyBackground(truth.image, [30, 80], width=200)
    with pytest.raises(ValueError, match="The sky is for a frame of"):
        truth.image[:100] - sky


def test_a_cube_and_a_bare_array_go_through_the_steps(truth, sky):
    cube = NDCube(truth.image.data, WCS(naxis=2), truth.image.uncertainty, unit=u.electron)
    np.testing.assert_array_equal(sky.sub_image(cube).flux, (truth.image - sky).flux)
    with pytest.raises(TypeError, match="sub_image"):
        cube - sky
    along = TemplateTrace(truth.image.data, 30, gain=1, read_noise=5)
    assert_recovers(BlendExtract(truth.image.data, along, [50, 54]).result, truth)
