"""Check the errors on the frame itself, by extracting a source where there is none.

The *leak* is the fraction of a bright star's flux that is wrongly given to its companion. The
systematic errors allow for it, but they depend on the priors. This check measures it directly.

A *phantom* lies as far from a star as a real companion lies from its primary: either on the
primary's other side, or beside a template. Its flux is solved together with every free parameter of
the fit, as the companion's was, and should be zero within its error. Any flux that it does get is a
measurement of the leak.
"""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.inputs import Role
from ..fit.binned_fit import BinnedFit, coefficient_slope, companions_in
from ..fit.solution import FrameFit
from .outcome import Phantom

_BANDS = 4
_CLEAR = 0.75  # FWHM: the least distance of a phantom from any other real source
_NEAREST = 0.3  # FWHM: a phantom any closer to its star could not be told from that star
_MOST_TEMPLATES, _MOST_COMPANIONS = 2, 8
_CONTRADICTS = 4.0  # sigma, in any band: under one frame in a thousand by chance


def extract_phantoms(fit: FrameFit, covariance: Floats) -> list[Phantom]:
    """Extract the phantoms of the listed point sources that have a brighter source beside them.

    `covariance` (free, free) is that of the fitted coefficients, as used for the stated errors.
    """
    model, optimum = fit.model, fit.optimum
    positions, free = model.positions, optimum.free
    pairs = sorted(pair for binned in optimum.fits for pair in companions_in(binned))
    apart = [(i, j) for i, j in pairs if abs(positions[i] - positions[j]) > _NEAREST * model.fwhm]
    pairs = apart[:_MOST_COMPANIONS]
    if not pairs:
        return []
    slope = coefficient_slope(optimum.fits, free)
    # The errors may assume wider priors than the fit did. The phantom's flux must assume the same
    # ones, so this is the step to the best coefficients under those priors.
    step = covariance @ (slope - optimum.offset[free] / model.cautious_sigma[free] ** 2)
    templates = model.scene.having(Role.TEMPLATE)[:_MOST_TEMPLATES]
    phantoms = []
    for source, primary in pairs:
        offset = positions[source] - positions[primary]
        for star, shift in (primary, -offset), *((template, offset) for template in templates):
            binned, row = optimum.fits[fit.home(star)], positions[star] + shift
            others = positions[[i for i in binned.members if i != star]]
            strip = binned.binned.strip
            lower, upper = (
                np.median(end - strip.trace_offset)
                for end in strip.window.limits(strip.trace_offset)
            )
            on_slit = lower + 0.5 < row < upper - 0.5
            if on_slit and (abs(others - row) > _CLEAR * model.fwhm).all():
                bands = _shares(binned, star, shift, free, step, covariance)
                phantoms += [Phantom(source, primary, star, float(row), *bands)] if bands else []
    return phantoms


def phantom_sigmas(phantom: Phantom) -> float:
    """Return how many sigma a phantom's flux is from zero, overall or in its worst band."""
    return float(
        np.max(np.abs([phantom.share, *phantom.shares]) / [phantom.error, *phantom.errors])
    )


def contradicts(phantom: Phantom, reference: int) -> bool:
    """Return whether a phantom's flux is further from zero than its errors allow.

    Negative flux beside a template that is the `reference` star is excused. The model takes its
    profile from that star, so a deficit there is only a feature of the profile. Positive flux still
    counts, since it may be an unlisted star that was mistaken for part of the profile.
    """
    harmless = phantom.star == reference != phantom.host and phantom.share < 0
    return phantom_sigmas(phantom) > _CONTRADICTS and not harmless


def leak_modes(failed: Sequence[Phantom], flux: Floats) -> Floats:
    """Return error modes (mode, source, column) for the leaks that the stated errors do not cover.

    There is one mode for each pair that has `failed` phantoms. It moves a fraction of the primary's
    `flux` (source, column) to the companion. In each column, that fraction is the largest that the
    pair's phantoms show, either overall or in excess of the error in that band.
    """
    worst: dict[tuple[int, int], Floats] = {}
    for phantom in failed:
        excess = np.sqrt(np.maximum(np.square(phantom.shares) - np.square(phantom.errors), 0))
        share = np.interp(np.arange(flux.shape[1]), phantom.columns, excess)
        pair = phantom.source, phantom.host
        worst[pair] = np.maximum(worst.get(pair, 0), np.maximum(share, abs(phantom.share)))
    modes = np.zeros((len(worst), *flux.shape))
    for mode, ((source, primary), share) in zip(modes, worst.items(), strict=True):
        mode[source], mode[primary] = share * flux[primary], -share * flux[primary]
    return modes


def _shares(
    fit: BinnedFit, star: int, shift: float, free: Bools, step: Floats, covariance: Floats
) -> tuple[float, float, tuple[float, ...], tuple[float, ...], tuple[float, ...]] | None:
    """Solve for a phantom that lies `shift` rows from a `star`, in the linearised fit.

    T (band, pixel) is the star's light in each band, moved by the shift, and J is the Jacobian.
    From both, the part that the fluxes and sky can absorb has been removed. With C the
    coefficients' `covariance` and r the weighted residuals, the phantom's fractions s (band,) of
    the star's flux solve

        (T Tᵀ − T J C Jᵀ Tᵀ) s = T r − T J step

    This returns the overall fraction and its error, and then each band's column, fraction and
    error. It returns None if the data cannot determine them.
    """
    bins, slot = fit.bins, fit.members.index(star)
    trial = fit.unabsorbed(fit.profiles.shifted(star, bins.edges, np.array([shift])))[:, 0]
    flux = fit.flux[:, slot] * (fit.flux[:, slot] ** 2 * fit.flux_precision[:, slot] > 9)
    band = (bins.columns + 0.5) * _BANDS // bins.bounds[-1]
    spectra = flux * (band == np.arange(_BANDS)[:, None])  # (band, bin)
    power = spectra**2 @ (trial**2).sum(axis=1)
    seen = power > 1e-6 * power.max()
    if not seen.any():
        return None
    spectra, power = spectra[seen], power[seen]
    overlap = spectra @ fit.by_coefficient((fit.jacobian @ trial[..., None])[..., 0], free)
    pull = spectra @ (trial * fit.deviations).sum(axis=1) - overlap @ step
    precision = np.diag(power) - overlap @ covariance @ overlap.T
    if np.linalg.eigvalsh(precision / np.sqrt(np.outer(power, power)))[0] < 1e-9:
        return None
    spread = np.linalg.inv(precision)
    shares = spread @ pull
    light = abs(spectra) * np.diff(bins.bounds)
    weights = light.sum(axis=1) / light.sum()
    return (
        float(weights @ shares),
        float(np.sqrt(weights @ spread @ weights)),
        tuple((light @ bins.columns / light.sum(axis=1)).tolist()),
        tuple(shares.tolist()),
        tuple(np.sqrt(np.diag(spread)).tolist()),
    )
