"""The modes of the numerical correction, which takes up what the analytic core lacks.

There are two kinds. *Ripples* can make any smooth shape. *Aberrations* are the few shapes that a
spectrograph's optics give to a star, and those are mostly how two stars on one slit differ.
"""

import numpy as np

from ..base.arrays import Floats
from .cores import SPAN, TYPICAL_SHAPE, moffat

SINE_MODES = 32
ABERRATIONS = 6
MODES = SINE_MODES + ABERRATIONS
REACH = 8.0  # FWHM; the correction ends here
# The sine modes are finest within this many FWHM of the centre, for a well sampled and for an
# undersampled profile. Pixels show no detail in the core of the second, so its modes are spread
# almost evenly. They can then follow diffraction rings, which such sharp profiles often have.
_KNEES = 0.6, 4.0
_OPTICAL_BLUR = 0.22  # FWHM: the optics blur a star about half as much as all else does


def correction_modes(u: Floats, du: Floats, sharp: bool, undersampled: bool) -> Floats:
    """The modes Q_m (point, mode) on a grid `u` (point,) whose cells are `du` wide.

    The ripples come first. Within each kind, even modes and odd ones alternate.
    """
    sines = _sine_modes(u, sharp and not undersampled, _KNEES[undersampled])
    return np.hstack([_without_motions(sines, u, du), _aberrations(u, du)])


def _sine_modes(u: Floats, sharp: bool, knee: float) -> Floats:
    """sin(π/2 (w(u) + 1) (m + 1)) × envelope(u), for each m.

    The warp w, from −1 to 1, widens them beyond the `knee`. `sharp` ones crowd about the
    half-maximum points, where a defocused star has its edges.
    """
    inside = np.clip(u, -REACH, REACH)
    warped = np.arcsinh(inside / knee) / np.arcsinh(REACH / knee)
    if sharp:
        warped = 0.35 * warped + 0.65 * np.tanh(inside / 0.7)
    sines = np.sin(np.pi / 2 * (warped[:, None] + 1) * np.arange(1, SINE_MODES + 1))
    return sines * ((1 + (u / 0.8) ** 2) ** (-1.3 if sharp else -0.9))[:, None]


def _aberrations(u: Floats, du: Floats) -> Floats:
    """The leading ways in which a typical profile changes under a small, random blur.

    The blur moves light by s with an amplitude of exp(−s² / 2 blur²). The modes are the principal
    components of the result: kurtosis and skew first. Each has a peak of 1.
    """
    shifts = np.linspace(0, 4, 17) * _OPTICAL_BLUR
    above, below = (moffat(u[:, None] - side * shifts, TYPICAL_SHAPE) for side in (1, -1))
    modes = np.empty((len(u), ABERRATIONS))
    for odd, pairs in enumerate((above + below, above - below)):
        moved = _without_motions(pairs * np.exp(-0.5 * (shifts / _OPTICAL_BLUR) ** 2), u, du)
        leading = np.linalg.eigh(moved.T * du @ moved)[1][:, ::-1][:, : ABERRATIONS // 2]
        modes[:, odd::2] = moved @ leading
    upper = modes[u > 0]
    return modes / upper[abs(upper).argmax(axis=0), np.arange(ABERRATIONS)]


def _without_motions(modes: Floats, u: Floats, du: Floats) -> Floats:
    """`modes` less what would move, widen or brighten a typical profile: other parameters' jobs."""
    typical = moffat(u, TYPICAL_SHAPE)
    slope = np.gradient(typical, u)
    motions = np.column_stack([typical, slope, typical + u * slope])
    measures = motions / (typical + 0.1)[:, None]
    measures[:, 0] = abs(u) < SPAN
    measures *= du[:, None]
    return modes - motions @ np.linalg.solve(measures.T @ motions, measures.T @ modes)
