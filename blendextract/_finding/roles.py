"""Decide which of the chosen sources are returned, and which of those serve as templates."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._numerics.base.inputs import Extent, Role, Source
from .._numerics.selection.chosen import Chosen
from .._numerics.tracing.tracer import NoStarError

MOST_SOURCES = 64  # The covariance in each column grows as the square of this number.
_ISOLATED = 3.0  # A template has no other source within this many FWHM.
_HARMLESS = 0.05  # A source with under this share of its flux need only be 2 FWHM away.
_MOST_TEMPLATES = 3  # This many can show how the profile changes along the slit.
# The best template needs the first signal-to-noise ratio per column, and any other the second.
_LEAST_SNR, _GOOD_SNR = 3.0, 10.0


class NothingFoundError(NoStarError):
    """The search found no source, apart from any templates that were given."""


@dataclass(frozen=True)
class Wanted:
    """The sources whose spectra are measured: those to extract, and then the templates."""

    sources: list[Source]
    chosen: list[Chosen]  # The selection's record of each.
    reference: int  # The index of the star whose trace and profile the others follow.
    best: int | None = None  # The index of the best isolated star that was found.
    left_out: int = 0  # The number of sources beyond `MOST_SOURCES`.


def as_given(sources: Sequence[Source], chosen: Sequence[Chosen], reference: int) -> Wanted:
    """Return the caller's own sources as the wanted ones."""
    own = {each.given: each for each in chosen}
    return Wanted(list(sources), [own[i] for i in range(len(sources))], reference)


def as_found(templates: Sequence[Source], chosen: Sequence[Chosen]) -> Wanted:
    """Return the sources that were found as the wanted ones, followed by the given `templates`.

    These are the selection's traces, of which the brightest `MOST_SOURCES` are kept.

    If no template was given, the best isolated stars serve as templates and are returned too.
    """
    found = [each for each in chosen if each.given is None and each.is_trace]
    if not found:
        raise NothingFoundError
    extra = max(len(found) + len(templates) - MOST_SOURCES, 0)
    faintest = sorted(found, key=lambda each: each.snr)[:extra]
    found = [each for each in found if each not in faintest]
    stars = _isolated_stars(found, chosen)
    more = [star for star in stars[1:] if star.snr > _GOOD_SNR and not star.saturated]
    # Further templates help only if some source is not isolated. At least one source must remain
    # that is not a template.
    serving = (stars[:1] + more * (len(stars) < len(found)))[: min(_MOST_TEMPLATES, len(found) - 1)]
    serving = [] if templates else serving
    listed = [each for each in found if each not in serving]
    sources = [
        *(Source(e.row, extent=Extent(None, None) if e.size else None, found=True) for e in listed),
        *templates,
        *(Source(each.row, Role.TEMPLATE, also_listed=True, found=True) for each in serving),
    ]
    own = [*listed, *as_given(templates, chosen, 0).chosen, *serving]
    leaders = range(len(listed), len(own)) or range(len(own))
    reference = max(leaders, key=lambda i: (not own[i].size, not own[i].saturated, own[i].snr))
    return Wanted(sources, own, reference, own.index(stars[0]) if stars else None, extra)


def _isolated_stars(found: Sequence[Chosen], chosen: Sequence[Chosen]) -> list[Chosen]:
    """Return the stars that could be templates: unsaturated ones first, then by signal."""

    def is_isolated(star: Chosen) -> bool:
        return all(
            abs(other.row - star.row)
            > (2 if abs(other.flux) < _HARMLESS * star.flux else _ISOLATED) * star.fwhm
            + 2 * other.size
            for other in chosen
            if other != star
        )

    good = [s for s in found if not s.size and s.snr > _LEAST_SNR and is_isolated(s)]
    return sorted(good, key=lambda star: (star.saturated, -star.snr))
