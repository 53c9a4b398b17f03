"""The ways in which a galaxy's light may depart from the Sérsic form.

They are laid out in w = arcsinh(u / knee), for u in FWHM from the centre, because a galaxy's
features grow with their radius. A few *waves* span the whole of it, and make it lopsided or give it
a bulge. *Bumps* of two sizes make its nucleus, arms and edges, each only where it is needed.
"""

import numpy as np

from ..base.arrays import Floats

_KNEE, _REACH = 1.5, 16.0  # FWHM
_END = np.arcsinh(_REACH / _KNEE)
WAVES = 4
_BUMPS = (9, 17)  # of each size, from end to end
_OVERLAP = 0.8  # a bump's sigma over their spacing, so that together they are smooth
_FADE = 0.25  # of the range of w, over which all modes go to 0 at its ends
_ZONES = (1.2, 5.0)  # FWHM: the radii that part the nucleus, the disc and the outskirts

_PLACES = np.concatenate([np.linspace(-_END, _END, count) for count in _BUMPS])
_WIDTHS = _OVERLAP * np.repeat([2 * _END / (count - 1) for count in _BUMPS], _BUMPS)

SHAPE_MODES = WAVES + len(_PLACES)
#: Of each mode: 0 for a wave, 1 for a broad bump and 2 for a narrow one.
FINENESS = np.repeat([0, 1, 2], (WAVES, *_BUMPS))
#: Of each mode: 0 for a wave or in the nucleus, 1 in the disc and 2 beyond.
ZONE = np.r_[[0] * WAVES, np.searchsorted(_ZONES, _KNEE * np.sinh(abs(_PLACES)))]


def host_modes(u: Floats) -> Floats:
    """The modes C_m (mode, place) at `u` (place,) FWHM from the centre. Each peaks at 1."""
    w = np.arcsinh(np.clip(u, -_REACH, _REACH) / _KNEE)
    waves = np.cos(np.pi / 2 * (w / _END + 1) * np.arange(1, WAVES + 1)[:, None])
    bumps = np.exp(-0.5 * ((w - _PLACES[:, None]) / _WIDTHS[:, None]) ** 2)
    return np.vstack([waves, bumps * np.clip(2 * (1 - abs(w) / _END) / _FADE, 0, 1)])
