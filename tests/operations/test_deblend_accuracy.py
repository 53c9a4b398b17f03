"""Whole deblends against simulated truth, with profiles that the model does not contain."""

from dataclasses import replace

import numpy as np
import pytest
from blends import (
    ALONG,
    BRIGHT,
    COLUMNS,
    FAINT,
    ROWS,
    WHERE,
    assert_recovers,
    blend,
    fluxes,
    line,
    pulls,
    sigmas,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import binary_dilation

from blendextract import BlendWarning, ExtendedSource, Flag, deblend

FLAT = np.ones(COLUMNS)


def horns(x):
    return sum(h * (1 + 1.04 * ((x - c) / 0.4) ** 2) ** -3 for c, h in ((-0.3, 0.8), (0.3, 1)))


def ring(x):
    """The projection of a sharp-edged disc with a central hole."""
    blur = np.linspace(-0.15, 0.15, 31)[:, None]
    chord = [np.sqrt(np.clip(r**2 - (x.ravel() + blur) ** 2, 0, None)) for r in (0.5, 0.22)]
    return (np.hanning(31) @ (chord[0] - chord[1])).reshape(x.shape)


def test_a_faint_companion_comes_out_at_the_noise_limit(truth, result):
    assert_recovers(result, truth)
    np.testing.assert_allclose(result.positions, ROWS, atol=0.04)
    np.testing.assert_allclose(result.traces, truth.traces, atol=0.05)
    np.testing.assert_allclose(result.fwhm, 4, rtol=0.01)
    np.testing.assert_allclose(sigmas(result), truth.noise_limit, rtol=0.05)
    np.testing.assert_allclose(result.template.flux.value.mean(), 4e4, rtol=2e-3)
    assert np.median(result.chi2) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize(
    "options",
    [
        {"profile": "kolmogorov"},
        {"profile": "skewed"},
        {"profile": "defocused"},
        {"profile": "gaussian", "sky": 0},
        {"drift": 1.6 * ALONG + 0.4 * ALONG**2, "width_ratio": 1.04},
        {"fwhm": 4 - 0.6 * ALONG + 0.4 * ALONG**2},
        {"trace": 14},
        {"trace": 12 * ALONG**2},
        {"sky_lines": 12},
    ],
    ids=lambda options: str(next(iter(options.values())))[:10] + next(iter(options)),
)
def test_defaults_follow_real_traces_and_profiles(options):
    truth = blend(**options)
    if options.get("profile") == "kolmogorov":
        # Fluxes are totals within 6 FWHM, and this profile has 0.4% beyond.
        truth = replace(truth, flux=0.996 * truth.flux)
    assert_recovers(deblend(truth.image, **WHERE), truth, share=0.03)


def test_an_undersampled_profile_on_a_straight_trace():
    truth = blend([80.2, 82.6], (BRIGHT, 3 * FAINT), fwhm=1.6, trace=0)
    assert_recovers(deblend(truth.image, 30, [80, 83]), truth)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.floats(3, 8), st.floats(-1, 1), st.floats(-0.8, 0.8), st.booleans(), st.integers(0, 99))
def test_any_pair_in_either_order_from_rough_guesses(distance, log_ratio, miss, below, seed):
    rows = [80.2, 80.2 + (-distance if below else distance)]
    truth = blend(rows, (5e3 * (1 + 0.3 * ALONG), 5e3 * 10**log_ratio * FLAT), seed=seed)
    result = deblend(truth.image, 30, [rows[0] + miss, rows[1] - miss / 2])
    measured = result.band_flux()
    assert np.all(abs(measured.value.value - truth.flux.mean(axis=1)) < 4.5 * measured.error.value)


def test_the_brighter_source_may_change_along_the_spectrum():
    truth = blend(fluxes=(1e4 * (1.02 + ALONG), 1e4 * (1.02 - ALONG)), cosmic_rays=2e-3)
    result = deblend(truth.image, **WHERE)
    assert_recovers(result, truth)
    assert abs(pulls(result, truth)).max() < 5


def test_five_sources_come_back_in_the_order_given():
    rows, levels = [85.4, 70.1, 80.2, 90.6, 75.3], [2e3, 9e3, 2e4, 6e3, 1e3]
    truth = blend(rows, [level * FLAT for level in levels], cosmic_rays=1e-3)
    assert_recovers(deblend(truth.image, 30, np.round(rows)), truth, share=0.04)


