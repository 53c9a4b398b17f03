"""The layouts, encodings and faults of FITS files."""

import bz2
import gzip
import lzma

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from read_frame_scenes import STATED, expose, header, read, save, sky, stars

from blendextract import read_frame

DATA, SIGMA = expose(stars() + sky())
COUNTS = np.round(DATA).astype(np.uint16)


def assert_clean(path, expected=COUNTS, **options):
    ccd, _, warned = read(path, **options)
    assert warned == ""
    np.testing.assert_allclose(ccd.data, expected, rtol=1e-12)
    np.testing.assert_allclose(ccd.uncertainty.array**2, 6.25 + np.maximum(expected, 0) / 2)
    assert ccd.data.dtype == float
    assert ccd.mask.dtype == bool
    assert not ccd.mask.any()
    assert not {"BZERO", "BSCALE", "NAXIS1", "BITPIX"} & set(ccd.meta)
    return ccd


@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "f4", "f8"])
def test_every_pixel_type(tmp_path, dtype):
    assert assert_clean(save(tmp_path, COUNTS.astype(dtype))).wcs is None


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_packed_files_whatever_their_name(tmp_path, packer):
    path = save(tmp_path, COUNTS, name="Cyg 'é' [1].dat")
    path.write_bytes(packer.compress(path.read_bytes()))
    assert_clean(path)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("data", [COUNTS, COUNTS[None], DATA.astype("f4")])
def test_an_image_behind_a_table_with_keywords_in_both_headers(tmp_path, kind, data):
    table = fits.BinTableHDU.from_columns([fits.Column("a", "D", array=[1.0])])
    primary = {**STATED, "GAIN": 9.0, "DATE-OBS": "2001-02-03"}
    path = save(tmp_path, None, primary, [table, kind(data, header({"GAIN": 2.0}))])
    ccd = assert_clean(path, fits.getdata(path, 2).squeeze().astype(float))
    assert ccd.meta["DATE-OBS"] == "2001-02-03"


def test_scaled_integers_with_blanks(tmp_path):
    stored = np.round((DATA - 1000) * 8).astype("i2")
    stored[3, 4], stored[5, 6] = -32768, 32767
    hdu = fits.PrimaryHDU(stored, header(STATED))
    hdu.header.update(BSCALE=0.125, BZERO=1000, BLANK=-32768)
    hdu.writeto(tmp_path / "scaled.fits")
    ccd = read(tmp_path / "scaled.fits")[0]
    assert np.argwhere(ccd.mask).tolist() == [[3, 4]]
    np.testing.assert_allclose(ccd.data[6:], DATA[6:], atol=1 / 16)


@pytest.mark.parametrize(
    "card",
    [
        b"OBJECT  = unquoted text",
        b"OBJECT  = 'never closed",
        b"lower   =                1.0e3",
        b"BAD KEY!=                    1",
        b"OBSERVER= 'Mu\xf1oz'",
        b"TEMP    = 'a\tb' / \x01",
        b"EXTNAME = no quotes",
        b"AIRMASS =                  NaN",
        b"CRVAL1  = '12:30:00'",
        b"NOEQUALS 3",
    ],
)
def test_a_header_that_breaks_the_standard(tmp_path, card):
    path = save(tmp_path, COUNTS, {"SPARE": 1, **STATED})
    content = path.read_bytes()
    start = content.index(b"SPARE")
    path.write_bytes(content[:start] + card.ljust(80) + content[start + 80 :])
    assert_clean(path).write(tmp_path / "again.fits")


def test_missing_padding_and_trailing_bytes_do_no_harm(tmp_path):
    path = save(tmp_path, COUNTS)
    content = path.read_bytes()
    for changed in (content[: 2880 + COUNTS.nbytes], content + bytes(5000), content + b"\n"):
        path.write_bytes(changed)
        assert_clean(path)


