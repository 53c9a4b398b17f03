"""Observed frames, with default options."""

import numpy as np
import pytest
from blends import fluxes, sigmas
from scipy.ndimage import median_filter

from blendextract import (
    ExtendedSource,
    Flag,
    deblend,
    deblend_series,
    deblend_slits,
    find_sources,
    read_frame,
)

pytestmark = pytest.mark.filterwarnings("ignore::blendextract.BlendWarning")
OSIRIS = {"bias": 4884, "gain": 0.95, "read_noise": 8}


@pytest.fixture(scope="module")
def tres(frames):
    return read_frame(frames / "osiris_tres_3b.fits.bz2", **OSIRIS)


@pytest.mark.slow
def test_two_templates_agree_on_a_real_pair(tres):
    ratios = []
    for template in 275, 451:
        result = deblend(tres, template, [176.7, 181.5])
        assert np.diff(result.positions) == pytest.approx(4.85, abs=0.08)
        ratios.append(float(result.band_ratio(440, 560, numerator=0, denominator=1).value))
        # The frame is not flat-fielded, so blank rows set the standard.
        left = result.residual.value[:, 300:700].mean(axis=1)
        assert left[173:186].std() < 1.5 * left[np.r_[155:168, 190:200]].std()
        assert np.median(result.chi2) == pytest.approx(1, abs=0.1)
    assert ratios == pytest.approx([5.85, 5.85], abs=0.2)
    assert ratios[0] == pytest.approx(ratios[1], rel=0.02)


def tilt_of_line(arc, row, column):
    """In degrees, from the centroids of one arc line in 41 rows."""
    rows, columns = np.arange(row - 20, row + 21), np.arange(column - 6, column + 7)
    light = arc[np.ix_(rows, columns)] - arc[np.ix_(rows, columns)].min()
    return np.degrees(np.polyfit(rows, light @ columns / light.sum(axis=1), 1)[0])


# The OSIRIS arcs are through a narrow slit. The edges of the frame's wide one differ by 0.4 deg.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "arc", "options", "stars", "columns", "within"),
    [
        ("osiris_tres_3b", "osiris_arc_[nN]e*", OSIRIS, (275, [176.7, 181.5]), (480, 540), 0.4),
        ("goodman_pks0049", "goodman_arc*", {"bias": 481}, (742, [455]), (1200, 1300), 0.1),
    ],
)
def test_the_tilt_is_the_arcs_and_no_sky_line_is_left(
    frames, name, arc, options, stars, columns, within
):
    result = deblend(read_frame(next(frames.glob(f"{name}*")), **options), *stars)
    arc = read_frame(next(frames.glob(arc)), **options, disp_axis=1).data
    outcome = result._record.outcome
    for window in outcome.conditions:
        row = (window.first + window.stop) // 2
        column = columns[0] + arc[row, slice(*columns)].argmax()
        assert window.tilt == pytest.approx(tilt_of_line(arc, row, column), abs=within)
    scaled = np.where(outcome.rejected, np.nan, outcome.residual / outcome.pixel_sigma)
    edges = np.argsort(abs(np.gradient(np.nanmedian(outcome.sky, axis=0)))[20:-30])[-12:] + 20
    assert np.nanstd(scaled[:, edges]) < 1.25


@pytest.mark.slow
def test_the_pair_and_its_template_are_found(tres):
    table = find_sources(tres)
    for row in 97, 176.7, 181.5, 257, 451, 461.4, 468.3:
        assert abs(table["position"] - row).min() < 0.4
    assert table["position"][table["template"]] == pytest.approx([275], abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "row"),
    [
        ("kast_feige66.fits.gz", {"gain": 1.2, "read_noise": 3.7}, 169),
        ("efosc_eg21.fits", {"bias": 219}, 545),
    ],
)
def test_a_single_star_gets_no_companion(frames, name, options, row):
    ccd = read_frame(frames / name, **options)
    assert find_sources(ccd)["position"].tolist() == pytest.approx([row], abs=0.5)
    assert not deblend(ccd, sources=[row]).warnings


def test_a_quasars_troughs_stay_out_of_its_neighbour(frames):
    result = deblend(read_frame(frames / "osiris_gq1317.fits", read_noise=4.5), sources=[82, 99])
    smooth, quasar = (flux - median_filter(flux, 151) for flux in fluxes(result))
    clean = (result.flags & ~Flag.UNEVEN_BACKGROUND.value == 0) & (
        abs(np.arange(len(smooth)) - 850) < 600
    )
    leak = np.polyfit(quasar[clean], smooth[clean], 1, w=1 / sigmas(result)[0, clean])[0]
    assert abs(leak) < 2e-3


