"""The package does as astropy, specutils and specreduce do."""

import gzip
import io
import pickle
import subprocess
import sys
import tempfile
import zipfile

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from product_files import COLUMNS, exposure, pixels, saved, science, wavelengths_of
from specreduce.tracing import FlatTrace
from specutils import Spectrum, SpectrumList

from blendextract import (
    BlendExtract,
    BlendResult,
    BlendWarning,
    ProfileExtract,
    SeriesResult,
    TemplateTrace,
    deblend,
    deblend_series,
    read_frame,
)

STARS = 15, [40, 45]


@pytest.fixture(scope="module", params=["frame", "series"])
def fitted(request):
    ccd = exposure().image.copy()
    ccd.mask = COLUMNS == 7
    return (
        deblend(ccd, *STARS) if request.param == "frame" else deblend_series(in_turn(ccd), *STARS)
    )


def in_turn(ccd):
    """Two exposures with the pixels of one."""
    frames = [ccd.copy(), ccd.copy()]
    for k, frame in enumerate(frames):
        frame.meta = {"MJD-OBS": 60000 + k, "EXPTIME": 60}
    return frames


def opened(path, how):
    content = path.read_bytes()
    if how == "archive":
        with zipfile.ZipFile(path.with_suffix(".zip"), "w") as archive:
            archive.writestr("inside.fits", content)
        with zipfile.ZipFile(path.with_suffix(".zip")) as archive:
            return archive.open("inside.fits")
    if how == "gzip":
        path.with_suffix(".gz").write_bytes(gzip.compress(content))
        return gzip.open(path.with_suffix(".gz"))
    return {"file": path.open, "bytes": lambda _: io.BytesIO(content)}.get(
        how, lambda _: fits.open(path)
    )("rb")


WAYS = ["file", "bytes", "gzip", "archive", "HDUList"]


def same(a, b):
    return np.array_equal(a.flux, b.flux, equal_nan=True) and np.array_equal(a.mask, b.mask)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["result.fits", "result.fits.gz"])
def test_one_spectrum_is_read_with_its_mask_and_errors(fitted, tmp_path, name):
    fitted.write(tmp_path / name)
    faint = Spectrum.read(tmp_path / name, source=1)
    assert same(faint, fitted.spectra[1])
    assert np.flatnonzero(faint.mask).tolist() == [7]
    assert faint.uncertainty.array[8] == pytest.approx(fitted.spectra[1].uncertainty.array[8])
    with pytest.raises(ValueError, match=r"2 sources \(0 at 40.0, 1 at 45.0\); choose"):
        Spectrum.read(tmp_path / name)
    with pytest.raises(ValueError, match="source must be"):
        Spectrum.read(tmp_path / name, source=2)


def test_a_lone_source_needs_no_index(tmp_path):
    result = deblend(exposure().image, sources=[15])
    result.write(tmp_path / "one.fits")
    assert same(Spectrum.read(tmp_path / "one.fits"), result.spectra[0])


@pytest.mark.slow
@pytest.mark.parametrize("how", WAYS)
def test_results_are_read_from_open_files(fitted, tmp_path, how):
    fitted.write(tmp_path / "result.fits")
    with opened(tmp_path / "result.fits", how) as file:
        assert same(type(fitted).read(file).spectra[1], fitted.spectra[1])
    with opened(tmp_path / "result.fits", how) as file:
        assert same(SpectrumList.read(file)[1], fitted.spectra[1])
    with opened(tmp_path / "result.fits", how) as file:
        assert same(Spectrum.read(file, source=1), fitted.spectra[1])


def test_a_result_is_written_to_an_open_file_and_outlives_it(fitted):
    with io.BytesIO() as stream:
        fitted.write(stream)
        again = type(fitted).read(stream)
    assert same(again.spectra[1], fitted.spectra[1])
    assert isinstance(again.results[1] if isinstance(again, SeriesResult) else again, BlendResult)


@pytest.mark.slow
@pytest.mark.parametrize("how", WAYS)
def test_frames_biases_and_wavelengths_are_read_from_open_files(tmp_path, how):
    raw = np.round(pixels() + 40_000).astype(np.uint16)
    frame = saved(tmp_path, science(data=raw))
    bias = saved(tmp_path, science(data=np.full(raw.shape, 40_000.0)), name="bias.fits")
    cards = {"CTYPE1": "WAVE", "CUNIT1": "nm", "CRVAL1": 400.0, "CRPIX1": 1, "CDELT1": 1.0}
    arc = saved(tmp_path, science(**cards), name="arc.fits")
    with opened(frame, how) as a, opened(bias, how) as b, opened(arc, how) as c:
        ccd = read_frame(a, bias=b)
        assert ccd.data == pytest.approx(pixels(), abs=0.5)
        assert wavelengths_of(ccd, spectral_axis=c).value == pytest.approx(400 + COLUMNS)
        with pytest.warns(BlendWarning, match="listed twice"):
            series = deblend_series([a, a], *STARS, bias=b, spectral_axis=c)
        assert series.spectra[1].flux.value.mean() == pytest.approx(2000, rel=0.02)
        assert np.array_equal(a[1].data, raw) if how == "HDUList" else a.tell() == 0


