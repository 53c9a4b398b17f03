"""Positions as users give them, checked and turned into the numerics' sources."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import combinations
from numbers import Real
from typing import Any, Literal, TypeAlias

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from .._finding.roles import MOST_SOURCES
from .._numerics.base.inputs import Extent, Role, Source
from .._numerics.profile.extended import GAUSSIAN_INDEX
from .._reading.numbers import Number, positive_number
from .knowledge import image_cut

SAME_POSITION = 0.25  # pixels
_UNBLURRED = 0.2  # pixels; any smaller seeing is indistinguishable from none


@dataclass(frozen=True)
class ExtendedSource:
    """A galaxy or other resolved source, to be listed among ``sources`` in place of a position.

    Its light along the slit is modelled as a Sérsic profile,
    ``exp(-b * abs(y / size) ** (1 / index))``, convolved with the profile of a point source. The
    fit lets it depart from that form, and change colour along the slit, as far as the data require.
    Its flux is free in every column, so its spectrum includes its extended emission lines.

    Parameters
    ----------
    position : float
        The centre, in pixels along the slit. For `BlendExtract` it is the offset from the template.
    shape : {"sersic", "gaussian"} or callable
        The form of the profile. A Gaussian is a Sérsic profile with an index of 0.5. A function
        ``shape(offset)``, such as a cut through an image, replaces the Sérsic form. It returns the
        galaxy's brightness, on any scale, at an array of offsets in pixels from `position`; see
        :doc:`/knowledge`.
    size : float, optional
        The effective (half-light) radius in pixels of a round galaxy with this cut through its
        centre. For a Gaussian it is half the FWHM. By default it is fitted.
    index : float, optional
        The Sérsic index, from 0.25 to 8. By default it is fitted.
    seeing : float, optional
        The FWHM of stars in the image that a ``shape`` function comes from, in pixels of the
        spectrum's frame. By default the function is taken to be free of seeing.

    References
    ----------
    * Sérsic, J. L. 1963, Boletín de la Asociación Argentina de Astronomía, 6, 41

    Examples
    --------
    Separate a supernova from the exponential disc of its host galaxy:

    >>> from blendextract import ExtendedSource, deblend, simulate
    >>> ccd = simulate(
    ...     [44, 48], [20_000, 3000], extents=[(4, 1), None], template=16, shape=(64, 256), seed=1
    ... ).image
    >>> result = deblend(ccd, template=16, sources=[ExtendedSource(44, index=1), 48])
    >>> host, supernova = result.spectra
    >>> print(supernova.flux.mean().round(-3))
    3000.0 electron
    """

    position: Number
    _: KW_ONLY
    shape: Literal["sersic", "gaussian"] | Callable[[np.ndarray], ArrayLike] = "sersic"
    size: Number | None = None
    index: float | None = None
    seeing: Number | None = None

    def __post_init__(self) -> None:
        position_of(self.position)
        self._extent()

    def _extent(self) -> Extent:
        if callable(self.shape):
            if self.size is not None or self.index is not None:
                raise ValueError("A shape that is a function has no size or index; leave them out.")
            seeing = positive_number(
                "seeing", 0 if self.seeing is None else self.seeing, [u.pix], zero=True
            )
            cut = image_cut(self.shape, max(seeing, _UNBLURRED))
            return Extent(cut.half_light_radius, None, cut)
        if not isinstance(self.shape, str) or self.shape not in ("sersic", "gaussian"):
            shown = repr(self.shape) if np.isscalar(self.shape) else type(self.shape).__name__
            raise ValueError(f"shape must be 'sersic' or 'gaussian', or a function, not {shown}")
        if self.seeing is not None:
            raise ValueError("seeing is that of an image; give its light as a function in shape.")
        if self.shape == "gaussian" and self.index is not None:
            raise ValueError("A Gaussian shape has no index; use shape='sersic'.")
        size = None if self.size is None else positive_number("size", self.size, [u.pix])
        index = None if self.index is None else positive_number("index", self.index, [u.one])
        if not (0.25 <= (index or 1) <= 8 and 0.05 <= (size or 1) <= 300):
            raise ValueError("index must be from 0.25 to 8, and size from 0.05 to 300 pixels.")
        return Extent(size, GAUSSIAN_INDEX if self.shape == "gaussian" else index)


Positions: TypeAlias = Number | Iterable[Number]
Sources: TypeAlias = Number | ExtendedSource | Iterable[Number | ExtendedSource]


def position_of(given: Any) -> float:
    value = given.position if isinstance(given, ExtendedSource) else given
    if isinstance(value, u.Quantity) and value.unit in (u.pix, u.one):
        value = value.value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"A position must be a finite number of pixels, not {given!r}.")
    return float(value)


def as_list(given: Any) -> list[Any]:
    """Return one item or several as a list. None gives an empty list."""
    if given is None:
        return []
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def listed_sources(given: Any, fit_positions: Any = True, origin: float = 0.0) -> list[Source]:
    items = as_list(given)
    if not items:
        raise ValueError("Give the position of at least one source.")
    free = as_list(fit_positions) if np.iterable(fit_positions) else [fit_positions] * len(items)
    if len(free) != len(items) or not all(isinstance(f, bool | np.bool_) for f in free):
        raise ValueError(
            f"fit_positions must be True, False, or one of those for each of {len(items)} sources."
        )
    return [
        Source(
            origin + position_of(item),
            fixed=not fitted,
            extent=item._extent() if isinstance(item, ExtendedSource) else None,
        )
        for item, fitted in zip(items, free, strict=True)
    ]


def template_sources(given: Any) -> list[Source]:
    items = as_list(given)
    if any(isinstance(item, ExtendedSource) for item in items):
        raise ValueError("A template must be a star, not an ExtendedSource.")
    return [Source(position_of(item), Role.TEMPLATE) for item in items]


def check_on_frame(rows: Sequence[float], height: int) -> None:
    for row in rows:
        if not -0.5 <= row <= height - 0.5:
            raise ValueError(
                f"The position {row:g} is off the frame, whose slit runs from 0 to {height - 1}. "
                "Check the position and disp_axis."
            )


def check_sources(sources: Sequence[Source], height: int) -> None:
    if len(sources) > MOST_SOURCES:
        raise ValueError(
            f"{len(sources)} sources and templates are over the limit of {MOST_SOURCES}. Extract "
            "distant groups in separate calls."
        )
    check_on_frame([source.row for source in sources], height)
    for one, other in combinations(sources, 2):
        # A point source may lie at the very centre of its host galaxy.
        alike = (one.extent is None) == (other.extent is None)
        if alike and one.frame == other.frame and abs(one.row - other.row) < SAME_POSITION:
            hint = "; a template must be a separate star" * (
                Role.TEMPLATE in (one.role, other.role)
            )
            raise ValueError(
                f"Two sources are at the same position ({one.row:g} and {other.row:g}) and cannot "
                f"be separated. List each once{hint}."
            )
