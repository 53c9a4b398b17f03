"""The modes by which a galaxy's light may depart from the Sérsic form.

They are evenly spaced in w = arcsinh(u / knee), where u is the distance from the centre in FWHM,
because a galaxy's features are larger at larger radii. A few cosine *waves* span the whole galaxy,
and make it lopsided or give it a bulge. Gaussian *bumps* of two sizes describe local features: the
nucleus, arms and edges.
"""

import numpy as np

from ..base.arrays import Floats

_KNEE, _REACH = 1.5, 16.0  # FWHM
_END = np.arcsinh(_REACH / _KNEE)
_WAVES = 4
_BUMPS = (9, 17)  # the numbers of broad and of narrow bumps, from end to end
_OVERLAP = 0.8  # a bump's sigma over their spacing, so that together they are smooth
_FADE = 0.12  # of the reach in w, over which the outskirts' bumps go to 0
_ZONES = (1.2, 5.0)  # FWHM: the radii that separate the nucleus, the disc and the outskirts

_SPREAD = np.concatenate([np.linspace(-_END, _END, count) for count in _BUMPS])
_OUTWARD = np.argsort(abs(_SPREAD), kind="stable")
_PLACES, _SIZES = _SPREAD[_OUTWARD], np.repeat([0, 1], _BUMPS)[_OUTWARD]
_WIDTHS = _OVERLAP * 2 * _END / (np.array(_BUMPS)[_SIZES] - 1)

SHAPE_MODES = _WAVES + len(_PLACES)
#: Each mode's kind: 0 for a wave, 1 for a broad bump and 2 for a narrow one.
FINENESS = np.r_[[0] * _WAVES, 1 + _SIZES]
#: Each mode's zone: 0 for a wave or in the nucleus, 1 in the disc and 2 in the outskirts.
ZONE = np.r_[[0] * _WAVES, np.searchsorted(_ZONES, _KNEE * np.sinh(abs(_PLACES)))]
#: The index of the narrow bump at the centre.
NUCLEUS = _WAVES + int(np.flatnonzero(_SIZES)[0])
#: How many modes come before those of the outskirts.
INNER_MODES = int(np.count_nonzero(len(_ZONES) > ZONE))


def host_modes(u: Floats) -> Floats:
    """The modes C_m (mode, place) at `u` (place,) FWHM from the centre."""
    w = np.arcsinh(np.clip(u, -_REACH, _REACH) / _KNEE)
    waves = np.cos(np.pi / 2 * (w / _END + 1) * np.arange(1, _WAVES + 1)[:, None])
    modes = np.vstack([waves, np.exp(-0.5 * ((w - _PLACES[:, None]) / _WIDTHS[:, None]) ** 2)])
    modes[INNER_MODES:] *= np.clip((1 - abs(w) / _END) / _FADE, 0, 1) / np.cosh(w)
    return modes
