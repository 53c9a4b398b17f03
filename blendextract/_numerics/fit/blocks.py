"""Every kind of non-linear parameter, each with its prior and its derivative.

A parameter θ(x) is a polynomial along the dispersion. It adds to one argument of the profile (its
centre, log width, shape and so on), with a fixed factor for each source k:

    argument_k(x) = Σ factor_k θ(x)

Its derivative is ∂P_k/∂θ = factor_k ∂P_k/∂argument, and ``profile.tables`` gives the last factor.

A new kind of parameter is a new subclass of `Block`, named in `BLOCKS`. The fit, its evidence, the
systematic errors and a series' pooling then include it. Only a new way for the profile itself to
change needs more: a place in ``profile.arguments``, and its use in ``fit.profiles``. Steps that
name a block mean its subclasses too, so a second kind of correction derives from `Correction`.
``tests/numerics/fit/test_blocks.py`` has an example.

The sky's curvature is no part of a profile, but is fitted here since wings can imitate it. The
fluxes and the rest of the sky (``sky.model``) are linear, and are solved apart from these.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..base.arrays import Floats
from ..base.inputs import Role
from ..profile.arguments import (
    CENTRE,
    DIMMING,
    FIRST_ABERRATION,
    FIRST_CHIP,
    FIRST_CURVE,
    FIRST_ECHO,
    FIRST_HALO,
    FIRST_MODE,
    FIRST_SHAPE_MODE,
    LOG_INDEX,
    LOG_SCALE,
    LOG_SIZE,
    LOG_WIDTH,
    SHAPE,
)
from ..profile.cores import TYPICAL_SHAPE
from ..profile.correction import HALOES, MODES, SINE_MODES
from ..profile.extended import GAUSSIAN_INDEX
from ..profile.host_modes import FINENESS, SHAPE_MODES, ZONE
from ..profile.tables import width_trend
from ..sky.curvature import CURVES
from ..tracing.windows import half_window
from .priors import HELD, Prior
from .scene import Scene


@dataclass(frozen=True)
class Parameter:
    """One polynomial of a block."""

    number: int  # within its block: that of the group, source or mode that it belongs to
    argument: int  # of the profile, from ``profile.arguments``
    factors: Floats  # (source,): ∂argument/∂parameter
    prior: Prior
    mean: float = 0.0  # of the constant term
    family: int | None = None  # parameters of a block that share the evidence for their σ
    bounds: tuple[float, float] | None = None  # in place of its block's
    trend: Floats | float = 0.0  # (term,): the means of the other terms
    firmness: float | None = None  # in place of its block's


class Block(ABC):
    """A kind of parameter. The class itself is its name, as in ``model.of(Width)``."""

    #: How far one step of the fit may go and still be linear. For a centre, in FWHM.
    largest_step: ClassVar[float] = np.inf
    #: Hard limits on each coefficient.
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    #: σ starts at this many times its least.
    headroom: ClassVar[float] = 1.0
    #: How many measured coefficients that starting σ is worth (``evidence``). It is 0 where there
    #: is no usual size, as for a trace's shape or a galaxy's.
    firmness: ClassVar[float] = 1.0
    #: Whether it is free in the first stage, which fits the core without the correction. It must
    #: not be if it could absorb a neighbour, or would be biased by the missing correction.
    with_core: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        """The parameters of this kind that a scene has."""


# A source that grew without limit would fit the sky instead.
_WIDTH_RATIO_BOUNDS = (np.log(0.4), np.log(2.5))


class Trace(Block):
    """The reference star's trace offset from the middle column, in pixels. All sources share it."""

    prior = Prior((0, 3, 0.5, 0.05, 0.01, 0.004, 0.002, 0.001, 0.001), 500.0)
    firmness = 0.0
    largest_step = 1.6

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        yield Parameter(0, CENTRE, scene.everyone(), cls.prior.of_order(scene.settings.trace_order))


class Drift(Block):
    """How each other group's trace departs from the reference's, in pixels."""

    prior = Prior((0, 0.2, 0.03, 0.005, 0.002), 5.0)
    firmness = 0.0
    largest_step = Trace.largest_step

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        for group, factors in scene.group_factors.items():
            yield Parameter(group, CENTRE, factors, cls.prior.of_order(scene.settings.drift_order))


