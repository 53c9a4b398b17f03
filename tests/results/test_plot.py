"""What the pages show."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from blends import BRIGHT, FAINT, WHERE, blend, remade
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from blendextract import BlendResult, BlendWarning, ExtendedSource, deblend, deblend_series
from blendextract._finding.description import Found
from blendextract._finding.plot import plot_search
from blendextract._operations.images import read_image
from blendextract._results.plot_style import page


def titled(figure, start):
    return [axes for axes in figure.axes if axes.get_title("left").startswith(start)]


def labelled(axes, label):
    return next(artist for artist in axes.get_children() if artist.get_label() == label)


@pytest.fixture(scope="module")
def result():
    image = blend().image
    image.data[:, 0] *= 300
    image.uncertainty.array[:, 0] *= 300**2
    with pytest.warns(BlendWarning, match="too faint"):
        return deblend(image, 30, [80, 84.5, 105])


@pytest.mark.slow
def test_the_page_prints_its_warnings_and_keeps_legends_off_the_data(result):
    figure = result.plot(figure=page())
    FigureCanvasAgg(figure).draw()
    assert result.warnings[0] in " ".join(figure.get_supxlabel().split())
    with_legends = [axes for axes in figure.axes if axes.get_legend()]
    assert len(with_legends) >= 5
    for axes in with_legends:
        assert not axes.get_legend().get_window_extent().padded(-1).overlaps(axes.bbox)
    assert any("check: warning 1" in axes.get_title("right") for axes in figure.axes)


def test_a_bad_edge_column_does_not_flatten_a_spectrum(result):
    assert result.spectra[0].data[0] > 100 * BRIGHT[0]
    axes = result.plot("spectra", figure=page()).axes[0]
    low, high = axes.get_ylim()
    assert low < 0 and BRIGHT.max() < high < 2 * BRIGHT.max()
    assert labelled(axes, "off scale").get_xdata().tolist() == [0]


@pytest.mark.slow
def test_each_blend_of_a_crowded_slit_fills_a_view_of_its_own():
    rows = [50, 54, 100, 104, 108, 113, 118, 123, 170, 175, 220, 260]
    image = blend(rows, [3000] * 12, template=15, shape=(290, 64), trace=8.0).image
    figure = deblend(image, 15, rows, fit_positions=False).plot(figure=page())
    groups = [[2, 3, 4], [5, 6, 7], [0, 1], [8, 9], [10], [11]]
    FigureCanvasAgg(figure).draw()
    assert len(titled(figure, "data − sky")) == len(groups) + 1  # The template has the last.
    for axes, group in zip(titled(figure, "data − sky"), groups, strict=False):
        low, high = axes.get_ylim()
        assert 0 < rows[group[0]] - low < 16 and 0 < high - rows[group[-1]] < 16
        assert (
            np.ma.count_masked(axes.images[0].get_array()) < 0.1 * axes.images[0].get_array().size
        )
    spectra = titled(figure, "source")
    assert [int(axes.get_title("left").split()[1]) for axes in spectra] == [
        source for group in groups for source in group[::-1]
    ]
    assert all((axes.bbox.size / figure.dpi > (4, 1)).all() for axes in spectra)


def test_a_sloping_trace_is_drawn_level_at_its_position():
    result = deblend(blend([64.0], [BRIGHT], template=None, trace=20.0).image, sources=[64])
    (axes,) = titled(result.plot("images", figure=page()), "data − sky")
    image, (_, _, low, high) = axes.images[0].get_array(), axes.images[0].get_extent()
    slit = low + (np.arange(len(image)) + 0.5) * (high - low) / len(image)
    np.testing.assert_allclose(np.ma.dot(slit, image) / image.sum(axis=0), 64, atol=0.3)


def test_masked_and_rejected_pixels_are_marked_where_they_lie():
    image = blend(trace=0.0).image
    image.data[84, 200] += 1e5
    mask = np.zeros(image.shape, bool)
    mask[:, 40:50] = True
    figure = deblend(remade(image, mask=mask), **WHERE).plot(figure=page())
    residual, faint = titled(figure, "residual")[0], titled(figure, "source 1")[0]
    circles = labelled(residual, "rejected").get_offsets()
    assert np.hypot(*(circles - (200, 84)).T).min() < 0.1
    green = ~residual.images[1].get_array().mask
    assert np.flatnonzero(green.any(axis=0)).tolist() == [20, 21, 22, 23, 24]  # Bins hold two.
    assert 200 in labelled(faint, "rejected").get_xdata()
    band = labelled(faint, "masked").get_paths()[0].get_extents()
    assert (band.x0, band.x1) == (39.5, 49.5)


def test_the_parts_of_a_cut_add_up_and_a_faint_one_gets_a_logarithmic_scale(result):
    top = result.plot("cuts", figure=page()).axes[0]
    model, *parts = (labelled(top, name).get_ydata() for name in ("model", "source 0", "source 1"))
    np.testing.assert_allclose(sum(parts), model, atol=1e-3 * model.max())
    assert top.get_yscale() == "asinh"


def test_a_panel_keeps_the_size_of_the_figure_given(result):
    assert result.plot("cuts", figure=Figure((3, 2))).get_size_inches().tolist() == [3, 2]


@pytest.mark.slow
def test_awkward_sources_and_a_unit_that_looks_like_mathematics_are_drawn():
    """One source has a given shape, and another lies on masked rows."""
    image = blend([60, 70, 110], [BRIGHT, 4 * FAINT, FAINT], trace=0.0).image
    image.mask = np.zeros(image.shape, bool)
    image.mask[98:] = True
    host = ExtendedSource(60, shape=lambda offset: np.exp(-0.5 * (offset / 0.5) ** 2))
    with pytest.warns(BlendWarning):
        record = deblend(image, 30, [host, 70, 110])._record
    result = BlendResult(replace(record, unit=u.def_unit("a$_{b$")))
    assert "100% masked" in result.summary()["trust"][2]
    figure = result.plot(figure=page())
    FigureCanvasAgg(figure).draw()
    assert [axes.get_ylabel() for axes in titled(figure, "source")] == ["flux (a$_{b$)"] * 3


def test_a_template_that_is_listed_too_is_drawn_once():
    figure = deblend(blend().image).plot(figure=page())
    assert len(titled(figure, "source")) == 3
    assert not titled(figure, "template")


@pytest.mark.slow
def test_a_series_marks_a_masked_frame_in_every_panel():
    frames = [blend(seed=seed).image for seed in range(3)]
    frames[1].mask = np.ones(frames[1].shape, bool)
    with pytest.warns(BlendWarning):
        figure = deblend_series(frames, **WHERE).plot(figure=page())
    FigureCanvasAgg(figure).draw()
    spectrogram, light_curve, _ = titled(figure, "source 0")
    assert spectrogram.collections[0].get_array().mask.all(axis=1).tolist() == [False, True, False]
    for axes in light_curve, figure.axes[-5]:
        assert list(labelled(axes, "masked frame").get_xdata()) == [1, 1]


@pytest.mark.parametrize("rows", [[], [80.2, 84.3]])
def test_the_picture_of_a_search_numbers_each_source(rows):
    frame = read_image(blend(rows, [BRIGHT, 4 * FAINT][: len(rows)], template=None).image)
    found = [Found(row, 0.1, 1e3, 10, 4, False, False, False) for row in rows]
    figure = plot_search(frame, [(np.zeros(9), found)] * bool(rows), "$a_b.fits")
    FigureCanvasAgg(figure).draw()
    shown = [text.get_text().split(": ") for text in figure.axes[2].texts]
    assert [int(number) for number, _ in shown] == list(range(len(rows)))
    np.testing.assert_allclose([float(row) for _, row in shown], rows, atol=0.2)
