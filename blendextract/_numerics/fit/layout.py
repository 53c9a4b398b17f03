"""Lay out the parameters of all blocks as the rows of one array (parameter, term).

Each parameter is a polynomial along the dispersion, and its row holds the coefficients.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from ..base.arrays import Bools, Floats, Ints
from ..base.polynomials import TERMS
from ..profile.arguments import FIRST_CURVE
from .blocks import BLOCKS, Block
from .priors import Priors
from .scene import Scene

Key = tuple[type[Block], int]  # a parameter's block, and its number within that block


class Layout:
    """Records which parameter each row holds, and what it acts on. It never changes."""

    def __init__(self, scene: Scene, blocks: Sequence[type[Block]] = BLOCKS) -> None:
        self.scene, self.blocks = scene, blocks
        found = [(block, each) for block in blocks for each in block.parameters(scene)]
        self.parameters = [each for _, each in found]
        self.keys: list[Key] = [(block, each.number) for block, each in found]
        self.rows = {key: row for row, key in enumerate(self.keys)}
        assert len(self.rows) == len(self.keys), "a block has two parameters of one number"
        self.arguments: Ints = np.array([each.argument for each in self.parameters])  # (parameter,)
        self.factors: Floats = np.array(
            [p.factors for p in self.parameters]
        ).T  # (source, parameter)

        # These are (parameter,), except for the bounds, which are (2, parameter, 1).
        self.largest_steps: Floats = np.array([block.largest_step for block, _ in found])
        self.headroom: Floats = np.array([block.headroom for block, _ in found])
        self.firmness: Floats = np.array(
            [block.firmness if own.firmness is None else own.firmness for block, own in found]
        )
        self.bounds: Floats = np.array([own.bounds or block.bounds for block, own in found]).T[
            ..., None
        ]

        self.typical: Floats = np.array([each.prior.typical_widths() for each in self.parameters])
        self.typical *= scene.settings.own_profiles

        # Each coefficient (parameter, term) gets the label of its family. The evidence scales the σ
        # of a whole family together.
        names = [(block, p.number if p.family is None else p.family) for block, p in found]
        self.families: Ints = np.add.outer([TERMS * names.index(n) for n in names], range(TERMS))

    @cached_property
    def derivatives(self) -> Floats:
        """∂argument/∂parameter (source, argument, parameter)."""
        return self.factors[:, None] * (np.arange(FIRST_CURVE)[:, None] == self.arguments)

    def row(self, block: type[Block], number: int = 0) -> int:
        return self.rows[block, number]

    def select(self, *blocks: type[Block]) -> Bools:
        """Mark the coefficients (parameter, term) of these blocks and their subclasses."""
        return every_term(np.array([issubclass(block, blocks) for block, _ in self.keys]))

    def used_by(self, sources: Sequence[int]) -> Bools:
        """Mark the coefficients (parameter, term) that any of these sources' profiles depend on."""
        return every_term(abs(self.factors[list(sources)]).sum(axis=0) > 0)

    def identities(self, sources: Sequence[int]) -> dict[Hashable, int]:
        """The row of each parameter that acts on some of these `sources`, or on all that there are.

        The keys say what it does to them, and so do not depend on which other sources there are.
        """
        acts = self.factors[list(sources)].T != 0
        return {
            (block, self.arguments[row], number < 0, acts[row].tobytes()): row
            for row, (block, number) in enumerate(self.keys)
            if self.factors[:, row].all() or acts[row].any()
        }

    def first_priors(self) -> Priors:
        """The priors as the blocks state them, before any evidence."""
        mean = np.zeros((len(self.keys), TERMS))
        for row, each in zip(mean, self.parameters, strict=True):
            row[:] = each.trend
            row[0] = each.mean
        least = np.array([each.prior.widths() * each.factors.any() for each in self.parameters])
        most = np.maximum(least, [[each.prior.most] for each in self.parameters])
        return Priors(mean, least * self.headroom[:, None], least, most)


def every_term(chosen: Bools) -> Bools:
    """Expand a mask of parameters (parameter,) to all their coefficients (parameter, term)."""
    return np.repeat(chosen[:, None], TERMS, axis=1)
