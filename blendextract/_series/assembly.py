"""Gather the finished frames into the record of a series."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.time import Time

from .._numerics.base.arrays import Bools, Floats, ratio
from .._results.wavelengths import NOTABLE_SHIFT
from .._warnings import Notice
from .combining import average, frame_weights, throughput
from .digest import Digest
from .hits import find_hits
from .outliers import mismatches, outliers
from .passes import Passes
from .record import SeriesRecord
from .resampling import Resampler
from .storage import FrameResults
from .tasks import Plan
from .times import Timing

_COUNTS = (u.adu, u.DN, u.count, u.electron, u.photon, u.one)
_NAMED = 5  # the most frames that one warning names


def assemble(
    passes: Passes,
    plan: Plan,
    times: Time | None,
    least_transparency: float,
    notes: Sequence[Notice],
    meta: dict[str, Any],
) -> SeriesRecord:
    """Put the frames' spectra on the first one's wavelengths, mask bad frames, and average.

    A frame's *throughput* is its templates' light relative to the median frame's, or its relative
    exposure time if there is no template. Each spectrum is divided by it before the average. The
    *transparency* is the stars' relative light per unit of exposure, and shows cloud.
    """
    names, digests = passes.frames.names, dict(sorted(passes.digests.items()))
    results = FrameResults(passes.results, len(names))
    first = passes.results.load(min(digests))
    listed, axes, origin = first.outcome.listed, first.axes, digests[min(digests)].position
    flux, variance = np.full((2, len(axes), len(names), axes.shape[1]), np.nan)
    for index, digest in digests.items():
        for i, (own, wanted) in enumerate(zip(digest.axes, axes, strict=True)):
            grid = Resampler(own, wanted)
            flux[i, index] = grid.values(digest.flux[i])
            variance[i, index] = grid.variance(digest.variance[i])

    def each(name: str) -> Floats:
        return np.array([getattr(digests.get(i), name, np.nan) for i in range(len(names))], float)

    timings = [passes.timings.get(index, Timing()) for index in range(len(names))]
    exposure = np.array([timing.exposure for timing in timings])
    # Rates and calibrated fluxes do not grow with the exposure.
    counted = first.unit in _COUNTS
    timed = np.isfinite(exposure[list(digests)])
    length = np.ones(len(names))
    if counted and timed.any():
        length = np.nan_to_num(exposure / np.nanmedian(exposure[list(digests)]), nan=1)
    has_template = listed < len(axes)
    scale = throughput(flux[listed:]) if has_template else length
    transparency = scale / length if has_template else np.full(len(names), np.nan)
    if not has_template and listed > 1:
        # A source may fade, but only cloud dims them all.
        transparency = np.fmax.reduce([throughput(f[None]) for f in flux]) / length
    if np.isfinite(transparency).any():
        transparency = transparency / np.nanmedian(transparency)

    failures = passes.frames.failures | mismatches(digests)
    for index in digests.keys() - failures.keys():
        if (has_template or listed > 1) and not transparency[index] > least_transparency:
            text = f"The stars have {transparency[index]:.1%} of their usual light: cloud."
            failures[index] = Notice("cloud", text)
    failures |= outliers({i: d for i, d in digests.items() if i not in failures}, scale)
    used = np.array([index not in failures for index in range(len(names))])
    if not used.any():
        raise ValueError("The stars are masked or have no light in every frame.")
    flux[:, ~used] = variance[:, ~used] = np.nan
    counted_once = used & ~np.isin(range(len(names)), list(passes.repeats))
    weights = frame_weights(variance, scale, each("sky_variance"), counted_once)
    averaged = {index: digest for index, digest in digests.items() if counted_once[index]}
    hits, means = np.zeros(flux.shape, bool), np.zeros((2, *axes.shape))
    for i in range(len(axes)):
        found = find_hits(averaged, scale, axes, i, plan.resolution)
        worth = _leave_out(found, averaged, axes, i, flux[i], hits[i])
        factor = ratio(1, np.where(used, scale, 0))[:, None]
        means[:, i] = average(flux[i] * factor, variance[i] * factor**2, weights[i], worth)
    flexure = each("flexure") - np.nan_to_num(digests[min(digests)].flexure)
    said = {i: d.notices for i, d in digests.items()} | {i: (n,) for i, n in failures.items()}
    mjd, time_scale = _times(timings, times, used)
    frames = {
        "name": np.array(names),
        "mjd": mjd,
        "exposure": exposure,
        "shift": each("position") - origin,
        "flexure": flexure,
        "fwhm": each("fwhm"),
        "sky": each("sky"),
        "throughput": np.where(used, scale, np.nan),
        "transparency": transparency,
        "chi2": each("chi2"),
        "rejected": np.nan_to_num(each("rejected")).astype(int),
        "masked": ~used,
        "note": np.array([" ".join(n.text for n in said[i]) for i in range(len(names))]),
    }
    warnings = [
        *_grouped({i: said[i] for i in failures}, names, "Masked"),
        *_grouped({i: said[i] for i in digests if used[i]}, names, "In"),
    ]
    warnings += _of_flexure(flexure, used, names, plan.own_wavelengths)
    if passes.repeats:
        repeat, original = min(passes.repeats.items())
        warnings.append(
            f"{names[repeat]} is listed twice, or has the same pixels and time as "
            f"{names[original]}. The averages count each exposure once. Remove the "
            f"{len(passes.repeats)} that repeat another from the list."
        )
    if times is None:
        warnings += dict.fromkeys(text for i in np.flatnonzero(used) for text in timings[i].doubts)
    if counted and not has_template and 0 < timed.sum() < timed.size:
        warnings.append(
            "Some frames give no exposure time, and were taken to have the median one. Set EXPTIME."
        )
    kinds = {notice.kind for digest in digests.values() for notice in digest.notices}
    return SeriesRecord(
        results=results,
        frames=frames,
        time_scale=time_scale,
        places=_places(timings, times, used),
        flux=flux,
        variance=variance,
        hits=hits,
        weights=weights,
        mean_flux=means[0],
        mean_variance=means[1],
        axes=axes,
        positions=first.outcome.positions[: len(axes)],
        listed=listed,
        unit=first.unit,
        uncertainty_class=first.uncertainty_class,
        header=first.header,
        meta={k: v for k, v in first.meta.items() if k not in ("flexure", "sky")} | meta,
        warnings=(*(note.text for note in notes if note.kind not in kinds), *warnings),
    )


def _leave_out(
    found: Mapping[int, Bools],
    digests: Mapping[int, Digest],
    axes: u.Quantity,
    source: int,
    flux: Floats,
    hits: Bools,
) -> Floats:
    """Mark one source's hits on the common wavelengths, and return each column's worth.

    `found` holds the hits in each frame's own columns. `hits` and `flux` (frame, column) are
    changed in place. A resampled hit rings in the columns beside it, so the flux is resampled again
    without it.

    The *worth* (frame, column) is the fraction of its frame's weight that a column keeps in the
    average. It is the undamaged variance over the actual one, and 0 where the column is masked or
    hit.
    """
    worth = np.zeros(flux.shape)
    for index, digest in digests.items():
        grid = Resampler(digest.axes[source], axes[source])
        clean = grid.values(np.where(found[index], np.nan, digest.flux[source]))
        hits[index] = np.isnan(clean) & np.isfinite(flux[index])
        flux[index, ~hits[index]] = clean[~hits[index]]
        both = digest.undamaged_variance(source), digest.variance[source]
        worth[index] = np.where(np.isnan(clean), 0, ratio(*map(grid.variance, both)))
    return worth


def _of_flexure(flexure: Floats, used: Bools, names: list[str], trusted: bool) -> Iterator[str]:
    """Yield warnings about shifts along the dispersion that were not removed from the averages."""
    sizes = np.nan_to_num(abs(flexure)) * used
    if sizes.max() < NOTABLE_SHIFT:
        return
    if trusted:
        yield (
            f"The frames' own wavelengths were trusted, but the lines of {names[sizes.argmax()]} "
            f"lie {sizes.max():.1f} pixels from those of the first frame. Unless the wavelengths "
            "were corrected for the Earth's motion, give the first frame's as spectral_axis, and "
            "all frames are registered to it."
        )
    else:
        text = (
            "No lines of the sky or a template show its shift along the dispersion, though other "
            f"frames have moved by up to {sizes.max():.1f} pixels. Leave it out, or give a list "
            "of solutions as spectral_axis."
        )
        unknown = np.flatnonzero(used & np.isnan(flexure)).tolist()
        yield from _grouped({i: (Notice("flexure", text),) for i in unknown}, names, "In")


def _times(timings: list[Timing], given: Time | None, used: np.ndarray) -> tuple[Floats, str]:
    """Return each frame's MJD, and their time scale.

    Unless the times are `given`, they are all NaN if any used frame lacks one. A masked frame
    without a time gets one by interpolation, or by extrapolation at either end.
    """
    if given is not None:
        return given.mjd, given.scale
    mjd = np.array([timing.mjd for timing in timings])
    scales = np.array([timing.scale for timing in timings])
    scale, others = str(scales[used][0]), set(scales[used])
    # Mixed scales are converted to one. That is impossible for a local clock, and UT1 would need
    # the Earth's measured rotation.
    if np.isnan(mjd[used]).any() or (len(others) > 1 and others & {"local", "ut1"}):
        return np.full(len(mjd), np.nan), "utc"
    for other in others - {scale}:
        chosen = (scales == other) & np.isfinite(mjd)
        mjd[chosen] = getattr(Time(mjd[chosen], format="mjd", scale=other), scale).mjd
    known = np.flatnonzero(np.isfinite(mjd))
    step = np.median(np.diff(mjd[known]) / np.diff(known)) if len(known) > 1 else 1 / 86400
    index = np.arange(len(mjd))
    return np.interp(index, known, mjd[known]) + step * (
        index - index.clip(known[0], known[-1])
    ), scale


def _places(timings: list[Timing], given: Time | None, used: np.ndarray) -> Floats | None:
    """Return the observatory's geocentric position in metres, or None if a used frame has none.

    The shape is (3,), or (frame, 3) if the frames differ.
    """
    if given is not None and given.location is not None:
        return np.stack([axis.to_value(u.m) for axis in given.location.geocentric], axis=-1)
    stated = [timing.place for timing, use in zip(timings, used, strict=True) if use]
    if None in stated:
        return None
    places = np.array([timing.place or stated[0] for timing in timings])
    return places[0] if (places == places[0]).all() else places


def _grouped(notices: dict[int, tuple[Notice, ...]], names: list[str], lead: str) -> Iterator[str]:
    """One warning for all the frames that have a notice of one kind."""
    groups: dict[str, tuple[str, list[int]]] = {}
    for index in sorted(notices):
        for notice in notices[index]:
            frames = groups.setdefault(notice.kind, (notice.text, []))[1]
            frames += [index] * (index not in frames[-1:])
    for example, frames in groups.values():
        more = f" and {len(frames) - _NAMED} more" * (len(frames) > _NAMED)
        which = ", ".join(names[index] for index in frames[:_NAMED]) + more
        yield f"{lead} {'every frame' if len(frames) == len(names) > 1 else which}: {example}"
