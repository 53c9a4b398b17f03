"""Several slits or orders in one frame, or in one file."""

import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from masks import COLUMNS, NOISE, T, exposed, mask, order, spectrum

from blendextract import BlendResult, BlendWarning, deblend, deblend_slits, read_frame
from blendextract._cli import main

ROWS = [[28.3], [92.4, 101.0], [165.6]]
FLUXES = [[3e3], [2e4, 4e3], [800]]
WAVELENGTHS = [4000 + 1000 * k + (1 + k) * np.arange(COLUMNS) for k in range(3)] * u.AA


def assert_right(result, rows, fluxes):
    assert result.positions == pytest.approx(rows, abs=0.15)
    for each, flux in zip(result.spectra, fluxes, strict=True):
        assert each.flux.value.sum() == pytest.approx(spectrum(flux).sum(), rel=0.03)


@pytest.fixture(scope="module")
def results():
    return deblend_slits(mask(), spectral_axis=list(WAVELENGTHS), **NOISE)


def test_each_slit_has_its_own_sources_path_seeing_and_wavelengths(results):
    truth = zip(results, ROWS, FLUXES, (2, -3, 0), (3.0, 4.2, 3.5), WAVELENGTHS, strict=True)
    for result, rows, fluxes, slope, fwhm, wavelengths in truth:
        assert_right(result, rows, fluxes)
        assert result.traces[0] == pytest.approx(rows[0] + slope * T, abs=0.15)
        assert np.median(result.fwhm[0]) == pytest.approx(fwhm, rel=0.1)
        assert u.allclose(result.spectra[0].spectral_axis, wavelengths)
        assert not result.warnings


def test_deblend_takes_the_best_slit_and_names_the_others():
    with pytest.warns(BlendWarning, match="other orders or slits at rows 28, 166 "):
        assert_right(deblend(mask(), **NOISE), ROWS[1], FLUXES[1])


def test_positions_on_two_slits_get_a_sky_each():
    light = order(30, 400, {40.2: 3e3}, half=22) + order(80, 60, {69.4: 2e3}, half=22)
    assert_right(deblend(exposed(light), sources=[40, 69], **NOISE), [40.2, 69.4], [3e3, 2e3])


@pytest.mark.slow
def test_a_template_chooses_its_slit():
    with pytest.warns(BlendWarning, match="other orders or slits at rows 150"):
        light = order(50, 200, {35.2: 3e3, 65.3: 1e3}, half=40) + order(150, 200, {150.0: 3e4})
        assert_right(deblend(exposed(light), template=35, **NOISE), [65.3], [1e3])


@pytest.mark.slow
@pytest.mark.parametrize("sky", [0, 150])
def test_bowed_orders_are_told_apart_by_their_paths(sky):
    red, blue = 25 * T + 12 * T**2, -8 * T + 30 * T**2
    light = order(55, sky, {55.3: 2e4}, path=red) + order(135, sky, {135.4: 3e3}, path=blue)
    lower, upper = deblend_slits(exposed(light), **NOISE)
    assert_right(lower, [55.3], [2e4])
    assert_right(upper, [135.4], [3e3])
    assert upper.traces[0] == pytest.approx(135.4 + blue, abs=0.2)


@pytest.mark.slow
def test_slits_that_touch_are_told_apart_by_their_skies():
    light = order(40, 500, {38.2: 3e3}, half=30) + order(100, 250, {103.5: 5e3}, half=30, seed=5)
    lower, upper = deblend_slits(exposed(light[10:130]), **NOISE)
    assert_right(lower, [28.2], [3e3])
    assert_right(upper, [93.5], [5e3])


@pytest.mark.slow
def test_a_faint_slit_beside_a_very_bright_one_is_no_ghost():
    light = order(15, 100, {20.2: 300}) + order(100, 100, {100.4: 2e5}, path=6 * T)
    assert_right(deblend_slits(exposed(light), **NOISE)[0], [20.2], [300])


@pytest.mark.slow
def test_a_slit_with_only_a_line_gets_its_spectrum():
    line = 2500 * np.exp(-0.5 * ((np.arange(COLUMNS) - 150) / 2.2) ** 2)
    light = order(40, 100, {40.2: 3e3}) + order(120, 100, {}) + order(120, 0, {118.3: 1}) * line
    with warnings.catch_warnings(action="ignore", category=BlendWarning):
        _, upper = deblend_slits(exposed(light), **NOISE)
    assert upper.positions == pytest.approx([118.3], abs=0.3)
    flux = upper.spectra[0].flux.value[140:161].sum()
    assert flux == pytest.approx((line * spectrum(1)).sum(), rel=0.08)


def test_a_long_slit_gives_what_deblend_does(truth):
    (result,) = deblend_slits(truth.image)
    np.testing.assert_array_equal(result.spectra[2].flux, deblend(truth.image).spectra[2].flux)


@pytest.mark.slow
@pytest.mark.parametrize("between", [0, np.nan])
def test_one_wavelength_image_serves_all(between):
    image = np.full((200, COLUMNS), between, float)
    for rows, own in zip(np.s_[2:58, 66:128, 138:194], WAVELENGTHS, strict=True):
        image[rows] = own.value
    results = deblend_slits(mask(), spectral_axis=image * u.AA, **NOISE)
    for result, own in zip(results, WAVELENGTHS, strict=True):
        assert u.allclose(result.spectra[0].spectral_axis, own)