class PlateScale(Block):
    """The relative change of the slit's scale from the middle column: lateral colour."""

    prior = Prior((0, 0.003, 0.0005), 0.03)
    firmness = 0.0

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        rows = np.array([source.row for source in scene.sources])
        prior = cls.prior.up_to(scene.settings.drift_order)
        yield Parameter(0, CENTRE, rows - rows[scene.reference], prior)


class ChipShift(Block):
    """The rows by which every trace jumps at a gap, if the next chip is shifted or rotated."""

    prior = Prior((0.5, 0.05), 10.0)
    largest_step = 2.0

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        for gap in range(len(scene.gaps)):
            yield Parameter(gap, FIRST_CHIP + gap, scene.everyone(), cls.prior)


class Dimming(Block):
    """The share of the sky's flaws that each group's light shows too.

    It is 1 for a weak row, or for dust in focus. A flaw of the sky alone, as from a poor
    subtraction, has 0.
    """

    prior = Prior((0.7,), 0.7)

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        for group in sorted(set(scene.groups)):
            yield Parameter(group, DIMMING, 1.0 * np.equal(scene.groups, group), cls.prior, 1.0)


class Position(Block):
    """Each source's row at the middle column, or its distance from the one that it is tied to.

    A separation that the user knows is the prior of that distance.
    """

    prior = Prior((1.5,), 1.5)
    neighbour_prior = Prior((1.0, 0.1, 0.02), 1.0)  # it may be far from the group that it joins
    largest_step = 0.4

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        for i, source in enumerate(scene.sources):
            if tie := scene.ties.get(i):
                known = Prior((tie.error,), tie.error)
                yield Parameter(i, CENTRE, scene.moving_with(i), known, mean=tie.distance)
                continue
            origin = 0.0 if source.tied_to is None else scene.sources[source.tied_to].row
            prior = cls.neighbour_prior if source.role is Role.NEIGHBOUR else cls.prior
            prior = HELD if source.fixed else prior
            yield Parameter(i, CENTRE, scene.moving_with(i), prior, mean=source.row - origin)


class Width(Block):
    """The natural logarithm of the reference star's core FWHM in pixels."""

    prior = Prior((1, 0.08, 0.03, 0.006, 0.002, 0.001, 0.001, 0.0003, 0.0003), 1.0)
    largest_step = 0.3

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        prior = cls.prior.of_order(scene.settings.profile_order)
        trend = width_trend(scene.settings.given_profile)
        yield Parameter(0, LOG_WIDTH, scene.everyone(), prior, np.log(scene.fwhm), trend=trend)


class WidthRatio(Block):
    """The logarithm of each other group's width over the reference's.

    If the width changes between the template and a blend, it probably changes as fast within the
    blend. The parameters with negative numbers are that gradient.
    """

    prior = Prior((0.015, 0.004, 0.002), 0.4, typical=(0.025, 0.015, 0.005))
    with_core = False
    largest_step = Width.largest_step
    bounds = _WIDTH_RATIO_BOUNDS

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        settings = scene.settings
        prior = cls.prior.up_to(settings.profile_order) if settings.fit_width else HELD
        for group, factors in scene.group_factors.items():
            yield Parameter(group, LOG_WIDTH, factors, prior)
        for group, factors in scene.gradient_factors.items() if settings.own_profiles else ():
            yield Parameter(-group, LOG_WIDTH, factors, prior, family=group)


class NeighbourWidth(Block):
    """The logarithm of an unlisted neighbour's width over its group's, since it may be a blend."""

    prior = Prior((0.05,), 0.3)
    firmness = 0.0
    largest_step = Width.largest_step
    bounds = _WIDTH_RATIO_BOUNDS

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        for i in scene.having(Role.NEIGHBOUR):
            if not scene.sources[i].extent and i != scene.reference:
                yield Parameter(i, LOG_WIDTH, scene.only(i), cls.prior)


class Core(Block):
    """The shape of the reference star's core: 0 for a Gaussian, and 1 for a Lorentzian.

    A fit may go a little beyond either value; see ``penalty``.
    """

    prior = Prior((0.2, 0.02, 0.01, 0.004), 0.2)
    largest_step = 0.2

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        settings = scene.settings
        prior = (
            HELD if settings.profile == "gaussian" else cls.prior.of_order(settings.profile_order)
        )
        yield Parameter(0, SHAPE, scene.everyone(), prior, mean=TYPICAL_SHAPE)


