"""The modes of the numerical correction, which takes up what the analytic core lacks."""

import numpy as np

from ..base.arrays import Floats
from .cores import SPAN, TYPICAL_SHAPE, moffat

MODES = 32
REACH = 8.0  # FWHM; the correction ends here
MODE_IS_ODD = np.arange(MODES) % 2 == 1


def correction_modes(u: Floats, du: Floats, sharp: bool) -> Floats:
    """The modes (point, mode) on a grid `u` (point,) whose cells are `du` wide.

        B_m(u) = sin(π/2 (w(u) + 1) (m + 1)) × envelope(u)

    These are ripples of rising frequency, alternately even and odd. The warp w, from −1 to 1,
    widens them in the wings. `sharp` ones crowd about the half-maximum points, where a defocused
    star has its edges. What would move, widen or brighten a typical profile is then projected
    out, since those are other parameters' jobs.
    """
    inside = np.clip(u, -REACH, REACH)
    warped = np.arcsinh(inside / 0.6) / np.arcsinh(REACH / 0.6)
    if sharp:
        warped = 0.35 * warped + 0.65 * np.tanh(inside / 0.7)
    ripples = np.sin(np.pi / 2 * (warped[:, None] + 1) * np.arange(1, MODES + 1))
    modes = ripples * ((1 + (u / 0.8) ** 2) ** (-1.3 if sharp else -0.9))[:, None]

    typical = moffat(u, TYPICAL_SHAPE)
    slope = np.gradient(typical, u)
    motions = np.column_stack([typical, slope, typical + u * slope])
    measures = motions / (typical + 0.1)[:, None]
    measures[:, 0] = abs(u) < SPAN
    measures *= du[:, None]
    return modes - motions @ np.linalg.solve(measures.T @ motions, measures.T @ modes)
