"""Light that belongs to a star, though it looks like another source or like a cosmic ray."""

import warnings

import numpy as np
import pytest
from blends import ALONG, BRIGHT, COLUMNS, FAINT, WHERE, blend, fluxes, line, remade
from scipy.ndimage import gaussian_filter1d

from blendextract import BlendWarning, ExtendedSource, Flag, deblend, simulate

STAR = 6e4 * (1 + 0.2 * ALONG) * (1 + 2 * line(60) + line(310))


def exposed(truth, light, seed=0):
    data = np.random.default_rng(seed).normal(light, np.sqrt(light + 16))
    return remade(truth.image, data, data + 16)


def with_ghost(truth, rows, share, blur=0.01):
    stars = truth.noiseless - truth.noiseless[0]
    return truth.noiseless + share * gaussian_filter1d(np.roll(stars, rows, axis=0), blur, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "blur"), [(9, 0.01), (-12, 0.01), (20, 0.01), (13, 1.5)])
def test_a_ghost_beside_the_template_is_carried_under_the_companion(rows, blur):
    truth = blend([90.2, 91.0 + rows], (3 * BRIGHT, 1.5 * FAINT), template_flux=STAR, fwhm=3)
    result = deblend(exposed(truth, with_ghost(truth, rows, 0.008, blur)), 30, [90, 91 + rows])
    # The ghost would add a third to the companion.
    ratio, error = (float(each) for each in result.band_ratio())
    true = truth.flux[1].mean() / truth.flux[0].mean()
    assert abs(ratio - true) < 3.5 * error < 0.1 * true
    assert not len(result.neighbours)


@pytest.mark.slow
@pytest.mark.parametrize("apart", [12, -12])
def test_a_faint_star_beside_the_template_is_no_ghost(apart):
    spectra = 3 * BRIGHT, 1.5 * FAINT, 500 * (1 + 2 * line(200))
    truth = blend([90.2, 102.2, 30.3 + apart], spectra, template_flux=STAR, fwhm=3)
    result = deblend(truth.image, 30, [90, 102])
    assert result.neighbours == pytest.approx([30.3 + apart], abs=0.2)
    np.testing.assert_allclose(fluxes(result).mean(axis=1), truth.flux[:2].mean(axis=1), rtol=0.01)


@pytest.mark.slow
def test_a_ghost_that_no_lines_can_prove_goes_into_the_errors():
    truth = blend([90.2, 102.2], (6e4, 1500), template_flux=6e4, fwhm=3)
    with pytest.warns(BlendWarning) as caught:
        result = deblend(exposed(truth, with_ghost(truth, 12, 0.008)), 30, [90, 102])
    assert any("Another list of stars" in str(each.message) for each in caught)
    value, error = (each[1].value for each in result.band_flux())
    assert abs(value - 1500) < 1.5 * error < 0.7 * 1500


@pytest.mark.slow
def test_a_bright_stars_halo_is_part_of_its_flux():
    truth = blend([90.2, 30.3], (STAR, 100), template=None, shape=(160, COLUMNS), trace=0.0)
    halo = np.clip(1 - ((np.arange(160)[:, None] - 90.2) / 20) ** 2, 0, None) ** 2
    share = 0.12 - 0.06 * ALONG
    image = exposed(truth, truth.noiseless + share * STAR * halo / halo.sum())
    result = deblend(image, sources=[90, 30])
    assert "unlisted host" not in str(result)
    assert fluxes(result)[0].sum() == pytest.approx(np.sum((1 + share) * STAR), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("fwhm", "aside"), [(2.0, 0.3), (2.0, -0.4), (5.0, 0.4)])
def test_a_bright_sharp_line_a_little_aside_of_its_star_keeps_its_light(fwhm, aside):
    lines = 3e5 * (line(100, 0.7) + line(250.4, 0.8))
    truth = blend([80.2, 80.2 + aside], (3e3, lines), fwhm=fwhm, template=None)
    with warnings.catch_warnings(action="ignore"):
        found = fluxes(deblend(truth.image, sources=[80]))[0]
    assert found[:90].mean() == pytest.approx(3e3, rel=0.02)
    for near in np.s_[96:105], np.s_[246:255]:
        assert found[near].sum() - 9 * 3e3 == pytest.approx(lines[near].sum(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("bias", [0, 200])
def test_saturated_pixels_that_hold_zero_are_left_out(bias):
    truth = blend(fluxes=(10 * BRIGHT, 10 * FAINT))
    data = np.where(truth.image.data > 45_000, -bias, truth.image.data)
    with pytest.warns(BlendWarning, match="saturated"):
        result = deblend(remade(truth.image, data, data.clip(0) + 16), **WHERE)
    wrapped = (data <= 0).any(axis=0)
    assert wrapped.mean() > 0.3 and (result.flags[wrapped] & Flag.SATURATED.value).all()
    np.testing.assert_allclose(fluxes(result)[0], truth.flux[0], rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [0.75, 1.3])
def test_a_hosts_image_may_be_of_another_size(scale):
    truth = simulate([80, 86], [2e4, 600], extents=[(5, 1), None], shape=(160, COLUMNS), seed=1)
    host = ExtendedSource(80, shape=lambda offset: np.exp(-1.678 * abs(offset) / 5 / scale))
    value, error = (each[1].value for each in deblend(truth.image, 30, [host, 86]).band_flux())
    assert abs(value - 600) < 3 * error < 0.3 * 600


@pytest.mark.slow
def test_a_galaxy_with_a_quasars_lines_has_their_share_in_its_error():
    # The quasar's own host is not listed, so its light goes to the galaxy.
    quasar = 5e3 * (1 + 4 * line(120, 6) + 3 * line(280, 6))
    spectra, extents = [quasar, 3e3, 0.3 * quasar], [None, (4, 1), (4, 1)]
    truth = blend([80, 86, 86], spectra, extents=extents)
    with pytest.warns(BlendWarning) as caught:
        result = deblend(truth.image, 30, [80, ExtendedSource(86)])
    assert any("30% of the emission lines" in str(each.message) for each in caught)
    value, error = (each[1].value for each in result.band_flux())
    assert abs(value - 3e3) < 2 * error < 3e3
