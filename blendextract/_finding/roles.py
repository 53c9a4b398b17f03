"""Which of the chosen sources are wanted, and which of those serve as templates."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._numerics.base.inputs import Extent, Role, Source
from .._numerics.selection.charges import NEAREST
from .._numerics.selection.components import Kind
from .._numerics.selection.selection import Chosen
from .._numerics.tracing.first_trace import NoStarError

MOST_SOURCES = 64
_ISOLATED = 3.0  # FWHM
_HARMLESS = 0.05  # flux of a star that does not spoil a template's isolation from 2 FWHM on
_HALO = 0.01  # of a star's flux
_MOST_TEMPLATES = 3
_LEAST_SNR, _GOOD_SNR = 3.0, 10.0  # in a column: for the best template, and for any other


class NothingFoundError(NoStarError):
    """The test passed no source, but for any templates that were given."""


@dataclass(frozen=True)
class Wanted:
    """The sources whose spectra are measured: the listed ones, and then the templates."""

    sources: list[Source]
    chosen: list[Chosen]  # each of them as the selection has it
    reference: int
    best: int | None = None  # the best isolated star that was found
    left_out: int = 0  # beyond `MOST_SOURCES`
    orders: tuple[float, ...] = ()  # the rows of traces that cross the others


def as_given(sources: Sequence[Source], chosen: Sequence[Chosen], reference: int) -> Wanted:
    """The caller's own."""
    own = {each.given: each for each in chosen}
    return Wanted(list(sources), [own[i] for i in range(len(sources))], reference)


def as_found(templates: Sequence[Source], chosen: Sequence[Chosen]) -> Wanted:
    """All that was found, then the `templates`. With none given, isolated stars serve as both."""
    seen = [each for each in chosen if each.given is None and each.is_trace and each.flux > 0]
    found = [each for each in seen if each.kind is not Kind.ORDER and not _is_a_halo(each, chosen)]
    if not found:
        raise NothingFoundError
    extra = max(len(found) + len(templates) - MOST_SOURCES, 0)
    faintest = sorted(found, key=lambda each: each.snr)[:extra]
    found = [each for each in found if each not in faintest]
    stars = _isolated_stars(found, chosen)
    more = [star for star in stars[1:] if star.snr > _GOOD_SNR and not star.saturated]
    # More than one template is of use only to a blend, and a lone star is none.
    serving = (stars[:1] + more * (len(stars) < len(found)))[: min(_MOST_TEMPLATES, len(found) - 1)]
    serving = [] if templates else serving
    listed = [each for each in found if each not in serving]
    sources = [
        *(Source(e.row, extent=Extent(None, None) if e.size else None) for e in listed),
        *templates,
        *(Source(each.row, Role.TEMPLATE, also_listed=True) for each in serving),
    ]
    own = [*listed, *as_given(templates, chosen, 0).chosen, *serving]
    leaders = range(len(listed), len(own)) or range(len(own))
    reference = max(
        leaders, key=lambda i: (own[i].kind is Kind.STAR, not own[i].saturated, own[i].snr)
    )
    orders = tuple(each.row for each in seen if each.kind is Kind.ORDER)
    return Wanted(sources, own, reference, own.index(stars[0]) if stars else None, extra, orders)


def _is_a_halo(source: Chosen, chosen: Sequence[Chosen]) -> bool:
    """Whether broad light lies right under a star, or is so faint that it may be that star's own.

    It is fitted as a neighbour, and not listed.
    """
    return source.size is not None and any(
        abs(source.row - star.row)
        < (3 * source.size if source.flux < _HALO * star.flux else NEAREST * star.fwhm)
        for star in chosen
        if star.kind is Kind.STAR
    )


def _isolated_stars(found: Sequence[Chosen], chosen: Sequence[Chosen]) -> list[Chosen]:
    """Those that could be templates, best first."""

    def is_isolated(star: Chosen) -> bool:
        return all(
            abs(other.row - star.row)
            > (2 if abs(other.flux) < _HARMLESS * star.flux else _ISOLATED) * star.fwhm
            + 2 * (other.size or 0)
            for other in chosen
            if other is not star
        )

    good = [s for s in found if s.kind is Kind.STAR and s.snr > _LEAST_SNR and is_isolated(s)]
    return sorted(good, key=lambda star: (star.saturated, -star.snr))
