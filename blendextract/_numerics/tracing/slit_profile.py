"""The mean cut along the slit, and the stars that are plain to see in it."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from ..base.arrays import Floats, Ints, ratio
from ..base.bins import Bins, shift_rows, sky_light
from ..base.robust import masked_median
from ..base.slit import Slit
from ..profile.cores import FWHM_PER_SIGMA
from .peaks import SLIT_FLAWS

CLEAR_PEAK = 7.0  # sigma
_NEGATIVE = (0.02, 0.2)  # of the highest peak: depths at which a trough may, or must, be a trace
_SURROUNDINGS, _RIM = 5.0, 1.5  # FWHM from a peak; a bright rim lies right at the slit's end
_UNEVEN = 0.3  # of the sky: the most by which a lit slit varies
_BRIGHT = 300.0  # sigma, for a star whose wings reach far


@dataclass(frozen=True)
class SlitProfile:
    """Smoothed light above the sky, and its noise, against the row (row,) at the middle column."""

    rows: Ints
    light: Floats
    noise: Floats
    sky: float
    fwhm: float

    def stars(self) -> list[float]:
        """Rows of the `peaks`, and then of the `troughs`."""
        return [*self.peaks(), *self.troughs()]

    def peaks(self) -> list[float]:
        """Rows of the peaks that stand clear of the noise."""
        light, fwhm, least = self.light, self.fwhm, CLEAR_PEAK * self.noise
        apart = max(0.8 * fwhm, 1)
        peaks, _ = find_peaks(light, prominence=least, width=0.5 * fwhm, distance=apart)
        # Sky between two negative traces is a peak too, but no star.
        peaks = peaks[light[peaks] > 0.5 * least[peaks]]
        return [float(self.rows[i]) for i in peaks]

    def troughs(self) -> list[float]:
        """Rows of the negative traces of a difference of frames."""
        # Dust can remove no more than the sky's light, so a deeper trough is a negative trace.
        dust = np.clip(self.sky, *np.multiply(_NEGATIVE, max(self.light.max(), 0)))
        depth = np.maximum(CLEAR_PEAK * self.noise, dust)
        widths = 0.5 * self.fwhm, 3 * self.fwhm
        below = np.maximum(-self.light, 0)  # or stars on both sides would add to its width
        troughs, _ = find_peaks(below, height=depth, prominence=depth, width=widths)
        return [float(self.rows[i]) for i in troughs]

    def is_bright(self, row: float) -> bool:
        i = int(row) - self.rows[0]
        return bool(abs(self.light[i]) > _BRIGHT * self.noise[i])

    def rise(self, row: float) -> float:
        """Return a peak's height over its surroundings, or 0 for uneven sky or the slit's rim."""
        i = int(row) - self.rows[0]

        def lowest(fwhms: float) -> tuple[float, float]:
            reach = int(fwhms * self.fwhm)
            return self.light[max(i - reach, 0) : i + 1].min(), self.light[i : i + reach + 1].min()

        rise = float(self.light[i] - max(lowest(_SURROUNDINGS)))
        reach = int(_SURROUNDINGS * self.fwhm)
        sides = self.light[max(i - reach, 0) : i + 1], self.light[i : i + reach + 1]
        if self.light[i] - max(map(np.median, sides)) < CLEAR_PEAK / 2 * self.noise[i]:
            return 0.0  # it is only the rows between two dips
        dark = min(lowest(_RIM if rise > _UNEVEN * self.sky else _SURROUNDINGS))
        on_a_step = dark < -max(_UNEVEN * self.sky, rise) and self.sky > rise
        return 0.0 if rise < SLIT_FLAWS * self.sky or on_a_step else rise


def slit_profile(
    slit: Slit, first: int, stop: int, trace_offset: Floats, fwhm: float
) -> SlitProfile | None:
    """The mean cut of some detector rows, along a trace with that `trace_offset` (column,)."""
    return profile_of_bins(slit.median_bins(first, stop), trace_offset, fwhm)


def trace_offset_in_bins(bins: Bins, trace_offset: Floats) -> Floats:
    """Interpolate a `trace_offset` (column,) to the middle of each bin."""
    return np.interp(bins.columns, np.arange(len(trace_offset)), trace_offset)


def profile_of_bins(bins: Bins, trace_offset: Floats, fwhm: float) -> SlitProfile | None:
    """Average the straightened bins into one cut, Σ w (data − sky) / Σ w, and smooth it.

    `trace_offset` is (column,). Returns None if almost no rows are usable.
    """
    trace_offset = trace_offset_in_bins(bins, trace_offset)
    good = bins.precision > 0
    weight = good * masked_median(bins.precision, good)[:, None]
    sky = masked_median(bins.data, good)[:, None]
    total = shift_rows(weight, trace_offset).sum(axis=0)
    seen = total > 0.2 * total.max()
    if seen.sum() < 5:
        return None
    rows = bins.rows
    cut = ratio(shift_rows(weight * (bins.data - sky), trace_offset).sum(axis=0), total)
    spread = ratio(shift_rows(ratio(weight**2, bins.precision), trace_offset).sum(axis=0), total**2)
    sigma = fwhm / FWHM_PER_SIGMA / 2
    light = gaussian_filter1d(np.interp(rows, rows[seen], cut[seen]), sigma)
    noise = np.sqrt(np.interp(rows, rows[seen], spread[seen]) / max(3.5 * sigma, 1))
    return SlitProfile(
        rows, light, noise, float(sky_light(bins) @ weight.sum(axis=1) / weight.sum()), fwhm
    )
