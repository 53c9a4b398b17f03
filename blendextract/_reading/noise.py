"""Build a frame's variance from its stated noise, checked against the frame's own scatter.

Every variance has the form ``blank + |data| / gain`` or ``blank + max(data, 0) / gain``, where
``blank`` is the variance at a level of zero and does not depend on the pixel's own value. The fit
relies on this form to compute its weights from the model in place of the noisy data.
"""

from dataclasses import dataclass

import astropy.units as u
import numpy as np

from .._numerics.columns import photon_transfer
from .._numerics.columns.photon_transfer import Scatter
from .._numerics.columns.removed_sky import removed_sky_variance
from .detector import Stated
from .notes import Notes

_GAIN_TOLERANCE = 1.35
_SCATTER_TOLERANCE = 1.25  # in sigma
_GIVE_GAIN = "give gain= (--gain)"
_GIVE_READ_NOISE = "give read_noise= (--read-noise)"


@dataclass(frozen=True)
class Detector:
    """What is stated about a frame's noise."""

    unit: u.UnitBase
    gain: Stated  # electrons per unit of the data
    read_noise: Stated  # electrons
    bias_variance: float | np.ndarray  # of a subtracted bias frame
    bias_subtracted: bool
    integers: bool  # as in a raw frame


def frame_variance(
    data: np.ndarray, good: np.ndarray, detector: Detector, notes: Notes
) -> np.ndarray:
    """Return the variance of every pixel of a frame with horizontal dispersion."""
    scatter = photon_transfer.sample_scatter(data, good)
    stated_noise = detector.read_noise.value
    if scatter is None and (detector.gain.value is None or stated_noise is None):
        raise ValueError(
            "the noise is not stated and the frame shows no scatter to measure it from; "
            f"{_GIVE_GAIN} and {_GIVE_READ_NOISE}"
        )
    wide = scatter
    if detector.gain.value is None:
        wide = photon_transfer.sample_scatter(data, good, bright=True)
    slope = photon_transfer.fit_slope(wide) if wide else None
    gain = _gain(detector, scatter, slope, notes)
    read_variance = ((stated_noise or 0) / gain) ** 2
    if stated_noise is not None:
        notes.lines["read noise"] = f"{stated_noise:.4g} e-, {detector.read_noise.origin}"
    notes.lines["uncertainty"] = "from the gain and the read noise"
    blank = read_variance + detector.bias_variance
    floor = read_variance or gain**-2

    if scatter and detector.bias_subtracted:
        _check_bias(scatter, notes)
    removed = removed_sky_variance(data, good, gain, float(np.mean(blank))) if scatter else None
    if removed is not None:
        notes.lines["uncertainty"] = (
            "from the gain and each column's scatter, as the sky seems to have been subtracted"
        )
        notes.lines.setdefault("read noise", "part of the measured scatter")
        variance, blank, floor = np.abs(data), removed, removed.min()
    else:
        variance = np.maximum(data, 0)
        if scatter:
            blank = _blank_variance(scatter, gain, slope, detector, data.shape[1], notes)
            lowest = float(np.min(blank))
            floor = lowest if lowest > 0 else scatter.dark_variance / 4
    variance /= gain
    variance += blank
    np.nan_to_num(variance, copy=False, nan=floor, posinf=floor)
    return np.maximum(variance, floor, out=variance)


def _gain(
    detector: Detector, scatter: Scatter | None, slope: tuple[float, float] | None, notes: Notes
) -> float:
    """Return the stated gain, or else an estimate from the frame's scatter with a warning."""
    stated, per = detector.gain, f"e-/{'ADU' if detector.unit == u.adu else f'({detector.unit})'}"
    if stated.value is not None:
        per = "" if detector.unit == u.electron else f" {per}"
        notes.lines["gain"] = f"{stated.value:.4g}{per}, {stated.origin}"
        return stated.value
    counts = detector.unit in (u.adu, u.count)
    remedy = _GIVE_GAIN if counts else "add an ERR or VAR extension"
    if slope is not None:
        gain = 1 / slope[0]
        line = f"{gain:.3g} +/- {gain**2 * slope[1]:.2g} {per}, estimated from the scatter"
    elif counts or scatter is None:
        gain, line = 1.0, f"1 {per}, assumed as the frame has too little range to measure it"
    else:
        # The lowest gain that the scatter allows makes all of the sky's variance photon noise.
        sigma = scatter.dark_variance**0.5
        gain = max(scatter.dark_level, 10 * sigma) / scatter.dark_variance
        line = f"{gain:.3g} {per}, assumed as the frame has too little range to measure it"
    notes.lines["gain"] = f"{line} ({stated.origin})"
    notes.warn("gain estimated", f"gain {notes.lines['gain']}; {remedy}")
    return gain


