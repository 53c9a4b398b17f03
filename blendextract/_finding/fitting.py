"""List the sources on a slit: its peaks, then what a fit of the profile finds beside them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import correlate1d, maximum_filter1d, uniform_filter1d

from .._numerics.base.arrays import MAD_TO_SIGMA, Floats, masked_median, median_of_three
from .._numerics.base.inputs import Cutout, Pixels, Role, Settings, Source
from .._numerics.base.polynomials import TERMS, powers
from .._numerics.base.slit import Slit
from .._numerics.base.threads import one_thread
from .._numerics.fit import priors
from .._numerics.fit.model import Key, Lesson
from .._numerics.frame_fit import FrameFit, prepare
from .._numerics.neighbours.bumps import bump_kernels
from .._numerics.tracing.first_trace import NoStarError, Sighting, scout
from .._numerics.tracing.slit_profile import survey_cut
from .selection import (
    HARMLESS,
    ISOLATED,
    LINE,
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
_USUAL_FWHM = 4.0
_SAME_FIT = 6.0  # FWHM between peaks that are fitted together
_UNLIKE = 8.0  # how far two stars' corrections may differ, over the least prior
_WIDEST = 2.5
_TILE = 256  # rows


@one_thread()
def find(slit: Slit) -> tuple[list[Found], int]:
    """The sources in order along the slit, and how many fainter peaks were left out."""
    columns = slit.shape[1]
    basis = powers(np.arange(columns, dtype=float), columns)
    guide = _brightest(slit, np.zeros(columns))
    path, fwhm = (basis @ guide.path, guide.fwhm) if guide else (np.zeros(columns), _USUAL_FWHM)
    peaks = _peaks(slit, path, fwhm)
    stars = list(_sightings(slit, peaks[:MOST_PEAKS], guide.path if guide else np.zeros(TERMS)))
    rows = [*peaks[:MOST_PEAKS]]
    rows += _line_spots(slit, path, fwhm, rows)[: MOST_PEAKS // 2]
    left_out = max(len(peaks) - MOST_PEAKS, 0)

    # A template that proves to be double gives way to the next.
    found: list[Found] = []
    no_template: list[Sighting | None] = [None]
    for template in [*_ranked_templates(stars)[:3]] or no_template:
        found = _fit_all(slit, rows, template, fwhm)
        if template is None or is_isolated(found, nearest(found, template.row)):
            break
    found = [entry for entry in found if not at_the_slits_end(slit, entry.position, fwhm)]
    return mark_template(found), left_out


def _peaks(slit: Slit, path: Floats, fwhm: float) -> list[float]:
    """The peaks of the mean cut that are not flaws of the slit, highest first."""
    height, margin = slit.shape[0], int(8 * fwhm + np.ptp(path))
    peaks = []
    for first in range(0, height, _TILE):
        rows = max(first - margin, 0), min(first + _TILE + margin, height)
        cut = survey_cut(slit, *rows, path, fwhm)
        for row in cut.stars() if cut else ():
            if cut and first <= row < first + _TILE and (rise := cut.rise(row)) > 0:
                peaks.append((rise, row))
    return [row for _, row in sorted(peaks, reverse=True)]


def _brightest(slit: Slit, level: Floats) -> Sighting | None:
    """The star whose trace and width guide the search."""
    middle = Slit(_Columns(slit, slice(len(level) * 7 // 16, len(level) * 9 // 16 + 1)))
    for part in middle, slit:
        rows = _peaks(part, level[: part.shape[1]], _USUAL_FWHM)[:5]
        if stars := list(_sightings(slit, rows, np.zeros(TERMS))):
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

    def tilted_columns(self, first: int, stop: int) -> None:
        return None


def _sightings(slit: Slit, rows: Iterable[float], guide: Floats) -> Iterator[Sighting]:
    for row in rows:
        try:
            yield scout(slit, [row], guide)
        except NoStarError:
            continue


def _line_spots(slit: Slit, path: Floats, fwhm: float, known: list[float]) -> list[float]:
    """Rows, at the middle column, of star-sized spots that are a few columns long."""
    height = slit.shape[0]
    kernel = bump_kernels(fwhm)[1]
    spots = []
    for start in range(0, height, _TILE):
        cutout = slit.cut(max(start - len(kernel), 0), min(start + _TILE + len(kernel), height))
        light: Floats = (
            cutout.data - masked_median(cutout.data, cutout.good)[:, None]
        ) * cutout.good
        light = median_of_three(light)
        light = median_of_three(light.T).T if fwhm > 2.5 else light
        for run in 3, 9:
            response = uniform_filter1d(correlate1d(light, kernel), run, axis=0)
            variance = uniform_filter1d(correlate1d(cutout.variance, kernel**2), run, axis=0)
            sigmas = response / np.sqrt(variance / run)
            # Tilted sky lines leave more than noise in their columns.
            scatter = MAD_TO_SIGMA * np.median(abs(sigmas), axis=1)
            sigmas /= np.maximum(maximum_filter1d(scatter, 3), np.median(scatter) or 1)[:, None]
            # Beside a bright star the filter rings, where no light stands above the rest.
            sigmas *= uniform_filter1d(light, run, axis=0) < 3 * response
            sigmas *= uniform_filter1d(light, run, axis=0) > response / 2
            for column in np.flatnonzero(sigmas.max(axis=1) > LINE):
                for row in np.flatnonzero(sigmas[column] > LINE):
                    spots.append((sigmas[column, row], cutout.first + row - path[column]))
    rows: list[float] = []
    for _, row in sorted(spots, reverse=True):
        if 0 <= row < height and all(abs(row - other) > 1.5 * fwhm for other in known + rows):
            rows.append(float(row))
    return rows


def _ranked_templates(stars: list[Sighting]) -> list[Sighting]:
    """Narrow and lonely stars first, then by brightness."""
    stars = [star for star in stars if star.fwhm > 1.05] or stars
    if not stars:
        return []
    clear = 0.2 * max(star.snr for star in stars)
    narrowest = min(star.fwhm for star in stars if star.snr >= min(clear, 150))

    def rank(star: Sighting) -> tuple[bool, bool, float]:
        near = [s for s in stars if 0.5 < abs(s.row - star.row) < ISOLATED * narrowest]
        lonely = all(other.snr < 4 * HARMLESS * star.snr for other in near)
        return star.snr > min(clear, 30) and star.fwhm < STARLIKE * narrowest, lonely, star.snr

    return sorted(stars, key=rank, reverse=True)


def _fit_all(slit: Slit, rows: list[float], template: Sighting | None, fwhm: float) -> list[Found]:
    """Fit the template, then each cluster on its own, so that a galaxy misleads no other."""
    fits, lessons, settings = [], {}, Settings()
    if template:
        star = _fit(slit, [Source(template.row, Role.TEMPLATE)], template, settings, {})
        fits, lessons, settings = [star], _lessons(star), star.model.settings
        fwhm = template.fwhm
    others = np.sort([row for row in rows if not template or abs(row - template.row) > 0.6 * fwhm])
    for cluster in np.split(others, np.flatnonzero(np.diff(others) > _SAME_FIT * fwhm) + 1):
        sightings = list(_sightings(slit, cluster, template.path if template else np.zeros(TERMS)))
        if sightings:
            best = max(sightings, key=lambda sighting: sighting.snr)
            which = int(abs(cluster - best.row).argmin())
            sighting = replace(template or best, which=which)
            fits.append(_fit(slit, [Source(row) for row in cluster], sighting, settings, lessons))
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
    sighting: Sighting,
    settings: Settings,
    lessons: dict[Key, Lesson],
) -> FrameFit:
    fit = prepare([slit], sources, sighting.which, sighting, settings)
    if lessons:
        fit.model.learn(lessons)
        fit.model.widest_core = _WIDEST * sighting.fwhm
    fit.start()
    fit.refine(quick=True)
    fit.adopt_companions(quick=True)
    return fit


def _lessons(star: FrameFit) -> dict[Key, Lesson]:
    """The template's profile and trace, give or take their errors and what differs along a slit."""
    model, optimum = star.model, star.optimum
    errors = np.zeros(optimum.free.shape)
    errors[optimum.free] = np.sqrt(np.diag(optimum.covariance))
    spreads = {"path": priors.DRIFT, "width": priors.WIDTH_RATIO, "shape": priors.SHAPE_DIFFERENCE}
    lessons = {}
    for row, (name, number) in enumerate(model.keys):
        if name in spreads or name == "mode":
            spread = spreads[name].widths() if name in spreads else _UNLIKE * model.least[row]
            sigma = np.hypot(errors[row], spread)
            lessons[name, number] = Lesson(model.coefficients[row], sigma, firm=name == "mode")
    return lessons
