"""First positions, widths and windows, against the simulator's truth."""

import numpy as np
import pytest
from blends import COLUMNS, blend, remade
from small_fits import slit_of

from blendextract._numerics.base.inputs import Settings, Source
from blendextract._numerics.base.polynomials import trace_offset_of
from blendextract._numerics.base.slit import Slit
from blendextract._numerics.tracing.tracer import NoStarError, trace_star
from blendextract._numerics.tracing.windows import lay_out
from blendextract._reading.frame import as_frame


@pytest.mark.parametrize(("fwhm", "slope"), [(2.5, 0.0), (4.0, 9.0), (7.0, -3.0)])
def test_a_star_is_followed_along_its_trace(fwhm, slope):
    truth = blend([80.2], [3000], template=None, fwhm=fwhm, trace=slope, cosmic_rays=1e-3)
    star = trace_star(slit_of(truth), [81.5])
    np.testing.assert_allclose(
        star.row + trace_offset_of(star.path, COLUMNS), truth.traces[0], atol=0.2
    )
    assert star.fwhm == pytest.approx(fwhm, rel=0.2)


def test_blank_sky_has_no_star(truth):
    with pytest.raises(NoStarError):
        trace_star(slit_of(truth), [115.0])


def test_windows_are_apart_end_with_the_slit_and_note_other_stars():
    image = blend([80.2, 95.0], [2e4, 3e3], trace=0.0, shape=(160, COLUMNS), sky=400).image
    data = image.data.copy()
    data[115:] -= 400
    slit, sources = Slit(as_frame(remade(image, data))), [Source(30.0), Source(80.0)]
    (low, high), stars = lay_out([slit], sources, np.zeros(COLUMNS), 4.0, Settings())
    assert low.low < 30 < low.high <= high.low < 80 < high.high
    np.testing.assert_allclose(high.limits(np.zeros(COLUMNS))[1], 113, atol=2)
    assert [star.row for star in stars] == pytest.approx([95], abs=0.2)