class CoreDifference(Block):
    """Each other group's shape less the reference's."""

    prior = Prior((0.003, 0.001), 0.1, typical=(0.03, 0.01))
    with_core = False
    largest_step = Core.largest_step
    bounds = (-0.3, 0.3)

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        settings = scene.settings
        free = settings.fit_width and settings.profile != "gaussian"
        prior = cls.prior.up_to(settings.profile_order) if free else HELD
        for group, factors in scene.group_factors.items():
            yield Parameter(group, SHAPE, factors, prior)


class Size(Block):
    """The logarithm of an extended source's half-light radius in pixels.

    One that filled its window would be no different from the sky, and the two could grow without
    limit against each other. For a cut from an image, this and the index describe that image's
    stars, whose blur is taken out.
    """

    prior = Prior((1.0,), 1.0)
    about_nucleus = 2.0  # FWHM: a smaller host would be the nucleus itself, with a second spectrum
    of_seeing = Prior((0.15,), 0.15)  # a FWHM is seldom quoted more exactly
    largest_step = 0.6

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        for i, source in enumerate(scene.sources):
            if source.extent and source.extent.cut:
                mean = np.log(source.extent.cut.seeing / 2)
                yield Parameter(i, LOG_SIZE, scene.only(i), cls.of_seeing, mean)
            elif source.extent:
                given = source.extent.size
                mean = np.log(given or scene.fwhm / 2)
                most = given or half_window(scene.fwhm, scene.settings)
                least = np.log(cls.about_nucleus * scene.fwhm) if scene.has_nucleus(i) else -np.inf
                prior, most = HELD if given else cls.prior, np.log(max(most, 1))
                bounds = min(least, most), most
                yield Parameter(i, LOG_SIZE, scene.only(i), prior, mean, bounds=bounds)


class SersicIndex(Block):
    """The logarithm of an extended source's Sérsic index. It starts as an exponential disc."""

    prior = Prior((0.7,), 0.7)
    of_seeing = Prior((0.25,), 0.25)  # real stars have stronger wings than a Gaussian
    bounds = (np.log(0.25), np.log(8))  # from a box to the sharpest cusp that galaxies have
    about_nucleus = (bounds[0], np.log(1.5))  # a cusp would take the light of the nucleus
    with_core = False
    largest_step = 0.6

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        for i, source in enumerate(scene.sources):
            if source.extent and source.extent.cut:
                yield Parameter(i, LOG_INDEX, scene.only(i), cls.of_seeing, np.log(GAUSSIAN_INDEX))
            elif source.extent:
                given = source.extent.index
                mean = np.log(given or 1.0)
                prior = HELD if given else cls.prior
                bounds = cls.about_nucleus if scene.has_nucleus(i) else None
                yield Parameter(i, LOG_INDEX, scene.only(i), prior, mean, bounds=bounds)


class ImageScale(Block):
    """The logarithm of a galaxy's size in the spectrum, over its size in the caller's image."""

    prior = Prior((0.2,), 0.2)  # a disc's scale length changes this much from blue to red
    largest_step = 0.3

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        for i, source in enumerate(scene.sources):
            if source.extent and source.extent.cut:
                yield Parameter(i, LOG_SCALE, scene.only(i), cls.prior)