def test_wavelength_keywords_survive_and_do_not_mix_with_the_primary(tmp_path):
    own = {"CTYPE1": "WAVE", "CUNIT1": "nm", "CRVAL1": 400.0, "CDELT1": 0.5, "CRPIX1": 1.0}
    own["WAT1_001"] = "wtype=linear label=Wavelength"
    primary = {**STATED, "CD1_1": 1e-5, "CTYPE2": "DEC--TAN"}
    ccd = assert_clean(save(tmp_path, None, primary, [fits.ImageHDU(COUNTS, header(own))]))
    assert {key: ccd.meta[key] for key in own} == own
    assert "CD1_1" not in ccd.meta
    assert ccd.wcs.pixel_to_world_values(10, 0)[0] == pytest.approx(405e-9)


def test_a_broken_wcs_is_left_out(tmp_path):
    cards = {**STATED, "CTYPE1": "RA---TAN", "CTYPE2": "LINEAR"}
    assert assert_clean(save(tmp_path, COUNTS, cards)).wcs is None


@pytest.mark.parametrize(
    ("name", "kind", "power"),
    [("ERR", StdDevUncertainty, 1), ("VAR", VarianceUncertainty, 2), ("IVAR", InverseVariance, -2)],
)
@pytest.mark.parametrize("layout", ["SCI", "CCDData"])
def test_stored_uncertainty_and_flags(tmp_path, layout, name, kind, power):
    values, flags = SIGMA**power, np.zeros(DATA.shape, "u2")
    values[1, 2], flags[7, 8] = 0, 32768
    if layout == "SCI":
        planes = {name: values, "SCI": DATA, "DQ": flags}
        path = save(tmp_path, None, {}, [fits.ImageHDU(v, name=k) for k, v in planes.items()])
    else:
        path = tmp_path / "ccd.fits"
        CCDData(DATA, unit="adu", uncertainty=kind(values), mask=flags > 0).write(path)
    ccd, _, warned = read(path)
    assert type(ccd.uncertainty) is kind
    np.testing.assert_array_equal(ccd.data, DATA)
    np.testing.assert_array_equal(ccd.uncertainty.array, values)
    assert np.argwhere(ccd.mask).tolist() == [[1, 2], [7, 8]]
    assert warned == ""
    assert "in place of the file's own" in read(path, gain=2, read_noise=5)[1]


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 1, 3)])
@pytest.mark.parametrize("versioned", [True, False])
def test_each_chip_gets_its_own_errors(tmp_path, order, versioned):
    planes = [
        fits.ImageHDU(values * n, name=name, ver=n)
        if versioned
        else fits.ImageHDU(values * n, name=f"CHIP{n}.{name}")
        for n in (1, 2)
        for name, values in [("SCI", DATA), ("ERR", SIGMA)]
    ]
    path = save(tmp_path, None, STATED, [planes[i] for i in order])
    ccd, _, warned = read(path)
    assert "choose with hdu=" in warned
    np.testing.assert_array_equal(ccd.uncertainty.array, SIGMA)
    ccd, _, warned = read(path, hdu=("sci", 2) if versioned else "chip2.sci")
    np.testing.assert_array_equal(ccd.uncertainty.array, 2 * SIGMA)
    assert warned == ""


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        *[(text, u.adu) for text in ("", "ADU", "DN", "[adu]", "ADU/pixel")],
        *[(text, u.count) for text in ("counts", "ct")],
        *[(text, u.electron) for text in ("ELECTRONS", "e-", "electron")],
        *[(text, u.electron / u.s) for text in ("ELECTRONS/S", "e-/sec", "electron s-1")],
        ("1e-17 ergs/s/cm2/A", u.Unit("1e-17 erg / (s cm2 Angstrom)")),
    ],
)
def test_loosely_spelt_units(tmp_path, text, unit):
    path = save(tmp_path, DATA, {**STATED, "BUNIT": text}, [fits.ImageHDU(SIGMA, name="ERR")])
    ccd, _, warned = read(path)
    assert (ccd.unit, warned) == (unit, "")


