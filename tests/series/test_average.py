"""The averaged spectra: what they leave out, their errors, and what they say of the exposures."""

import astropy.units as u
import numpy as np
import pytest
from blends import remade
from exposures import WHERE, X, difference, exposure, faint, lines, pulls, sky

from blendextract import BlendWarning, ExtendedSource, deblend, deblend_series

quiet = pytest.mark.filterwarnings("ignore::blendextract.BlendWarning")


def with_extra(seed, extra, flexure=0.0):
    return exposure(seed, flexure, fluxes=(1e4, lambda x: faint(x) + extra))


@pytest.fixture(scope="module")
def frames():
    return [exposure(k, fwhm=fwhm) for k, fwhm in enumerate([3.6, 4.0, 4.5])]


@pytest.fixture(scope="module")
def series(frames):
    return deblend_series(frames, **WHERE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "flexure", "hit"),
    [(2, 0, [2e4]), (3, 0.5, [2e4]), (3, 0, [900]), (4, 1.4, [6e3, 8e3]), (3, 0, [-1500])],
)
def test_a_star_shaped_hit_in_one_exposure_is_left_out(count, flexure, hit):
    extra = np.zeros(len(X))
    extra[300 : 300 + len(hit)] = hit
    frames = [with_extra(k, extra, flexure) if k == 1 else exposure(k) for k in range(count)]
    series = deblend_series(frames, **WHERE)
    assert abs(pulls(series.spectra[1], faint(X))[290:310]).max() < 3.5
    cube = series.spectrograms["source_1"]
    assert cube.mask[1, 297:303].any() and not cube.mask[0].any()
    assert series.summary()["rejected"][1] == cube.mask[1, 10:-10].sum() < 6
    curve = series.light_curve(285, 315)
    assert abs(curve["flux_1"] - 2000 / 3e4).max() < 4 * curve["error_1"].max()


@pytest.mark.slow
def test_hits_in_one_column_of_two_frames_in_three_are_both_left_out():
    frames = [with_extra(k, height * (X == 300)) for k, height in enumerate([2e4, 0, 8e3])]
    assert abs(pulls(deblend_series(frames, **WHERE).spectra[1], faint(X))[300]) < 3.5


@pytest.mark.slow
@pytest.mark.parametrize("height", [600, 3e4])
@pytest.mark.parametrize("column", [200.3, 300.5])
def test_a_resolved_flare_stays(height, column):
    flare = height * lines(X, column)
    series = deblend_series([with_extra(k, flare * (k == 1)) for k in range(3)], **WHERE)
    expected = faint(X) + series.weights[1, 1] * flare
    assert abs(pulls(series.spectra[1], expected)).max() < 4
    assert not series.summary()["rejected"].any()


def test_a_column_that_one_frame_lacks_leaves_no_spike_in_a_variable_source():
    frames = [exposure(k, fluxes=(1e4, level)) for k, level in enumerate([2e3, 8e3, 2e3])]
    frames[1].mask = np.broadcast_to(X == 150, frames[1].shape)
    series = deblend_series(frames, **WHERE)
    mean = series.weights[1] @ [2e3, 8e3, 2e3]
    assert abs(pulls(series.spectra[1], mean)[150]) < 3.5


def test_a_damaged_column_counts_for_less():
    frames = [exposure(k) for k in range(2)]
    frames[1].mask = np.zeros(frames[1].shape, bool)
    frames[1].mask[85:90, 150] = True
    series = deblend_series(frames, **WHERE)
    each = series.spectrograms["source_1"].uncertainty.array[:, 150]
    assert each[1] > 10 * each[0]
    assert series.spectra[1].uncertainty.array[150] == pytest.approx(1 / (1 / each).sum(), rel=0.1)


@pytest.mark.slow
def test_band_errors_are_true():
    found = []
    for seed in range(0, 18, 3):
        series = deblend_series([exposure(seed + k, 0.4 * k) for k in range(3)], **WHERE)
        for first in range(10, 370, 30):
            value, error = series.band_ratio(first - 0.5, first + 29.5)
            found.append((value - faint(X)[first : first + 30].mean() / 1e4) / error)
    assert 0.6 < np.sqrt(np.mean(np.square(found))) < 1.25


@pytest.mark.slow
def test_noise_averages_down_and_the_error_of_the_profile_does_not(frames, series):
    alone, together = deblend(frames[1], **WHERE).band_flux(), series.band_flux()
    assert u.allclose(together.statistical, alone.statistical / np.sqrt(3), rtol=0.05)
    assert 0.7 < together.systematic[0] / alone.systematic[0] < 1.05
    each = np.mean([result.covariance.value[:, 0, 1] for result in series.results], axis=0)
    np.testing.assert_allclose(series.covariance.value[:, 0, 1], each / 3, rtol=0.15)


def test_a_series_of_one_is_its_frame(frames):
    alone, series = deblend(frames[0], **WHERE), deblend_series(frames[:1], **WHERE)
    for result in series, series.results[0]:
        assert u.allclose(tuple(result.band_ratio(50, 90)), tuple(alone.band_ratio(50, 90)))
        assert u.allclose(result.systematic, alone.systematic)


