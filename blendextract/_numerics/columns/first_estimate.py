"""First fluxes that are robust against cosmic rays, from which the rejection starts."""

import numpy as np

from ..base.arrays import Bools, Floats, ratio
from ..base.robust import masked_median


def median_ratio_estimate(
    profiles: Floats, data: Floats, good: Bools, with_sky: bool
) -> tuple[Floats, Floats]:
    """Fluxes (column, source) and sky (column, 1), by F_k = median (D − sky − others) / P_k.

    This is the paper's Section 5 for any number of `profiles` (column, source, row). Each source is
    measured in the pixels of its core where its profile is about the highest. In each column the
    sources are taken from the brightest down, and each is subtracted before the next is measured.
    """
    count, sources, rows = profiles.shape
    column = np.arange(count)
    sky: Floats = np.zeros((count, 1))
    if with_sky:
        wings = profiles.sum(axis=1)
        blank = good & (wings <= masked_median(wings, good)[:, None])
        sky = masked_median(data, blank)[:, None]
    if not sources:
        return np.zeros((count, 0)), sky

    # Only the few rows about each peak matter.
    peak = profiles.max(axis=2)
    half = int(np.clip(np.ceil(1 / max(np.median(peak), 1e-3)), 2, rows // 2))
    near = np.clip(profiles.argmax(axis=2)[..., None] + np.arange(-half, half + 1), 0, rows - 1)
    at = (column[:, None, None], near)
    shares = profiles.transpose(0, 2, 1)[at]  # (column, source, pixel, source)
    own = np.einsum("xsps->xsp", shares)
    owned = good[at] & (own > 0.1 * peak[..., None]) & (own >= 0.7 * shares.max(axis=3))
    above_sky = data[at] - sky[..., None]

    order = np.argsort(-abs(masked_median(ratio(above_sky, own), owned)), axis=1)
    flux = np.zeros((count, sources))
    for source in np.tile(order.T, (2, 1)):
        pick = (column, source)
        left = above_sky[pick] - np.einsum("xps,xs->xp", shares[pick], flux)
        flux[pick] += masked_median(ratio(left, own[pick]), owned[pick])
    return flux, sky