@pytest.mark.slow
def test_a_lens_has_little_of_its_quasars_lines(frames):
    # One exposure measures the share to 0.6%, so all three are averaged.
    flux = 0
    for path, shift in zip(sorted(frames.glob("osiris_lens_?.fits")), [0, 8, 21.3], strict=True):
        rows = [55 + shift, 61.5 + shift, 72 + shift]
        flux += fluxes(deblend(read_frame(path), sources=rows, find_neighbours=False)) / 3
    for line, beside in (
        (np.r_[550:590], np.r_[430:490, 620:700]),
        (np.r_[1105:1150], np.r_[950:1050, 1170:1220]),
    ):
        first, lens, second = np.nanmean(flux[:, line], 1) - np.nanmean(flux[:, beside], 1)
        assert min(first, second) > 700
        assert abs(lens) < 0.03 * (first + second)
    assert np.nanmean(flux[1, 1800:1950]) > 5 * np.nanmean(flux[1, 700:850])


@pytest.mark.slow
def test_exposures_with_different_crops_combine(frames):
    series = deblend_series(sorted(frames.glob("osiris_lens_?.fits")), sources=[55, 61.5, 72])
    assert not series.frames["masked"].any()
    np.testing.assert_allclose(series.frames["shift"].value, [0, 8, 21.3], atol=0.3)
    each = np.array([np.nanmedian(sigmas(result), axis=1) for result in series.results])
    best = np.sum(each**-2, axis=0) ** -0.5
    np.testing.assert_allclose(np.nanmedian(sigmas(series), axis=1), best, rtol=0.1)
    assert series.times[0].isot.startswith("2024-10-04T20:49:25")


@pytest.mark.slow
def test_the_flux_scale_holds_on_a_crowded_slit(frames):
    ccd = read_frame(frames / "sprat_blap014.fits", hdu=1)
    above_sky = ccd.data[67:83] - np.nanmedian(ccd.data[54:64], axis=0)
    boxed = np.nanmean(np.nansum(above_sky, axis=0))
    lists = [74.8], [74.8, 111.5], [74.8, 14.3, 41, 90.5, 111.5]
    for rows in lists:
        flux, error = (each[0].value for each in deblend(ccd, sources=rows).band_flux())
        # The box's own sky is uncertain by a few per cent of the star.
        assert abs(flux - boxed) < 0.05 * boxed + 2 * error
        assert error < 0.08 * boxed
    beside = deblend(ccd, 74.8, [90.5])
    assert np.nanmean(beside.template.data) == pytest.approx(boxed, rel=0.1)
    assert beside.positions[0] == pytest.approx(90.5, abs=0.3)


@pytest.mark.slow
def test_the_rim_of_a_slit_is_no_source(frames):
    table = find_sources(read_frame(frames / "goodman_pks0049.fits.fz", bias=481))
    assert table["position"][table["snr"] > 1].tolist() == pytest.approx(
        [455.4, 493.6, 742.7], abs=0.3
    )


@pytest.mark.parametrize("sources", [None, [13]])
def test_the_trace_of_a_source_of_lines_runs_through_them(frames, sources):
    ccd = read_frame(frames / "nirspec_slitlet.fits.gz")
    result = deblend(ccd, sources=sources)
    # The slit's flaws make a faint, wide trace, and the lines lie far from the middle column.
    assert result.fwhm.max() < 2.5
    data = np.where(ccd.mask, np.nan, ccd.data)[10:17]
    for column in 68, 129:
        sky = np.nanmedian(data[:, column - 25 : column + 25], axis=1, keepdims=True)
        line = (data[:, column - 2 : column + 3] - sky).sum(axis=1)
        centroid = np.average(np.arange(10, 17), weights=line)
        assert result.traces[0, column] == pytest.approx(centroid, abs=0.15)


def test_a_line_on_a_short_slit_has_the_flux_of_a_box_about_it(frames):
    ccd = read_frame(frames / "nirspec_slitlet.fits.gz")
    data = np.where(ccd.mask, np.nan, ccd.data)[10:17]
    result = deblend(ccd)
    # The sky falls towards the slit's ends, so the box takes it from the columns beside the line.
    box = np.nansum(data[:, 65:72] - np.nanmedian(data[:, 40:100], axis=1, keepdims=True))
    flux, error = result.spectra[0].data[65:72].sum(), result.systematic.value[0, 65:72].sum()
    assert abs(flux - box) < 2 * error < 0.3 * box


