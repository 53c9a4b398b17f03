"""List the sources on a slit: its peaks, then what a fit of the profile finds beside them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Cutout, Pixels, Role, Settings, Source
from .._numerics.base.polynomials import TERMS, climb_of
from .._numerics.base.slit import Slit
from .._numerics.base.threads import one_thread
from .._numerics.fit.blocks import (
    Aberration,
    AberrationDifference,
    Core,
    CoreDifference,
    Correction,
    Drift,
    Trace,
    Width,
    WidthRatio,
)
from .._numerics.fit.layout import Key
from .._numerics.fit.priors import LearntPrior
from .._numerics.fit.scene import Scene
from .._numerics.fit.solution import FrameFit
from .._numerics.fit.start import first_model
from .._numerics.frame_fit import fit_columns, fit_first_core, fit_median_bins
from .._numerics.neighbours import detector
from .._numerics.tracing.first_trace import USUAL_FWHM, FirstTrace, NoStarError, trace_star
from .selection import (
    HARMLESS,
    ISOLATED,
    STARLIKE,
    Found,
    at_the_slits_end,
    describe_source,
    is_isolated,
    mark_template,
    nearest,
    without_haloes,
)

MOST_PEAKS = 40
_SAME_FIT = 6.0  # FWHM between peaks that are fitted together
_UNLIKE = 8.0  # how far two stars' corrections may differ, over the least prior


@one_thread()
def find(slit: Slit) -> tuple[list[Found], int]:
    """The sources in order along the slit, and how many fainter peaks were left out."""
    columns = slit.shape[1]
    guide = _brightest(slit, np.zeros(columns))
    path, fwhm = (guide.path, guide.fwhm) if guide else (np.zeros(TERMS), USUAL_FWHM)
    climb = climb_of(path, columns)
    peaks = detector.peaks_on_slit(slit, climb, fwhm)
    stars = list(_first_traces(slit, peaks[:MOST_PEAKS], path))
    rows = [*peaks[:MOST_PEAKS]]
    rows += detector.line_spots_on_slit(slit, climb, fwhm, rows)[: MOST_PEAKS // 2]
    left_out = max(len(peaks) - MOST_PEAKS, 0)

    # A template that proves to be double gives way to the next.
    found: list[Found] = []
    no_template: list[FirstTrace | None] = [None]
    for template in [*_ranked_templates(stars)[:3]] or no_template:
        found = _fit_all(slit, rows, template, fwhm)
        if template is None or is_isolated(found, nearest(found, template.row)):
            break
    found = [entry for entry in found if not at_the_slits_end(slit, entry.position, fwhm)]
    return mark_template(found), left_out


def _brightest(slit: Slit, level: Floats) -> FirstTrace | None:
    """The star whose trace and width guide the search."""
    middle = Slit(_Columns(slit, slice(len(level) * 7 // 16, len(level) * 9 // 16 + 1)))
    for part in middle, slit:
        rows = detector.peaks_on_slit(part, level[: part.shape[1]], USUAL_FWHM)[:5]
        if stars := list(_first_traces(slit, rows, np.zeros(TERMS))):
            # Hot rows are narrower than any star.
            return max(stars, key=lambda star: (star.fwhm > 1.2, star.snr))
    return None


@dataclass(frozen=True)
class _Columns:
    """Some columns of a frame, within which even a steep trace is nearly level."""

    pixels: Pixels
    columns: slice

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[0], len(range(self.pixels.shape[1])[self.columns])

    def cut(self, first: int, stop: int) -> Cutout:
        whole, part = self.pixels.cut(first, stop), self.columns
        return replace(
            whole, data=whole.data[part], variance=whole.variance[part], good=whole.good[part]
        )

    def lean(self, first: int, stop: int) -> None:
        return None


def _first_traces(slit: Slit, rows: Iterable[float], guide: Floats) -> Iterator[FirstTrace]:
    for row in rows:
        try:
            yield trace_star(slit, [row], guide)
        except NoStarError:
            continue


def _ranked_templates(stars: list[FirstTrace]) -> list[FirstTrace]:
    """Narrow and lonely stars first, then by brightness."""
    stars = [star for star in stars if star.fwhm > 1.05] or stars
    if not stars:
        return []
    clear = 0.2 * max(star.snr for star in stars)
    narrowest = min(star.fwhm for star in stars if star.snr >= min(clear, 150))

    def rank(star: FirstTrace) -> tuple[bool, bool, float]:
        near = [s for s in stars if 0.5 < abs(s.row - star.row) < ISOLATED * narrowest]
        lonely = all(other.snr < 4 * HARMLESS * star.snr for other in near)
        return star.snr > min(clear, 30) and star.fwhm < STARLIKE * narrowest, lonely, star.snr

    return sorted(stars, key=rank, reverse=True)


def _fit_all(
    slit: Slit, rows: list[float], template: FirstTrace | None, fwhm: float
) -> list[Found]:
    """Fit the template, then each cluster on its own, so that a galaxy misleads no other."""
    fits, learnt, settings = [], {}, Settings()
    if template:
        star = _fit(slit, [Source(template.row, Role.TEMPLATE)], template, settings, {})
        fits, learnt, settings = [star], _learnt_from(star), star.model.settings
        fwhm = template.fwhm
    others = np.sort([row for row in rows if not template or abs(row - template.row) > 0.6 * fwhm])
    for cluster in np.split(others, np.flatnonzero(np.diff(others) > _SAME_FIT * fwhm) + 1):
        traces = list(_first_traces(slit, cluster, template.path if template else np.zeros(TERMS)))
        if traces:
            best = max(traces, key=lambda trace: trace.snr)
            which = int(abs(cluster - best.row).argmin())
            trace = replace(template or best, which=which)
            fits.append(_fit(slit, [Source(row) for row in cluster], trace, settings, learnt))
    fitted = [
        (source.role is not Role.NEIGHBOUR, home, entry)
        for home, fit in enumerate(fits)
        for i, source in enumerate(fit.model.sources)
        if (entry := describe_source(fit, i))
    ]
    # A star that one fit lists, another may have had as a neighbour.
    found: list[Found] = []
    homes: list[int] = []
    for _, home, entry in sorted(fitted, key=lambda item: not item[0]):
        rivals = (other for other, its in zip(found, homes, strict=True) if its != home)
        if all(abs(entry.position - other.position) > 0.6 * fwhm for other in rivals):
            found.append(entry)
            homes.append(home)
    return without_haloes(sorted(found, key=lambda entry: entry.position))


def _fit(
    slit: Slit,
    sources: list[Source],
    trace: FirstTrace,
    settings: Settings,
    learnt: dict[Key, LearntPrior],
) -> FrameFit:
    """A quick fit, which leans on the template if anything was `learnt` from one."""
    scene = Scene(tuple(sources), trace.which, trace.fwhm, settings)
    model, strips = first_model([slit], scene, trace.path)
    if learnt:
        model = model.with_learnt_priors(learnt)
    model, spectra = fit_median_bins(fit_first_core(model, strips))
    return fit_columns(model, strips, spectra, quick=True)


def _learnt_from(star: FrameFit) -> dict[Key, LearntPrior]:
    """The template's profile and trace, give or take their errors and what differs along a slit."""
    model, optimum = star.model, star.optimum
    errors = np.zeros(optimum.free.shape)
    errors[optimum.free] = np.sqrt(np.diag(optimum.covariance))
    along_slit = {Trace: Drift.prior, Width: WidthRatio.prior, Core: CoreDifference.prior}
    learnt = {}
    for (block, number), row in model.layout.rows.items():
        if block is Aberration:
            spread = (
                AberrationDifference.prior.typical_widths() * AberrationDifference.scales[number]
            )
        elif block is Correction:
            spread = _UNLIKE * model.priors.least[row]
        elif block in along_slit:
            spread = along_slit[block].widths()
        else:
            continue
        sigma = np.hypot(errors[row], spread)
        learnt[block, number] = LearntPrior(model.coefficients[row], sigma, block not in along_slit)
    return learnt
