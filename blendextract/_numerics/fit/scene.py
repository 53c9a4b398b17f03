"""The sources of a frame, and how they share the parameters of the profile.

The profile and the trace change along the slit, but little within one blend. So the sources are put
in *groups*, whose members share their differences from the reference star, such as a drift of the
trace and a ratio of widths.

A parameter acts on each source with a fixed *factor*, which is usually 0 or 1. Several methods here
return those factors (source,), for the `blocks` to use.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..base.arrays import Floats, with_values
from ..base.inputs import Role, Separation, Settings, Source
from ..tracing.windows import Window

_SAME_BLEND = 4.0  # FWHM between neighbouring members of a group, at most
_CLOSE = 2.0  # FWHM: a neighbour this near to a known source shares its whole profile
NYQUIST = 2.2  # pixels in a FWHM: 2, and a tenth more for the error of the first measurement


@dataclass(frozen=True)
class Echo:
    """A faint copy that every star has beside it, as the search first saw it."""

    share: float  # of the star's light
    offset: float  # in rows
    width: float  # over the star's


@dataclass(frozen=True)
class Scene:
    """The sources and settings, which together decide what parameters a model has."""

    sources: tuple[Source, ...]  # listed ones, then templates, then neighbours
    reference: int  # the star whose trace and width the others follow
    fwhm: float  # the reference star's, as first measured
    settings: Settings
    widest: float = np.inf  # pixels: a star any wider than this would be fitting the sky
    gaps: tuple[int, ...] = ()  # the middle column of each gap between chips
    columns: int = 1
    lines_only: bool = False  # the reference has no continuum, so median bins do not show it
    over_sky: float = np.inf  # on a crowded slit, the highest peak near the reference over the sky
    # For each window whose sky may be curved, its first source and the number of its curves.
    skies: tuple[tuple[int, int], ...] = ()
    echoes: tuple[Echo, ...] = ()

    @property
    def undersampled(self) -> bool:
        """Whether the pixels are too coarse to show the shape of a star's core."""
        return bool(self.fwhm < NYQUIST)

    def having(self, *roles: Role) -> list[int]:
        """The sources in any of these roles."""
        return [i for i, source in enumerate(self.sources) if source.role in roles]

    def held_by(self, window: Window) -> list[int]:
        """The sources that lie in a window."""
        return [i for i, source in enumerate(self.sources) if window.holds(source)]

    @cached_property
    def known(self) -> list[int]:
        """The listed sources and the templates, as opposed to the neighbours."""
        return self.having(Role.LISTED, Role.TEMPLATE)

    @cached_property
    def returned(self) -> list[int]:
        """The sources whose spectra are returned.

        They are in the order listed, or in order along the slit if templates are returned too.
        """
        listed = self.having(Role.LISTED)
        both = [i for i, source in enumerate(self.sources) if source.also_listed]
        return sorted(listed + both, key=lambda i: self.sources[i].row) if both else listed

    @cached_property
    def groups(self) -> list[int]:
        """The number of each source's group. The reference star's is 0.

        Each blend of listed sources is a group, and so is each template. A neighbour joins the
        group of the nearest known source.
        """
        sources = self.sources
        leader = list(range(len(sources)))
        listed = sorted((sources[i].frame, sources[i].row, i) for i in self.having(Role.LISTED))
        for (frame, row, i), (next_frame, next_row, j) in pairwise(listed):
            if frame == next_frame and next_row - row < _SAME_BLEND * self.fwhm:
                leader[j] = leader[i]
        given = [source.group for source in sources]
        leader = [i if g is None else given.index(g) for i, g in zip(leader, given, strict=True)]
        for i in self.having(Role.NEIGHBOUR):
            distances = [
                (sources[j].frame != sources[i].frame, abs(sources[j].row - sources[i].row), j)
                for j in self.known
            ]
            leader[i] = leader[min(distances)[-1]]
        order = list(dict.fromkeys([leader[self.reference], *leader]))
        return [order.index(i) for i in leader]

    def is_alone(self, source: int) -> bool:
        """Whether a source is a star whose group has no other known source and no galaxy."""
        solid = [i for i, each in enumerate(self.sources) if i in self.known or each.extent]
        company = [self.groups[i] for i in solid].count(self.groups[source])
        return company == 1 and not self.sources[source].extent

    def has_nucleus(self, source: int) -> bool:
        """Whether a source is an unlisted galaxy that is centred on a known point source."""
        own = self.sources[source]
        apart = (abs(self.sources[i].row - own.row) for i in self.known if self.points[i])
        return own.role is Role.NEIGHBOUR and min(apart, default=np.inf) < self.fwhm / 2

    @property
    def trusts_reference(self) -> bool:
        """Whether the reference is an isolated star whose profile is assumed for all the others."""
        return self.is_alone(self.reference) and not self.settings.own_profiles

    @cached_property
    def ties(self) -> dict[int, Separation]:
        """The known separations, each under the source whose position it fixes.

        Sources that are linked by separations form a tree. Every source but the root is placed by
        its separation from its parent, which is the `other` of its entry.
        """

        def depth(i: int) -> int:
            leader = self.sources[i].tied_to
            return 0 if leader is None else 1 + depth(leader)

        ties: dict[int, Separation] = {}
        for root in sorted(range(len(self.sources)), key=lambda i: (depth(i), i != self.reference)):
            waiting = [] if root in ties else [root]
            for i in waiting:
                for each in self.sources[i].separations:
                    if each.other not in waiting:
                        ties[each.other] = Separation(i, -each.distance, each.error)
                        waiting.append(each.other)
        return ties

    def leader(self, source: int) -> int | None:
        """The source that this one keeps its distance from, if any."""
        return self.ties[source].other if source in self.ties else self.sources[source].tied_to

    def middle(self, group: int) -> float:
        """The mean row of a group's known sources."""
        return float(np.mean([self.sources[i].row for i in self.known if self.groups[i] == group]))

    def template_distance(self, group: int) -> float:
        """Return the distance in FWHM from a group to the nearest star that gives it its profile.

        That star is a template. For a template's own group, or if there are no templates, it is the
        reference. A star in another frame counts as infinitely far.
        """
        own, middle = self.sources[self.groups.index(group)], self.middle(group)
        stars = [] if own.role is Role.TEMPLATE else self.having(Role.TEMPLATE)
        others = [self.sources[i] for i in stars or [self.reference]]
        return (
            min(abs(s.row - middle) if s.frame == own.frame else np.inf for s in others) / self.fwhm
        )

    def everyone(self) -> Floats:
        """The factors (source,) of a parameter that acts on all sources alike."""
        return np.ones(len(self.sources))

    def only(self, source: int) -> Floats:
        """The factors (source,) of a parameter that acts on one source only."""
        return np.eye(len(self.sources))[source]

    def moving_with(self, source: int) -> Floats:
        """1 (source,) for a source and for those tied to it, directly or not; else 0."""

        def follows(i: int | None) -> bool:
            return i is not None and (i == source or follows(self.leader(i)))

        return np.array([follows(i) for i in range(len(self.sources))], float)

    @cached_property
    def group_factors(self) -> dict[int, Floats]:
        """For each group but the reference's, the factors (source,) of its differences from that.

        The group's members have a factor of 1. A template's differences are also interpolated along
        the slit, so that a blend between two templates starts from the profile that they suggest
        for its place.
        """
        groups = np.array(self.groups)
        templates = sorted((self.sources[i].row, groups[i]) for i in self.having(Role.TEMPLATE))
        places = [self.middle(group) for group in self.groups]
        factors = {}
        for group in range(1, groups.max() + 1):
            own = [float(its == group) for _, its in templates]
            between = np.interp(places, [row for row, _ in templates], own) if any(own) else 0.0
            factors[group] = np.where(groups == group, 1.0, between)
        return factors

    @cached_property
    def points(self) -> Floats:
        """1 (source,) for the stars, which alone have the correction, and 0 for galaxies."""
        return np.array([source.extent is None for source in self.sources], float)

    @cached_property
    def star(self) -> int:
        """The reference, or if that is a galaxy, the first point source that there is."""
        return self.reference if self.points[self.reference] else int(self.points.argmax())

    @cached_property
    def close(self) -> Floats:
        """1 (source,) for the stars that share the odd profile modes, and 0 for the other sources.

        Only galaxies, and unlisted stars far from every known source, have 0. Such a star may have
        an unresolved companion, which must not be mistaken for a skew of the profile. So it takes
        no part in the odd modes, nor in its group's differences of the correction.
        """
        rows = np.array([source.row for source in self.sources])
        near = abs(rows[:, None] - rows[self.known]).min(axis=1) < _CLOSE * self.fwhm
        return self.points * (near | [not source.is_unlisted_star for source in self.sources])

    @cached_property
    def gradient_factors(self) -> dict[int, Floats]:
        """For each blend, the factors (source,) of a gradient of the profile within it.

        If the profile changes between the template and the blend, it may go on changing within the
        blend. So a member's factor is its offset from the blend's middle, divided by the distance
        to the template.
        """
        rows, factors = np.array([source.row for source in self.sources]), {}
        for group in self.group_factors:
            members = [i for i in self.known if self.groups[i] == group]
            apart = max(self.template_distance(group), _SAME_BLEND) * self.fwhm
            if len(members) > 1 and np.isfinite(apart):
                factors[group] = with_values(
                    0 * rows, members, (rows[members] - self.middle(group)) / apart
                )
        return factors
