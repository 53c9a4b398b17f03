"""Simulated long-slit frames of known truth. No code here is shared with the fitter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import numpy as np
from astropy.nddata import CCDData, VarianceUncertainty
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from .profiles import enclosed_light, pixel_shares

_MAX_PIXELS = 2**26
_SKY_LINE_SIGMA = 1.3  # columns


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """A frame made by `simulate`, together with the true values that went into it.

    Plain arrays are in electrons or pixels, and images are indexed (row, column).

    Attributes
    ----------
    image : `~astropy.nddata.CCDData`
        The frame in electrons. As in a real frame, its variance is estimated from the noisy data,
        and its mask does not mark the cosmic rays.
    flux : ndarray (source, column)
        Each source's total flux, including light that misses the detector.
    template_flux : ndarray or None
        The total flux of the template, with shape (column,), or (template, column) if a list of
        templates was given.
    positions : ndarray (source,)
        Each source's row at the middle column.
    traces : ndarray (source, column)
        Each source's row in every column.
    sky : ndarray
        The image of the sky alone, without noise.
    noiseless : ndarray
        The image of the sky, templates and sources, without noise or cosmic rays.
    cosmic_rays : ndarray of bool
        The pixels that were hit.
    wavelengths : `~astropy.units.Quantity`
        The wavelength of every pixel. In the middle row it is 4000 Angstrom plus 1.5 per column.
    noise_limit : ndarray (source, column)
        The 1-sigma flux error of the best column-by-column extraction, with the profiles and the
        sky known exactly. It is infinite where a source cannot be measured.

    Examples
    --------
    Compare an extraction with the truth:

    >>> from blendextract import deblend, simulate
    >>> truth = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1)
    >>> truth
    <Simulation: 64 x 256 pixels, sources at [44.0, 48.0]>
    >>> companion = deblend(truth.image, template=16, sources=[44, 48]).spectra[1]
    >>> print(f"{companion.flux.value.sum() / truth.flux[1].sum():.1f}")
    1.0
    """

    image: CCDData
    flux: np.ndarray
    template_flux: np.ndarray | None
    positions: np.ndarray
    traces: np.ndarray
    sky: np.ndarray
    noiseless: np.ndarray
    cosmic_rays: np.ndarray
    wavelengths: u.Quantity
    noise_limit: np.ndarray

    def __repr__(self) -> str:
        rows, columns = self.noiseless.shape
        return f"<Simulation: {rows} x {columns} pixels, sources at {self.positions.tolist()}>"


def simulate(
    positions: ArrayLike,
    fluxes: ArrayLike | Sequence[ArrayLike],
    *,
    template: ArrayLike | None = 30.0,
    template_flux: ArrayLike | Sequence[ArrayLike] = 4e4,
    shape: tuple[int, int] = (128, 2048),
    fwhm: ArrayLike = 4.0,
    profile: str | Callable[[np.ndarray], np.ndarray] = "moffat",
    trace: ArrayLike = 0.0,
    drift: ArrayLike = 0.0,
    width_ratio: ArrayLike = 1.0,
    extents: Sequence[tuple[float, float] | None] | None = None,
    sky: ArrayLike = 100.0,
    sky_lines: int = 0,
    tilt: float = 0.0,
    read_noise: float = 5.0,
    cosmic_rays: float = 0.0,
    noise: bool = True,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate a long-slit frame of blended sources, dispersed along its rows.

    Use it to plan an observation, or to test an extraction against known fluxes. The simulator
    shares no code with the fit, so such a test is independent.

    Parameters
    ----------
    positions : sequence of float
        The sources' rows at the middle column, ``(columns - 1) / 2``.
    fluxes : sequence
        Electrons per column for each source: a number, or an array over the columns. Negative
        flux is subtracted with its own photon noise, as in a difference of two exposures.
    template : float, sequence of float or None
        The row of an isolated star, or the rows of several.
    template_flux : float, array or sequence
        A number or an array over the columns, or one of those for each template.
    shape : (int, int)
        Rows along the slit and columns along the dispersion; at most 2**26 pixels.
    fwhm : float or array over the columns
        The template's full width at half maximum in pixels, before sampling.
    profile : str or callable
        ``"gaussian"``, ``"moffat"`` (beta = 3), ``"voigt"`` (gamma = sigma / 4), ``"kolmogorov"``,
        ``"skewed"`` (a Moffat with a shoulder) or ``"defocused"`` (two horns), each with its centre
        of light at the position; or a function of the signed distance in FWHM. The profile is
        scaled to unit total flux and integrated over each pixel.
    trace : float or array over the columns
        The trace offset of all sources and templates, in rows. A number is the offset of a
        straight trace at the last column, relative to the middle column. An array gives the
        trace's shape, and its value at the middle column is subtracted.
    drift : float or array over the columns
        A further trace offset, in the same form, that applies to the sources but not the templates.
    width_ratio : float or sequence of float
        The ratio of the sources' FWHM to the template's, as one value for all or one for each.
    extents : sequence, optional
        For each source, None for a point, or a galaxy's half-light radius in pixels and Sersic
        index (0.5 is Gaussian). The cut through its centre is convolved with the profile.
    sky : float or array over the columns
        The sky level in the middle row, in electrons per pixel.
    sky_lines : int
        The number of sky lines, 3 columns wide and 2 to 20 times as bright as the mean ``sky``.
    tilt : float
        The tilt in degrees of lines of constant wavelength, in the sky and the sources alike. A
        positive tilt moves them to higher columns at higher rows. ``fluxes`` then hold along each
        source's own trace.
    read_noise : float
        The read noise, in electrons per pixel.
    cosmic_rays : float
        The number of cosmic rays per pixel. Each covers one to four pixels, and leaves 300 to
        30,000 electrons in each of them.
    noise : bool
        Whether to add photon and read noise. The variance is given either way.
    seed : int or `numpy.random.Generator`, optional
        A seed that makes the noise, the sky lines and the cosmic rays repeatable.

    Returns
    -------
    Simulation
        The frame, and the true values that went into it.

    Examples
    --------
    The best signal-to-noise per column of a companion 1 FWHM from a star 20 times as bright:

    >>> from blendextract import simulate
    >>> frame = simulate([44, 48], [20_000, 1000], template=16, shape=(64, 256), seed=1)
    >>> print(round((frame.flux / frame.noise_limit)[1].mean()))
    13
    """
    n_rows, n_columns = _checked_shape(shape)
    rows = _rows(positions, "positions")
    template_rows = _rows([] if template is None else template, "template")
    flux = _spectra([fluxes] if np.ndim(positions) == 0 else fluxes, rows.size, n_columns, "fluxes")
    star_flux = _template_spectra(template_flux, template_rows.size, n_columns)
    width = _spread(fwhm, n_columns, "fwhm", u.pix, low=0.1, high=1000)
    ratios = _spread(width_ratio, rows.size, "width_ratio", u.one, low=0.1, high=10)
    shapes = _checked_extents(extents, rows.size) + [None] * template_rows.size
    trace_offset = _trace_offset(trace, n_columns, "trace")
    traces = rows[:, None] + trace_offset + _trace_offset(drift, n_columns, "drift")
    continuum = _spread(sky, n_columns, "sky", u.electron, low=0)
    n_lines = _number(sky_lines, "sky_lines", u.one, low=0, high=n_columns)
    if n_lines % 1:
        raise ValueError(f"sky_lines must be a whole number, not {sky_lines}.")
    slope = np.tan(np.radians(_number(tilt, "tilt", u.deg, low=-30, high=30)))
    read_noise = _number(read_noise, "read_noise", u.electron, low=0)
    hit_rate = _number(cosmic_rays, "cosmic_rays", u.one, low=0, high=0.5)
    light = enclosed_light(profile)
    # Separate streams, so that switching one effect off leaves the others as they were.
    sky_random, hit_random, noise_random = np.random.default_rng(seed).spawn(3)

    def phase(row: np.ndarray) -> np.ndarray:
        """Find the column of the middle row that has the same wavelength."""
        return np.arange(n_columns) - slope * (row - (n_rows - 1) / 2)

    phases = phase(np.arange(n_rows)[:, None])
    sky_image = _sky(continuum, int(n_lines), phases, sky_random)
    added, subtracted = sky_image.copy(), np.zeros(phases.shape)
    all_traces = [*traces, *(template_rows[:, None] + trace_offset)]
    widths = [*(ratios[:, None] * width), *[width] * template_rows.size]
    shares = np.empty((len(all_traces), n_rows, n_columns))
    for index, (path, spectrum) in enumerate(zip(all_traces, [*flux, *star_flux], strict=True)):
        shares[index] = pixel_shares(light, n_rows, path, widths[index], shapes[index])
        star = shares[index] * (_tilted(spectrum, phase(path), phases) if slope else spectrum)
        added += np.maximum(star, 0)
        if spectrum.min() < 0:
            subtracted -= np.minimum(star, 0)

    hits = _cosmic_rays(phases.shape, hit_rate, hit_random)
    if template is not None and np.ndim(template) == 0:
        star_flux = star_flux[0]
    return Simulation(
        image=_expose(added, subtracted, hits, read_noise, noise_random if noise else None),
        flux=flux,
        template_flux=None if template is None else star_flux,
        positions=rows,
        traces=traces,
        sky=sky_image,
        noiseless=added - subtracted,
        cosmic_rays=hits > 0,
        wavelengths=(4000 + 1.5 * phases) << u.AA,
        noise_limit=_noise_limit(shares, added + subtracted + read_noise**2)[: rows.size],
    )


