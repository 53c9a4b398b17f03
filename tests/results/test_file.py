"""Result files, and pictures."""

import os
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance
from astropy.table import Table
from blends import COLUMNS, WHERE, blend, fluxes, remade, sigmas
from matplotlib.figure import Figure
from specutils import Spectrum, SpectrumList

from blendextract import BlendResult, BlendWarning, SeriesResult, deblend, read_frame

NAME = 'Hélène\'s "β" $x_{ 星'


@pytest.fixture(scope="module")
def awkward():
    """Vertical, with descending wavelengths, a bad column, a warning and an odd unit."""
    truth = blend([80.2], [2e4], cosmic_rays=1e-3)
    data = truth.image.data.T.copy()
    data[17] = np.nan
    header = fits.Header({"OBJECT": "a $ 'b' $_{", "HIERARCH ESO DET X": 1.5, "LONG": "x" * 150})
    image = CCDData(
        data, InverseVariance(1 / truth.image.uncertainty.array.T), unit="electron/s", meta=header
    )
    with pytest.warns(BlendWarning, match="too faint"):
        result = deblend(
            image, 30, [80, 90], disp_axis=0, spectral_axis=np.linspace(0.9, 0.5, COLUMNS) * u.um
        )
    result.meta["observer"] = NAME
    return result


def assert_same(one, other):
    arrays = "positions position_errors neighbours traces fwhm covariance systematic chi2 flags"
    for name in [*arrays.split(), "model", "sky", "residual", "rejected"]:
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), strict=True)
    for a, b in zip(
        [*one.spectra, *one.templates], [*other.spectra, *other.templates], strict=True
    ):
        assert (a.unit, a.spectral_axis.unit, type(a.uncertainty)) == (
            b.unit,
            b.spectral_axis.unit,
            type(b.uncertainty),
        )
        for part in (
            lambda s: s.data,
            lambda s: s.spectral_axis.value,
            lambda s: s.uncertainty.array,
            lambda s: s.mask,
        ):
            np.testing.assert_array_equal(part(a), part(b))
        assert dict(a.meta["header"]) == dict(b.meta["header"])
    assert (one.meta, one.warnings, repr(one)) == (other.meta, other.warnings, repr(other))
    np.testing.assert_array_equal(one.band_flux().error, other.band_flux().error)
    before, after = one.summary(), other.summary()
    for name in before.colnames:
        np.testing.assert_array_equal(before[name], after[name])


@pytest.mark.parametrize("name", ["out.fits", "é 'q'.fits.gz"])
def test_a_result_comes_back_whole(awkward, tmp_path, name):
    awkward.write(tmp_path / name)
    assert_same(BlendResult.read(tmp_path / name), awkward)
    assert os.listdir(tmp_path) == [name]


def test_other_tools_see_plain_tables(awkward, tmp_path):
    path = tmp_path / "out.fits"
    awkward.write(path)
    with fits.open(path) as hdus:
        hdus.verify("exception")
        assert hdus[0].header["BXFORMAT"] == 3
    table = Table.read(path, hdu="SPECTRA", mask_invalid=False)
    np.testing.assert_array_equal(table["flux_1"], fluxes(awkward)[1])
    np.testing.assert_allclose(table["error_0"], sigmas(awkward)[0])
    assert (table["wavelength_0"].unit, table["flux_t0"].unit) == (u.um, u.ct / u.s)
    assert Table.read(path, hdu="SOURCES")["role"].tolist() == ["source", "source", "template"]
    spectra = SpectrumList.read(path)
    np.testing.assert_array_equal(spectra[1].flux, awkward.spectra[1].flux)


@pytest.mark.slow
@pytest.mark.parametrize("first", ["blendextract, specutils", "specutils, blendextract"])
def test_importing_the_package_registers_the_loader(result, tmp_path, first):
    result.write(tmp_path / "out.fits")
    code = f"import {first}; print(len(specutils.SpectrumList.read('out.fits')))"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True) == "2\n"


@pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")
def test_each_spectrum_writes_through_specutils(truth, tmp_path):
    spectrum = deblend(truth.image, **WHERE, spectral_axis=truth.wavelengths[0]).spectra[1]
    spectrum.write(tmp_path / "one.fits", format="tabular-fits")
    back = Spectrum.read(tmp_path / "one.fits")
    np.testing.assert_array_equal(back.flux, spectrum.data * u.ct)
    assert u.allclose(back.spectral_axis, spectrum.spectral_axis)
    np.testing.assert_allclose(back.uncertainty.array**2, spectrum.uncertainty.array)