@pytest.mark.slow
@pytest.mark.parametrize("given", [WAVELENGTHS[0], list(WAVELENGTHS[:2])], ids=["one", "two"])
def test_too_few_solutions_are_refused(given):
    with pytest.raises(ValueError, match="3 slits or orders, at rows 28, 92, 166"):
        deblend_slits(mask(), spectral_axis=given, **NOISE)


def test_options_for_files_need_a_file():
    with pytest.raises(TypeError, match="bias= is for files"):
        deblend_slits(mask(), bias=100, **NOISE)


HEADER = {"GAIN": 1, "RDNOISE": 5, "DISPAXIS": 1}


@pytest.fixture
def slitlets(tmp_path, monkeypatch):
    """A file with a slit in each extension, of which the second is empty."""
    monkeypatch.chdir(tmp_path)
    hdus = [fits.PrimaryHDU(header=fits.Header(HEADER))]
    for k, (name, stars) in enumerate([("7", {25.2: 2e3}), ("12", {}), ("A/3", {30.4: 9e3})]):
        data = exposed(order(30, 100, stars, half=99)[: 52 + 4 * k], k)
        hdus.append(fits.ImageHDU(data, fits.Header({"SLTNAME": name}), name="SCI", ver=k + 1))
    fits.HDUList(hdus).writeto("msa.fits")
    return "msa.fits"


def test_a_slit_in_each_extension(slitlets):
    with pytest.warns(BlendWarning, match="no spectra from HDU 2. No spectrum stands"):
        first, last = deblend_slits(slitlets)
    assert (first.meta["hdu"], last.meta["hdu"]) == (1, 3)
    assert_right(first, [25.2], [2e3])
    assert_right(last, [30.4], [9e3])


@pytest.mark.parametrize(("name", "rows"), [("7", 52), ("slit12", 56), ("a/3", 60), ("Slit 7", 52)])
def test_hdu_takes_the_name_of_a_slit(slitlets, name, rows):
    assert read_frame(slitlets, hdu=name).shape == (rows, COLUMNS)


def test_a_name_that_fits_several_extensions_is_refused_with_the_list(slitlets):
    with pytest.raises(
        ValueError, match=r"HDU 1 \(SCI, slit 7\), HDU 2 .* HDU 3 \(SCI, slit A/3\)"
    ):
        read_frame(slitlets, hdu="SCI")


@pytest.mark.slow
@pytest.mark.filterwarnings("default::blendextract.BlendWarning")
def test_the_command_line_writes_every_extension(slitlets, tmp_path):
    assert main(["extract", slitlets]) == 0
    assert_right(BlendResult.read("msa_deblended.fits"), [30.4], [9e3])
    assert_right(BlendResult.read("msa_deblended_hdu1_row25.fits"), [25.2], [2e3])
    assert len(list(tmp_path.iterdir())) == 3


@pytest.fixture
def mask_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fits.writeto("mask.fits", mask(), fits.Header(HEADER))
    for k, own in enumerate(WAVELENGTHS):
        np.savetxt(f"{k}.txt", own.value, header="wavelength_angstrom")
    return "mask.fits"


NAMES = ["mask_deblended_row28", "mask_deblended", "mask_deblended_row166"]


@pytest.mark.slow
def test_the_command_line_writes_and_draws_every_slit(mask_file, tmp_path):
    solutions = [word for k in range(3) for word in ("--wavelengths", f"{k}.txt")]
    assert main(["extract", mask_file, "--plot", *solutions]) == 0
    for name, rows, fluxes, own in zip(NAMES, ROWS, FLUXES, WAVELENGTHS, strict=True):
        assert_right(result := BlendResult.read(f"{name}.fits"), rows, fluxes)
        assert u.allclose(result.spectra[0].spectral_axis, own)
        assert (tmp_path / f"{name}.png").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("default::blendextract.BlendWarning")
def test_one_solution_goes_to_the_best_slit_alone(mask_file, capsys):
    assert main(["extract", mask_file, "--wavelengths", "1.txt"]) == 0
    units = [BlendResult.read(f"{name}.fits").spectra[0].spectral_axis.unit for name in NAMES]
    assert units == [u.pix, u.AA, u.pix]
    assert "given to the slit at row 92 alone" in capsys.readouterr().err


@pytest.mark.slow
def test_no_slit_is_written_if_one_would_replace_a_file(mask_file, tmp_path):
    (tmp_path / f"{NAMES[2]}.fits").write_text("kept")
    assert main(["extract", mask_file]) == 1
    assert [each.read_text() for each in tmp_path.glob("*deblended*")] == ["kept"]


@pytest.mark.slow
def test_find_lists_every_slit(mask_file, tmp_path, capsys):
    assert main(["find", mask_file, "--plot"]) == 0
    lines = capsys.readouterr().out.splitlines()
    listed = [float(each.split()[0]) for each in lines if each.endswith(("True", "False"))]
    assert listed == pytest.approx(np.concatenate(ROWS), abs=0.15)
    assert (tmp_path / "mask_sources.png").exists()