def test_a_source_with_lines_and_no_continuum():
    truth = blend(fluxes=(BRIGHT, 3e3 * (line(200) + line(300))))
    result = deblend(truth.image, **WHERE)
    assert fluxes(result)[1, 190:211].sum() == pytest.approx(truth.flux[1, 190:211].sum(), rel=0.06)
    assert abs(fluxes(result)[1, :150].mean()) < 30
    assert result.positions[1] == pytest.approx(84.3, abs=0.15)


def test_cosmic_rays_are_rejected_and_sharp_lines_are_not():
    truth = blend(fluxes=(10 * BRIGHT, FAINT + 1e5 * line(200, 0.5)), cosmic_rays=2e-3)
    result = deblend(truth.image, **WHERE)
    plain = truth.cosmic_rays & (truth.image.data - truth.noiseless > 0.3 * truth.noiseless + 200)
    assert result.rejected[:120][plain[:120]].all()
    # A pixel beside a hit goes with it at 2.5 sigma, which noise alone gives to 0.6% of them.
    beside = binary_dilation(truth.cosmic_rays, np.ones((3, 3))) & ~truth.cosmic_rays
    assert result.rejected[beside].mean() < 0.01
    assert not result.rejected[~beside & ~truth.cosmic_rays].any()
    assert abs(pulls(result, truth)[1, 198:203]).max() < 4
    hit = result.rejected[79:86].any(axis=0) & (abs(ALONG) < 0.3)
    assert np.all(result.flags[hit] & Flag.COSMIC_RAY)


def test_a_track_along_the_slit_does_not_pass_for_a_star():
    rows = [70.1, 75.2, 80.3]
    truth = blend(rows, [2e4 * FLAT, 2e3 * FLAT, 1e4 * FLAT], trace=0)
    truth.image.data[73:77, 200] += [10700, 4900, 5200, 2300]
    truth.image.uncertainty.array[73:77, 200] += [10700, 4900, 5200, 2300]
    result = deblend(truth.image, 30, rows)
    assert np.flatnonzero(result.rejected[:, 200]).tolist() == [73, 74, 75, 76]


def test_a_hot_row_does_not_bend_the_sky():
    truth = blend(trace=0)
    truth.image.data[95] += 25
    result = deblend(truth.image, **WHERE)
    assert result.sky.value[84].mean() == pytest.approx(100, abs=0.35)


def test_an_unlit_end_of_the_slit_is_left_out():
    truth = blend(sky=400)
    truth.image.data[105:] = np.random.default_rng(0).normal(0, 5, (23, COLUMNS))
    truth.image.uncertainty.array[105:] = 25
    assert_recovers(deblend(truth.image, **WHERE), truth)


@pytest.mark.parametrize("row", [38.0, 19.0, 100.0])
def test_unlisted_neighbours_of_template_and_blend_are_fitted(row, recwarn):
    truth = blend([*ROWS, row], (BRIGHT, FAINT, 1.5 * FAINT))
    result = deblend(truth.image, **WHERE)
    assert_recovers(result, truth)
    np.testing.assert_allclose(result.neighbours, [row], atol=0.2)


def test_the_negative_traces_of_a_difference_are_fitted():
    rows, levels = [*ROWS, 104.2, 108.3, 54.3], (BRIGHT, FAINT, -BRIGHT, -FAINT, -4e4 * FLAT)
    truth = blend(rows, levels, sky=0)
    assert_recovers(deblend(truth.image, **WHERE), truth, share=0.04)
    negative = deblend(truth.image, 30, [104, 108.5])
    np.testing.assert_allclose(fluxes(negative).sum(axis=1), truth.flux[2:4].sum(axis=1), rtol=0.04)


def test_no_template_and_a_dim_one():
    truth = blend([80.2, 86.3, 73.9], (BRIGHT, 4 * FAINT, 8 * FAINT), template=None)
    result = deblend(truth.image, sources=[80, 86, 74])
    assert_recovers(result, truth)
    assert result.template is None
    dim = blend(template_flux=300)
    value, error = (each.value for each in deblend(dim.image, **WHERE).band_flux())
    # So dim a template hardly tells the companion from the profile, and the errors must say so.
    true = dim.flux[:2].mean(axis=1)
    assert (abs(value - true) < 1.5 * error).all() and (error < [0.01, 0.12] * true).all()


