"""What the pages show."""

import numpy as np
import pytest
from blends import BRIGHT, FAINT, blend
from matplotlib.backends.backend_agg import FigureCanvasAgg

from blendextract import BlendWarning, deblend
from blendextract._finding.plot import plot_search
from blendextract._numerics.base.slit import Slit
from blendextract._operations.images import read_image
from blendextract._operations.unaided import searched
from blendextract._results.plot_style import page


@pytest.fixture(scope="module")
def result():
    image = blend().image
    image.data[:, 0] *= 300
    image.uncertainty.array[:, 0] *= 300**2
    with pytest.warns(BlendWarning, match="too faint"):
        return deblend(image, 30, [80, 84.5, 105])


def test_the_page_prints_its_warnings_and_keeps_legends_off_the_data(result):
    figure = result.plot(figure=page())
    FigureCanvasAgg(figure).draw()
    assert result.warnings[0] in " ".join(figure.get_supxlabel().split())
    with_legends = [axes for axes in figure.axes if axes.get_legend()]
    assert len(with_legends) >= 5
    for axes in with_legends:
        assert axes.get_legend().get_window_extent().y0 >= axes.get_window_extent().y1 - 0.5


def test_a_bad_edge_column_does_not_flatten_a_spectrum(result):
    assert result.spectra[0].data[0] > 100 * BRIGHT[0]
    low, high = result.plot("spectra", figure=page()).axes[0].get_ylim()
    assert low < 0 and BRIGHT.max() < high < 2 * BRIGHT.max()


@pytest.mark.parametrize("rows", [[], [80.2, 84.3]])
def test_the_picture_of_a_search_numbers_each_source(rows):
    slit = Slit(read_image(blend(rows, [BRIGHT, 4 * FAINT][: len(rows)], template=None).image))
    search = searched(slit)
    figure = plot_search(slit, search.found, search.guide, "$a_b.fits", "adu")
    FigureCanvasAgg(figure).draw()
    shown = [text.get_text().split(": ") for text in figure.axes[2].texts]
    assert [int(number) for number, _ in shown] == list(range(len(rows)))
    np.testing.assert_allclose([float(row) for _, row in shown], rows, atol=0.2)
