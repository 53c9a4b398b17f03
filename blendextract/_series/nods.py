"""The negative traces in a series of nodded differences, such as A − B and B − A.

The subtracted exposure leaves a negative copy of the stars' pattern. Its offset along the slit is
the *throw*, which changes from frame to frame. Every source gets one negative trace for each throw,
even where it is not fitted, because pooling needs all frames to have the same parameters.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._numerics.base.arrays import Floats
from .._numerics.base.inputs import Role, Source
from .._numerics.fit.scene import Scene
from .._numerics.selection.neighbours import APART

Nod = tuple[int, ...]  # the negative traces of one throw, which are all tied to the first of them
_NOWHERE = 1  # a source with this frame number is in no window, and so is not fitted


def with_negative_traces(
    scene: Scene, throws: Sequence[float], flux: Floats
) -> tuple[Scene, tuple[Nod, ...]]:
    """Give every star of the first frame's scene a negative trace at each of the `throws`.

    `flux` (source,) tells the stars from negative traces that were already fitted, which are
    reused. The existing sources keep their indices. This returns the new scene, and the traces of
    each throw.
    """
    sources, nods = list(scene.sources), []
    stars = [
        i
        for i, each in enumerate(sources)
        if i in scene.known or (flux[i] > 0 and each.negative_of is None)
    ]
    stars.sort(key=lambda i: i != scene.reference)
    fitted = [i for i in range(len(sources)) if i not in stars]
    for throw in throws:
        nod: list[int] = []
        for star in stars:
            row = sources[star].row + throw
            near = [i for i in fitted if abs(sources[i].row - row) < scene.fwhm]
            if near:
                fitted.remove(near[0])
            else:
                sources.append(sources[star])
            index = near[0] if near else len(sources) - 1
            sources[index] = Source(
                row,
                Role.NEIGHBOUR,
                fixed=bool(nod),
                tied_to=nod[0] if nod else scene.reference,
                extent=sources[star].extent,
                negative_of=star,
            )
            nod.append(index)
        nods.append(tuple(nod))
    return replace(scene, sources=tuple(sources)), tuple(nods)


def at_throws(scene: Scene, nods: Sequence[Nod], throws: Sequence[float]) -> Scene:
    """The scene of a frame with these `throws`.

    A trace is not fitted if the frame lacks its throw, or if it lies on a source.
    """
    sources = list(scene.sources)
    rows = np.array([sources[i].row for i in scene.known])
    for k, nod in enumerate(nods):
        for i in nod:
            row = sources[sources[i].negative_of or 0].row + (throws[k] if k < len(throws) else 0)
            on_a_source = abs(rows - row).min() < APART * scene.fwhm
            fitted = k < len(throws) and not on_a_source
            sources[i] = replace(sources[i], row=row, frame=0 if fitted else _NOWHERE)
    return replace(scene, sources=tuple(sources))
