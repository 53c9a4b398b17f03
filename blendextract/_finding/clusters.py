"""Quick fits of a template, and of each cluster of peaks alone so that none misleads another."""

from dataclasses import dataclass, replace

import numpy as np

from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Extent, Role, Settings, Source
from .._numerics.base.slit import Slit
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
from .._numerics.frame_fit import fit_frame
from .._numerics.tracing.first_trace import FirstTrace

_UNLIKE = 8.0  # how far two stars' corrections may differ, over the least prior
_WINDOW, _LEAST_WINDOW = 7.0, 20.0  # FWHM, and rows; a little more noise from the sky does no harm


@dataclass(frozen=True)
class Template:
    star: FirstTrace
    fit: FrameFit


def fit_template(slit: Slit, star: FirstTrace) -> Template:
    """The fit of the star that the others lean on."""
    scene = Scene((Source(star.row, Role.TEMPLATE),), 0, star.fwhm, _settings(star))
    return Template(star, fit_frame([slit], scene, star.path, quick=True))


def fit_cluster(
    slit: Slit,
    rows: Floats,
    best: FirstTrace,
    template: Template | None,
    *,
    own_widths: bool = False,
) -> FrameFit:
    """The fit of the peaks at some `rows`, of which the clearest is `best`."""
    star = template.star if template else best
    settings = template.fit.model.settings if template else _settings(best)
    # With no continuum to go by, the slit's flaws would draw a source away from its spots.
    sources = tuple(Source(float(row), fixed=not star.snr) for row in rows)
    reference = int(abs(rows - best.row).argmin())
    scene = Scene(
        sources, reference, star.fwhm, settings, own_widths=own_widths, lines_only=not star.snr
    )
    learnt = _learnt_from(template.fit) if template else None
    return fit_frame([slit], scene, star.path, learnt=learnt, quick=True)


def fit_galaxy(
    slit: Slit, middle: float, stars: list[float], start: FirstTrace, template: Template | None
) -> FrameFit:
    """The fit of a galaxy with `stars` on it, in the template's seeing or else the `start`'s."""
    star = template.star if template else start
    sources = (*map(Source, stars), Source(middle, extent=Extent(None, None)))
    learnt = None
    if template:
        learnt = {key: replace(each, firm=True) for key, each in _learnt_from(template.fit).items()}
    profile = template.fit.model.settings.profile if template else None
    scene = Scene(sources, 0, star.fwhm, Settings(profile=profile, find_neighbours=False))
    return fit_frame([slit], scene, star.path, learnt=learnt, quick=True)


def _settings(star: FirstTrace) -> Settings:
    return Settings(window=max(_WINDOW * star.fwhm, _LEAST_WINDOW))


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
