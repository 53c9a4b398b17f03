"""The windows to fit, and starting values near enough for Gauss-Newton steps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.arrays import Floats
from ..base.gaps import find_gaps
from ..base.inputs import Role
from ..base.polynomials import smooth
from ..base.slit import Slit
from ..tracing.windows import lay_out
from .binned_fit import fit_bins
from .binned_strip import BinnedStrip
from .blocks import Block, ChipShift, Core, Position, Size, Trace, Width
from .layout import Layout
from .model import Model
from .scene import Scene
from .strip import Strip

MOST_NEIGHBOURS = 24
_EACH_BIN: tuple[type[Block], ...] = Trace, Width, Core  # in the order of their arguments
_WIDTH_TRIALS = np.log([1, 0.8, 0.63, 0.5, 0.4])
_SIZE_TRIALS = np.log([1, 2, 4, 8, 16])
CORE_ALONE_ERROR = 0.05  # of the light, for a profile with no correction
_LEAST_BINS = 0.7  # the share that must show a parameter for its polynomial to be taken
_HIGHEST_ORDER = 4
_CROWDED = 4  # plain stars; where there are so many, more lie unseen in the sky
_WIDEST = (1.2, 2.5)  # times the first measured FWHM: the least and most room that a star gets
_ROWS_PER_FWHM = 4.0  # that a window needs, for there to be sky beside the star


def first_model(
    slits: Sequence[Slit], scene: Scene, path: Floats, guide: Floats | None = None
) -> tuple[Model, list[Strip]]:
    """Lay out the windows, add the stars that are plain in them, and start on the trace's `path`.

    A `guide` (term,) is a path that the user gave, and becomes the mean of the trace's prior.
    """
    climb, settings = slits[0].climb(path), scene.settings
    windows, stars = lay_out(slits, scene.sources, climb, scene.fwhm, settings)
    stars = [star for star in stars if any(window.holds(star) for window in windows)]
    strips = [Strip(slits[window.frame], window, climb, settings) for window in windows]
    home = next(strip for strip in strips if strip.window.holds(scene.sources[scene.reference]))
    sources = (*scene.sources, *stars[:MOST_NEIGHBOURS])
    widest = widest_star(home, scene.fwhm)
    over_sky = _over_sky(home) if len(sources) >= _CROWDED else np.inf
    scene = replace(scene, sources=sources, widest=widest, over_sky=over_sky)
    model = Model.at_means(Layout(replace(scene, gaps=find_gaps(home.good), columns=len(climb))))
    model = _with_jumps(model, home.slit.jumps)
    row = model.layout.row(Trace)
    if guide is not None and settings.trace_order is None:
        model = model.with_priors(row, mean=guide)
    model = model.with_coefficients(row, path * model.free[row])
    model = model.with_priors(row, sigma=np.maximum(model.priors.sigma[row], abs(model.of(Trace))))
    return model, strips


def _with_jumps(model: Model, jumps: Floats) -> Model:
    """The model with each gap's shift started at what the `jumps` (column,) show."""
    ends = np.r_[0, model.scene.gaps, len(jumps) - 1].astype(int)
    for gap, rise in enumerate(np.diff(jumps[(ends[1:] + ends[:-1]) // 2])):
        # A shift counts from the middle column outward.
        shift = rise if ends[gap + 1] > len(jumps) // 2 else -rise
        constant = model.layout.row(ChipShift, gap), 0
        sigma = max(model.priors.sigma[constant], abs(shift))
        model = model.with_coefficients(constant, shift).with_priors(constant, sigma=sigma)
    return model


def _over_sky(strip: Strip) -> float:
    bins = strip.bins
    sky = strip.sky_level(bins.columns).sum()
    return float(bins.data.max(axis=1).sum() / sky - 1) if sky else np.inf


def widest_star(strip: Strip, fwhm: float) -> float:
    """The greatest FWHM that a star may be fitted with, if it was first measured at `fwhm`."""
    room = strip.usable_rows / _ROWS_PER_FWHM if strip.settings.fit_sky else np.inf
    return float(np.clip(room, _WIDEST[0] * fwhm, _WIDEST[1] * fwhm))


def first_profile(model: Model, binned: Sequence[BinnedStrip]) -> tuple[Model, list[BinnedStrip]]:
    """A better trace and width from the reference star's window, and the bins' new weights."""
    model, binned = best_sizes(model, binned), list(binned)
    home = next(k for k, each in enumerate(binned) if model.scene.reference in each.members)
    if model.scene.having(Role.TEMPLATE):
        binned[home] = fit_bins(model, binned[home]).reweighted(CORE_ALONE_ERROR).binned
        return _smoothed_bin_fits(model, binned[home]), binned
    if len(binned[home].members) > 1 and not model.priors.learnt:
        return _best_width(model, binned[home]), binned
    return model, binned


def fit_each_bin(model: Model, binned: BinnedStrip, steps: int) -> tuple[Floats, Floats]:
    """The reference star's climb, log width and shape (bin, 3), each bin alone, and their errors.

    These are a few Gauss-Newton `steps` from the model. An error is infinite in a bin that
    shows next to nothing.
    """
    rows = [model.layout.row(block) for block in _EACH_BIN]
    # One bin on its own is safe only as far as one source is.
    reach = np.array([Position.largest_step * model.fwhm, Width.largest_step, Core.largest_step])
    prior_precision = (3 * reach) ** -2.0
    offsets = np.zeros((len(binned.bins.data), len(rows)))
    for _ in range(steps):
        fit = fit_bins(model, binned, model.layout.select(*_EACH_BIN), offsets)
        (curvature, slope), own = fit.normal_equations, np.searchsorted(fit.parameters, rows)
        covariance = np.linalg.inv(curvature[:, own][:, :, own] + np.diag(prior_precision))
        downhill = slope[:, own] - prior_precision * offsets
        offsets = offsets + np.clip((covariance @ downhill[..., None])[..., 0], -reach, reach)
    errors = np.sqrt(np.einsum("bii->bi", covariance))
    values = binned.bins.basis @ model.coefficients[rows].T + offsets
    return values, np.where(errors < 2 * reach, errors, np.inf)


def _smoothed_bin_fits(model: Model, binned: BinnedStrip) -> Model:
    """The paper's Section 3.2: fit the template bin by bin, and smooth each parameter."""
    values, errors = fit_each_bin(model, binned, steps=3)
    coefficients, free = model.coefficients.copy(), model.free
    position = model.layout.row(Position, model.scene.reference)
    for block, value, error in zip(_EACH_BIN, values.T, errors.T, strict=True):
        row, seen = model.layout.row(block), np.isfinite(error)
        if seen.sum() < _LEAST_BINS * len(seen):
            continue
        order = min(int(np.flatnonzero(free[row]).max(initial=0)), _HIGHEST_ORDER)
        fitted = smooth(binned.bins.basis[seen], value[seen], error[seen], order)
        coefficients[row, free[row]] = fitted[free[row]]
        if block is Trace and free[position, 0]:
            coefficients[position, 0] += fitted[0]
    return replace(model, coefficients=coefficients)


def _best_width(model: Model, binned: BinnedStrip) -> Model:
    """Try narrower profiles: the width seen in a blend may be that of several stars together."""
    constant = model.layout.row(Width), 0
    trials = [model.with_coefficients(constant, w) for w in model.of(Width)[0] + _WIDTH_TRIALS]
    return min(trials, key=lambda trial: fit_bins(trial, binned).chi2)


def best_sizes(model: Model, binned: Sequence[BinnedStrip]) -> Model:
    """Try larger galaxies: one that starts small would be fitted with a misshapen halo."""
    for each, source in [(window, i) for window in binned for i in window.members]:
        row = model.layout.rows.get((Size, source))
        if row is not None and model.free[row, 0]:
            sizes = model.coefficients[row, 0] + _SIZE_TRIALS
            trials = [model.with_coefficients((row, 0), size) for size in sizes]
            model = trials[np.argmin([fit_bins(trial, each).chi2 for trial in trials])]
    return model
