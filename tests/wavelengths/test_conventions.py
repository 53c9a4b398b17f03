"""A file's wavelengths come out right by every road: read, cropped, wrapped and written again."""

import pickle
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, Cutout2D, NDData
from hypothesis import given
from hypothesis import strategies as st
from ndcube import NDCube
from product_files import (
    COLUMNS,
    ROWS,
    SHAPE,
    pixels,
    plane,
    saved,
    science,
    variance,
    wavelengths_of,
)

from blendextract import BlendWarning, read_frame
from blendextract._wavelengths.filling import filled

X = COLUMNS[0]
WAVE = {"CTYPE1": "WAVE", "CUNIT1": "Angstrom", "CRVAL1": 4000.0, "CRPIX1": 1, "CDELT1": 2.0}
LINEAR = (4000 + 2 * X) * u.AA
LOG = {"DC-FLAG": 1, "CRPIX1": 1, "CD1_1": 1e-4, "CD2_2": 1}
IRAF = "wtype=linear label=Wavelength units="
NM = {"CRVAL1": 400.0, "CRPIX1": 1, "CDELT1": 0.2}
MULTISPEC = {"CTYPE1": "MULTISPE", "CTYPE2": "MULTISPE", "WAT1_001": "wtype=multispec units=nm"}
MULTISPEC["WAT2_001"] = 'wtype=multispec spec1 = "1 1 0 400. 0.2 200 0. 1. 9."'

STANDARD = {
    "log": (WAVE | LOG | {"CRVAL1": 3.6, "CDELT1": 1e-4}, 10 ** (3.6 + 1e-4 * X) * u.AA),
    "log nm": (
        LOG | {"CTYPE1": "WAVE", "CUNIT1": "nm", "CRVAL1": 2.6},
        10 ** (2.6 + 1e-4 * X) * u.nm,
    ),
    "log um": (LOG | {"CTYPE1": "AWAV", "CUNIT1": "um", "CRVAL1": 0.0}, 10 ** (1e-4 * X) * u.um),
    "log below 1": (
        LOG | {"CTYPE1": "WAVE", "CUNIT1": "um", "CRVAL1": -0.3},
        10 ** (-0.3 + 1e-4 * X) * u.um,
    ),
    "log in WAT": (
        LOG | {"CTYPE1": "WAVE", "CRVAL1": 2.6, "WAT1_001": IRAF + "nanometers"},
        10 ** (2.6 + 1e-4 * X) * u.nm,
    ),
    "log linear": (
        LOG | {"CTYPE1": "LINEAR", "CRVAL1": 3.6, "WAT1_001": IRAF + "angstroms"},
        10 ** (3.6 + 1e-4 * X) * u.AA,
    ),
    "PC": (WAVE | {"CDELT1": 0.5, "PC1_1": 4.0}, LINEAR),
    "log twice": (
        WAVE | {"CTYPE1": "AWAV-LOG", "DC-FLAG": 1, "CRVAL1": 3.6, "CDELT1": 1e-4},
        10 ** (3.6 + 1e-4 * X) * u.AA,
    ),
    "WAVE-LOG": (WAVE | {"CTYPE1": "WAVE-LOG"}, 4000 * np.exp(X / 2000) * u.AA),
    "WAT": (NM | {"CTYPE1": "WAVE", "WAT1_001": IRAF + "nanometers"}, LINEAR),
    "WAT short": (NM | {"CTYPE1": "LINEAR", "WAT1_001": IRAF + "nanom"}, LINEAR),
    "millimicrons": (NM | {"CTYPE1": "AWAV", "WAT1_001": IRAF + "millimicrons"}, LINEAR),
    "wcslib's metres": (NM | {"CTYPE1": "WAVE", "CUNIT1": "m", "WAT1_001": IRAF + "nm"}, LINEAR),
    "stale pixels": (NM | {"CTYPE1": "LINEAR", "CUNIT1": "pixel", "WAT1_001": IRAF + "nm"}, LINEAR),
    "stale slit unit": (WAVE | {"CTYPE2": "LINEAR", "CUNIT2": "Angstrom"}, LINEAR),
}
# astropy's own reader makes no WCS of these, or none that holds the wavelengths.
FLAWED = {
    "lone sky axis": (WAVE | {"CTYPE2": "RA---TAN"}, LINEAR),
    "no slit scale": (WAVE | {"CDELT2": 0.0}, LINEAR),
    "no slit row": (WAVE | {"CD1_1": 2.0}, LINEAR),
    "slit unit": (WAVE | {"CTYPE2": "DEC--TAN", "CUNIT2": "arcsecs"}, LINEAR),
    "two spectral axes": (WAVE | {"CTYPE2": "WAVE", "CUNIT2": "deg"}, LINEAR),
    "short": (WAVE | {"CUNIT1": "Ang"}, LINEAR),
    "misspelt": (WAVE | {"CUNIT1": "Angstorms"}, LINEAR),
    "misspelt nm": (NM | {"CTYPE1": "WAVE", "CUNIT1": "nanometrs"}, LINEAR),
    "stale degrees": (NM | {"CTYPE1": "WAVE", "CUNIT1": "deg", "WAT1_001": IRAF + "nm"}, LINEAR),
    "brackets": (NM | {"CTYPE1": "WAVE", "CUNIT1": "[nm]"}, LINEAR),
    "stale PC": (WAVE | {"CDELT1": 1.0, "PC1_1": 1.0, "CD1_1": 2.0, "CD2_2": 1.0}, LINEAR),
    "full turn": (WAVE | {"CROTA2": 360.0}, LINEAR),
    "multispec": (MULTISPEC, LINEAR),
    "three axes": (
        {"WCSAXES": 3, "CTYPE1": "AWAV", "CTYPE2": "RA---TAN", "CTYPE3": "DEC--TAN", "CUNIT1": "nm"}
        | {"CRVAL1": 400.0, "CRPIX1": 1, "CD1_1": 0.2, "CD2_2": 2e-5, "CD3_2": 1e-5, "CD3_3": 1},
        LINEAR,
    ),
    "non-linear": (
        WAVE | {"CTYPE1": "WAVE-F2W", "CUNIT1": "Ang", "CTYPE2": "RA---TAN"},
        4000 / (1 - X / 2000) * u.AA,
    ),
}
CASES = STANDARD | FLAWED


