"""Light that is smooth along the slit, and comes and goes along the dispersion.

Fringes are such, and so are a galaxy's emission lines, which reach further than its stars and shift
with its rotation. In a column that shows any, they are a Gaussian process along the slit:

    patch(y) = envelope(y) Σ_k a_k B_k(y),     a_k ~ N(0, size²)

The B_k are the leading modes of a Gaussian kernel. Its scale, the envelope and each column's size
follow the evidence, with the fluxes and the sky's polynomials free. What a patch may hide of a
source goes into that source's error.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from ..base.arrays import Bools, Floats, Ints, ratio
from ..base.robust import median_of_three
from ..columns.least_squares import design_matrix, solve

_RUNS = (3, 33)  # columns: a line, and a fringe
_LAG = 2  # columns, beyond which resampling leaves no like noise
_BOX = 1.5  # FWHM
_SIGNIFICANT = 5.5  # sigma
_HARMLESS = 0.25  # of the noise's variance in a box
_SCALES = (0.75, 1.2, 2.0, 3.5)  # FWHM; any finer, and a patch would be a star
_SIZES = np.r_[0, np.geomspace(0.05, 500, 30)]  # in units of a column's noise
_LEAST_MODE = 1e-5  # of the first one's variance
_MOST_MODES = 64
_SAMPLE = 16  # columns, on which the scale and the envelope are chosen
_CLEARLY = 12.0  # twice the log of the odds, for a line to get a size of its own
_SHARPER, _HIT = 1.5, 2.5  # times its surroundings, and sigma more, for a pixel to be a cosmic ray


@dataclass(frozen=True, eq=False)
class Patches:
    """The patches of one window, in the `columns` (patched,) that have any."""

    image: Floats  # (column, row)
    columns: Ints
    host: int | None  # the member that they belong to, if they follow its light
    covariance: Floats  # (patched, member, member): what they add to the fluxes'
    hidden: Floats  # (patched, member): the error from their unseen part, which columns share


@dataclass(frozen=True)
class PatchPixels:
    """A window less all that is known, but with its sky's polynomials. Images are (column, row)."""

    values: Floats
    weight: Floats  # of every good pixel
    rejected: Bools
    profiles: Floats  # (column, member, row)
    hosts: list[int]  # the members that are extended
    terms: int  # of the sky's polynomials