def _blank_variance(
    scatter: Scatter,
    gain: float,
    slope: tuple[float, float] | None,
    detector: Detector,
    columns: int,
    notes: Notes,
) -> float | np.ndarray:
    """Return the variance at a level of zero, for a frame that still has its sky.

    This is normally the variance of the read noise and the bias frame. If the scatter is too low
    for the frame's level, a bias level is taken to remain, and the variance is measured instead.
    """
    stated = detector.read_noise
    read_variance = ((stated.value or 0) / gain) ** 2
    bias_variance = float(np.mean(detector.bias_variance))
    offset, error = photon_transfer.fit_offset(scatter, 1 / gain)

    # A wrong gain, or averaging, also lowers the scatter, but by a factor and not by a constant.
    wrong_gain = (
        slope is not None
        and abs(np.log(slope[0] * gain)) > np.log(_GAIN_TOLERANCE) + 2 * slope[1] / slope[0]
    )
    true_slope, true_offset = 1 / gain, offset
    if slope is not None and wrong_gain and slope[0] < 1 / gain:
        true_slope = slope[0]
        true_offset, error = photon_transfer.fit_offset(scatter, true_slope)
        error = np.hypot(error, slope[1] * scatter.dark_level)
    expected = (read_variance + bias_variance) * true_slope * gain
    shortfall = expected - true_offset
    margin = (0.05 if detector.integers else 0.2) * scatter.dark_variance + 4 * error
    above_zero = scatter.dark_level > 5 * scatter.dark_variance**0.5
    # Too high a read noise also leaves a shortfall, but cannot make the offset negative, and a
    # bias level cannot lie above the darkest pixels.
    fits_below_dark = margin < shortfall < true_slope * scatter.dark_level + margin
    if above_zero and (true_offset < -margin or (fits_below_dark and true_offset < expected / 4)):
        level = min(shortfall / true_slope, scatter.dark_level)
        _note_pedestal(level, scatter, gain, detector, notes)
        if slope is not None and wrong_gain:
            notes.warn(
                "gain contradicted",
                f"the scatter suggests a gain of {1 / slope[0]:.3g}, not {gain:.3g}; {_GIVE_GAIN}",
            )
        return photon_transfer.fit_column_offsets(scatter, 1 / gain, offset, columns)

    if stated.value is None:
        # Under a bright sky the read noise cannot be measured, but then it hardly matters.
        read_variance = max(true_offset - bias_variance, min(error, scatter.dark_variance / 20))
        notes.lines["read noise"] = (
            f"{gain * read_variance**0.5:.3g} e-, estimated from the scatter ({stated.origin})"
        )
        notes.warn(
            "read noise estimated", f"read noise {notes.lines['read noise']}; {_GIVE_READ_NOISE}"
        )
    _check_scatter(scatter, gain, read_variance + bias_variance, slope, notes)
    return read_variance + detector.bias_variance


def _note_pedestal(
    level: float, scatter: Scatter, gain: float, detector: Detector, notes: Notes
) -> None:
    notes.lines["uncertainty"] = "from the gain and the scatter, as a bias level seems to remain"
    if detector.read_noise.value is None:
        notes.lines["read noise"] = (
            f"{gain * scatter.dark_variance**0.5:.3g} e- at most, estimated from the darkest "
            f"pixels ({detector.read_noise.origin})"
        )
        notes.warn(
            "read noise bounded", f"read noise {notes.lines['read noise']}; {_GIVE_READ_NOISE}"
        )
        amount = f"of up to {scatter.dark_level:.0f}"
    else:
        amount = f"of about {level:.0f}"
    notes.warn(
        "bias remains",
        f"a bias level {amount} {detector.unit} seems not to have been removed, so the "
        "uncertainty follows the measured scatter; give bias= (--bias) a level or a frame",
    )


def _check_bias(scatter: Scatter, notes: Notes) -> None:
    level = np.median(scatter.rank)
    if level < -3 * scatter.dark_variance**0.5:
        notes.warn(
            "bias too high",
            f"the frame lies at {level:.0f} once the bias is subtracted; check bias= (--bias), "
            "and leave it out if the frame is already reduced",
        )


def _check_scatter(
    scatter: Scatter, gain: float, blank: float, slope: tuple[float, float] | None, notes: Notes
) -> None:
    ratio, error = photon_transfer.scatter_ratio(scatter, 1 / gain, blank)
    if abs(np.log(max(ratio, 1e-12))) < 2 * np.log(_SCATTER_TOLERANCE) + 3 * error:
        return
    hint = f" (it suggests a gain of {1 / slope[0]:.3g})" if slope else ""
    cause = ", or the frame was averaged or resampled" if ratio < 1 else ""
    notes.warn(
        "wrong scatter",
        f"the scatter in the sky is {ratio**0.5:.2f} times the stated noise{hint}: the gain, read "
        f"noise or bias is wrong{cause}; {_GIVE_GAIN} and read_noise= (--read-noise)",
    )
