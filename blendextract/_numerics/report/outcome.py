"""All that a fit found, as plain arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri

from ..base.arrays import Bools, Floats, Ints, ratio
from ..base.bins import even_bounds
from ..base.inputs import Role
from ..fit.optimiser import fit_each_bin
from ..fit.strip import Strip
from ..frame_fit import FrameFit
from .flags import Flag
from .systematics import (
    cautious_covariance,
    centre_errors,
    error_modes,
    has_isolated_star,
    position_errors,
)
from .tilt import mixed_by_tilt

_LEAST_COVERAGE = 0.15  # of a source's light on usable pixels
_UNTRACED = 0.25  # error of the centre, in FWHM
_NEAR = 3.0  # FWHM about the sources over which chi-squared is taken
_UNLIKELY = 1e-6
_CUTS, _CUT_COLUMNS = 15, 20


@dataclass(frozen=True)
class Outcome:
    """Sources are in the order listed, templates, neighbours. The first two are `measured`."""

    listed: int
    flux: Floats  # (measured, column)
    covariance: Floats  # (column, measured, measured)
    masked: Bools  # (measured, column)
    error_modes: Floats  # (mode, measured, column): independent 1-sigma systematic errors
    positions: Floats  # (source,)
    position_errors: Floats  # (source,), NaN for one too faint to fit
    extents: Floats  # (source, 2): half-light radius and Sérsic index, NaN for a point
    traces: Floats  # (source, column)
    widths: Floats  # (source, column): FWHM of a point source
    shapes: Floats  # (source, column)
    chi2: Floats  # (column,)
    flags: Ints  # (column,)
    sky_noise: float  # of a typical pixel

    # The images cover only the fitted `rows` of a frame of `height` rows: (row, column).
    height: int
    rows: Ints
    model: Floats
    sky: Floats
    residual: Floats
    pixel_sigma: Floats
    rejected: Bools

    # For pictures: each source's mean light in a few runs of columns,
    cut_columns: Ints  # (cut, 2): first and stop
    cut_light: Floats  # (cut, source, row)
    # and the reference star's centre, FWHM and shape, fitted bin by bin.
    reference: int
    bin_columns: Floats  # (bin,)
    bin_values: Floats  # (bin, 3)
    bin_errors: Floats  # (bin, 3)

    @cached_property
    def sigma(self) -> Floats:
        """The error (measured, column) from each column's own noise; NaN where masked."""
        return np.where(self.masked, np.nan, np.sqrt(np.einsum("xii->ix", self.covariance)))

    @cached_property
    def systematic(self) -> Floats:
        return np.where(self.masked, np.nan, np.linalg.norm(self.error_modes.astype(float), axis=0))

    def hit_columns(self, source: int) -> Ints:
        """The column of each rejected pixel within 1 FWHM of a source."""
        row, column = np.nonzero(self.rejected)
        distance = abs(self.rows[row] - self.traces[source, column])
        return column[distance <= np.maximum(self.widths[source, column], 1)]

    def role(self, source: int) -> str:
        if source < self.listed:
            return "source"
        return "template" if source < len(self.flux) else "neighbour"


def summarise(fit: FrameFit) -> Outcome:
    model = fit.model
    measured = model.having(Role.LISTED, Role.TEMPLATE)
    everyone = range(len(model.sources))
    values = model.values(fit.basis)
    traces, _, shapes = np.stack([model.geometry(i, values) for i in everyone], axis=1)
    widths = np.array([model.full_width(i, values) for i in everyone])
    isolated = has_isolated_star(model)
    covariance = fit.optimum.covariance if isolated else cautious_covariance(model, fit.optimum)

    flux, flux_covariance = _fluxes(fit, len(measured))
    each = np.array([_source_flags(fit, covariance, i, traces[i], widths[i]) for i in measured])
    listed = model.having(Role.LISTED)
    chi2, poor = _chi2(fit, listed or measured, traces, widths)
    flags = np.bitwise_or.reduce(each[listed or measured]) | poor * Flag.POOR_FIT.value
    masked = each & (Flag.NO_DATA | Flag.OFF_DETECTOR).value > 0
    return Outcome(
        listed=len(listed),
        flux=np.where(masked, np.nan, flux),
        covariance=flux_covariance,
        masked=masked,
        error_modes=error_modes(fit, covariance, measured).astype(np.float32),
        positions=model.positions,
        position_errors=position_errors(fit, covariance),
        extents=np.array(
            [model.extent(i) if model.sources[i].extent else (np.nan, np.nan) for i in everyone]
        ),
        traces=traces,
        widths=widths,
        shapes=shapes,
        chi2=chi2,
        sky_noise=fit.strips[fit.home(0)].typical_noise,
        flags=flags.astype(np.int16),
        **_images(fit),
        **_bin_fits(fit),
    )


def _fluxes(fit: FrameFit, count: int) -> tuple[Floats, Floats]:
    flux, covariance = np.zeros((count, len(fit.basis))), np.zeros((len(fit.basis), count, count))
    for strip in fit.strips:
        own = np.array([i for i in strip.members if i < count])
        full = strip.flux_covariance
        if strip.cutout.sky_sigma is not None:
            # An error in a sky subtracted beforehand is common to the pixels of a source.
            pull = strip.design @ (strip.weight * strip.cutout.sky_sigma)[..., None]
            shift = (strip.fit.covariance @ pull)[:, : len(strip.members)]
            full = full + shift * shift.transpose(0, 2, 1)
        flux[own] = strip.flux.T[: len(own)]
        covariance[:, own[:, None], own] = full[:, : len(own), : len(own)]
    return flux, covariance