def agree(found, expected):
    return u.allclose(found, expected, rtol=1e-7, atol=0 * u.AA)


@pytest.mark.parametrize("name", CASES)
def test_wavelengths_survive_a_crop(tmp_path, name):
    cards, expected = CASES[name]
    ccd = read_frame(saved(tmp_path, science(**cards)))
    assert agree(wavelengths_of(ccd), expected)
    assert agree(wavelengths_of(ccd[5:50, 30:150][:, 10:]), expected[40:150])
    assert agree(wavelengths_of(pickle.loads(pickle.dumps(ccd[:, 30:]))), expected[30:])
    for kind in NDData, NDCube:
        wrapped = kind(ccd.data, wcs=ccd.wcs, uncertainty=ccd.uncertainty, meta=dict(ccd.meta))
        assert agree(wavelengths_of(wrapped), expected)
    assert agree(wavelengths_of(wrapped[5:50, 30:150]), expected[30:150])


@pytest.mark.parametrize("name", CASES)
def test_the_wcs_is_right_for_other_libraries_too(tmp_path, name):
    cards, expected = CASES[name]
    wcs = read_frame(saved(tmp_path, science(**cards))).wcs
    assert agree(wcs.pixel_to_world_values(X, 0 * X)[0] * u.m, expected)


@pytest.mark.parametrize("name", CASES)
def test_a_cropped_frame_can_be_written_and_read_again(tmp_path, name):
    cards, expected = CASES[name]
    with warnings.catch_warnings(action="ignore"):
        read_frame(saved(tmp_path, science(**cards)))[:, 30:].write(tmp_path / "again.fits")
        read_frame(tmp_path / "again.fits").write(tmp_path / "third.fits")
    for name in "again.fits", "third.fits":
        assert agree(wavelengths_of(read_frame(tmp_path / name)), expected[30:])


