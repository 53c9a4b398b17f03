"""Find and fit the sources in a frame that was given no positions, and report on the search."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from .._finding.candidates import MOST_PEAKS, Candidates, first_look
from .._finding.explanation import is_direct_image
from .._finding.roles import MOST_SOURCES, NothingFoundError, Wanted
from .._numerics.base.inputs import Settings, Source
from .._numerics.base.slit import Slit
from .._numerics.base.threads import one_thread
from .._numerics.tracing.locate import MOST_SLITS
from .._numerics.tracing.tracer import NoStarError
from .._reading.frame import Frame
from .fitting import Fitted, fit_candidates, traced
from .sources import check_sources

_DIRECT_IMAGE = (
    "The frame looks like a direct image and not a spectrum: it has round stars, and no trace. "
    "Check the file, and hdu=."
)
NO_SPECTRUM = (
    "No spectrum stands above the noise. If the frame has one, check disp_axis= and hdu=, or give "
    "its position with sources=."
)
_ONLY_TEMPLATE = (
    "Nothing but the template stands above the noise. Give the positions of fainter sources with "
    "sources=, or leave out template= to extract that star."
)


class DirectImageError(NoStarError):
    """The frame is a direct image of the field, not a spectrum."""


@one_thread()
def fit_best_slit(frame: Frame, templates: Sequence[Source], settings: Settings) -> Fitted:
    """Fit the sources on the slit of the first template, or else on that of the clearest ridge."""
    check_sources(templates, frame.shape[0])
    slit, slits = looked_at(frame)
    if templates:
        templates = traced([slit], templates)[0]
        slits = sorted(slits, key=lambda seen: not seen.holds(templates[0].row))
    for k, seen in enumerate(slits):
        others = [each.guide.row for each in slits[k + 1 :]]
        if fitted := fit_slit(frame, slit, seen, settings, templates, others):
            return fitted
    raise NoStarError(_ONLY_TEMPLATE if templates else NO_SPECTRUM)


def looked_at(frame: Frame) -> tuple[Slit, list[Candidates]]:
    """Return the pixels of a frame, and the candidates on each of its slits, the best first."""
    slit = Slit(replace(frame, sky=None))
    slits = first_look(slit)
    if is_direct_image(slit, slits):
        raise DirectImageError(_DIRECT_IMAGE)
    if len(slits) > MOST_SLITS:
        raise ValueError(f"The frame has over {MOST_SLITS} slits or orders; crop it to fewer.")
    return slit, slits


def fit_slit(
    frame: Frame,
    slit: Slit,
    seen: Candidates,
    settings: Settings,
    templates: Sequence[Source] = (),
    others: Sequence[float] = (),
) -> Fitted | None:
    """Fit one slit, if it has any sources. The rows of `others` are named in a warning."""
    try:
        fitted = fit_candidates(frame, slit, seen, templates, settings)
    except NothingFoundError:
        return None
    notes = tuple(_notes(seen, fitted.wanted, others))
    return replace(fitted, fit=replace(fitted.fit, notes=notes))


def _notes(seen: Candidates, wanted: Wanted, others: Sequence[float]) -> Iterator[str]:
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
    if others:
        yield (
            f"There are other orders or slits at rows {listed(sorted(others))} of the middle "
            "column, which were not extracted. Use deblend_slits to extract them all, or give a "
            "position with sources=."
        )
    if seen.joined:
        yield (
            "No star shows the trace, so it was drawn through the emission lines at rows "
            f"{listed(seen.joined)}. If they are the lines of different sources, give their "
            "positions with sources=."
        )


def listed(rows: Sequence[float]) -> str:
    return ", ".join(f"{row:.0f}" for row in rows)