@pytest.mark.slow
def test_constant_sources_agree_and_a_variable_one_is_named(frames, series):
    table = series.summary()
    assert table["dof"].tolist() == [2, 2] and table["chi2"].max() < 12
    assert u.allclose(table["flux"], series.band_flux().value)
    assert "disagree" not in repr(series)
    varied = deblend_series([*frames, exposure(3, fluxes=(1e4, lambda x: 1.1 * faint(x)))], **WHERE)
    assert varied.summary()["chi2"][0] < 15 and varied.summary()["chi2"][1] > 100
    assert varied.summary()["scatter"][1] == pytest.approx(0.05 / 1.025, rel=0.1)
    text = " ".join(repr(varied).split())
    assert "disagree for the source at 87.2" in text and "slit losses" in text


@pytest.mark.slow
@pytest.mark.parametrize("fluxes", [(1e4, faint), (1e4,), (3e4,), (2e3,)])
@pytest.mark.parametrize("nod", [-36, -50])
def test_a_frame_whose_template_has_left_the_slit_is_not_averaged_in(fluxes, nod):
    frames = [exposure(k, nod=each, fluxes=fluxes) for k, each in enumerate([0, nod, 1])]
    with pytest.warns(BlendWarning, match="Masked frame 1"):
        series = deblend_series(frames, 30, [80, 87][: len(fluxes)])
    assert series.spectra[0].data.mean() == pytest.approx(fluxes[0], rel=0.01)


@pytest.mark.slow
def test_a_total_eclipse_is_no_mismatch():
    frames = [exposure(k, nod=k, fluxes=(level,)) for k, level in enumerate([1e4, 0, 1e4])]
    with pytest.warns(BlendWarning, match="nearly as well at another|too faint to locate"):
        series = deblend_series(frames, 30, [80])
    np.testing.assert_allclose(
        series.light_curve()["flux_0"].unmasked, [1 / 3, 0, 1 / 3], atol=3e-3
    )


@pytest.mark.slow
def test_a_file_that_is_listed_twice_counts_once(frames, series, tmp_path):
    frames[1].write(tmp_path / "b.fits")
    with pytest.warns(BlendWarning, match="b.fits is listed twice"):
        twice = deblend_series(
            [frames[0], tmp_path / "b.fits", frames[2], tmp_path / "b.fits"], **WHERE
        )
    assert u.allclose(twice.band_flux().statistical, series.band_flux().statistical, rtol=0.01)
    assert twice.weights[:, 3].tolist() == [0, 0]


def test_light_curves_in_many_bands_and_the_level_of_the_sky(series):
    edges = np.array([0, 100, 195, 205]) * u.pix
    many = series.light_curve(edges[:-1], edges[1:])
    assert many["flux_1"].shape == (3, 3)
    for name in "flux_1", "error_1":
        np.testing.assert_array_equal(many[name][:, 2], series.light_curve(195, 205)[name])
    np.testing.assert_allclose(
        series.frames["sky"].to_value(u.electron), np.median(sky(X)), rtol=0.02
    )
    with pytest.raises(ValueError, match="one for each band"):
        series.light_curve([0, 100], [100, 200, 300])
    with pytest.raises(ValueError, match="holds none"):
        series.light_curve([0, 500], [100, 600])


@pytest.mark.slow
@pytest.mark.parametrize("throw", [21, -15])
@pytest.mark.parametrize("subtracted", [False, True])
def test_a_nodded_set_gives_one_spectrum_from_both_beams(throw, subtracted):
    a1, b1, b2, a2 = frames = [exposure(k, nod=nod) for k, nod in enumerate([0, throw, throw, 0])]
    if subtracted:
        frames = [difference(*pair) for pair in [(a1, b1), (b1, a1), (b2, a2), (a2, b2)]]
    series = deblend_series(frames, **WHERE)
    np.testing.assert_allclose(series.frames["shift"].value, [0, throw, throw, 0], atol=0.02)
    np.testing.assert_allclose(series.band_flux().value.value, [1e4, faint(X).mean()], rtol=0.01)
    assert pulls(series.spectra[1], faint(X)).std() == pytest.approx(1, abs=0.12)
    np.testing.assert_allclose(series.weights, 0.25, atol=0.03)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("template", [3e4, None])
def test_a_supernova_on_its_host_under_cosmic_rays(template):
    scene = {"fluxes": (6000, 500), "extents": [(7.0, 1.0), None], "cosmic_rays": 4e-3}
    frames = [
        remade(exposure(k, 0.6 * k, nod=k, fwhm=fwhm, template=template, **scene))
        for k, fwhm in enumerate([3.5, 4.2, 5.0])
    ]
    series = deblend_series(frames, template and 30, [ExtendedSource(80), 87])
    sizes = [result.summary()["size"][0] for result in series.results]
    assert sizes == pytest.approx([series.summary()["size"][0]] * 3, rel=1e-6)
    assert sizes[0] == pytest.approx(7, rel=0.15)
    value, error = (each.value[1] for each in series.band_flux())
    assert abs(value - 500) < 3 * error < (125 if template else 225)
    assert np.nanmax(abs(pulls(series.spectra[1], value))) < 4.5