def test_two_templates_give_a_faint_source_the_focus_and_drift_between_them():
    parts = [
        blend([row], [level * FLAT], template=None, shape=(200, COLUMNS), sky=33, seed=k, **options)
        for k, (row, level, options) in enumerate(
            [
                (20, 4e4, {}),
                (100, 0, {"fwhm": 4.4, "drift": 1}),
                (180, 4e4, {"fwhm": 4.84, "drift": 2}),
            ]
        )
    ]
    data, variance = (
        sum(a)
        for a in zip(*((p.image.data, p.image.uncertainty.array) for p in parts), strict=True)
    )
    result = deblend(data, [20, 180], [100], variance=variance, fit_positions=False)
    assert len(result.templates) == 2
    np.testing.assert_allclose(result.fwhm[0], 4.4, rtol=0.02)
    np.testing.assert_allclose(result.traces[0], parts[1].traces[0], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("profile", [horns, ring])
def test_bad_focus_is_noticed_and_measured(profile):
    truth = blend(
        [130.2, 138.6],
        (BRIGHT, 2 * FAINT),
        template=50.3,
        fwhm=8,
        profile=profile,
        shape=(220, COLUMNS),
    )
    result = deblend(truth.image, 50, [130, 139])
    assert_recovers(result, truth)
    assert np.median(result.chi2) < 1.1
    assert not result.neighbours.size


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "index"), [("gaussian", 0.5), ("sersic", 1), ("sersic", 4)])
def test_a_point_source_on_a_host_three_times_as_bright(shape, index):
    truth = blend([80.2, 84.2], (15 * FAINT, BRIGHT / 4), extents=[(4, index), None])
    result = deblend(truth.image, 30, [ExtendedSource(80, shape=shape), 84])
    assert_recovers(result, truth, share=0.02)
    # At an index of 4, the size scatters by 5% from seed to seed.
    assert result.summary()["size"][0] == pytest.approx(4, rel=0.15 if index == 4 else 0.08)
    assert result.summary()["index"][0] == pytest.approx(index, rel=0.15)


def test_the_papers_preset_makes_its_choices():
    truth = blend(profile="voigt", fwhm=4 - 0.3 * ALONG)
    result = deblend(truth.image, **WHERE, preset="hynes2002")
    assert float(result.band_ratio().value) == pytest.approx(FAINT.sum() / BRIGHT.sum(), rel=0.03)
    assert np.ptp(result.traces[0] - result._outcome.traces[2]) < 1e-9
    np.testing.assert_allclose(result.fwhm[0], result._outcome.widths[2])
    options = result.meta["options"]
    assert (options["profile"], options["correction"], options["sky"]) == (
        "voigt",
        "symmetric",
        "subtract",
    )


def test_the_papers_fixed_offsets_fail_on_a_drift_and_say_so():
    with pytest.warns(BlendWarning) as caught:
        deblend(blend(drift=1.5).image, **WHERE, preset="hynes2002")
    assert any("poor fit" in str(warning.message) for warning in caught)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"profile": "gaussian"},
        {"profile": "measured"},
        {"correction": "none"},
        {"sky": "subtract"},
        {"sky_order": 0, "window": 25, "bin_size": 12, "clip": np.inf, "find_neighbours": False},
        {"trace_order": 1, "profile_order": 0, "drift_order": 0},
    ],
    ids=lambda options: "-".join(map(str, next(iter(options.items())))),
)
def test_options_that_suit_the_frame_give_the_truth(truth, options):
    assert_recovers(deblend(truth.image, **WHERE, **options), truth, share=0.04, scatter=1.3)


def test_orders_and_fixed_positions_are_obeyed(truth):
    result = deblend(
        truth.image, 30, [80, 84.3], fit_positions=[True, False], profile_order=0, trace_order=1
    )
    assert result.positions[1] == 84.3
    assert result.position_errors[1] == 0
    assert result.positions[0] == pytest.approx(80.2, abs=0.01)
    assert np.ptp(result.fwhm, axis=1).max() < 1e-9


def test_sky_none_takes_the_sky_to_be_zero():
    truth = blend(sky=0)
    result = deblend(truth.image, **WHERE, sky="none")
    assert_recovers(result, truth)
    assert abs(result.sky.value[80]).max() < 1e-6


@pytest.mark.parametrize("columns", [1, 2, 7, 40])
def test_a_frame_of_few_columns(columns):
    truth = blend(fluxes=(2e4, 5e3), shape=(128, 40), trace=0)
    result = deblend(truth.image[:, :columns], **WHERE)
    np.testing.assert_allclose(fluxes(result).mean(axis=1), [2e4, 5e3], rtol=0.1)