def _tilted(spectrum: np.ndarray, own_phase: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Spread a spectrum, known at ``own_phase``, along lines of constant wavelength."""
    if np.ptp(spectrum) == 0:
        return spectrum
    if np.any(np.diff(own_phase) <= 0):
        raise ValueError("A trace is so steep that its wavelengths turn back; lessen it or tilt.")
    # Cubic, because linear interpolation would blur sharp lines differently in each row.
    return CubicSpline(own_phase, spectrum)(np.clip(phases, own_phase[0], own_phase[-1]))


def _sky(
    continuum: np.ndarray, n_lines: int, phases: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    columns = np.arange(continuum.size, dtype=float)
    sky = np.zeros(phases.shape) + np.maximum(_tilted(continuum, columns, phases), 0)
    if n_lines:
        fine = np.arange(-10, continuum.size + 10, 0.02)
        lines = np.zeros(fine.size)
        for centre, strength in random.uniform((0, 0), (columns[-1], 1), (n_lines, 2)):
            near = slice(*np.searchsorted(fine, [centre - 9, centre + 9]))
            shape = np.exp(-0.5 * ((fine[near] - centre) / _SKY_LINE_SIGMA) ** 2)
            lines[near] += 2 * 10**strength * continuum.mean() * shape
        sky += np.interp(phases, fine, lines)
    return sky


def _cosmic_rays(shape: tuple[int, ...], rate: float, random: np.random.Generator) -> np.ndarray:
    """Return the electrons left by short, straight tracks."""
    charge = np.zeros(shape)
    count = random.poisson(rate * charge.size)
    start = random.integers(0, shape, (count, 2))
    heading = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])[random.integers(0, 4, count)]
    length = random.choice([1, 2, 3, 4], count, p=[0.6, 0.2, 0.1, 0.1])
    for step in range(4):
        pixels = start + step * heading
        pixels = pixels[(step < length) & np.all((pixels >= 0) & (pixels < shape), axis=1)]
        np.add.at(charge, tuple(pixels.T), 300 * 100 ** random.random(len(pixels)))
    return charge


def _expose(
    added: np.ndarray,
    subtracted: np.ndarray,
    hits: np.ndarray,
    read_noise: float,
    random: np.random.Generator | None,
) -> CCDData:
    if random is not None:
        added = random.poisson(added) + random.normal(0, read_noise, added.shape)
        if subtracted.any():
            subtracted = random.poisson(subtracted)
    counted = np.maximum(added + subtracted + hits, 0)
    # Zero variance would mark an empty pixel as bad.
    variance = VarianceUncertainty(np.maximum(counted + read_noise**2, 1.0))
    mask = np.zeros(added.shape, dtype=bool)
    return CCDData(added - subtracted + hits, unit=u.electron, uncertainty=variance, mask=mask)


def _noise_limit(shares: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Invert each column's Fisher matrix for the fluxes."""
    tiny = 1e-13
    fisher = np.einsum("irc,jrc->cij", shares / np.maximum(variance, tiny), shares)
    alone = np.sqrt(np.einsum("cii->ci", fisher))
    scale = np.where(alone > 0, alone, 1.0)
    correlation = fisher / scale[:, :, None] / scale[:, None, :]
    inflation = np.einsum("cii->ci", np.linalg.inv(correlation + tiny * np.eye(len(shares))))
    return np.where(inflation < 0.01 / tiny, np.sqrt(np.abs(inflation)) / scale, np.inf).T


def _floats(value: Any, name: str, unit: u.UnitBase, low: float, high: float) -> np.ndarray:
    try:
        values = np.array(u.Quantity(value, unit).value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers{f' in {unit}' * (unit != u.one)}.") from None
    if not np.all((values >= low) & (values <= high)):
        raise ValueError(f"{name} must be finite and between {low:g} and {high:g}.")
    return values


def _spread(
    value: Any, size: int, name: str, unit: u.UnitBase, low: float = -1e15, high: float = 1e15
) -> np.ndarray:
    """Check that `value` is one number or `size` numbers, and return an array of that size."""
    values = _floats(value, name, unit, low, high)
    if values.shape not in ((), (size,)):
        raise ValueError(f"{name} must be one number or {size}, but has shape {values.shape}.")
    return values + np.zeros(size)


def _number(value: Any, name: str, unit: u.UnitBase, low: float, high: float = 1e15) -> float:
    if np.ndim(value):
        raise ValueError(f"{name} must be one number.")
    return float(_floats(value, name, unit, low, high))


def _rows(value: Any, name: str) -> np.ndarray:
    rows = np.atleast_1d(_floats(value, name, u.pix, -1e5, 1e5))
    if rows.ndim != 1:
        raise ValueError(f"{name} must be a row or a list of rows.")
    return rows


def _spectra(fluxes: Any, count: int, n_columns: int, name: str) -> np.ndarray:
    if not np.iterable(fluxes) or len(spectra := list(fluxes)) != count:
        raise ValueError(f"{name} must hold a number or a spectrum for each of {count} positions.")
    spectra = [_spread(flux, n_columns, f"Each of {name}", u.electron) for flux in spectra]
    return np.reshape(spectra, (count, n_columns))


def _template_spectra(flux: Any, count: int, n_columns: int) -> np.ndarray:
    one_each = count > 0 and np.iterable(flux) and len(list(flux)) == count
    return _spectra(flux if one_each else [flux] * count, count, n_columns, "template_flux")


def _trace_offset(value: Any, n_columns: int, name: str) -> np.ndarray:
    rows = _spread(value, n_columns, name, u.pix, -1e5, 1e5)
    if np.ndim(value) == 0:
        return rows * np.linspace(-1, 1, n_columns)
    return rows - (rows[n_columns // 2] + rows[(n_columns - 1) // 2]) / 2


def _checked_shape(shape: Any) -> tuple[int, int]:
    sizes = _floats(shape, "shape", u.one, 2, _MAX_PIXELS)
    if sizes.shape != (2,) or np.any(sizes % 1) or sizes.prod() > _MAX_PIXELS:
        raise ValueError(f"shape must be whole (rows, columns), at most {_MAX_PIXELS} pixels.")
    return int(sizes[0]), int(sizes[1])


def _checked_extents(extents: Any, count: int) -> list[tuple[float, float] | None]:
    extents = [None] * count if extents is None else extents
    paired = np.iterable(extents) and all(
        extent is None or (isinstance(extent, tuple | list | np.ndarray) and len(extent) == 2)
        for extent in extents
    )
    if not paired or len(extents) != count:
        raise ValueError(f"extents must hold None or (radius, index) for each of {count} sources.")
    return [
        None
        if extent is None
        else (
            _number(extent[0], "A half-light radius", u.pix, 1e-3, 1e4),
            _number(extent[1], "A Sersic index", u.one, 0.2, 10),
        )
        for extent in extents
    ]