class HostShape(Block):
    """The amplitude of each mode by which an extended source departs from the Sérsic form.

    The higher orders of a mode are the galaxy's changes of colour along the slit. Modes of one size
    and at similar radii are one family, so the galaxy's far side shows how rough it may be under a
    point source.

    When a galaxy is the reference, no star shows the seeing, and a red nucleus looks just like
    seeing that improves towards the red. The evidence cannot choose between the two, so the nucleus
    then keeps the freedom that real ones have.
    """

    prior = Prior((1e-2, 3e-3, 1e-3, 1e-3), 1.0)  # This is for the waves, and the bumps follow.
    priors = prior, Prior((1e-3, 3e-4, 1e-4, 1e-4), 1.0), Prior((3e-4, 1e-4, 3e-5), 0.5)
    nucleus_prior = Prior((0.05, 0.03, 0.01), 1.0)
    largest_step = 1.0
    firmness = 0.0
    headroom = 10.0  # Real galaxies depart from the Sérsic form by at least this much more.

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        no_star = not scene.points[scene.reference]
        for i, source in enumerate(scene.sources):
            for mode in range(SHAPE_MODES if source.extent else 0):
                in_nucleus = FINENESS[mode] and not ZONE[mode]
                prior = cls.nucleus_prior if no_star and in_nucleus else cls.priors[FINENESS[mode]]
                first = i * SHAPE_MODES
                family = first + len(cls.priors) * FINENESS[mode] + ZONE[mode]
                yield Parameter(
                    first + mode, FIRST_SHAPE_MODE + mode, scene.only(i), prior, family=family
                )


class Correction(Block):
    """The amplitude a_m of each sine mode of the profile.

    A mode peaks at 0.1 to 0.5 of the core's height. The `prior` is for the smoothest mode, and the
    prior of mode m is narrower by the factor 1 + (m / knee)².
    """

    prior = Prior((3e-4, 9e-5, 4.5e-5, 3e-5), 0.3)
    with_core = False
    headroom = 20.0  # real profiles depart from the core by about this much more
    firmness = 3.0  # coefficients: about as many as a bright star measures in one band
    knee, measured_knee = 8, 20
    band_starts = (8, 18)  # modes of one parity within a band are one family

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        settings = scene.settings
        symmetric = settings.correction == "symmetric"
        smoothest = cls.prior.up_to(0 if symmetric else settings.profile_order)
        knee = cls.measured_knee if settings.profile == "measured" else cls.knee
        for mode in range(SINE_MODES):
            odd = mode % 2
            factors = scene.close if odd else scene.points
            scale = 1 / (1 + (mode / knee) ** 2)
            prior = smoothest.times(scale)
            held = settings.correction == "none" or (symmetric and odd)
            family = 2 * sum(mode >= start for start in cls.band_starts) + odd
            # Only some stars have fine, lopsided detail, and it would imitate a companion. A star
            # that needs a measured profile is no usual one at all.
            unusual = (odd and mode >= cls.band_starts[0]) or settings.profile == "measured"
            firmness = 0.0 if unusual else None
            prior = HELD if held else prior
            yield Parameter(
                mode, FIRST_MODE + mode, factors, prior, family=family, firmness=firmness
            )


class Aberration(Correction):
    """The amplitude of each aberration, kurtosis and skew first.

    Every real star has some aberrations, so their prior is never narrower than observed stars show.
    """

    prior = Prior((1e-2, 4e-3, 1.5e-3), 0.3)
    headroom = firmness = 1.0
    scales = (1, 1, 0.2, 0.2, 0.06, 0.06)  # of each mode's prior

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        prior = cls.prior.up_to(scene.settings.profile_order)
        for mode, scale in enumerate(cls.scales if scene.settings.correction == "full" else ()):
            argument = FIRST_ABERRATION + mode
            factors = scene.close if mode % 2 else scene.points
            yield Parameter(mode, argument, factors, prior.times(scale), family=mode % 2)


class Halo(Correction):
    """The share of each star's light that is scattered into a halo of each radius."""

    prior = Prior((1e-4, 1e-4, 1e-4), 0.3)
    headroom = firmness = 1.0

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        prior = cls.prior.up_to(scene.settings.profile_order)
        for mode in range(len(HALOES) if scene.settings.correction == "full" else 0):
            yield Parameter(mode, FIRST_HALO + mode, scene.points, prior, family=0)


