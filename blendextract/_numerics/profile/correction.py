"""The numerical correction, which describes how a real star departs from the analytic core.

A small error in a bright star's profile is a large error in its faint companion's flux, so the core
alone is not enough. The correction adds Σ_m a_m Q_m(u), where u is the distance from the centre in
FWHM. The amplitudes a_m are fitted, and this module defines the profile modes Q_m.

There are three kinds. The *sine modes* can together make any smooth shape. The *aberrations* are
the few shapes that a spectrograph's optics give to a star, and they account for most of the
difference between two stars on one slit. The *haloes* are scattered light, and reach furthest.
"""

import numpy as np

from ..base.arrays import Floats
from .cores import SPAN, TYPICAL_SHAPE, moffat

SINE_MODES = 32
ABERRATIONS = 6
HALOES = np.array([1.5, 4.0, 10.0])  # their radii in FWHM
MODES = SINE_MODES + ABERRATIONS + len(HALOES)
REACH = 8.0  # FWHM; the sine modes end here
# The sine modes are finest within this many FWHM of the centre: the first value for a well sampled
# profile, and the second for an undersampled one. The pixels show no detail in an undersampled
# core, so its modes are spread almost evenly. They can then follow the diffraction rings that such
# sharp profiles often have.
_KNEES = 0.6, 4.0
_OPTICAL_BLUR = 0.22  # FWHM: the optics blur a star about half as much as all other causes do


def correction_modes(u: Floats, du: Floats, sharp: bool, undersampled: bool) -> Floats:
    """Return the modes Q_m (point, mode) on a grid `u` (point,) whose cells are `du` wide.

    The sine modes come first, then the aberrations and the haloes. Within the first two kinds, even
    and odd modes alternate. `sharp` asks for the sine modes of a "measured" profile.
    """
    sines = _sine_modes(u, sharp and not undersampled, _KNEES[undersampled])
    return np.hstack([_without_motions(sines, u, du), _aberrations(u, du), _haloes(u, du)])


def halo(u: Floats, radius: Floats) -> Floats:
    """Return (1 + (u / radius)²)^−3/2, scaled to an integral of 1."""
    fall = 1 + (u / radius) ** 2
    return 1 / (2 * radius * fall * np.sqrt(fall))


def _haloes(u: Floats, du: Floats) -> Floats:
    """Return the `HALOES` (point, mode), with their light taken from a typical core.

    The core gives up as much light as the halo has within `SPAN`, so a flux keeps its meaning.
    """
    haloes = halo(u[:, None], HALOES)
    typical, inside = moffat(u, TYPICAL_SHAPE), du * (abs(u) < SPAN)
    return haloes - np.outer(typical / (inside @ typical), inside @ haloes)


def _sine_modes(u: Floats, sharp: bool, knee: float) -> Floats:
    """Return sin(π/2 (w(u) + 1) (m + 1)) × envelope(u), of shape (point, mode).

    The warped coordinate w runs from −1 to 1, and makes the oscillations wider beyond the `knee`.
    With `sharp`, they are concentrated in the core, out to the half-maximum points where a
    defocused star has its edges.
    """
    inside = np.clip(u, -REACH, REACH)
    warped = np.arcsinh(inside / knee) / np.arcsinh(REACH / knee)
    if sharp:
        warped = 0.35 * warped + 0.65 * np.tanh(inside / 0.7)
    sines = np.sin(np.pi / 2 * (warped[:, None] + 1) * np.arange(1, SINE_MODES + 1))
    return sines * ((1 + (u / 0.8) ** 2) ** (-1.3 if sharp else -0.9))[:, None]


def _aberrations(u: Floats, du: Floats) -> Floats:
    """Return the main changes (point, mode) of a typical profile under a small, random blur.

    The blur moves light by a distance s, with an amplitude of exp(−s² / 2 blur²). The modes are the
    principal components of the resulting changes, of which the first two are kurtosis and skew.
    Each is scaled to a peak of 1.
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
    """Remove from `modes` (point, mode) the parts that would brighten, move or widen a profile.

    The flux, the centre and the width describe those changes, and the modes would be degenerate
    with them. For a typical profile p, the three patterns are p, p′ and p + u p′.
    """
    typical = moffat(u, TYPICAL_SHAPE)
    slope = np.gradient(typical, u)
    motions = np.column_stack([typical, slope, typical + u * slope])
    measures = motions / (typical + 0.1)[:, None]
    measures[:, 0] = abs(u) < SPAN
    measures *= du[:, None]
    return modes - motions @ np.linalg.solve(measures.T @ motions, measures.T @ modes)