@pytest.mark.parametrize("name", STANDARD)
def test_astropy_s_own_reader_gives_the_same(tmp_path, name):
    cards, expected = STANDARD[name]
    with warnings.catch_warnings(action="ignore"):
        ccd = CCDData.read(saved(tmp_path, science(**cards)), hdu=1)
    assert agree(wavelengths_of(ccd[:, 30:], variance=1), expected[30:])
    cube = NDCube(ccd.data, wcs=ccd.wcs, meta=dict(ccd.meta))
    assert agree(wavelengths_of(cube[:, 30:], variance=1), expected[30:])


def test_a_vertical_frame_is_cropped_along_its_own_axis(tmp_path):
    cards = {key.replace("1", "2"): value for key, value in WAVE.items()}
    cards |= {"CUNIT1": "Angstrom", "CTYPE1": "DEC--TAN", "DISPAXIS": None}
    ccd = read_frame(saved(tmp_path, science(data=pixels().T, **cards)))
    assert agree(wavelengths_of(ccd[30:, 5:]), LINEAR[30:])


@pytest.mark.parametrize("reader", [read_frame, lambda path: CCDData.read(path, hdu=1)])
@pytest.mark.parametrize("kind", ["WAVE", "AWAV", "WAVE-F2W"])
@pytest.mark.parametrize("start", [1.2, 400.0, 4000.0])
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_a_missing_unit_is_never_metres(tmp_path, reader, kind, start):
    cards = {"CTYPE1": kind, "CRVAL1": start, "CRPIX1": 1, "CDELT1": start / 2000}
    ccd = reader(saved(tmp_path, science(**cards)))
    with pytest.warns(BlendWarning, match="CUNIT"):
        found = wavelengths_of(ccd, variance=1)
    if start == 4000 and kind != "WAVE-F2W":
        assert agree(found, LINEAR)
    else:
        assert found.unit == u.pix


@pytest.mark.parametrize("cards", [{"CRVAL1": 0.2}, {"CRVAL1": 2.7, "CTYPE1": "WAVE"}])
def test_logarithms_with_no_unit_are_angstrom_only_if_they_can_be(tmp_path, cards):
    with pytest.warns(BlendWarning, match="do not look like Angstrom"):
        assert wavelengths_of(read_frame(saved(tmp_path, science(**LOG | cards)))).unit == u.pix
    cards |= {"CRVAL1": 3.6}
    with pytest.warns(BlendWarning, match="taken as Angstrom"):
        ccd = read_frame(saved(tmp_path, science(**LOG | cards), name="sdss.fits"))
    assert agree(wavelengths_of(ccd[:, 30:]), 10 ** (3.6 + 1e-4 * X[30:]) * u.AA)


def test_unflagged_logarithms_are_refused_after_a_crop_too(tmp_path):
    ccd = read_frame(saved(tmp_path, science(**WAVE | {"CRVAL1": 3.6, "CDELT1": 1e-4})))
    with pytest.warns(BlendWarning, match="looks like a logarithm"):
        assert wavelengths_of(ccd[:, 50:]).unit == u.pix


@pytest.mark.parametrize("bend", [0, 0.01])
def test_a_wavelength_image_follows_a_cutout(tmp_path, bend):
    waves = 1000.0 + COLUMNS + bend * COLUMNS * (COLUMNS + ROWS)
    ccd = read_frame(saved(tmp_path, science(CUNIT1="nm"), plane("WAVELENGTH", waves)))
    cut = Cutout2D(ccd.data, (124.5, 39.5), (40, 150), wcs=ccd.wcs)
    image = CCDData(cut.data, wcs=cut.wcs, unit=ccd.unit, meta=ccd.meta)
    assert agree(wavelengths_of(image, variance=1), waves[cut.slices_original] * u.nm)


def test_units_that_disagree_are_reported(tmp_path):
    with pytest.warns(BlendWarning, match="CUNIT1 = 'Angstrom' and units=nm"):
        read_frame(saved(tmp_path, science(**WAVE, WAT1_001=IRAF + "nm")))


def test_a_crop_that_left_the_wcs_behind_is_noticed(tmp_path):
    ccd = read_frame(saved(tmp_path, science(**WAVE)))
    with pytest.warns(BlendWarning, match="cropped"):
        found = wavelengths_of(CCDData(ccd.data[:, 30:], unit=ccd.unit, meta=ccd.meta), variance=1)
    assert found.unit == u.pix


