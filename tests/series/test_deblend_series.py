import gc
import pickle
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import astropy.units as u
import flawed
import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from astropy.timeseries import TimeSeries
from blends import ALONG, COLUMNS, blend, fluxes, line, remade
from matplotlib.figure import Figure
from ndcube import NDCollection
from specutils import SpectrumList

from blendextract import BlendResult, BlendWarning, SeriesResult, deblend, deblend_series
from blendextract._series import passes

WHERE = {"template": 30, "sources": [80, 76]}
AXIS = (6000 + 2.0 * np.arange(COLUMNS)) * u.AA
TARGET, NEIGHBOUR = 1500 * (1 + 0.3 * ALONG) * (1 + 2 * line(200)), 500 * (1 - 0.1 * ALONG)
COUNT = 24
RANDOM = np.random.default_rng(3)
FLARE = 1 + np.exp(-0.5 * ((np.arange(COUNT) - 8) / 2.5) ** 2)
SEEING, CLOUD = RANDOM.uniform(2.2, 5.5, COUNT), RANDOM.uniform(0.4, 1, COUNT)
SHIFT = np.r_[0, RANDOM.uniform(-14, 14, COUNT - 1)]


def exposure(k, cloud=None, level=1.0):
    passed = (CLOUD[k] if cloud is None else cloud) * level
    image = blend(
        np.array([80, 75.8]) + SHIFT[k],
        (passed * FLARE[k] * TARGET, passed * NEIGHBOUR),
        template=30 + SHIFT[k],
        template_flux=6000 * passed,
        fwhm=SEEING[k] * (1 - 0.05 * ALONG),
        drift=0.3,
        cosmic_rays=3e-4,
        seed=k,
    ).image
    image.meta = fits.Header(
        {"DATE-OBS": f"1999-07-07T22:{2 * k:02}:00", "EXPTIME": 100.0, "DISPAXIS": 1}
    )
    return image


@pytest.fixture(scope="module")
def night():
    return [exposure(k) for k in range(COUNT)]


@pytest.fixture(scope="module")
def series(night):
    return deblend_series(night, **WHERE, spectral_axis=AXIS)


