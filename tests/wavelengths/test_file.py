"""Wavelengths from tables and files."""

import gzip

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable, Table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from blendextract import BlendWarning
from blendextract._wavelengths.file import MAX_TEXT_BYTES
from blendextract._wavelengths.resolve import resolve_wavelengths

SHAPE = (3, 4)
TRUTH = [4000.5, 4002.25, 4004, 4005.75] * u.AA
PLAIN = "pixel,wavelength (Å)\n0,4000.5\n1,4002.25\n2,4004\n3,4005.75\n"


def read(source):
    return resolve_wavelengths(source, None, 1, SHAPE).along(1.0)


def saved(folder, content):
    path = folder / "arc.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        gzip.compress(PLAIN.encode(), mtime=0),
        "Arc 12, second night\n\n" + PLAIN + ",\nend of table\n",
        "pixel;Wellenlänge [Å]\n0;4.000,5\n1;4.002,25\n2;4.004\n3;4.005,75\n",
        'wave_AA,flux\n"4,000.5",1\n"4,002.25",2\n"4,004",3\n"4,005.75",4\n',
        "lambda/Angstroms\n4000,5\n4002,25\n4004\n4005,75\n",
        "# made by hand\n# wave (A)  flux\n4.0005D3 7\n4002.25  3 # weak\n4004 9\n4005.75 1\n",
        "flux,wavelength\nadu,Angstrom\n1,4000.5\n2,4002.25\n3,4004\n4,4005.75\n",
        # These have a quoted note over several lines, which may itself hold numbers.
        'wave (A),note\n4000.5,"weak,\n\n12, ""or"" so\n# 7"\n4002.25,\n4004,ok\n4005.75,"a\nb"\n',
        'note;wave (A)\r\n"He I\r\n3888";4000,5\r\nb;4002,25\r\nc;4004\r\nd;4005,75\r\n',
        '"Arc of night 2\n1,2\n3,4"\n' + PLAIN,
        '"wavelength\n(A)",flux\n4000.5,1\n4002.25,2\n4004,3\n4005.75,4\n',
        # These quotes are arcseconds and ditto marks, and join no lines.
        'wave (A),slit\n4000.5,1"\n4002.25,1"\n4004,2"\n4005.75,2"\n',
        'wave (A),lamp\n4000.5,Xe\n4002.25,"\n4004,"\n4005.75,Ne\n',
        "pixel,wavelength (A)\n4,4005.75\n3,4004\n2,4002.25\n1,4000.5\n",
    ],
)
def test_text_as_people_save_it(content, tmp_path):
    assert_allclose(read(saved(tmp_path, content)), TRUTH)


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    delimiter=st.sampled_from([",", ", ", ";", "\t", " | ", "  "]),
    comma=st.booleans(),
)
def test_the_way_of_saving_does_not_matter(encoding, newline, delimiter, comma, tmp_path_factory):
    text = PLAIN.replace(",", delimiter).replace("\n", newline)
    if comma and "," not in delimiter:
        text = text.replace(".", ",")
    assert_allclose(read(saved(tmp_path_factory.mktemp("text"), text.encode(encoding))), TRUTH)


@pytest.mark.parametrize(
    "content",
    [
        "4000.5\n4002.25\n4004\n4005.75",
        "4000.5 4002.25 4004 4005.75",
        "1 4000.5 7\n2 4002.25 3\n3 4004 8\n4 4005.75 1\n",
    ],
)
def test_text_without_a_unit_warns(content, tmp_path):
    with pytest.warns(BlendWarning, match="taken as Angstrom"):
        assert_allclose(read(str(saved(tmp_path, content))), TRUTH)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        (b"PK\3\4\0\0", "neither text nor FITS"),
        (PLAIN.replace("4002.25", "n/a"), "Line 3 .*'n/a' is not a number"),
        (PLAIN.replace("4000.5", "#N/A"), "Line 2 .*'#N/A' is not a number"),
        (PLAIN.replace("4002.25", ""), "Line 3"),
        ('wave (A),note\n4000.5,"a\nb"\nn/a,c\n4004,d\n4005.75,e\n', "Line 4 .*'n/a'"),
        (PLAIN.replace("3,4005", "9,4005"), "skips or repeats"),
        (PLAIN + "4,4007\n", "5 wavelengths"),
        ("x;wave (nm)\n0;1,000\n1;1,002\n2;1,004\n3;1,006\n", "decimal comma or a thousands"),
        ("4000,5\n4002,25\n4004,1\n4005,75\n", "two columns or one"),
        ("wave_air,wave_vac\n1,2\n2,3\n3,4\n4,5\n", "could each be"),
    ],
)
def test_unclear_text_is_refused(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(saved(tmp_path, content))


def test_missing_and_oversized_files(tmp_path):
    with pytest.raises(FileNotFoundError, match="Cannot read wavelengths"):
        read(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="limited to 8 MiB"):
        read(saved(tmp_path, b"1" * (MAX_TEXT_BYTES + 1)))


@pytest.mark.parametrize("name", ["a.ecsv", "a.fits", "a.fits.gz"])
def test_astropy_tables(name, tmp_path):
    table = QTable({"flux": [1, 2, 3, 4] * u.Jy, "wavelength": TRUTH.to(u.nm)})
    table.write(tmp_path / name)
    for source in table, Table(table), tmp_path / name:
        assert read(source).unit == u.nm
        assert_allclose(read(source).to(u.AA), TRUTH)


def test_a_table_of_one_row_of_arrays():
    assert_allclose(read(QTable({"WAVE": TRUTH[None], "FLUX": np.ones((1, 4))})), TRUTH)


def test_fits_wavelength_image(tmp_path):
    image = TRUTH.value + 0.1 * np.arange(3)[:, None]
    hdu = fits.ImageHDU(image, fits.Header({"BUNIT": "Angstroms"}))
    fits.HDUList([fits.PrimaryHDU(np.ones(SHAPE)), hdu]).writeto(tmp_path / "a.fits")
    assert_allclose(read(tmp_path / "a.fits"), TRUTH + 0.1 * u.AA)
    (tmp_path / "cut.fits").write_bytes((tmp_path / "a.fits").read_bytes()[: 3 * 2880 + 16])
    with pytest.raises(OSError, match="truncated"):
        read(tmp_path / "cut.fits")


def test_a_fits_spectrum_gives_its_axis_not_its_flux(tmp_path):
    keywords = {"CTYPE1": "WAVE", "CUNIT1": "Angstrom", "CRVAL1": 4000.5, "CDELT1": 1.75}
    fits.writeto(tmp_path / "a.fits", 5000.0 + np.arange(4), fits.Header(keywords | {"CRPIX1": 1}))
    assert_allclose(read(tmp_path / "a.fits"), TRUTH)


def test_logarithms_in_a_table():
    with pytest.warns(BlendWarning, match="taken as Angstrom"):
        assert_allclose(read(Table({"flux": np.ones(4), "loglam": np.log10(TRUTH.value)})), TRUTH)