def test_a_packed_result_is_read_as_it_lies_on_disk(fitted, tmp_path):
    fitted.write(tmp_path / "result.fits.gz")
    with (tmp_path / "result.fits.gz").open("rb") as file:
        assert same(Spectrum.read(file, source=1), fitted.spectra[1])


def test_an_hdu_list_s_tiles_are_not_rounded_again(tmp_path):
    path = saved(tmp_path, fits.CompImageHDU(pixels().astype("f4"), science().header))
    with fits.open(path) as hdus:
        data = hdus[1].data
        assert np.array_equal(read_frame(hdus).data, data)
        assert np.array_equal(read_frame(hdus[1:]).data, data)


def test_a_series_outlives_its_temporary_files(tmp_path):
    def files():
        for _ in range(2):
            with tempfile.NamedTemporaryFile(dir=tmp_path) as file:
                fits.HDUList([fits.PrimaryHDU(), science()]).writeto(file)
                yield file

    with pytest.warns(BlendWarning, match="listed twice"):
        assert not deblend_series(files(), *STARS).frames["masked"].any()


def test_a_table_is_read_from_open_text():
    table = io.StringIO("wavelength (nm)\n" + "\n".join(str(400 + k) for k in COLUMNS[0]))
    found = wavelengths_of(pixels(), variance=1, spectral_axis=table)
    assert found.to_value(u.nm) == pytest.approx(400 + COLUMNS)


@pytest.mark.slow
def test_extractions_take_the_image_and_the_trace_in_the_call():
    ccd = exposure().image
    trace, doubled = TemplateTrace(ccd, guess=15), ccd.multiply(2)
    one, pair = ProfileExtract(ccd, trace), BlendExtract(ccd, trace, [25, 30])
    before = one()
    assert same(one(doubled), ProfileExtract(doubled, trace)())
    assert one(image=doubled).flux.value == pytest.approx(2 * before.flux.value, rel=1e-3)
    with pytest.warns(BlendWarning, match="unlisted source at 45.0"):
        assert one(trace_object=trace + 25).meta["position"] == pytest.approx(40, abs=0.1)
    faint = pair(doubled, FlatTrace(doubled, 15))[1]
    assert faint.flux.value.mean() == pytest.approx(4000, rel=0.02)
    assert one() is before and one.image is ccd


RESUMING = """
import sys
import astropy.units as u
from astropy.modeling.models import Identity, Mapping, Polynomial2D
from gwcs import WCS, coordinate_frames as frames
from blendextract import deblend_series, simulate

formula = Polynomial2D(1, c0_0=float(sys.argv[1]), c1_0=2, c0_1=0.01)
detector = frames.CoordinateFrame(2, ["SPECTRAL", "SPATIAL"], (0, 1), unit=(u.pix, u.pix))
slit = frames.CoordinateFrame(1, ["SPATIAL"], (1,), unit=(u.pix,), name="slit")
world = frames.CompositeFrame([frames.SpectralFrame(axes_order=(0,), unit=(u.AA,)), slit])
wcs = WCS(Mapping((0, 1, 1)) | formula & Identity(1), detector, world)
night = [simulate([40], [2000], template=15, shape=(64, 200), seed=k).image for k in (0, 1)]
series = deblend_series(night, 15, [40], spectral_axis=wcs, checkpoint="parts")
print(series.spectra[0].spectral_axis[0].value)
"""


@pytest.mark.slow
def test_a_series_with_a_gwcs_resumes_in_another_process(tmp_path):
    def run(start):
        words = [sys.executable, "-c", RESUMING, str(start)]
        done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True)
        assert float(done.stdout) == pytest.approx(start + 0.4, abs=0.01)
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "parts").iterdir()}

    first = run(4000)
    assert run(4000) == first
    assert len(run(5000)) == 2 * len(first)


@pytest.mark.slow
def test_a_series_with_a_spectrum_s_own_gwcs_resumes(tmp_path):
    def run():
        wcs = Spectrum(np.ones(200) * u.adu, (400 + COLUMNS[0] ** 1.1) * u.nm).wcs
        frames = in_turn(pickle.loads(pickle.dumps(exposure().image)))
        deblend_series(frames, *STARS, spectral_axis=wcs, checkpoint=tmp_path)
        return {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}

    assert run() == run()