def test_a_flux_unit_that_cannot_be_read_is_not_adu(tmp_path):
    cards = {**STATED, "BUNIT": "erg/cm2/s/A  10^20", "SATURATE": 38400}
    path = save(tmp_path, 300 * DATA, cards, [fits.ImageHDU(300 * SIGMA, name="ERR")])
    ccd, _, warned = read(path)
    assert (300 * DATA > 38400).any()
    assert (ccd.unit, ccd.mask.any()) == (u.dimensionless_unscaled, False)
    assert "the pixels get no unit" in warned


def test_an_unknown_unit_is_named(tmp_path):
    assert "'bananas' is not" in read(save(tmp_path, DATA, {**STATED, "BUNIT": "bananas"}))[2]


def refusal(path, **options):
    with pytest.raises((OSError, ValueError)) as caught:
        read_frame(path, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def test_files_that_are_not_fits(tmp_path):
    path = tmp_path / "frame.fits"
    assert "no such file" in refusal(path)
    assert "is a folder" in refusal(tmp_path)
    for content, cause in [(b"", "is empty"), (b"1 2\n", "not a FITS"), (b"SIMPLE  =", "damaged")]:
        for packed in (content, gzip.compress(content)):
            path.write_bytes(packed)
            assert cause in refusal(path)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_cut_anywhere_is_truncated(tmp_path, kind, pack):
    path = save(tmp_path, COUNTS, STATED, [kind(SIGMA, name="ERR")])
    content = pack(path.read_bytes())
    second_header = 2880 * (2 + COUNTS.nbytes // 2880)
    for length in (1000, 20000, second_header + 400, len(content) - 4000):
        path.write_bytes(content[:length])
        assert "truncated" in refusal(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("extension", [False, True])
def test_a_huge_image_is_refused_from_its_header(tmp_path, pack, extension):
    huge = (fits.ImageHDU if extension else fits.PrimaryHDU)(COUNTS).header
    huge.update(NAXIS1=50000, NAXIS2=40000)
    text = fits.PrimaryHDU().header.tostring() * extension + huge.tostring()
    (tmp_path / "huge.fits").write_bytes(pack(text.encode()))
    assert "50000 x 40000 pixels, over the limit" in refusal(tmp_path / "huge.fits")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (None, "no data"),
        (DATA[0], "1-D"),
        (DATA[:1], "1-D"),
        (np.stack([DATA, DATA]), "cube"),
        (DATA * np.nan, "every pixel"),
    ],
)
def test_files_without_a_frame(tmp_path, data, cause):
    assert cause in refusal(save(tmp_path, data))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hdu": 4}, "no HDU 4"),
        ({"hdu": "SCI"}, "no HDU 'SCI'"),
        ({"hdu": 0.5}, "hdu must"),
        ({"gain": 0}, "gain must"),
        ({"gain": "2"}, "gain must"),
        ({"gain": 2 * u.m}, "gain must be in"),
        ({"read_noise": np.nan}, "read_noise must"),
        ({"saturation": -1}, "saturation must"),
        ({"disp_axis": 2}, "disp_axis must"),
        ({"bias": np.nan}, "bias must"),
        ({"bias": DATA[1:]}, "same binning"),
        ({"bias": 3 * u.electron}, "convert the bias"),
        ({"bias": "absent.fits"}, "no such file"),
    ],
)
def test_bad_options(tmp_path, options, cause):
    assert cause in refusal(save(tmp_path, COUNTS), **options)


def test_a_damaged_extension(tmp_path):
    path = save(tmp_path, COUNTS, STATED, [fits.ImageHDU(SIGMA, name="ERR")])
    path.write_bytes(path.read_bytes().replace(b"XTENSION", b"XTENSIxN"))
    assert "damaged" in refusal(path)
