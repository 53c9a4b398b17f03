"""The sources and templates of a fit that was given no positions."""

from collections.abc import Sequence

from .._finding.search import MOST_PEAKS, Search, search
from .._finding.selection import Found, isolated_stars, needs_a_shape
from .._numerics.base.inputs import Extent, Role, Source
from .._numerics.base.slit import Slit
from .._numerics.tracing.first_trace import NoStarError
from .._warnings import warn
from .sources import MOST_SOURCES

_DIRECT_IMAGE = (
    "The frame looks like a direct image and not a spectrum: it has round stars, and no trace. "
    "Check the file, and hdu=."
)
_NO_SPECTRUM = (
    "No spectrum stands above the noise. If the frame has one, check disp_axis= and hdu=, or give "
    "its position with sources=."
)
_MOST_TEMPLATES = 3
_GOOD_TEMPLATE = 10.0  # signal-to-noise in a column, for any but the best


def searched(slit: Slit) -> Search:
    """What is on a slit, with a warning if that is not all."""
    result = search(slit)
    if result.left_out:
        warn(
            f"Only the {MOST_PEAKS} brightest peaks were followed up, and {result.left_out} left "
            "out. Crop the image to the part of the slit that you need."
        )
    if result.joined:
        warn(
            "No star shows the trace, so it was drawn through the emission lines at rows "
            f"{', '.join(f'{row:.0f}' for row in result.joined)}. If they are the lines of "
            "different sources, give their positions with sources=."
        )
    if result.horns:
        low, high = result.horns
        warn(
            f"The source has two like peaks, at {low:.1f} and {high:.1f}, and was taken for one "
            "star out of focus. No other star shows the profile. If it is a pair of one colour, "
            "give both positions with sources=."
        )
    return result


def why_empty(result: Search) -> str:
    """What to tell the user of a search that found nothing."""
    return _DIRECT_IMAGE if result.direct_image else _NO_SPECTRUM


def chosen_sources(result: Search, templates: Sequence[Source]) -> list[Source]:
    """All that was found, then the `templates`. With none given, isolated stars serve as both."""
    if not result.found:
        raise NoStarError(why_empty(result))
    found = list(result.found)
    for template in templates:
        nearest = min(result.found, key=lambda entry: abs(entry.position - template.row))
        if abs(nearest.position - template.row) < max(nearest.fwhm, 3) and nearest in found:
            found.remove(nearest)
    if not found:
        raise NoStarError(
            "Nothing but the template stands above the noise. Give the positions of fainter "
            "sources with sources=, or leave out template= to extract that star."
        )
    if (extra := len(found) + len(templates) - MOST_SOURCES) > 0:
        warn(
            f"The {extra} faintest sources are over the limit of {MOST_SOURCES}, and were left "
            "out. Crop the image to the part of the slit that you need."
        )
        found = [each for each in found if each not in sorted(found, key=_snr)[:extra]]
    serving = [] if templates else _templates_among(found)
    by_spots = (
        not templates and result.guide is not None and not result.guide.snr
    )  # no continuum to go by
    listed = [
        Source(
            each.position,
            fixed=by_spots,
            extent=Extent(None, None) if needs_a_shape(each, result.found) else None,
        )
        for each in found
        if each not in serving
    ]
    own = [Source(each.position, Role.TEMPLATE, also_listed=True) for each in serving]
    return [*listed, *templates, *own]


def _snr(entry: Found) -> float:
    return entry.snr


def _templates_among(found: list[Found]) -> list[Found]:
    """The best isolated star, and more if there is a blend to lean on them. A lone star is none."""
    stars = isolated_stars(found)
    blends = len(stars) < len(found)
    more = [star for star in stars[1:] if star.snr > _GOOD_TEMPLATE and not star.saturated]
    return (stars[:1] + more * blends)[: min(_MOST_TEMPLATES, len(found) - 1)]