@pytest.fixture(scope="module")
def paths(night, tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    for k, image in enumerate(night[:5]):
        image.write(folder / f"é{k}.fits")
    return sorted(folder.iterdir())


@pytest.fixture(scope="module")
def serial(paths):
    return deblend_series(paths, **WHERE)


def cubes(series):
    return np.array([cube.data for cube in series.spectrograms.values()])


def curve(series, source, *band, **options):
    table = series.light_curve(*band, **options)
    return (table[f"{name}_{source}"].unmasked.value for name in ("flux", "error"))


@pytest.mark.slow
def test_seeing_pointing_and_cloud_are_followed(series):
    frames = series.frames
    np.testing.assert_allclose(frames["shift"].value, SHIFT, atol=0.02)
    np.testing.assert_allclose(frames["fwhm"].value, SEEING, rtol=0.02)
    np.testing.assert_allclose(frames["transparency"], CLOUD / np.median(CLOUD), rtol=0.01)
    assert not frames["masked"].any()
    assert isinstance(series.results[-1], BlendResult)
    assert series.results[5].positions[1] == pytest.approx(75.8 + SHIFT[5], abs=0.03)


@pytest.mark.slow
def test_the_flare_stays_out_of_the_neighbour(series):
    assert isinstance(series.light_curve(), TimeSeries)
    flux, error = curve(series, 1)
    assert np.std((flux - NEIGHBOUR.mean() / 6000) / error) == pytest.approx(1, abs=0.4)
    design = (
        np.column_stack([np.ones(COUNT), (FLARE - 1) * TARGET.mean() / 6000, SEEING - 4])
        / error[:, None]
    )
    covariance = np.linalg.inv(design.T @ design)
    level, leak, trend = covariance @ design.T @ (flux / error)
    assert level == pytest.approx(NEIGHBOUR.mean() / 6000, rel=0.01)
    assert abs(leak) < 3 * covariance[1, 1] ** 0.5 < 0.01
    assert abs(trend) < 3 * covariance[2, 2] ** 0.5


def test_raw_light_curves_in_a_band(series):
    flux, error = curve(series, 0, 6379 * u.AA, 6421 * u.AA, relative=False)
    assert abs((flux - CLOUD * FLARE * TARGET[190:211].mean()) / error).max() < 3.5


def test_averages_are_not_biased_by_the_flare(series):
    target, neighbour = (s.flux.value / np.median(CLOUD) for s in series.spectra)
    assert neighbour.sum() == pytest.approx(NEIGHBOUR.sum(), rel=0.006)
    assert target.sum() == pytest.approx(TARGET.sum() * (series.weights[0] @ FLARE), rel=0.004)
    scatter = (
        (neighbour - NEIGHBOUR) * np.median(CLOUD) / series.spectra[1].uncertainty.array ** 0.5
    )
    assert scatter.std() == pytest.approx(1, abs=0.12)


@pytest.mark.slow
def test_the_systematic_error_of_the_average_is_the_part_that_the_frames_share(series, tmp_path):
    each = u.Quantity([result.systematic for result in series.results])
    shares = series.weights / series.frames["throughput"]
    in_step = np.einsum("sf,fsx->sx", shares, each.value)
    share = series.systematic.to_value(u.electron) / in_step
    assert 1 / np.sqrt(COUNT) < share.min() <= share.max() < 1
    series.write(tmp_path / "night.fits")
    column = fits.getdata(tmp_path / "night.fits", "SPECTRA")["systematic_1"]
    np.testing.assert_array_equal(column, series.systematic[1].value)
    np.testing.assert_array_equal(
        SeriesResult.read(tmp_path / "night.fits").systematic, series.systematic
    )


@pytest.mark.slow
def test_a_leak_that_lasts_all_night_is_in_the_systematic_error():
    def frame(seed):
        # A faint shoulder on the bright star, beside its companion, that the template lacks.
        return blend([80, 84, 83], (2e4, 1e3, 40), seed=seed).image

    series = deblend_series([frame(seed) for seed in range(8)], 30, [80, 84])
    faint = series.spectra[1]
    leak = faint.flux.value.mean() - 1e3
    assert leak > 10 * np.sqrt(faint.uncertainty.array.sum()) / COLUMNS
    assert leak / 4 < series.systematic[1].value.mean() < 2 * leak


@pytest.mark.slow
def test_a_flaring_frame_weighs_as_much_as_a_quiet_one():
    frames = [
        blend([80, 76], (level, 500), seed=k).image for k, level in enumerate([3e3, 3e3, 9e3])
    ]
    series = deblend_series(frames, **WHERE)
    assert series.spectra[0].flux.value.mean() == pytest.approx(5e3, rel=0.005)
    with pytest.raises(ValueError, match="Give times="):
        series.light_curve()
    assert series.spectrograms["source_0"].data.shape == (3, COLUMNS)


@pytest.mark.slow
def test_faint_frames_borrow_the_separation():
    frames = [exposure(k, cloud=1, level=0.08) for k in range(COUNT)]
    together = [np.diff(r.positions) for r in deblend_series(frames, **WHERE).results]
    alone = [
        np.diff(deblend(f, 30 + s, [80 + s, 76 + s]).positions)
        for f, s in zip(frames, SHIFT, strict=True)
    ]
    assert np.std(together) < np.std(alone) / 4
    assert np.mean(together) == pytest.approx(-4.2, abs=0.08)


def test_spectrograms_have_time_and_wavelength(series):
    assert isinstance(series.spectrograms, NDCollection)
    assert list(series.spectrograms) == ["source_0", "source_1", "template_0"]
    cube = series.spectrograms["source_1"]
    np.testing.assert_array_equal(cube.data[7], fluxes(series.results[7])[1])
    np.testing.assert_allclose(
        cube.uncertainty.array[7], series.results[7].spectra[1].uncertainty.array
    )
    wavelength, time = cube.wcs.pixel_to_world(10, 3)
    assert u.allclose(wavelength, AXIS[10])
    assert time.isot == "1999-07-07T22:06:50.000"


@pytest.mark.slow
def test_unreadable_and_clouded_frames_are_masked_and_the_rest_stand(paths, tmp_path):
    (tmp_path / "cut.fits").write_bytes(paths[0].read_bytes()[:9000])
    frames = [
        tmp_path / "missing.fits",
        paths[0],
        tmp_path / "cut.fits",
        paths[1],
        exposure(2, 0),
        exposure(3, 0.03),
        paths[4],
        exposure(5)[:, :300],
    ]
    with pytest.warns(BlendWarning) as caught:
        series = deblend_series(iter(frames), **WHERE)
    masked = [True, False, True, False, True, True, False, True]
    assert series.frames["masked"].tolist() == masked
    causes = {0: "no such file", 2: "truncated", 4: "No star", 5: "cloud", 7: "300 columns"}
    for index, cause in causes.items():
        assert cause in series.frames["note"][index]
        assert any(cause in str(warning.message) for warning in caught)
    assert series.results[0] is None
    assert series.light_curve()["flux_0"].mask.tolist() == masked
    assert series.spectrograms["source_0"].mask.all(axis=1).tolist() == masked
    flux, error = curve(series, 1)
    assert np.nanmax(abs(flux - NEIGHBOUR.mean() / 6000) / error) < 3.5
    series.write(tmp_path / "out.fits")
    assert SeriesResult.read(tmp_path / "out.fits").frames["masked"].tolist() == masked


def test_crops_and_wavelengths_that_differ_are_matched(night):
    def cropped(k, rows, first):
        image = remade(night[k][rows, first:])
        image.meta = fits.Header(
            {
                "CTYPE1": "WAVE",
                "CUNIT1": "Angstrom",
                "CRPIX1": 1,
                "CDELT1": 2.0,
                "CRVAL1": 6000 + 2.0 * first,
            }
        )
        return image

    series = deblend_series([cropped(0, slice(None), 0), cropped(1, slice(9, 120), 6)], **WHERE)
    cube = series.spectrograms["source_0"]
    assert np.flatnonzero(cube.mask[1]).tolist() == list(range(6))
    np.testing.assert_array_equal(cube.data[1, 6:], fluxes(series.results[1])[0])
    assert series.frames["shift"][1].value == pytest.approx(SHIFT[1] - 9, abs=0.1)


def test_no_template_given_times_and_the_papers_preset():
    frames = [
        blend([80 + k, 88 + k], (2e4, 5e3), template=None, profile="gaussian", seed=k + 3).image
        for k in (0, 5, -3)
    ]
    times = Time(60000 + np.arange(3) / 100, format="mjd", scale="tdb")
    series = deblend_series(
        frames, sources=[80, 88], times=times, keep_images=False, preset="hynes2002"
    )
    table = series.light_curve()
    assert table.time.scale == "tdb"
    np.testing.assert_allclose(table["flux_1"].unmasked / table["flux_0"].unmasked, 0.25, rtol=0.02)
    with pytest.raises(ValueError, match="needs a template"):
        series.light_curve(relative=True)
    with pytest.raises(ValueError, match="keep_images=True"):
        _ = series.results[0].model
    assert np.all(series.frames["chi2"] < 1.1)
    assert series.results[0].plot(figure=Figure()).axes


@pytest.mark.slow
@pytest.mark.parametrize(
    "pool",
    [ThreadPoolExecutor, lambda n: ProcessPoolExecutor(n, get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_pools_give_the_same_numbers(paths, serial, pool):
    with pool(2) as executor:
        np.testing.assert_allclose(
            cubes(deblend_series(paths, **WHERE, executor=executor)), cubes(serial), rtol=1e-9
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_gives_the_same_numbers(paths, night, serial):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        series = deblend_series([*paths[:3], *night[3:5]], **WHERE, executor=client.get_executor())
    gc.collect()
    np.testing.assert_allclose(cubes(series), cubes(serial), rtol=1e-7)


@pytest.mark.slow
def test_an_interrupted_series_goes_on_where_it_stopped(paths, serial, tmp_path, monkeypatch):
    def interrupt(stage, done, total):
        if (stage, done) == ("extracting", 3):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        deblend_series(paths, **WHERE, checkpoint=tmp_path, progress=interrupt)
    calls = []
    for name in "align", "extract":
        task = getattr(passes, name)
        monkeypatch.setattr(
            passes,
            name,
            lambda item, *more, task=task: calls.append(item.file) or task(item, *more),
        )
    series = deblend_series(paths, **WHERE, checkpoint=tmp_path)
    assert calls == paths[3:]
    np.testing.assert_array_equal(cubes(series), cubes(serial))

    calls.clear()
    deblend_series(paths, **WHERE, checkpoint=tmp_path, clip=6)
    assert calls == paths + paths


@pytest.mark.slow
@pytest.mark.parametrize("name", ["night.fits", "night.fits.gz"])
def test_a_series_comes_back_whole(serial, tmp_path, name):
    path = tmp_path / name
    serial.write(path)
    with fits.open(path) as hdus:
        hdus.verify("exception")
        assert hdus["FRAME", 5].data.tobytes().startswith(b"SIMPLE")
    back = SeriesResult.read(path)
    back.write(path, overwrite=True)
    for twin in back, SeriesResult.read(path), pickle.loads(pickle.dumps(serial)):
        np.testing.assert_array_equal(cubes(twin), cubes(serial))
        for name in serial.frames.colnames:
            np.testing.assert_array_equal(twin.frames[name], serial.frames[name])
        np.testing.assert_array_equal(*[list(curve(s, 1, 50, 90)) for s in (twin, serial)])
        np.testing.assert_array_equal(twin.results[4].residual, serial.results[4].residual)
        np.testing.assert_array_equal(*(s.band_ratio(30, 60).error for s in (twin, serial)))
        np.testing.assert_array_equal(twin.covariance, serial.covariance)
        assert twin.summary().pformat() == serial.summary().pformat()
        assert (repr(twin), twin.meta) == (repr(serial), serial.meta)
    np.testing.assert_array_equal(SpectrumList.read(path)[1].flux, serial.spectra[1].flux)
    with pytest.raises(ValueError, match="SeriesResult.read"):
        BlendResult.read(path)


@pytest.mark.slow
def test_a_cut_series_file_is_refused(serial, tmp_path):
    serial.write(tmp_path / "night.fits")
    content = (tmp_path / "night.fits").read_bytes()
    for length in 5760, len(content) // 2, len(content) - 2880:
        (tmp_path / "cut.fits").write_bytes(content[:length])
        with pytest.raises(OSError, match="truncated"):
            SeriesResult.read(tmp_path / "cut.fits")


@pytest.mark.slow
def test_the_page_draws_the_light_curves(series, tmp_path):
    figure = series.plot(figure=Figure((13, 10), layout="constrained"))
    figure.savefig(tmp_path / "page.png", dpi=40)
    flux, _ = curve(series, 0)
    assert any(
        np.array_equal(line.get_ydata(), flux) for axes in figure.axes for line in axes.lines
    )


def test_bad_requests_name_the_cause(night, tmp_path):
    for frames, options, error, message in [
        ([], {}, ValueError, "at least one frame"),
        (night[0], {}, TypeError, "Use deblend"),
        ([tmp_path / "a.fits"], {}, ValueError, "No frame can be used.*no such file"),
        (night[:1], {"template": 55}, ValueError, "No star"),
        (night[:2], {"times": Time([60000], format="mjd")}, ValueError, "each of the 2"),
        (night[:2], {"executor": 4}, TypeError, "must be an Executor"),
        (night[:2], {"bias": 100}, TypeError, "is for files"),
    ]:
        with pytest.raises(error, match=message):
            deblend_series(frames, **WHERE | options)


@pytest.mark.slow
@pytest.mark.parametrize("template", [30, None])
@pytest.mark.parametrize("rate", [False, True])
def test_exposures_of_different_lengths_in_counts_or_rates(template, rate):
    frames = []
    for k, seconds in enumerate([300, 20, 20]):
        levels = {"template_flux": 600 * seconds, "sky": 3 * seconds, "seed": k}
        image = blend([80, 88], (250 * seconds, 50 * seconds), **levels).image
        frames.append(image.divide(seconds * u.s) if rate else image)
        frames[-1].meta = {"EXPTIME": seconds}
    series = deblend_series(frames, template, [80, 88])
    means = [spectrum.flux.value.mean() / (1 if rate else 20) for spectrum in series.spectra]
    np.testing.assert_allclose(means, [250, 50], rtol=0.01)
    np.testing.assert_allclose(series.frames["transparency"], 1, atol=0.01)


@pytest.mark.slow
def test_cloud_without_a_template_is_told_from_an_eclipse():
    levels = [(5e3, 2e3), (5e3, 2e3), (150, 60), (150, 2e3), (5e3, 2e3)]
    frames = [blend([80, 88], pair, template=None, seed=k).image for k, pair in enumerate(levels)]
    with pytest.warns(BlendWarning):
        series = deblend_series(frames, sources=[80, 88])
    assert "cloud" in series.frames["note"][2]
    np.testing.assert_allclose(fluxes(series.results[3]).mean(axis=1), [150, 2e3], rtol=0.05)
    assert series.frames["masked"].tolist() == [False, False, True, False, False]


@pytest.mark.slow
def test_like_warnings_are_joined_also_after_a_checkpoint(tmp_path):
    frames = [blend(seed=seed).image for seed in range(4)]
    factors = 0.25, 0.3, 1, 4
    frames = [
        remade(f, variance=k * f.uncertainty.array) for f, k in zip(frames, factors, strict=True)
    ]
    for _ in "fitted", "loaded":
        with pytest.warns(BlendWarning):
            series = deblend_series(frames, **WHERE, checkpoint=tmp_path)
        small, large = (text for text in series.warnings if "scatter" in text)
        assert small.startswith("In frame 0, frame 1:") and "too small" in small
        assert large.startswith("In frame 3:") and "too large" in large


@pytest.mark.slow
@pytest.mark.parametrize(
    ("odd", "words"), [({"fwhm": 14.0}, "FWHM is 1"), ({"fluxes": (2e4, -4e3)}, "a mean flux is -")]
)
def test_a_frame_that_disagrees_with_the_rest_is_set_aside(odd, words):
    usual = {"positions": [80.2, 90.3], "fluxes": (2e4, 1e3)}
    frames = [blend(**usual | odd if k == 2 else usual, seed=k).image for k in range(4)]
    with pytest.warns(BlendWarning) as caught:
        series = deblend_series(frames, 30, [80, 90])
    assert any(str(w.message).startswith("Masked frame 2: The fit disagrees") for w in caught)
    assert words in series.frames["note"][2]
    assert series.frames["masked"].tolist() == [False, False, True, False]
    assert fluxes(series)[1].mean() == pytest.approx(1000, rel=0.02)


@pytest.mark.slow
def test_traces_that_jump_at_a_gap_are_followed_in_every_frame():
    def frame(seed):
        path = 3 * seed + 7.0 * (flawed.X > 350)
        data = flawed.exposed(flawed.Slit(path=path).light(), seed)
        data[:, 342:360] = np.nan
        return data

    frames = [frame(seed) for seed in range(3)]
    series = deblend_series(frames, 28, [88, 94], gain=1, read_noise=flawed.READ_VARIANCE**0.5)
    for result in series.results:
        faint = result.spectra[1]
        pulls = (faint.data - flawed.faint_spectrum(flawed.X)) / faint.uncertainty.array
        assert np.nanstd(pulls) < 1.1
        assert abs(np.nanmean(pulls[360:])) < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["moffat", "skewed"])
def test_a_pair_with_no_template_keeps_its_places_when_the_fainter_flares(profile):
    flares, shifts = [2e3, 3e4, 7e3, 1e4, 500], np.array([0, 2.2, -3.4, 6.7, 1])
    frames = [
        blend(
            np.add([60, 54.5], shift), (1e4, flare), template=None, fwhm=fwhm, profile=profile
        ).image
        for flare, shift, fwhm in zip(flares, shifts, [3.6, 4, 5.4, 4.5, 4.5], strict=True)
    ]
    with warnings.catch_warnings(action="ignore"):  # that no template shows the profile
        series = deblend_series(frames, sources=[60, 54.5])
    np.testing.assert_allclose(series.frames["shift"].value, shifts, atol=0.15)
    means = [cube.data.mean(axis=1) for cube in series.spectrograms.values()]
    np.testing.assert_allclose(means, [[1e4] * 5, flares], atol=400)
