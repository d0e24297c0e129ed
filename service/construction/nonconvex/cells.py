"""Cells: the pieces, cut again at every kink, so that each separable term is smooth on each.

On a cell any such term is a + b z + c z^2 + d |z|^1.5 in the trade z, and so has its minimiser in
closed form. A term is stored as its coefficients (a, b, c, d), in an array of shape (4, cells). A
group has no holdings, so its z is its net weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from math import inf
from typing import Self

import numpy as np

from service.construction.nonconvex.pieces import Pieces
from service.lazy import cached_property
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.program import Program
from service.model.separable_terms import IMPACT, SQUARE, Centre, SeparableTerms

# These only keep divisors positive. A cell with no curvature then has its minimiser far away, and
# clipping takes that to the proper end. The second is larger because its quotient is squared.
_TINY, _TINY_ROOT = 1e-200, 1e-100


@dataclass(frozen=True)
class Cells:
    """Each array has an entry for each cell. The cells of one item are adjacent, and the items are
    in order."""

    item: Indices
    piece: Indices
    holdings: Vector  # the item's weight before trading
    lower: Vector  # the cell's ends, as trades
    upper: Vector

    @classmethod
    def of(cls, pieces: Pieces, ends: Matrix, kinks: Sequence[Vector]) -> Self:
        """Cuts the valid pieces, whose finite `ends` are (2, pieces, items), at the `kinks`. Each
        of those is a vector (n,) of weights, infinite for an asset that has no such kink."""
        far = np.full(pieces.items.size, inf)
        inner = (np.append(kink, far[pieces.size :]) for kink in kinks)
        edges = np.sort([-far, *inner, far], axis=0).T[:, None, :]
        first, last = ends[0].T[:, :, None], ends[1].T[:, :, None]
        lower, upper = np.maximum(first, edges[:, :, :-1]), np.minimum(last, edges[:, :, 1:])
        points = (first == last) & (edges[:, :, :-1] <= first) & (first < edges[:, :, 1:])
        kept = ((lower < upper) | points) & pieces.valid.T[:, :, None]
        item, piece, _ = np.nonzero(kept)
        holdings = pieces.padded(pieces.program.centres[Centre.HOLDINGS])[item]
        return cls(item, piece, holdings, lower[kept] - holdings, upper[kept] - holdings)

    @cached_property
    def starts(self) -> Indices:
        """(items,): the index of each item's first cell."""
        return np.flatnonzero(np.diff(self.item, prepend=-1))

    @cached_property
    def _inside(self) -> Vector:
        """Each cell's midpoint, as a weight. It shows on which side of a kink the cell lies."""
        return self.holdings + (self.lower + self.upper) / 2

    def only(self, kept: Mask) -> "Cells":
        return Cells(*(getattr(self, field.name)[kept] for field in fields(self)))

    def sums(self, values: Matrix) -> Matrix:
        """Adds up each item's cells: from (..., cells) to (..., items)."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def terms(self, separable: SeparableTerms) -> Matrix:
        """(4, cells): the coefficients of the assets' separable terms. Groups' cells get zeros."""
        terms = np.zeros((4, self.item.size))
        asset_cells = np.searchsorted(self.item, separable.slope.size)  # they come first
        assets, holdings, (a, b, c, d) = (
            self.item[:asset_cells],
            self.holdings[:asset_cells],
            terms[:, :asset_cells],
        )
        a[:], b[:] = separable.slope[assets] * holdings, separable.slope[assets]
        c[:], d[:] = separable.coefficients[SQUARE, assets], separable.coefficients[IMPACT, assets]
        for kink, centre in zip(separable.kinks, separable.centres, strict=True):
            if kink.any():
                slopes = kink[assets] * np.sign(self._inside[:asset_cells] - centre[assets])
                a += slopes * (holdings - centre[assets])
                b += slopes
        return terms

    def by_piece(self, constants: Matrix, slopes: Matrix | None = None) -> Matrix:
        """(4, cells): the coefficients of constants + slopes z, both given as (pieces, items). Only
        groups may have such slopes, since only their z is their position."""
        terms = np.zeros((4, self.item.size))
        terms[0] = constants[self.piece, self.item]
        terms[1] = 0.0 if slopes is None else slopes[self.piece, self.item]
        return terms

    def penalties(self, program: Program) -> Matrix:
        """(4, cells): the coefficients of the penalties for lying outside the soft boxes."""
        terms, asset_cells = np.zeros((4, self.item.size)), np.searchsorted(self.item, program.size)
        assets = self.item[:asset_cells]
        for box in (box for box in program.boxes if box.priority < inf):
            rates = (np.full(program.size, box.priority) / box.size)[assets]
            for side, bound in ((-1, box.lower[assets]), (1, box.upper[assets])):
                outside = side * (self._inside[:asset_cells] - bound) > 0
                terms[0, :asset_cells] += (
                    side * rates * np.where(outside, self.holdings[:asset_cells] - bound, 0)
                )
                terms[1, :asset_cells] += side * rates * outside
        return terms

    def minimisers(self, slope: Vector, square: Vector, impact: Vector | None) -> Vector:
        """The z in each cell that minimises slope z + square z^2 + impact |z|^1.5.

        With r = sqrt|z|, a stationary point has 2 square r^2 + 1.5 impact r = |slope|. Its root is
        taken in the form that does not cancel, and z has the sign of -slope.

        The dual Newton kernels solve the same equation, but compiled, for one asset at a time,
        while they walk its kinks. This takes all cells at once in NumPy, with the kinks already cut
        out, and sharing their arithmetic would change the rounding that steers the search. The
        bound uses neither: it has the check's minimiser, so a fault here cannot make it invalid.
        """
        if impact is None:
            best = -slope / (2 * square + _TINY)
        else:
            denominator = 1.5 * impact + np.sqrt(2.25 * impact**2 + 8 * square * np.abs(slope))
            root = -2 * slope / (denominator + _TINY_ROOT)
            best = root * np.abs(root)
        return np.minimum(np.maximum(best, self.lower), self.upper)
