"""Pipelines' products are read with no options."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import VarianceUncertainty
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

from blendextract import BlendWarning, deblend, read_frame

WAVES = 4000 + 2.0 * COLUMNS + 1e-3 * COLUMNS**2 + 0.05 * ROWS
ON_SLIT = (ROWS > 2 + 0.01 * COLUMNS) & (ROWS < 60)


def variance_of(ccd):
    return ccd.uncertainty.represent_as(VarianceUncertainty).array


def flagged(*values):
    """A quality plane with one value in each of the first pixels of row 10."""
    quality = np.zeros(SHAPE, np.int64)
    quality[10, : len(values)] = values
    return quality


def spec2d(folder, detectors=("DET01",)):
    hdus = []
    for k, name in enumerate(detectors, 1):
        quality = np.where(ON_SLIT, flagged(1, 2, 256, 2048), 16).astype(np.int16)
        images = {
            "SCIIMG": k * pixels(),
            "IVARRAW": 1 / (k**2 * variance()),
            "SKYMODEL": 0 * WAVES,
            "OBJMODEL": 0 * WAVES,
            "IVARMODEL": 1 + 0 * WAVES,
            "TILTS": COLUMNS / 199,
            "WAVEIMG": np.where(ON_SLIT, k * WAVES, 0),
            "BPMMASK": quality,
        }
        hdus += [plane(f"{name}-{kind}", data.T) for kind, data in images.items()]
    raw = {"DISPAXIS": 1, "GAIN": 3.0, "SATURATE": 2000, "CTYPE1": "WAVE", "CRVAL1": 9000.0}
    return saved(folder, *hdus, PIPELINE="PYPEIT", TELESCOP="Gemini-North", **raw)


def test_pypeit_gives_each_source_its_own_wavelengths(tmp_path):
    ccd = read_frame(spec2d(tmp_path))
    assert ccd.unit == u.electron
    assert (~ON_SLIT | np.isin(flagged(1, 2, 256, 2048), (1, 2, 2048)) == ccd.mask.T).all()
    assert pytest.approx(variance()) == variance_of(ccd).T
    result = deblend(ccd, 15, [40, 45])
    for spectrum, trace in zip(result.spectra, result.traces, strict=True):
        assert spectrum.spectral_axis.to_value(u.AA) == pytest.approx(WAVES[0] + 0.05 * trace, 1e-7)
    assert float(result.band_ratio().value) == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize("detectors", [("DET01", "DET02"), ("MSC01", "MSC02")])
def test_a_second_detector_has_its_own_planes_through_a_crop_and_arithmetic(tmp_path, detectors):
    path = spec2d(tmp_path, detectors)
    with pytest.warns(BlendWarning, match="choose with hdu="):
        read_frame(path)
    ccd = read_frame(path, hdu=f"{detectors[1]}-SCIIMG")
    assert pytest.approx(4 * variance()) == variance_of(ccd).T
    changed = pickle.loads(pickle.dumps(ccd[30:150, 8:50])).multiply(2, handle_meta="first_found")
    assert wavelengths_of(changed).to_value(u.AA) == pytest.approx(2 * WAVES[8:50, 30:150], 1e-7)


def test_jwst_s2d_with_no_wavelength_image_names_the_remedy(tmp_path):
    path = saved(tmp_path, science(WAVSTART=2.87e-6, DISPAXIS=1), TELESCOP="JWST")
    with pytest.warns(BlendWarning, match="no WAVELENGTH image.*spectral_axis="):
        assert read_frame(path).wcs is None


@pytest.mark.parametrize("vertical", [False, True], ids=["NIRSpec", "MIRI"])
def test_jwst_s2d_has_errors_in_err_and_blanks_in_wht(tmp_path, vertical):
    def slit(k):
        turn = np.transpose if vertical else np.asarray
        scale, cut = 1e-12 * k, np.s_[: 64 - k]
        cards = {"BUNIT": "MJy", "RDNOISE": None, "DISPAXIS": 1 + vertical, "SLTNAME": f"S{k}"}
        planes = {"ERR": scale * variance() ** 0.5, "WAVELENGTH": WAVES / 1e3 + k}
        planes |= {"WHT": 900.0 * ON_SLIT, "VAR_POISSON": variance(), "VAR_RNOISE": variance()}
        others = (plane(name, turn(data[cut]), k) for name, data in planes.items())
        return science(data=turn(scale * pixels()[cut]), version=k, **cards), *others

    path = saved(tmp_path, *slit(1), *slit(2), TELESCOP="JWST")
    with pytest.warns(BlendWarning, match="slit S1.*slit S2"):
        read_frame(path)
    ccd = read_frame(path, hdu=("SCI", 2))
    assert ((ccd.mask.T if vertical else ccd.mask) == ~ON_SLIT[:62]).all()
    assert wavelengths_of(ccd).to_value(u.um) == pytest.approx(WAVES[:62] / 1e3 + 2, 1e-7)
    band = deblend(ccd, 15, [40, 45]).band_flux()
    assert band.value.to_value(u.MJy) == pytest.approx([4e-8, 4e-9], rel=0.02)


@pytest.mark.parametrize("sky", [0, 100])
def test_dark_ends_of_a_slit_are_masked_if_the_sky_shows_them(tmp_path, sky):
    lit = (ROWS > 4 + 0.01 * COLUMNS) & (ROWS < 59)
    data = np.where(lit, pixels() - 100 + sky, np.random.default_rng(0).normal(0, 4, SHAPE))
    planes = plane("VAR", variance()), plane("WAVELENGTH", np.where(ON_SLIT, WAVES / 1e3, np.nan))
    ccd = read_frame(saved(tmp_path, science(data=data), *planes, TELESCOP="JWST"))
    assert (ccd.mask == ~(lit if sky else ON_SLIT)).all()


def test_a_real_nirspec_slit(frames):
    path = frames / "nirspec_slitlet.fits.gz"
    ccd = read_frame(path)
    with fits.open(path) as hdus:
        quality, waves = hdus["DQ"].data, hdus["WAVELENGTH"].data
    usable = (quality & 1 == 0) & np.isfinite(waves)
    assert ccd.mask[~usable].all()
    assert (ccd.mask == ~usable)[8:18].all()
    assert (quality[~ccd.mask] != 0).sum() > 20
    assert ccd.mask[[3, 4, 20, 21], 30].all()  # they have wavelengths, but no light
    assert wavelengths_of(ccd).to_value(u.um)[usable] == pytest.approx(waves[usable], 1e-6)


@pytest.mark.parametrize(
    ("primary", "cards", "fatal", "harmless"),
    [
        ({"TELESCOP": "JWST"}, {}, [1, 3, 2**31 + 1], [2, 4, 2**31]),
        ({"INSTRUME": "STIS"}, {"SDQFLAGS": 31743}, [4, 16, 256, 1040], [1024]),
        ({"INSTRUME": "STIS"}, {"SDQFLAGS": 4}, [4], [16, 1024]),
        ({"INSTRUME": "STIS"}, {}, [4, 1024], []),
        ({"PROCSOFT": "DRAGONS"}, {}, [1, 4, 8, 16, 64, 128], [32]),
        ({"INSTRUME": "XSHOOTER"}, {}, [16, 4096, 2**22], [2**20, 2**21]),
        ({}, {"QUALMASK": 6}, [2, 4, 3], [1, 8]),
        ({}, {}, [1, 2, 2**31], []),
    ],
)
def test_only_fatal_quality_bits_mask(tmp_path, primary, cards, fatal, harmless):
    quality = plane("DQ", flagged(*fatal, *harmless).astype(np.uint32))
    mask = read_frame(saved(tmp_path, science(**cards), quality, **primary)).mask
    assert np.argwhere(mask).tolist() == [[10, k] for k in range(len(fatal))]


def test_dragons_tells_of_non_linear_pixels_and_of_a_stand_in_solution(tmp_path):
    cards = {"CTYPE1": "AWAV", "CUNIT1": "nm", "CRVAL1": 700.0, "CRPIX1": 1, "CD1_1": -0.1}

    def product(name, model, *bits):
        text = fits.Column("gWCS", "A40", array=[f"transform: !transform/{model}"])
        planes = plane("VAR", variance(), BUNIT="electron"), plane("DQ", flagged(*bits))
        frame = science(FITS__WCS="APPROXIMATE", **cards)
        table = fits.TableHDU.from_columns([text], name="WCS")
        return saved(tmp_path, frame, *planes, table, name=name, PROCSOFT="DRAGONS")

    ccd = read_frame(product("linear.fits", "scale"))
    assert variance_of(ccd) == pytest.approx(variance())
    assert wavelengths_of(ccd).to_value(u.nm) == pytest.approx(700 - 0.1 * COLUMNS)
    with pytest.warns(BlendWarning, match="linearizeSpectra"):
        read_frame(product("raw.fits", "ortho_polynomial"))
    with pytest.warns(BlendWarning, match="2 pixels as non-linear"):
        assert read_frame(product("bright.fits", "scale", 2, 2, 6)).mask.sum() == 1


def test_stis_is_flux_calibrated_in_x2d_and_nominal_in_flt(tmp_path):
    unit = "erg /s /cm**2 /angstrom /arcsec**2"
    cards = {"CTYPE1": "LAMBDA", "CTYPE2": "ANGLE", "CUNIT1": "angstrom", "CUNIT2": "deg"}
    cards |= {"CRVAL1": 4300.0, "CRPIX1": 101, "CD1_1": 2.75, "CD2_2": 1.4e-5, "BUNIT": unit}
    empty = fits.ImageHDU(header=fits.Header({"NPIX1": 200, "NPIX2": 64, "PIXVALUE": 0}), name="DQ")
    hdus = science(data=1e-18 * pixels(), **cards), plane("ERR", 1e-18 * variance() ** 0.5), empty
    ccd = read_frame(saved(tmp_path, *hdus, INSTRUME="STIS", X2DCORR="COMPLETE"))
    faint = deblend(ccd, 15, [40, 45]).spectra[1]
    assert faint.unit == u.erg / u.s / u.cm**2 / u.AA / u.arcsec**2
    assert faint.flux.value.mean() == pytest.approx(2e-15, rel=0.02, abs=0)
    assert faint.spectral_axis[100].to_value(u.AA) == pytest.approx(4300)
    with pytest.warns(BlendWarning, match="nominal"):
        read_frame(saved(tmp_path, *hdus, name="flt.fits", INSTRUME="STIS", X2DCORR="PERFORM"))


@pytest.mark.parametrize(
    ("kind", "power"), [("MSE", 1), ("RMSE", 0.5), ("INVMSE", -1), ("INVRMSE", -0.5)]
)
@pytest.mark.parametrize("name", ["ERRS", "STAT", "WHT", "NOISE"])
def test_eso_s_class_says_what_an_error_is(tmp_path, kind, power, name):
    errors = plane(name, variance() ** power, HDUCLAS2="ERROR", HDUCLAS3=kind)
    frame = science("FLUX", HDUCLAS2="DATA", ERRDATA=name)
    ccd = read_frame(saved(tmp_path, errors, plane("SKY", 0 * WAVES), frame, plane("X", WAVES)))
    assert ccd.data == pytest.approx(pixels())
    assert variance_of(ccd) == pytest.approx(variance())


@pytest.mark.parametrize(
    ("cards", "quality"),
    [
        ({"HDUCLAS3": "MASKZERO"}, flagged(1)),
        ({"HDUCLAS3": "MASKONE"}, 1 - flagged(1)),
        ({"HDUCLAS3": "FLAG32BIT", "QUALMASK": 2**32 - 2}, flagged(2**31, 1)),
        ({"HDUCLAS3": "FLAG16BIT"}, flagged(8)),
    ],
)
def test_eso_s_class_says_which_pixels_are_good(tmp_path, cards, quality):
    flags = plane("FLAGS", quality, HDUCLAS2="QUALITY", **cards)
    assert np.argwhere(read_frame(saved(tmp_path, science(), flags)).mask).tolist() == [[10, 0]]


class TestWeights:
    SKY = np.full(SHAPE, float(np.median(variance())))

    def read(self, folder, weights, **cards):
        return read_frame(saved(folder, science(**cards), plane("WHT", weights * ON_SLIT)))

    def check(self, ccd, tolerance):
        assert (ccd.mask == ~ON_SLIT).all()
        ratio = variance_of(ccd)[ON_SLIT] / variance()[ON_SLIT]
        bright = pixels()[ON_SLIT] > 1000
        assert [np.median(ratio), np.median(ratio[bright])] == pytest.approx([1, 1], abs=tolerance)

    def test_an_inverse_variance_is_used(self, tmp_path):
        self.check(self.read(tmp_path, 1 / variance(), BUNIT="Jy"), 1e-9)

    def test_the_sky_s_weights_get_the_sources_photons(self, tmp_path):
        self.check(self.read(tmp_path, 1 / self.SKY), 0.05)

    def test_without_a_gain_they_warn(self, tmp_path):
        with pytest.warns(BlendWarning, match="leave out the sources' photon noise"):
            self.read(tmp_path, 1 / self.SKY, BUNIT="Jy")

    def test_an_exposure_map_only_masks(self, tmp_path):
        self.check(self.read(tmp_path, np.full(SHAPE, 600.0)), 1e-6)

    def test_relative_weights_are_scaled_to_the_scatter(self, tmp_path):
        with pytest.warns(BlendWarning, match="scaled to the scatter"):
            self.check(self.read(tmp_path, 1e4 / variance(), BUNIT="Jy"), 0.25)


class TestMosaicBias:
    def chips(self, folder, name, order, base, label):
        hdus = [science(data=base + 100.0 * k + 0 * WAVES, **label(k)) for k in order]
        return saved(folder, *hdus, name=name)

    @pytest.mark.parametrize(
        ("in_frame", "in_bias", "order"),
        [
            (lambda k: {"version": k}, lambda k: {"version": k}, (3, 1, 2)),
            (lambda k: {"version": k}, lambda k: {"name": "BIAS", "version": k}, (3, 1, 2)),
            (lambda k: {"name": f"CCD{k}"}, lambda k: {"name": f"BIAS{k}"}, (3, 1, 2)),
            (lambda k: {"CCDNAME": f"c{k}"}, lambda k: {"CCDNAME": f"c{k}"}, (3, 1, 2)),
            (lambda k: {"name": ""}, lambda k: {"name": ""}, (1, 2, 3)),
            (lambda k: {"name": f"CCD{k}"}, lambda k: {"version": k}, (1, 2, 3)),
            (lambda k: {"name": "ABCD"[k]}, lambda k: {"name": "ABCD"[k]}, (3, 1, 2)),
            (lambda k: {"name": "ABCD"[k]}, lambda k: {"name": ""}, (1, 2, 3)),
        ],
    )
    @pytest.mark.parametrize("chip", [1, 2, 3])
    def test_it_is_of_the_same_chip(self, tmp_path, in_frame, in_bias, order, chip):
        frame = self.chips(tmp_path, "frame.fits", (1, 2, 3), pixels(), in_frame)
        bias = self.chips(tmp_path, "bias.fits", order, 0, in_bias)
        assert read_frame(frame, hdu=chip, bias=bias).data == pytest.approx(pixels())

    def test_a_chip_that_is_missing_is_refused(self, tmp_path):
        for k, label in enumerate([lambda k: {"version": k}, lambda k: {"CCDNAME": f"c{k}"}]):
            frame = self.chips(tmp_path, f"frame{k}.fits", (1, 2, 3), pixels(), label)
            bias = self.chips(tmp_path, f"bias{k}.fits", (1, 2)[k:], 0, label)
            with pytest.raises(ValueError, match="chip"):
                read_frame(frame, hdu=3, bias=bias)


def test_a_lone_bias_must_be_of_the_frame_s_chip(tmp_path):
    frame = saved(tmp_path, science("CCD1"), science("CCD2", CCDNAME="e2v 42-90"))
    zeros = np.zeros(SHAPE)
    with pytest.raises(ValueError, match="another chip"):
        read_frame(frame, hdu=2, bias=saved(tmp_path, science("CCD1", zeros), name="a.fits"))
    bias = saved(tmp_path, science("BIAS", zeros, CCDNAME="E2V42-90"), name="b.fits")
    assert read_frame(frame, hdu=2, bias=bias).data == pytest.approx(pixels())


def test_a_chip_saved_on_its_own_finds_its_bias(tmp_path):
    chips = (science(f"CCD{k}", np.full(SHAPE, 100.0 * k)) for k in (1, 2))
    frame = saved(tmp_path, science("CCD2", pixels() + 200))
    ccd = read_frame(frame, bias=saved(tmp_path, *chips, name="bias.fits"))
    assert ccd.data == pytest.approx(pixels())


def test_a_copied_or_missing_class_costs_no_mask(tmp_path):
    planes = plane("NOISE", WAVES, HDUCLAS2="ERROR"), plane("QUAL", flagged(1), HDUCLAS2="ERROR")
    with pytest.warns(BlendWarning, match="set HDUCLAS3"):
        assert read_frame(saved(tmp_path, science(), *planes)).mask.sum() == 1


def test_pypeit_s_wavelengths_serve_another_frame(tmp_path):
    found = wavelengths_of(pixels().T, variance=1, disp_axis=0, spectral_axis=spec2d(tmp_path))
    assert found.to_value(u.AA) == pytest.approx(WAVES)


def test_a_short_slit_full_of_stars_keeps_its_sky(tmp_path):
    assert variance_of(read_frame(saved(tmp_path, science()))) == pytest.approx(variance())
