"""The non-linear parameters of a frame, and the source profiles that follow from them.

Each parameter is a polynomial along the dispersion axis. A source's centre, log width and shape
are sums of parameters: the reference group's, what other templates add at its place on the slit,
its own group's and its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..base.arrays import Bools, Floats
from ..base.inputs import Role, Settings, Source
from ..base.polynomials import TERMS
from ..profile.extended import sersic_blur, sersic_blur_slopes
from ..profile.tables import MODES, ProfileSlopes, ProfileTables, profile_tables
from . import priors
from .priors import Prior

CENTRE, WIDTH, SHAPE, SIZE, INDEX = range(5)
_GEOMETRY = 5
_OWN_PARAMETERS = {"position": CENTRE, "own width": WIDTH, "size": SIZE, "index": INDEX}
_SAME_BLEND = 4.0  # FWHM between neighbouring members, at most
_FWHM_RANGE = np.log([0.3, 300.0])
_WIDTH_RATIO_RANGE = np.log([0.4, 2.5])
_SIZE_RANGE = np.log([0.05, 300.0])
_INDEX_RANGE = np.log([0.25, 8.0])

Key = tuple[str, int]


@dataclass
class Parameter:
    key: Key
    prior: Prior
    start: float = 0.0


@dataclass(frozen=True)
class Lesson:
    """A prior for each of a parameter's terms. The evidence may not widen a `firm` one."""

    mean: Floats
    sigma: Floats
    firm: bool = False