def test_a_table_in_the_file_gives_the_wavelengths(tmp_path):
    expected = 400 + 0.2 * X + 1e-4 * X**2
    table = fits.BinTableHDU.from_columns(
        [fits.Column("WAVELENGTH", "D", array=expected)], name="W"
    )
    cards = {"CTYPE1": "WAVE-TAB", "CUNIT1": "nm", "PS1_0": "W", "PS1_1": "WAVELENGTH"}
    ccd = read_frame(saved(tmp_path, science(CRPIX1=1, CRVAL1=1, CD1_1=1, **cards), table))
    assert agree(wavelengths_of(ccd[:, 30:]), expected[30:] * u.nm)


def test_a_wavelength_image_that_was_not_saved_is_not_passed_off_as_linear(tmp_path):
    image = plane("WAVELENGTH", 4000.0 + COLUMNS + 0.01 * COLUMNS**2, BUNIT="Angstrom")
    with warnings.catch_warnings(action="ignore"):
        read_frame(saved(tmp_path, science(), image)).write(tmp_path / "again.fits")
        again = read_frame(tmp_path / "again.fits"), CCDData.read(tmp_path / "again.fits")
    for ccd in again:
        with pytest.warns(BlendWarning, match="not saved"):
            assert wavelengths_of(ccd).unit == u.pix


@given(st.floats(-0.2, 0.2), st.floats(-0.1, 0.1), st.integers(0, 30), st.integers(0, 30))
def test_a_plane_of_wavelengths_is_continued_exactly_off_the_slit(tilt, trace_offset, first, last):
    rows, columns = np.mgrid[:60, :100]
    truth = 5000 - 2.0 * columns + tilt * rows
    on_slit = (
        (abs(rows - 30 - trace_offset * columns) < 9) & (columns >= first) & (columns < 100 - last)
    )
    on_slit[:, 50:53] = False
    assert filled(np.where(on_slit, truth, np.nan)) == pytest.approx(truth)


@pytest.mark.parametrize("marks", ["CCDNAME", "version", "name", "order", "word"])
def test_a_mosaic_s_arc_is_that_of_the_frame_s_chip(tmp_path, marks):
    def chip(k, **cards):
        name = {"name": f"CHIP{k}", "order": "", "word": "ABCD"[k]}.get(marks, "SCI")
        cards |= {"CCDNAME": f"e2v {k}"} if marks == "CCDNAME" else {}
        return science(name, version=k if marks == "version" else 1, **cards)

    order = (1, 2, 3) if marks == "order" else (3, 1, 2)
    arcs = [chip(k, **WAVE | {"CRVAL1": 4000.0 * k}) for k in order]
    arc = saved(tmp_path, *arcs, plane("VAR", variance(), **WAVE), name="arc.fits")
    ccd = read_frame(saved(tmp_path, *map(chip, (1, 2, 3))), hdu=2)
    assert agree(wavelengths_of(ccd, spectral_axis=arc), LINEAR + 4000 * u.AA)


@pytest.mark.parametrize(
    "bad", ["", "#N/A", "#VALUE!", "4OOO.0", "4000.0x", "nan", "?", "--", "40.0"]
)
@pytest.mark.parametrize("layout", ["{w}", "{w},{i}", "{w} {f}", "{w},{f}", "{i} {w} {f}"])
@pytest.mark.parametrize("heading", [False, True])
@pytest.mark.parametrize("extra", [0, 1])
def test_a_bad_first_cell_is_refused(tmp_path, bad, layout, heading, extra):
    if extra and layout == "{w}" and not bad:
        return  # a blank line, and then a sound table of the right length
    cells = [bad, *(f"{4000 + 2 * i:.1f}" for i in range(1, SHAPE[1] + extra))]
    lines = [layout.format(w="wave", i="pixel", f="flux")] * heading
    lines += [layout.format(w=cell, i=i, f=1000.5 + 3 * i) for i, cell in enumerate(cells)]
    (tmp_path / "table.txt").write_text("\n".join(lines))
    with pytest.raises(ValueError, match="table.txt"):
        wavelengths_of(pixels(), variance=1, spectral_axis=tmp_path / "table.txt")
