"""Find starting values that are near enough to the best fit for Gauss-Newton steps to converge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import Floats
from ..base.gaps import find_gaps
from ..sky.curvature import curves_in
from ..tracing.windows import half_window
from .binned_fit import fit_bins
from .binned_strip import BinnedStrip
from .blocks import Block, ChipShift, Core, Position, SersicIndex, Size, Trace, Width
from .layout import Layout
from .model import Model
from .scene import Scene
from .strip import Strip

_EACH_BIN: tuple[type[Block], ...] = Trace, Width, Core  # in the order of their arguments
CORE_ALONE_ERROR = 0.05  # the fractional error of a profile that has no correction
_CROWDED = 4  # sources; where this many are seen, fainter ones lie undetected in the sky
_WIDEST = (1.2, 2.5)  # the range of the upper limit on a star's FWHM, over the first measured one
_ROWS_PER_FWHM = 4.0  # a window must be this many FWHM long to have sky beside the star


@dataclass(frozen=True)
class Start:
    """What is known of a scene before it is fitted."""

    path: Floats  # (term,): the polynomial of the first trace
    rows: Sequence[float] = ()  # the leading sources' positions, as the selection found them
    shapes: Sequence[tuple[float | None, float]] = ()  # the galaxies' radii and Sérsic indices
    guide: Floats | None = None  # a path that the user gave, which is the mean of the trace's prior


def first_model(scene: Scene, strips: Sequence[Strip], start: Start) -> Model:
    """The model of a scene in its windows, at its starting values."""
    path, guide, settings = start.path, start.guide, scene.settings
    home = next(strip for strip in strips if strip.window.holds(scene.sources[scene.reference]))
    over_sky = _over_sky(home) if len(scene.sources) >= _CROWDED else np.inf
    scene = replace(scene, widest=widest_star(home, scene.fwhm), over_sky=over_sky)
    scene = replace(scene, skies=curved_skies(scene, strips))
    model = Model.at_means(
        Layout(replace(scene, gaps=find_gaps(home.good), columns=len(home.trace_offset)))
    )
    for i, place in enumerate(start.rows):
        constant = model.layout.row(Position, i), 0
        if model.free[constant] and scene.leader(i) is None:
            model = model.with_coefficients(constant, place)
    for i, (size, index) in enumerate(start.shapes):
        if size and (extent := scene.sources[i].extent) and not extent.cut:
            rows = [model.layout.row(Size, i), model.layout.row(SersicIndex, i)]
            held = model.coefficients[rows, 0]
            # The search cannot measure a size that fills its window. From so wide a start, the
            # fit would build a cusp that takes the light of a nucleus.
            size = min(size, half_window(scene.fwhm, settings) / 2)
            values = np.where(model.free[rows, 0], np.log([size, index]), held)
            model = model.with_coefficients((rows, 0), values).within_bounds()
    model = _with_jumps(model, home.slit.jumps)
    row = model.layout.row(Trace)
    if guide is not None and settings.trace_order is None:
        model = model.with_priors(row, mean=guide)
    model = model.with_coefficients(row, path * model.free[row])
    return model.with_priors(row, sigma=np.maximum(model.priors.sigma[row], abs(model.of(Trace))))


def curved_skies(scene: Scene, strips: Sequence[Strip]) -> tuple[tuple[int, int], ...]:
    """Return each window's first source and number of curves, unless the caller set the order."""
    if not scene.settings.fit_sky or scene.settings.sky_order is not None:
        return ()
    return tuple(
        (first, curves_in(strip.usable_rows, scene.fwhm))
        for strip in strips
        for first in scene.held_by(strip.window)[:1]
    )


def _with_jumps(model: Model, jumps: Floats) -> Model:
    """Start the shift at each gap between chips from the trace's measured `jumps` (column,)."""
    ends = np.r_[0, model.scene.gaps, len(jumps) - 1].astype(int)
    for gap, rise in enumerate(np.diff(jumps[(ends[1:] + ends[:-1]) // 2])):
        # A shift counts from the middle column outward.
        shift = rise if ends[gap + 1] > len(jumps) // 2 else -rise
        constant = model.layout.row(ChipShift, gap), 0
        sigma = max(model.priors.sigma[constant], abs(shift))
        model = model.with_coefficients(constant, shift).with_priors(constant, sigma=sigma)
    return model


def _over_sky(strip: Strip) -> float:
    """Return the height of a window's highest peak above the sky, in units of the sky."""
    bins = strip.bins
    sky = strip.sky_level(bins.columns).sum()
    return float(bins.data.max(axis=1).sum() / sky - 1) if sky else np.inf


def widest_star(strip: Strip, fwhm: float) -> float:
    """The greatest FWHM that a star may be fitted with, if it was first measured at `fwhm`."""
    room = strip.usable_rows / _ROWS_PER_FWHM if strip.settings.fit_sky else np.inf
    return float(np.clip(room, _WIDEST[0] * fwhm, _WIDEST[1] * fwhm))


def fit_each_bin(model: Model, binned: BinnedStrip, steps: int) -> tuple[Floats, Floats]:
    """Fit the reference star's trace offset, log width and shape separately in each bin.

    This takes a few Gauss-Newton `steps` from the model, and returns the values (bin, 3) and their
    errors. An error is infinite where the bin hardly constrains the value.
    """
    rows = [model.layout.row(block) for block in _EACH_BIN]
    # A single bin is poorly constrained, so its centre may step only as far as one source's
    # position may, and not as far as the whole trace.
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