class Model:
    """Coefficients (parameter, term) with their priors. The correction's modes come last."""

    def __init__(
        self, sources: Sequence[Source], reference: int, fwhm: float, settings: Settings
    ) -> None:
        self.sources = tuple(sources)
        self.reference = reference
        self.settings = settings
        self.first_fwhm = fwhm
        self.groups = _group(self.sources, reference, _SAME_BLEND * fwhm)
        parameters = self._parameters()
        self.keys = [p.key for p in parameters]
        self.index = {key: i for i, key in enumerate(self.keys)}
        self.mix = self._mix()

        self.mean = np.zeros((len(parameters), TERMS))
        self.mean[:, 0] = [p.start for p in parameters]
        self.coefficients = self.mean.copy()
        self.least = np.array([p.prior.widths() for p in parameters])
        self.most = np.maximum(self.least, np.array([[p.prior.most] for p in parameters]))
        self.sigma = self.least.copy()
        self.sigma[-MODES:] *= priors.CORRECTION_HEADROOM
        self.widest_core = np.inf
        self.taught = False  # whether the priors come from other stars or frames
        family = np.arange(len(parameters))
        family[-MODES:] = family[-MODES] + priors.mode_families()
        self.family = family[:, None] * TERMS + np.arange(TERMS)

    def _parameters(self) -> list[Parameter]:
        settings = self.settings
        shaped = settings.profile != "gaussian"
        order = settings.profile_order
        found = [
            Parameter(("path", 0), priors.PATH.up_to(settings.trace_order)),
            Parameter(("width", 0), priors.WIDTH.up_to(order), np.log(self.first_fwhm)),
            Parameter(
                ("shape", 0),
                priors.SHAPE.up_to(order) if shaped else priors.HELD,
                priors.TYPICAL_SHAPE,
            ),
        ]
        terms = None if order is None else order + 1
        for group in range(1, max(self.groups) + 1):
            found.append(Parameter(("path", group), priors.DRIFT.up_to(settings.drift_order)))
            for name, prior in ("width", priors.WIDTH_RATIO), ("shape", priors.SHAPE_DIFFERENCE):
                free = settings.fit_width and (shaped or name == "width")
                limited = Prior(prior.least[:terms], prior.most)
                found.append(Parameter((name, group), limited if free else priors.HELD))
        for i, source in enumerate(self.sources):
            neighbour = source.role is Role.NEIGHBOUR
            origin = 0.0 if source.tied_to is None else self.sources[source.tied_to].row
            prior = priors.NEIGHBOUR_POSITION if neighbour else priors.POSITION
            found.append(
                Parameter(
                    ("position", i), priors.HELD if source.fixed else prior, source.row - origin
                )
            )
            if neighbour:
                found.append(Parameter(("own width", i), priors.NEIGHBOUR_WIDTH))
            if source.extent:
                for name, given, prior, typical in (
                    ("size", source.extent.size, priors.SIZE, self.first_fwhm / 2),
                    ("index", source.extent.index, priors.SERSIC_INDEX, 1.0),
                ):
                    start = np.log(given or typical)
                    found.append(Parameter((name, i), priors.HELD if given else prior, start))
        return found + [
            Parameter(
                ("mode", k),
                priors.mode_prior(k, settings.correction, order, settings.profile == "measured"),
            )
            for k in range(MODES)
        ]

    def _mix(self) -> Floats:
        """How much of each parameter is in each geometric quantity: (source, 5, parameter)."""
        mix = np.zeros((len(self.sources), _GEOMETRY, len(self.keys)))
        for i, source in enumerate(self.sources):
            for quantity, name in (CENTRE, "path"), (WIDTH, "width"), (SHAPE, "shape"):
                for group, share in self._group_shares(self.groups[i]).items():
                    mix[i, quantity, self.index[name, group]] = share
            for name, quantity in _OWN_PARAMETERS.items():
                if (name, i) in self.index:
                    mix[i, quantity, self.index[name, i]] = 1
            leader = source.tied_to
            while leader is not None:
                mix[i, CENTRE, self.index["position", leader]] = 1
                leader = self.sources[leader].tied_to
        return mix

    def _group_shares(self, group: int) -> dict[int, float]:
        """A blend starts from the templates' geometry, interpolated to its place on the slit."""
        templates = sorted(
            (s.row, g)
            for s, g in zip(self.sources, self.groups, strict=True)
            if s.role is Role.TEMPLATE
        )
        shares = {}
        if templates:
            row = self.sources[self.groups.index(group)].row
            rows, groups = zip(*templates, strict=True)
            for other, unit in zip(groups, np.eye(len(rows)), strict=True):
                shares[other] = float(np.interp(row, rows, unit))
        return shares | {0: 1.0, group: 1.0}

    def with_sources(self, extra: Sequence[Source], without: Sequence[int] = ()) -> "Model":
        """A model with more sources or fewer neighbours, that keeps what this one has learnt."""
        kept = [i for i in range(len(self.sources)) if i not in without]
        sources = [*(self.sources[i] for i in kept), *extra]
        changed = Model(sources, self.reference, self.first_fwhm, self.settings)
        for row, (name, number) in enumerate(self.keys):
            if name in _OWN_PARAMETERS:
                if number in without:
                    continue
                number = kept.index(number)
            for array in "coefficients", "mean", "sigma", "least", "most":
                getattr(changed, array)[changed.index[name, number]] = getattr(self, array)[row]
        changed.taught, changed.widest_core = self.taught, self.widest_core
        return changed

    def learn(self, lessons: Mapping[Key, Lesson]) -> None:
        """Start from, and lean on, what other stars or frames have shown."""
        self.taught = True
        for key, lesson in lessons.items():
            if key in self.index:
                row = self.index[key]
                free = self.free[row]
                self.coefficients[row, free] = self.mean[row, free] = lesson.mean[free]
                self.sigma[row] = self.least[row] = np.maximum(lesson.sigma, 1e-9) * free
                self.most[row] = np.maximum(self.least[row], 0 if lesson.firm else self.most[row])

    def keep_in_bounds(self) -> None:
        """A source that grew without limit would fit the sky instead."""
        own = self.select("own width", "width")
        own[self.index["width", 0]] = False
        self.coefficients[own] = np.clip(self.coefficients[own], *_WIDTH_RATIO_RANGE)
        unlike = self.select("shape")
        unlike[self.index["shape", 0]] = False
        self.coefficients[unlike] = np.clip(self.coefficients[unlike], -0.3, 0.3)

    def with_measured_profile(self) -> "Model":
        """The same sources and geometry, with a correction that can take any shape."""
        settings = replace(self.settings, profile="measured")
        changed = Model(self.sources, self.reference, self.first_fwhm, settings)
        for array in "coefficients", "mean", "sigma":
            getattr(changed, array)[:-MODES] = getattr(self, array)[:-MODES]
        width, shape = self.index["width", 0], self.index["shape", 0]
        middle = self.coefficients[:, 0]
        whole = self.tables.full_width(middle[[shape]], middle[None, -MODES:])[0]
        changed.coefficients[width, 0] += np.log(whole)
        changed.coefficients[shape] = changed.mean[shape]
        changed.sigma[-MODES:, 0] = changed.most[-MODES:, 0] * changed.free[-MODES:, 0] / 3
        return changed

    @property
    def tables(self) -> ProfileTables:
        return profile_tables(self.settings.profile or "moffat")

    @property
    def free(self) -> Bools:
        return self.least > 0

    @property
    def cautious_sigma(self) -> Floats:
        """The priors' widths if the profile may be as irregular as real ones are.

        A blend cannot show a skew that looks just like its companion, so the evidence would rule
        out, wrongly, what it has no means to see.
        """
        sigma = self.sigma.copy()
        if not self.taught:
            sigma[-MODES:] = np.maximum(
                sigma[-MODES:], priors.CORRECTION_HEADROOM * self.least[-MODES:]
            )
        return sigma

    @property
    def changing(self) -> Bools:
        """What each exposure has anew: pointing, seeing, and atmospheric dispersion."""
        own = np.zeros(self.free.shape, bool)
        for key, term in (("position", self.reference), 0), (("width", 0), 0), (("path", 0), 1):
            own[self.index[key], term] = True
        return own & self.free

    def select(self, *names: str) -> Bools:
        """The coefficients of the parameters with these names."""
        return np.array([[name in names] * TERMS for name, _ in self.keys])

    def having(self, *roles: Role) -> list[int]:
        return [i for i, source in enumerate(self.sources) if source.role in roles]

    @property
    def positions(self) -> Floats:
        return self.mix[:, CENTRE] @ self.coefficients[:, 0]

    @property
    def fwhm(self) -> float:
        """Of the reference group, at the middle column."""
        return float(np.exp(np.clip(self.coefficients[self.index["width", 0], 0], *_FWHM_RANGE)))

    def values(self, basis: Floats) -> Floats:
        """Every parameter's value (column, parameter)."""
        return basis @ self.coefficients.T

    def geometry(self, source: int, values: Floats) -> tuple[Floats, Floats, Floats]:
        """Centre, FWHM and shape in each column."""
        centre, log_width, shape = self.mix[source, :SIZE] @ values.T
        return centre, np.exp(np.clip(log_width, *_FWHM_RANGE)), shape

    def full_width(self, source: int, values: Floats) -> Floats:
        """The FWHM in each column of a point source's whole profile, correction included."""
        _, fwhm, shape = self.geometry(source, values)
        sampled = np.linspace(0, len(values) - 1, 33).round().astype(int)
        factor = self.tables.full_width(shape[sampled], values[sampled, -MODES:])
        return fwhm * np.interp(np.arange(len(values)), sampled, factor)

    def extent(self, source: int) -> tuple[float, float]:
        """Half-light radius and Sérsic index of an extended source."""
        size, index = self.mix[source, SIZE:] @ self.coefficients[:, 0]
        return np.exp(np.clip(size, *_SIZE_RANGE)), np.exp(np.clip(index, *_INDEX_RANGE))

    def profile(self, source: int, values: Floats, edges: Floats) -> Floats:
        """A source's share of light (column, row) in the pixels between `edges`."""
        centre, fwhm, shape = self.geometry(source, values)
        u = edges - centre[:, None]
        u /= fwhm[:, None]
        shares = self.tables.shares(u, shape, values[:, -MODES:])
        if self.sources[source].extent:
            return shares @ sersic_blur(*self.extent(source), len(edges) - 1)
        return shares

    def shifted_profiles(
        self, source: int, values: Floats, edges: Floats, shifts: Floats
    ) -> Floats:
        """The profiles (column, row, shift) of stars at some distances from a source."""
        centre, fwhm, shape = self.geometry(source, values)
        u = (edges - (centre[:, None] + shifts)[..., None]) / fwhm[:, None, None]
        # Laid end to end, they share one look-up. Their seams are dropped.
        shares = self.tables.shares(u.reshape(len(u), -1), shape, values[:, -MODES:])
        return np.pad(shares, ((0, 0), (0, 1))).reshape(u.shape)[..., :-1].transpose(0, 2, 1)

    def slopes(self, source: int, values: Floats, edges: Floats) -> ProfileSlopes:
        """As `profile`, with derivatives by the source's geometric quantities and the modes."""
        centre, fwhm, shape = self.geometry(source, values)
        u = (edges - centre[:, None]) / fwhm[:, None]
        point = self.tables.slopes(u, fwhm, shape, values[:, -MODES:])
        if not self.sources[source].extent:
            return point
        blur, *by_extent = sersic_blur_slopes(*self.extent(source), len(edges) - 1)
        by_geometry = np.dstack([blur @ point.by_geometry, *(point.value @ d for d in by_extent)])
        return ProfileSlopes(point.value @ blur, by_geometry, blur @ point.by_mode)


def _group(sources: Sequence[Source], reference: int, link: float) -> list[int]:
    """Number the groups that share a drift and a width. The reference's group is 0."""
    leader = list(range(len(sources)))
    listed = sorted((s.frame, s.row, i) for i, s in enumerate(sources) if s.role is Role.LISTED)
    for (frame, row, i), (next_frame, next_row, j) in pairwise(listed):
        if frame == next_frame and next_row - row < link:
            leader[j] = leader[i]
    given = [source.group for source in sources]
    leader = [
        i if group is None else given.index(group) for i, group in zip(leader, given, strict=True)
    ]
    known = [i for i, s in enumerate(sources) if s.role is not Role.NEIGHBOUR]
    for i, source in enumerate(sources):
        if source.role is Role.NEIGHBOUR:
            distances = [
                (sources[j].frame != source.frame, abs(sources[j].row - source.row), j)
                for j in known
            ]
            leader[i] = leader[min(distances)[-1]]
    order = list(dict.fromkeys([leader[reference], *leader]))
    return [order.index(i) for i in leader]
