"""The whole fit corrects a search's list."""

import numpy as np
import pytest
from blends import BRIGHT, FAINT, ROWS, blend

from blendextract._finding.revision import revised_sources
from blendextract._numerics.base.inputs import Role, Settings, Source
from blendextract._operations.fitting import fit_sources
from blendextract._reading.frame import as_frame


def revised(truth, rows):
    sources = [*map(Source, rows), Source(30.3, Role.TEMPLATE)]
    return revised_sources(fit_sources([as_frame(truth.image)], sources, Settings())[1])


def test_a_right_list_stands():
    assert revised(blend(), ROWS) is None


def test_a_source_with_no_flux_goes():
    np.testing.assert_allclose(
        [source.row for source in revised(blend(), [*ROWS, 100.0])], [*ROWS, 30.3], atol=0.1
    )


@pytest.mark.parametrize("extent", [None, (8, 1)])
def test_a_plain_neighbour_joins_in_its_place(extent):
    truth = blend([80.2, 69.0], [BRIGHT, 15 * FAINT], extents=[None, extent])
    added, _, template = revised(truth, [80.2])
    assert (added.role, template.role) == (Role.LISTED, Role.TEMPLATE)
    assert added.row == pytest.approx(69, abs=0.5)
    assert (added.extent is None) == (extent is None)