def patchy_columns(residual: Floats, weight: Floats, fwhm: float) -> Ints:
    """The columns near which the `residual` (column, row) is smooth and more than noise.

    The test is the product of its sums in boxes of rows, a few columns apart, whose mean is 0 for
    noise of any size. What lasts along the whole dispersion is taken off first.
    """
    count, rows = residual.shape
    boxes = int(rows / max(_BOX * fwhm, 3))
    if boxes < 4 or count < 2 * max(_RUNS):
        return np.zeros(0, int)
    box = (np.arange(rows)[:, None] * boxes // rows == np.arange(boxes)) * np.sqrt(boxes / rows)
    sums = np.clip(residual * np.sqrt(weight), -3, 3) @ box
    sums -= sums.mean(axis=0) * (sums != 0)
    products = np.pad((sums[_LAG:] * sums[:-_LAG]).mean(axis=1), _LAG // 2)
    found = np.zeros(count, bool)
    for run in _RUNS:
        # A bright line must not carry a whole run, but it widens the scatter of a short one.
        mean = uniform_filter1d(products if run == min(_RUNS) else np.minimum(products, 2), run)
        least = _SIGNIFICANT / np.sqrt(run * boxes)
        found |= maximum_filter1d(mean > max(least * (1 + least / 4), _HARMLESS), 2 * run + 1)
    return np.flatnonzero(found)


def fit_patches(pixels: PatchPixels, columns: Ints, fwhm: float) -> Patches | None:
    """The patches in those of some `columns` for which the evidence favours any."""
    count, rows = pixels.values.shape
    profiles = pixels.profiles[columns]
    design = design_matrix(list(profiles.swapaxes(0, 1)), np.full(len(columns), pixels.terms), rows)
    weight = pixels.weight[columns] * ~_cosmic_rays(pixels, columns)
    plain = solve(design, pixels.values[columns], weight)
    problem = _Problem(design, weight, plain.covariance, pixels.values[columns] - plain.fitted)

    envelopes: dict[int | None, Floats] = {None: np.ones(weight.shape)}
    for member in pixels.hosts:
        light = np.maximum(profiles[:, member], 0)
        envelopes[member] = np.sqrt(ratio(light, light.max(axis=1, keepdims=True)))
    sample = np.unique(np.linspace(0, len(columns) - 1, _SAMPLE).round().astype(int))
    forms = [
        (host, _modes(rows, round(scale * fwhm, 1))) for host in envelopes for scale in _SCALES
    ]
    odds = [problem.under(b, envelopes[h], sample).evidence().max(axis=1).sum() for h, b in forms]
    host, modes = forms[int(np.argmax(odds))]

    prior = problem.under(modes, envelopes[host], np.arange(len(columns)))
    variance = _pooled_sizes(prior.evidence(), columns, count)[:, None] ** 2
    kept = np.flatnonzero(variance)
    if not kept.size:
        return None
    posterior = variance / (1 + variance * prior.strengths)  # (patched, direction)
    amplitudes = (prior.directions @ (posterior * prior.pulls)[..., None])[..., 0]
    image = np.zeros((count, rows))
    image[columns] = amplitudes @ modes * prior.envelope

    response = prior.response[:, : profiles.shape[1]].copy()
    if host is not None:  # whose flux includes them
        response[:, host] -= prior.envelope @ modes.T
    response = response @ prior.directions
    covariance = response * posterior[:, None] @ response.swapaxes(1, 2)
    hidden = np.sqrt((response**2 @ ratio(posterior**2, variance)[..., None])[..., 0])
    return Patches(image, columns[kept], host, covariance[kept], hidden[kept])


@dataclass(frozen=True)
class _Prior:
    """Some columns under one form of patch, along the directions that the data keep apart."""

    envelope: Floats  # (column, row), in units of each column's noise
    response: Floats  # (column, component, mode): what the plain fit takes of each mode
    directions: Floats  # (column, mode, direction)
    strengths: Floats  # (column, direction): the data's precision λ
    pulls: Floats  # (column, direction): β

    def evidence(self) -> Floats:
        """2 log evidence (column, size) = Σ β² size² / (1 + size² λ) − log(1 + size² λ)."""
        signal = _SIZES[:, None] ** 2 * self.strengths[:, None]
        gain = (_SIZES[:, None] * self.pulls[:, None]) ** 2 / (1 + signal)
        return (gain - np.log1p(signal)).sum(axis=2)


@dataclass(frozen=True)
class _Problem:
    """The plain fit of the patchy columns."""

    design: Floats
    weight: Floats
    covariance: Floats
    residual: Floats

    def under(self, modes: Floats, envelope: Floats, chosen: Ints) -> _Prior:
        """The `chosen` columns, for `modes` (mode, row) with an `envelope` (column, row)."""
        weight, size = self.weight[chosen], len(modes)
        noise = np.sqrt(ratio(np.count_nonzero(weight, axis=1), weight.sum(axis=1)))
        envelope = envelope[chosen] * noise[:, None]
        weight = weight * envelope
        overlap = self.design[chosen] * weight[:, None] @ modes.T
        response = self.covariance[chosen] @ overlap
        pairs = (modes[:, None] * modes).reshape(size * size, -1)
        normal = (weight * envelope @ pairs.T).reshape(-1, size, size)
        strengths, directions = np.linalg.eigh(normal - overlap.swapaxes(1, 2) @ response)
        pulls = ((weight * self.residual[chosen] @ modes.T)[:, None] @ directions)[:, 0]
        return _Prior(envelope, response, directions, np.maximum(strengths, 0), pulls)


@lru_cache(maxsize=16)
def _modes(rows: int, scale: float) -> Floats:
    """B (mode, row), such that Bᵀ B is a Gaussian kernel of that `scale` in rows."""
    y = np.arange(rows)
    strengths, directions = np.linalg.eigh(np.exp(-0.5 * ((y - y[:, None]) / scale) ** 2))
    kept = np.flatnonzero(strengths > _LEAST_MODE * strengths[-1])[-_MOST_MODES:]
    return (directions[:, kept] * np.sqrt(strengths[kept])).T


def _pooled_sizes(evidence: Floats, columns: Ints, count: int) -> Floats:
    """Each column's size: that of its long run, unless its short one clearly has another."""
    everywhere = np.zeros((count, len(_SIZES)))
    everywhere[columns] = evidence
    short = min(_RUNS) * uniform_filter1d(everywhere, min(_RUNS), axis=0)[columns]
    # One bright line must not set the size of all its run.
    everywhere = np.maximum(everywhere - everywhere.max(axis=1, keepdims=True), -_CLEARLY)
    usual = uniform_filter1d(everywhere, max(_RUNS), axis=0)[columns].argmax(axis=1)
    own = short.max(axis=1) > short[np.arange(len(usual)), usual] + _CLEARLY
    return _SIZES[np.where(own, short.argmax(axis=1), usual)]


def _cosmic_rays(pixels: PatchPixels, columns: Ints) -> Bools:
    """The rejected pixels (patched, row) that are sharp. The others may be a patch's own."""
    nearby = np.clip(columns + np.arange(-1, 2)[:, None], 0, len(pixels.values) - 1)
    values = pixels.values[nearby]
    values -= np.median(values, axis=2, keepdims=True)
    around = np.minimum(median_of_three(values)[1], median_filter(values[1], (1, 5)))
    excess = values[1] - np.maximum(around, _SHARPER * around)
    return pixels.rejected[columns] & (excess * np.sqrt(pixels.weight[columns]) > _HIT)