class AberrationDifference(Correction):
    """Each other group's aberrations less the reference's. Skew is the most of it.

    The typical σ are those between real stars 50 FWHM or more apart on one slit. They shrink as
    the root of the distance, as for any quantity that wanders, but not to nothing: seeing, the
    slit's jaws and the pixels all differ between stars that are close.
    """

    prior = Prior((6e-4, 4e-4, 2e-4, 1e-4), 0.04, typical=(6e-3, 4e-3, 2e-3, 1e-3))
    scales: tuple[float, ...] = (0.5, 1, 0.15, 0.3, 0.05, 0.1)
    first_argument = FIRST_ABERRATION
    far, least_share = 50.0, 0.5
    headroom = 10.0  # so that it starts at the typical
    firmness = 1.0
    leading = 2  # the modes of a star on its own, and of the gradient within a blend

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        prior = cls.prior.up_to(scene.settings.profile_order)
        for group, factors in scene.group_factors.items() if scene.settings.own_profiles else ():
            share = np.clip(np.sqrt(scene.template_distance(group) / cls.far), cls.least_share, 1)
            first = scene.groups.index(group)
            simple = scene.is_alone(first) and scene.sources[first].role is Role.LISTED
            for mode, scale in enumerate(cls.scales[: cls.leading if simple else None]):
                number, argument = group * MODES + mode, cls.first_argument + mode
                own = prior.times(share * scale)
                yield Parameter(number, argument, factors * scene.close, own, family=mode % 2)
                if mode < cls.leading and group in scene.gradient_factors:
                    gradient = scene.gradient_factors[group] * scene.points
                    yield Parameter(-number, argument, gradient, own.up_to(1), family=mode % 2)


class CorrectionDifference(AberrationDifference):
    """Each other group's smoothest sine modes less the reference's.

    They allow for differences between stars that simple aberrations do not explain.
    """

    prior = Prior((1.3e-4, 6e-5), 0.01, typical=(1.3e-3, 6e-4))
    scales = tuple(1 / (1 + (mode / 4) ** 2) for mode in range(10))
    first_argument = FIRST_MODE
    leading = 0


class EchoShare(Block):
    """The share of each star's light that is in a ghost, or in an echo of the readout."""

    prior = Prior((0.01, 1e-4, 1e-4, 1e-4), 0.05)

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        for k, echo in enumerate(scene.echoes):
            yield Parameter(k, FIRST_ECHO + 3 * k, scene.points, cls.prior, echo.share)


class EchoOffset(Block):
    """The rows from each star to that echo."""

    prior = Prior((1.0, 0.03, 0.01), 1.0)
    largest_step = 1.0

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        for k, echo in enumerate(scene.echoes):
            yield Parameter(k, FIRST_ECHO + 3 * k + 1, scene.points, cls.prior, echo.offset)


class EchoWidth(Block):
    """The logarithm of that echo's width over the star's. A ghost may be out of focus."""

    prior = Prior((0.03,), 0.5)
    largest_step = Width.largest_step

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        for k, echo in enumerate(scene.echoes):
            yield Parameter(k, FIRST_ECHO + 3 * k + 2, scene.points, cls.prior, np.log(echo.width))


class SkyCurve(Block):
    """Light that curves the sky of a window, in units of one pixel's noise (``sky.curvature``).

    No bias is flatter than the least σ. The `prior` is that of the parabola. Each further curve is
    smaller, and has one order fewer along the dispersion.
    """

    prior = Prior((0.015, 0.008, 0.005, 0.003, 0.002), 30.0)
    with_core = False
    first_argument = FIRST_CURVE

    @classmethod
    def parameters(cls, scene: Scene) -> Iterator[Parameter]:
        for source, count in scene.skies:
            for curve in range(count):
                order = max(len(cls.prior.least) - 1 - curve, 0)
                prior = cls.prior.up_to(order).times(1 / (1 + curve))
                number, argument = source * CURVES + curve, cls.first_argument + curve
                yield Parameter(number, argument, scene.only(source), prior, family=source)


class SkyGain(SkyCurve):
    """The curvature of the slit's illumination, as a share of the sky. No slit is more even."""

    prior = Prior((0.002, 0.0005), 0.3)
    first_argument = FIRST_CURVE + CURVES


BLOCKS: tuple[type[Block], ...] = (
    Trace,
    Drift,
    PlateScale,
    ChipShift,
    Dimming,
    Position,
    Width,
    WidthRatio,
    NeighbourWidth,
    Core,
    CoreDifference,
    Size,
    SersicIndex,
    ImageScale,
    HostShape,
    Correction,
    Aberration,
    Halo,
    AberrationDifference,
    CorrectionDifference,
    EchoShare,
    EchoOffset,
    EchoWidth,
    SkyCurve,
    SkyGain,
)