def _source_flags(
    fit: FrameFit, covariance: Floats, source: int, trace: Floats, width: Floats
) -> Ints:
    strip = fit.strips[fit.home(source)]
    slot = strip.members.index(source)
    core = abs(strip.rows - trace[:, None]) <= np.maximum(width, 1)[:, None]
    first, stop = strip.window.lit
    found = {
        Flag.NO_DATA: (strip.coverage[:, slot] < _LEAST_COVERAGE)
        | (np.count_nonzero(strip.weight, axis=1) < len(strip.members) + strip.sky_terms),
        Flag.BAD_PIXEL: (core & ~strip.good).any(axis=1),
        Flag.COSMIC_RAY: (core & strip.rejected).any(axis=1),
        Flag.OFF_DETECTOR: (trace < first - 0.5) | (trace > stop - 0.5),
        Flag.UNTRACED: centre_errors(fit, covariance, source, fit.basis) > _UNTRACED * width,
        Flag.TILTED_LINE: mixed_by_tilt(strip, slot),
    }
    return np.sum([flag.value * where for flag, where in found.items()], axis=0)


def _chi2(
    fit: FrameFit, sources: list[int], traces: Floats, widths: Floats
) -> tuple[Floats, Bools]:
    """Reduced chi-squared near the sources, and where it is too high to be chance."""
    total, freedom, scaled = np.zeros((3, len(fit.basis)))
    for strip in fit.strips:
        own = [i for i in strip.members if i in sources]
        if own:
            near = np.any(
                [abs(strip.rows - traces[i, :, None]) < _NEAR * widths[i, :, None] for i in own],
                axis=0,
            )
            weight = strip.weight * near
            chi2 = np.einsum("xr,xr,xr->x", weight, strip.residual, strip.residual)
            total += chi2
            scaled += chi2 / max(strip.scatter, 1) ** 2
            # The sky is fitted to the whole window, so these pixels bear only their share of it.
            count = np.count_nonzero(weight, axis=1)
            share = ratio(count, np.count_nonzero(strip.weight, axis=1))
            freedom += count - len(own) - strip.sky_terms * share
    limits = chdtri(np.arange(1, max(freedom.max(), 0) + 3), _UNLIKELY)
    poor = (freedom >= 1) & (scaled > limits[np.maximum(freedom, 0).astype(int)])
    return np.where(freedom >= 1, ratio(total, freedom), np.nan), poor


def _images(fit: FrameFit) -> dict:
    strips = [strip for strip in fit.strips if strip.window.frame == 0]
    rows = np.unique(np.concatenate([strip.rows for strip in strips]))
    columns = len(fit.basis)
    shape = (len(rows), columns)
    images = {
        "model": np.zeros(shape),
        "sky": np.full(shape, np.nan),
        "residual": np.full(shape, np.nan),
        "pixel_sigma": np.full(shape, np.nan, np.float32),
        "rejected": np.zeros(shape, bool),
    }
    bounds = even_bounds(columns, _CUTS)
    starts = np.maximum((bounds[1:] + bounds[:-1] - _CUT_COLUMNS) // 2, 0)
    cut_columns = np.column_stack([starts, np.minimum(starts + _CUT_COLUMNS, columns)])
    cut_light = np.zeros((len(starts), len(fit.model.sources), len(rows)))
    for strip in strips:
        first = int(np.searchsorted(rows, strip.rows[0]))
        place = slice(first, first + len(strip.rows))
        for name, image in _strip_images(strip).items():
            where = strip.good if name in ("residual", "pixel_sigma") else strip.inside
            np.copyto(images[name][place].T, image, where=where, casting="same_kind")
        flux = strip.measured_flux
        for light, (start, stop) in zip(cut_light, cut_columns, strict=True):
            profiles = strip.design[start:stop, : len(strip.members)]
            light[strip.members, place] = (flux[start:stop, :, None] * profiles).mean(axis=0)
    cuts = {"cut_columns": cut_columns, "cut_light": cut_light}
    return {"height": strips[0].slit.shape[0], "rows": rows} | images | cuts


def _strip_images(strip: Strip) -> dict[str, np.ndarray]:
    return {
        "model": strip.light + strip.spill_share * strip.spill,
        "sky": strip.sky,
        "residual": strip.residual,
        "pixel_sigma": np.sqrt(strip.variance),
        "rejected": strip.rejected,
    }


def _bin_fits(fit: FrameFit) -> dict:
    model = fit.model
    strip = fit.optimum.fits[fit.home(model.reference)].strip
    values, errors = fit_each_bin(model, strip, steps=1)
    values[:, 0] += model.positions[model.reference]
    smooth = model.values(strip.bins.basis)
    whole_over_core = (
        model.full_width(model.reference, smooth) / model.geometry(model.reference, smooth)[1]
    )
    values[:, 1] = np.exp(values[:, 1]) * whole_over_core
    errors[:, 1] *= values[:, 1]
    return {
        "reference": model.reference,
        "bin_columns": strip.bins.columns,
        "bin_values": values,
        "bin_errors": errors,
    }
