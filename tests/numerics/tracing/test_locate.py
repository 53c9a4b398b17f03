"""The slits, paths and ridges of a frame, against those that it was drawn with."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from masks import COLUMNS, NOISE, T, Y, exposed, order, spectrum, star

from blendextract._numerics.base.slit import Slit
from blendextract._numerics.tracing.locate import locate
from blendextract._numerics.tracing.tracer import trace_star
from blendextract._reading.frame import as_frame

SKY = order(100, 150, {}, half=999)


def slit_of(data):
    return Slit(as_frame(data, **NOISE))


def only_slit(data):
    (found,) = locate(slit := slit_of(data))
    return found, slit.trace_offset(found.path)


@given(st.floats(-25, 25), st.floats(-30, 30), st.floats(2, 7), st.floats(2.5, 5))
@settings(max_examples=15)
def test_any_bowed_trace_is_found_with_and_without_its_position(slope, bow, fwhm, log_flux):
    path = slope * T + bow * T**2
    data = exposed(SKY + spectrum(10**log_flux) * star(100.3 + path, fwhm))
    found, trace_offset = only_slit(data)
    assert found.rows[0] + trace_offset == pytest.approx(100.3 + path, abs=0.3 * fwhm)
    assert found.ridges[0].fwhm == pytest.approx(fwhm, rel=0.25)
    picked = trace_star(slit := slit_of(data), [101.5])
    assert picked.row + slit.trace_offset(picked.path) == pytest.approx(
        100.3 + path, abs=0.3 * fwhm
    )


def test_an_order_is_followed_to_where_it_leaves_the_detector():
    path = 15 * T + 70 * T**2 - 25 * T**3
    found, trace_offset = only_slit(exposed(spectrum(1e4) * star(140 + path)))
    seen = path < 55
    assert (found.rows[0] + trace_offset)[seen] == pytest.approx(140 + path[seen], abs=0.5)


@pytest.mark.parametrize("lit", [abs(T) > 0.4, T > 0.4], ids=["at both ends", "at one end"])
def test_a_trace_needs_no_light_in_the_middle(lit):
    found, trace_offset = only_slit(exposed(SKY + 2e3 * lit * star(100.3 + 6 * T)))
    assert (found.rows[0] + trace_offset)[lit] == pytest.approx(100.3 + 6 * T[lit], abs=0.3)


@pytest.mark.parametrize("apart", [7, 12, -15])
def test_the_path_does_not_hop_where_two_spectra_cross(apart):
    blue, red = (
        3e3 * np.exp(k * T) * star(row + 3 * T) for k, row in ((-3, 100), (3, 100 + apart))
    )
    found, trace_offset = only_slit(exposed(SKY + blue + red))
    assert trace_offset == pytest.approx(3 * T, abs=0.7)
    assert np.sort(found.rows) == pytest.approx(sorted([100, 100 + apart]), abs=1)


def test_a_sloping_trace_is_found_though_no_single_bin_shows_it():
    found, trace_offset = only_slit(exposed(SKY + 28 * star(100.3 + 8 * T)))
    assert found.rows[0] + trace_offset == pytest.approx(100.3 + 8 * T, abs=2)


def test_faint_stars_beyond_a_halo_are_on_the_bright_stars_slit():
    halo = spectrum(300) / (1 + ((Y - 100) / 12) ** 2)
    stars = {100.2: 3e5, 25.4: 200, 180.6: 150}
    found, _ = only_slit(exposed(order(100, 8, stars, half=92) + halo))
    assert found.rows == pytest.approx(list(stars), abs=0.3)
    assert (found.below.row, found.above.row) == pytest.approx((8, 192), abs=1)


@pytest.mark.parametrize(
    "charge",
    [{150: 900}, {150: 900, 151: 80}, {150: 500, 151: 500}],
    ids=["one row", "with a trail", "two rows"],
)
@pytest.mark.parametrize("first", [0, COLUMNS // 3])
def test_a_hot_row_is_no_ridge_and_hides_no_star(charge, first):
    data = exposed(SKY + spectrum(150) * star(60.2 + 4 * T))
    for row, level in charge.items():
        data[row, first:] += level
    found, trace_offset = only_slit(data)
    assert found.rows == pytest.approx([60.2], abs=0.3)
    assert trace_offset == pytest.approx(4 * T, abs=0.7)


@pytest.mark.parametrize("slope", [0, 0.5, 5])
@pytest.mark.parametrize("row", [60.0, 60.5])
def test_a_trace_one_pixel_wide_is_no_hot_row(row, slope):
    found, _ = only_slit(exposed(SKY + spectrum(5e3) * star(row + slope * T, 1.0)))
    assert found.rows == pytest.approx([row], abs=0.25)


def test_a_ghost_is_no_order():
    ghost = 60 * (T < -0.2) * star(150 - 30 * T, 6)
    found, _ = only_slit(exposed(spectrum(1e5) * star(60.2 + 10 * T**2) + ghost))
    assert found.rows[0] == pytest.approx(60.2, abs=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_sky_and_cosmic_rays_have_no_ridge(seed):
    data, rng = exposed(SKY, seed), np.random.default_rng(seed)
    data[rng.random(data.shape) < 0.003] += 5000
    assert not only_slit(data)[0].ridges
