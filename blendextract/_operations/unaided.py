"""Find and fit the sources in a frame that was given no positions, and report on the search."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from .._finding.description import Found, describe_sources
from .._finding.roles import MOST_SOURCES, NothingFoundError, Wanted
from .._finding.search import Request, select_and_fit
from .._finding.survey import MOST_PEAKS, Survey, survey
from .._numerics.base.inputs import Settings, Source
from .._numerics.base.slit import Slit
from .._numerics.base.threads import one_thread
from .._numerics.fit.solution import FrameFit
from .._numerics.tracing.first_trace import FirstTrace, NoStarError
from .._warnings import warn

_DIRECT_IMAGE = (
    "The frame looks like a direct image and not a spectrum: it has round stars, and no trace. "
    "Check the file, and hdu=."
)
_NO_SPECTRUM = (
    "No spectrum stands above the noise. If the frame has one, check disp_axis= and hdu=, or give "
    "its position with sources=."
)
_ONLY_TEMPLATE = (
    "Nothing but the template stands above the noise. Give the positions of fainter sources with "
    "sources=, or leave out template= to extract that star."
)


class DirectImageError(NoStarError):
    """The frame is a direct image of the field, not a spectrum."""


@dataclass(frozen=True)
class Search:
    """The sources that `find_sources` lists, or the error that explains why there are none."""

    found: list[Found] = field(default_factory=list)
    guide: FirstTrace | None = None
    failure: NoStarError | None = None


@one_thread()
def searched(slit: Slit) -> Search:
    """Search a slit for sources, and warn of anything that the search left out or assumed."""
    try:
        fit, wanted, star = fit_unaided(slit, (), Settings())
    except NoStarError as error:
        return Search(failure=error)
    for note in fit.notes:
        warn(note)
    return Search(describe_sources(fit, wanted.best), star)


def fit_unaided(
    slit: Slit,
    templates: Sequence[Source],
    settings: Settings,
    without_sky: Callable[[Sequence[float]], Sequence[Slit]] | None = None,
) -> tuple[FrameFit, Wanted, FirstTrace]:
    """Survey the slit, then select and fit its sources.

    Return the fit, the choice of sources and templates, and the trace from which the fit started.
    The arguments are passed on to the `Request`, which describes them.
    """
    seen = survey(slit)
    if seen.direct_image:
        raise DirectImageError(_DIRECT_IMAGE)
    if seen.guide is None:
        raise NoStarError(_NO_SPECTRUM)
    request = Request([slit], templates, seen.guide, settings, None, seen, without_sky)
    try:
        fit, wanted = select_and_fit(request)
    except NothingFoundError:
        raise NoStarError(_ONLY_TEMPLATE if templates else _NO_SPECTRUM) from None
    fit = replace(fit, notes=tuple(_notes(seen, wanted)))
    reference = fit.model.sources[wanted.reference].row
    return fit, wanted, replace(seen.guide, row=reference, fwhm=fit.model.scene.fwhm)


def _notes(seen: Survey, wanted: Wanted) -> Iterator[str]:
    """Yield a warning for each thing that the search left out or assumed."""
    crop = "Crop the image to the part of the slit that you need."
    if seen.left_out:
        yield (
            f"Only the {MOST_PEAKS} brightest peaks were followed up, and {seen.left_out} left "
            f"out. {crop}"
        )
    if wanted.left_out:
        yield (
            f"The {wanted.left_out} faintest sources are over the limit of {MOST_SOURCES}, and "
            f"were left out. {crop}"
        )
    if rows := sorted((*seen.other_slits, *wanted.orders)):
        yield (
            f"There is light of other orders or slits at rows {_listed(rows)} of the middle "
            "column, which was not extracted. To extract one of them, give its position with "
            "sources=."
        )
    if seen.joined:
        yield (
            "No star shows the trace, so it was drawn through the emission lines at rows "
            f"{_listed(seen.joined)}. If they are the lines of different sources, give their "
            "positions with sources=."
        )


def _listed(rows: Sequence[float]) -> str:
    return ", ".join(f"{row:.0f}" for row in rows)