def test_a_hot_row_is_no_source(frames):
    assert not len(find_sources(read_frame(frames / "efosc_j0636.fits.gz", bias=215)[:, 50:250]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "rows"),
    [
        ("efosc_j0618.fits.gz", {"bias": 215}, [287.8, 543.3, 568, 618, 690.8]),
        ("efosc_j0636.fits.gz", {"bias": 215}, [545, 726, 855]),
        ("alfosc_rectified.fits.gz", {}, [196.7]),
        ("nirspec_slitlet.fits.gz", {}, [13]),
    ],
)
def test_a_file_gives_its_spectra_with_no_positions(frames, name, options, rows):
    result = deblend(read_frame(frames / name, **options))
    assert result.positions == pytest.approx(rows, abs=1.2)


@pytest.mark.slow
def test_a_trace_one_pixel_wide_is_not_taken_for_a_hot_row(frames):
    ccd = read_frame(frames / "stis_3c120.fits.gz")
    result = deblend(ccd, sources=[253.8])
    assert result.warnings == ()
    box = np.nanmedian(ccd.data[247:262].sum(axis=0))
    assert np.nanmedian(result.spectra[0].flux.value) == pytest.approx(box, rel=0.08)


KAST = {"gain": 1.2, "read_noise": 3.7}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "rows"),
    [
        ("lris_pair.fits.gz", {"hdu": 3}, [103.2, 160.9]),
        ("isis_pair.fits.gz", {}, [225.4, 272.1]),
        ("kast_2018gdg_blue.fits.gz", KAST, [145.5]),
        ("qhy5_fomalhaut.fits.gz", {}, [489]),
        ("niriss_beams.fits.gz", {}, [27.7]),
        ("deimos_pair.fits.gz", {}, [18.5, 34.3]),
    ],
)
def test_each_plain_trace_gets_one_spectrum(frames, name, options, rows):
    """The rows are model-labelled, from each frame's mean cut."""
    (result,) = deblend_slits(read_frame(frames / name, **options))
    assert (abs(result.positions[:, None] - rows) < 1.5).sum(axis=0).tolist() == [1] * len(rows)


@pytest.mark.slow
def test_both_orders_of_a_cross_dispersed_frame(frames):
    red, blue = deblend_slits(frames / "floyds_at2022dml.fits.fz")
    assert [*red.positions, *blue.positions] == pytest.approx([145, 381.5], abs=1)


@pytest.mark.slow
def test_a_standard_with_a_skewed_profile_stays_whole(frames):
    ccd = read_frame(frames / "kast_g191b2b.fits.gz", bias=1050, gain=1.34, read_noise=8)
    result = deblend(ccd)
    (star,) = np.flatnonzero(abs(result.positions - 135.7) < 5)
    pixels = ccd.data[:, 400:800]
    aperture = (pixels[126:142] - np.median(pixels[90:120], axis=0)).sum()
    assert result.spectra[star].flux.value[400:800].sum() == pytest.approx(aperture, rel=0.05)


def test_a_band_of_bled_charge_is_masked(frames):
    masked = np.flatnonzero(read_frame(frames / "dbsp_red.fits.gz").mask.all(axis=0))
    assert (masked.min(), masked.max(), len(masked)) == pytest.approx((477, 722, 246), abs=6)


def test_the_sharp_lines_of_a_compact_nebula_have_the_sum_of_their_pixels(frames):
    ccd = read_frame(frames / "nirspec_prism.fits.gz")
    spectrum = deblend(ccd, sources=[68.2]).spectra[0]
    for line in np.s_[17:20], np.s_[63:65]:
        assert spectrum.data[line].sum() == pytest.approx(ccd.data[65:73, line].sum(), rel=0.12)


def test_a_seyferts_nucleus_is_the_same_with_its_host_listed_or_found(frames):
    ccd = read_frame(frames / "kast_zw229.fits.gz", gain=1.2, read_noise=3.7)
    listed = deblend(ccd, sources=[150.4, 199, ExtendedSource(151)]).band_flux().value[0]
    found = deblend(ccd)
    nucleus = found.band_flux().value[abs(found.positions - 150.4).argmin()]
    # With its host's light, the nucleus would be half as bright again.
    assert float(nucleus / listed) == pytest.approx(1, abs=0.08)


def test_no_neighbour_slides_onto_a_supernova(frames):
    ccd = read_frame(frames / "kast_2018gdg_red_2.fits.gz", bias=1008, gain=1.9, read_noise=3.8)
    ccd.wcs = None
    mirrored = ccd[::-1] if ccd.meta.get("DISPAXIS") == 2 else ccd[:, ::-1]
    first, second = (
        deblend(each, sources=[201.8, ExtendedSource(190)]).band_flux() for each in (ccd, mirrored)
    )
    assert abs(first.value[0] - second.value[0]) < 3 * first.error[0]
