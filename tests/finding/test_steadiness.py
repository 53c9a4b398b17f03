"""What tells nothing new about the sources does not change the answer."""

import numpy as np
import pytest
from blends import BRIGHT, COLUMNS, FAINT, blend, fluxes

from blendextract import deblend

# A crop must leave every window whole. Rows of sky beside a star do tell something about its wings.
HEIGHT, TEMPLATE, ROWS = 200, 50.3, np.array([110.2, 115.1, 134.0])
CHANGES = {
    "mirrored along the slit": np.s_[::-1, :],
    "mirrored along the dispersion": np.s_[:, ::-1],
    "columns cropped": np.s_[:, 3:],
    "rows cropped": np.s_[5:-2, :],
}


def extracted(truth, cut, given):
    """The rows, the result's spectra and their columns, all as they are in the whole frame."""
    rows, columns = np.arange(HEIGHT)[cut[0]], np.arange(COLUMNS)[cut[1]]
    where = {"template": (round(TEMPLATE) - rows[0]) * (rows[1] - rows[0])} if given else {}
    if given:
        where["sources"] = (ROWS.round() - rows[0]) * (rows[1] - rows[0])
    result = deblend(truth.image[cut], **where)
    positions = rows[0] + result.positions * (rows[1] - rows[0])
    order, common = np.argsort(positions), np.argsort(columns)[-(COLUMNS - 3) :]
    return positions[order], fluxes(result)[order][:, common].sum(axis=1), result


@pytest.mark.slow
@pytest.mark.parametrize("given", [True, False], ids=["given", "unaided"])
@pytest.mark.parametrize("seed", [1, 2])
def test_a_mirror_and_a_crop_change_nothing(seed, given):
    options = {"cosmic_rays": 3e-4, "sky_lines": 6, "tilt": 1.0, "seed": seed}
    truth = blend(
        ROWS, (BRIGHT, 2 * FAINT, FAINT / 4), template=TEMPLATE, shape=(HEIGHT, COLUMNS), **options
    )
    rows, flux, result = extracted(truth, np.s_[:, :], given)
    assert rows == pytest.approx([TEMPLATE] * (not given) + [*ROWS], abs=0.1)
    band = result.band_flux()
    errors = (np.hypot(band.statistical, band.systematic) / band.value).value
    for name, cut in CHANGES.items():
        new_rows, new_flux, _ = extracted(truth, cut, given)
        assert new_rows == pytest.approx(rows, abs=0.05), name
        assert (abs(new_flux / flux - 1) < 0.5 * errors).all(), name
