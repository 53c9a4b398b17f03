"""Background that comes and goes along the dispersion, as terms with priors.

Fringes, a nebula's lines and the halo of a large cosmic ray are all smooth along the slit.
They are modelled by Legendre polynomials across the window, up to the degree whose waves are
a few stars wide. A host galaxy's emission lines reach further than its starlight, and shift with
its rotation. They are modelled by polynomials times the square root of the host's profile, and
count as its light. Each such shape is a *mode*.

The modes are solved with the fluxes (``columns.linear_model``), and this module sets their priors.
Modes of similar degree form a *band*, which shares one prior. Let z_j(x) be the amplitude of mode j
in the residuals of column x, in sigma. Over a run of n columns, a band has the power

    P = mean over j of (Σ_x z_j)² / n

which is 1 for noise. The prior's variance, in units of a column's noise variance, is the largest
excess of P over its chance level in any run that holds the column. So it is 0 where the residuals
are only noise. For real light it is n times that light's own variance. The prior is made so wide
because it biases every column of a run the same way, and that bias would otherwise add up.

Each prior also has a physical limit: neither the sky nor a host can vary by more than its own
light.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import chdtri

from ..base.arrays import Bools, Floats, Ints, ratio
from ..base.bins import between_runs, even_bounds
from ..base.robust import median_of_three
from ..columns.correlation import Correlation
from ..columns.linear_model import Terms
from .curvature import STRAIGHT, across_window, curves_in, polynomials

_BLOCK = 32  # columns that share one set of independent modes
_SHORT_RUNS = (3, 9, 27)  # columns: a line, a halo, a fringe
_LONG_RUNS = (81, 243, 729)  # columns: a curvature too faint to see in a short run
_CHANCE = 1e-6  # the probability that noise alone switches a band on in one place
_MOST_IN_RUN = 4.0  # sigma from one column, so that a bright line cannot switch on a long run
_MEDIAN_VARIANCE = 0.45  # of the median of three, over that of one
_FWHM_PER_DEGREE = 1.0  # FWHM of window per degree; the shortest waves are π times as long
_MOST_TERMS, _MOST_HOST_MODES = 40, 10  # since a column's fit costs as the square of its terms
_BAND = 1.5  # the ratio of the last degree of a band to its first
_NEXT_BAND = 0.1  # of a band's power, if that falls as the sixth power of the degree
_HOST_EDGE = 0.01  # of its peak; lines further out could not be told from the sky's
_BELOW_NOISE = 3.0  # sigma: the bound on a sky that has been subtracted


@dataclass(frozen=True)
class BackgroundPixels:
    """The residuals of a window after the free components are fitted. Images are (column, row)."""

    residual: Floats
    weight: Floats  # low where the stars' own misfit could pass for background
    correlation: Correlation
    design: Floats  # (column, component, row): the sources' profiles, and then the polynomials
    sources: int
    limits: tuple[Floats, Floats]  # (column,): the window's ends, counted from its first row
    sky: Floats  # (column,): its level
    hosts: dict[int, Floats]  # the flux (column,) of each extended source, by its component
    fwhm: float
    rows: float  # the usable ones, in a typical column


@dataclass(frozen=True, eq=False)
class Background:
    """The background terms of a window. By default there are none."""

    terms: tuple[Terms, ...] = ()
    uneven: Floats | float = 0.0  # (column,): prior over noise variance, in the finer bands

    @property
    def is_uneven(self) -> Bools:
        """The columns in which a term other than the broad polynomials matters."""
        return np.greater(self.uneven, 1)


def weigh_background(pixels: BackgroundPixels, alone: bool = False) -> Background:
    """Choose the background terms and their priors from the residuals in `pixels`.

    Beside sources, no term may persist along the dispersion: such light is left to ``curvature``.
    A sky that is fitted `alone` must bridge the sources' rows. So it has only the *broad*
    polynomials, of low degree, and those may persist.
    """
    modes = _Modes(pixels, pixels.design.shape[1] - pixels.sources, fine=not alone)
    if not modes.bands:
        return Background()
    scores, precision = _scores(pixels, modes)
    persistent = np.array([alone and k in modes.broad for k in range(len(modes.bands))])
    # The prior's variance (column, band) over the noise's.
    freedom = _excess_power(scores, modes.bands, persistent, pixels.correlation)
    # Light that has fine waves has broader ones too.
    sky = freedom[:, modes.broad.start :]
    sky[:, ::-1] = np.maximum.accumulate(sky[:, ::-1], axis=1)
    # It also has finer waves, which are too faint to detect but can still bias a star.
    for k in range(modes.broad.stop + 1, len(modes.bands)):
        freedom[:, k] = np.maximum(freedom[:, k], _NEXT_BAND * freedom[:, k - 1])

    sizes = np.array([band.stop - band.start for band in modes.bands])
    starts = [band.start for band in modes.bands]
    sigma = np.sqrt(ratio(freedom * sizes, np.add.reduceat(precision, starts, axis=1)))
    sigma = np.minimum(sigma, _bounds(pixels, len(modes.bands)) / np.sqrt(sizes))
    needed = ((sigma > 0) * (starts + sizes)).max(axis=1)
    sigma = np.repeat(sigma, sizes, axis=1)
    terms = []
    for size in np.unique(needed[needed > 0]):
        columns = np.flatnonzero(needed == size)
        scaled = modes.at(columns, size) * sigma[columns, :size, None]
        terms.append(Terms(columns, scaled, min(modes.of_hosts, size)))
    uneven = np.delete(freedom, modes.broad, 1).max(1, initial=0)
    return Background(tuple(terms), uneven)


class _Modes:
    """The modes in order: a band for each host, one for each broad polynomial, then the rest."""

    def __init__(self, pixels: BackgroundPixels, lowest: int, fine: bool) -> None:
        self.pixels, self.lowest = pixels, lowest
        lower, upper = pixels.limits
        broad = STRAIGHT + curves_in(pixels.rows, pixels.fwhm)
        degrees = list(range(lowest, max(broad, lowest) + 1))
        self.broad = range(len(pixels.hosts), len(pixels.hosts) + len(degrees) - 1)
        last = min(int(np.max(upper - lower) / pixels.fwhm / _FWHM_PER_DEGREE), _MOST_TERMS)
        while fine and degrees[-1] < last:
            degrees.append(min(int(np.ceil(_BAND * max(degrees[-1], 1))), last))
        widths = {k: _envelope(pixels.design[len(lower) // 2, k]).sum() for k in pixels.hosts}
        self.counts = {
            k: int(np.clip(width / pixels.fwhm / _FWHM_PER_DEGREE, 2, _MOST_HOST_MODES))
            for k, width in widths.items()
        }
        self.of_hosts = sum(self.counts.values())
        edges = np.cumsum([0, *self.counts.values(), *np.diff(degrees)])
        self.bands = [slice(int(a), int(b)) for a, b in pairwise(edges)]

    def at(self, columns: Ints, count: int) -> Floats:
        """The first `count` modes (column, mode, row). The polynomials have an rms of 1."""
        found = []
        for host, size in self.counts.items():
            profile = self.pixels.design[columns, host]
            envelope = _envelope(profile)
            across = 2 * ratio(envelope.cumsum(axis=1) - envelope / 2, envelope.sum(1)[:, None]) - 1
            modes = (
                polynomials(across, 0, size) * ratio(envelope, envelope.sum(1)[:, None])[:, None]
            )
            # The modes sum to zero along the slit, so the host's flux includes its lines.
            found.append(modes - modes.sum(axis=2, keepdims=True) * profile[:, None])
        if count > self.of_hosts:
            lower, upper = (end[columns] for end in self.pixels.limits)
            across = across_window(lower, upper, self.pixels.residual.shape[1])
            found.append(polynomials(across, self.lowest, self.lowest + count - self.of_hosts))
        return np.concatenate(found, axis=1)[:, :count]


def _envelope(profile: Floats) -> Floats:
    light = ratio(profile, profile.max(axis=-1, keepdims=True))
    return np.sqrt(np.maximum(light - _HOST_EDGE, 0))


def _scores(pixels: BackgroundPixels, modes: _Modes) -> tuple[Floats, Floats]:
    """Return z (column, mode), and the precision (column, mode) of each mode's amplitude.

    In each block of columns, a QR decomposition makes the weighted modes orthogonal to the free
    components and to each other. Light that two modes could describe thus goes to the broader one.
    """
    (count, rows), free = pixels.weight.shape, pixels.design.shape[1]
    bounds = even_bounds(count, count // _BLOCK)
    middles, sizes = (bounds[1:] + bounds[:-1]) // 2, np.diff(bounds)
    typical = np.add.reduceat(pixels.weight, bounds[:-1]) / sizes[:, None]
    whole = np.concatenate(
        [pixels.design[middles], modes.at(middles, modes.bands[-1].stop)], axis=1
    )
    whole = (whole * np.sqrt(typical)[:, None]).swapaxes(1, 2)
    q, r = np.linalg.qr(np.pad(whole, ((0, 0), (0, max(whole.shape[2] - rows, 0)), (0, 0))))
    lengths = np.einsum("bii->bi", r)[:, free:]
    q = q[:, :rows, free:] * np.sign(lengths)[:, None]
    deviations = np.split(pixels.residual * np.sqrt(pixels.weight), bounds[1:-1])
    scores = np.concatenate(
        [own @ directions for own, directions in zip(deviations, q, strict=True)]
    )
    precision = np.repeat(ratio(lengths**2, typical.sum(axis=1, keepdims=True)), sizes, axis=0)
    gain = max(pixels.correlation.gain_along_slit, 1)
    return scores / np.sqrt(gain), precision * pixels.weight.sum(axis=1, keepdims=True) / gain


def _excess_power(
    scores: Floats, bands: list[slice], persistent: Bools, correlation: Correlation
) -> Floats:
    """Return the power P (column, band) above its chance level, from `scores` (column, mode).

    Only the bands marked in `persistent` may describe light that persists along the dispersion. In
    the others such light is subtracted first, since it is a star's wing or a flaw of the slit, and
    belongs in the systematic error.
    """
    sizes, count = np.array([band.stop - band.start for band in bands]), len(scores)
    runs = max(count // min(_LONG_RUNS), 1)
    length = count // runs
    medians = np.median(scores[: runs * length].reshape(runs, length, -1), axis=1)
    medians *= np.repeat(~persistent, sizes)
    scores = scores - between_runs(median_of_three(medians), length, count)
    mean = np.repeat(np.eye(len(bands)) / sizes, sizes, axis=0).T  # (band, mode)
    chance = chdtri(sizes, _CHANCE) / sizes * max(correlation.gain_along_dispersion, 1)
    capped = np.clip(scores.T, -_MOST_IN_RUN, _MOST_IN_RUN, order="C")
    excess = np.zeros((len(bands), count))
    for run in _SHORT_RUNS + (_LONG_RUNS if persistent.any() else ()):
        own = persistent | (run in _SHORT_RUNS)
        used = np.repeat(own, sizes)
        if run == min(_SHORT_RUNS):  # one column alone may hold what is left of a cosmic ray
            power = median_of_three(scores).T ** 2 / _MEDIAN_VARIANCE
        else:
            power = run * uniform_filter1d(capped[used], run, mode="constant") ** 2
        power = mean[np.ix_(own, used)] @ power - chance[own, None]
        if (power > 0).any():
            excess[own] = np.maximum(excess[own], maximum_filter1d(power, run + 2))
    return excess.T


def _bounds(pixels: BackgroundPixels, bands: int) -> Floats:
    """Return the physical upper limit (column, band) on each band's light."""
    weight = pixels.weight
    noise = np.sqrt(ratio(np.count_nonzero(weight, axis=1), weight.sum(axis=1)))
    sky = abs(pixels.sky) + _BELOW_NOISE * noise
    return np.column_stack([*map(abs, pixels.hosts.values()), *[sky] * (bands - len(pixels.hosts))])