def test_nothing_is_overwritten_unasked(result, tmp_path):
    path = tmp_path / "out.fits"
    path.write_text("precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        result.write(path)
    assert path.read_text() == "precious"
    result.write(path, overwrite=True)
    back = BlendResult.read(path)
    assert_same(back, result)
    assert np.isfinite(back.summary()["phantom"][1])


def test_files_that_are_not_ours_or_not_whole_are_refused(result, truth, tmp_path):
    path = tmp_path / "out.fits"
    fits.writeto(path, truth.image.data)
    with pytest.raises(ValueError, match="not a blendextract result"):
        BlendResult.read(path)
    result.write(path, overwrite=True)
    content = path.read_bytes()
    fits.setval(path, "BXFORMAT", value=4)
    with pytest.raises(ValueError, match="upgrade blendextract"):
        BlendResult.read(path)
    for length in 2880, len(content) // 2, len(content) - 5760:
        path.write_bytes(content[:length])
        with pytest.raises(OSError, match="truncated"):
            BlendResult.read(path)


@pytest.mark.slow
def test_the_page_draws_the_spectra_and_shows_the_title_as_text(awkward, tmp_path):
    figure = awkward.plot(figure=Figure((13, 10), layout="constrained"))
    figure.savefig(tmp_path / "page.png", dpi=40)
    assert figure.get_suptitle().startswith("a $ 'b' $_{")
    drawn = [line.get_ydata() for axes in figure.axes for line in axes.lines]
    assert any(np.array_equal(y, fluxes(awkward)[0], equal_nan=True) for y in drawn)


@pytest.mark.parametrize(
    ("panel", "label"),
    [
        ("images", "slit (pixels)"),
        ("cuts", "residual"),
        ("spectra", "flux (electron)"),
        ("profile", "FWHM (pixels)"),
    ],
)
def test_each_panel_can_be_had_alone(result, panel, label):
    figure = result.plot(panel, figure=Figure())
    assert not figure.subfigs
    assert label in [axes.get_ylabel() for axes in figure.axes]
    with pytest.raises(ValueError, match="panel must be one of"):
        result.plot("nothing")


def test_names_with_accents_survive(truth, tmp_path):
    deblend(remade(truth.image, meta={"OBJECT": NAME}), **WHERE).write(tmp_path / "out.fits")
    back = BlendResult.read(tmp_path / "out.fits")
    assert (
        back.spectra[0].meta["OBJECT"] == back.plot("cuts", figure=Figure()).get_suptitle() == NAME
    )
    with pytest.raises(ValueError, match="not a frame"):
        read_frame(tmp_path / "out.fits")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_files_of_every_format_still_open(version):
    """Simulated fluxes of 5000 and 1000 electrons, at 20 and 25. Never write these files again."""
    folder = Path(__file__).parents[1] / "data"
    result, series = (
        BlendResult.read(folder / f"frame-{version}.fits.gz"),
        SeriesResult.read(folder / f"series-{version}.fits.gz"),
    )
    for each in result, series, series.results[1]:
        np.testing.assert_allclose(fluxes(each).mean(axis=1), [5000, 1000], rtol=0.05)
        np.testing.assert_allclose(each.positions, [20, 25], atol=0.1)
        assert (each.spectra[1].unit, each.spectra[1].spectral_axis[2]) == (u.electron, 4003 * u.AA)
        assert 0 < np.median(each.systematic[1].value) < 100
        assert each.plot(figure=Figure()).axes
    assert float(result.band_ratio().value) == pytest.approx(0.2, rel=0.05)
    np.testing.assert_allclose(series.light_curve()["flux_0"].unmasked, 5000 / 4e4, rtol=0.02)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_old_file_can_be_shown_and_written_again(version, tmp_path):
    result = BlendResult.read(Path(__file__).parents[1] / "data" / f"frame-{version}.fits.gz")
    assert ("from_profile" in repr(result)) == (version > 1)
    result.write(tmp_path / "again.fits")
    assert_same(result, BlendResult.read(tmp_path / "again.fits"))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_old_series_keeps_its_averages_and_gains_their_band_errors(version, tmp_path):
    path = Path(__file__).parents[1] / "data" / f"series-{version}.fits.gz"
    stored, series = fits.getdata(path, "SPECTRA"), SeriesResult.read(path)
    series.write(tmp_path / "again.fits")
    for each in series, SeriesResult.read(tmp_path / "again.fits"):
        np.testing.assert_array_equal(fluxes(each)[1], stored["flux_1"])
        np.testing.assert_allclose(sigmas(each)[1], stored["error_1"])
        if version < 3:  # whose frames share all their systematic errors
            own = [result.systematic[1].value for result in each.results]
            in_step = each.weights[1] / each.frames["throughput"] @ own
            np.testing.assert_allclose(each.systematic[1].value, in_step, rtol=1e-5)
        value, error = each.band_ratio()
        assert abs(value - 0.2) < 4 * error < 0.05
        assert each.summary()["chi2"].max() < 15
