"""What ``deblend`` and ``deblend_series`` are asked to extract."""

from typing import Any

import numpy as np

from .._numerics.base.inputs import Source
from .separations import with_separations
from .sources import listed_sources, template_sources


def given_sources(
    sources: Any, template: Any, fit_positions: Any, separations: Any
) -> list[Source]:
    """Return the listed sources and then the templates, or only the latter if `sources` is None."""
    if sources is not None:
        listed = with_separations(listed_sources(sources, fit_positions), separations)
        return [*listed, *template_sources(template)]
    if separations or not (isinstance(fit_positions, bool | np.bool_) and fit_positions):
        name = "separations=" if separations else "fit_positions=False"
        raise ValueError(f"{name} needs the positions to be given, with sources=.")
    return template_sources(template)
