"""The pieces, cut again at every kink. On a cell, any term is a + b z + c z^2 + d |z|^1.5 in the
trade z, and so has its least value in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from math import inf
from typing import Self

import numpy as np

from service.construction.nonconvex.pieces import Pieces
from service.model.arrays import Indices, Mask, Matrix, Vector
from service.model.program import Program
from service.model.separable_terms import IMPACT, SQUARE, Centre, SeparableTerms


@dataclass(frozen=True)
class Cells:
    """In the order of their units."""

    unit: Indices
    piece: Indices
    held: Vector
    lower: Vector  # as trades
    upper: Vector

    @classmethod
    def of(cls, pieces: Pieces, ends: Matrix, bends: Sequence[Vector]) -> Self:
        """`bends` are by asset, and not finite where there are none."""
        far = np.full(pieces.units.size, inf)
        inner = (np.append(bend, far[pieces.size :]) for bend in bends)
        edges = np.sort([-far, *inner, far], axis=0).T[:, None, :]
        first, last = ends[0].T[:, :, None], ends[1].T[:, :, None]
        lower, upper = np.maximum(first, edges[:, :, :-1]), np.minimum(last, edges[:, :, 1:])
        points = (first == last) & (edges[:, :, :-1] <= first) & (first < edges[:, :, 1:])
        kept = ((lower < upper) | points) & pieces.valid.T[:, :, None]
        unit, piece, _ = np.nonzero(kept)
        held = pieces.padded(pieces.program.centres[Centre.HOLDINGS])[unit]
        return cls(unit, piece, held, lower[kept] - held, upper[kept] - held)

    @cached_property
    def starts(self) -> Indices:
        return np.flatnonzero(np.diff(self.unit, prepend=-1))

    @cached_property
    def _inside(self) -> Vector:
        """A weight in each."""
        return self.held + (self.lower + self.upper) / 2

    def only(self, kept: Mask) -> "Cells":
        return Cells(*(getattr(self, field.name)[kept] for field in fields(self)))

    def sums(self, values: Matrix) -> Matrix:
        """By unit, along the last axis."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def terms(self, own: SeparableTerms) -> Matrix:
        """(4, cells): a, b, c and d."""
        terms, count = np.zeros((4, self.unit.size)), np.searchsorted(self.unit, own.slope.size)
        assets, held, (a, b, c, d) = self.unit[:count], self.held[:count], terms[:, :count]
        a[:], b[:] = own.slope[assets] * held, own.slope[assets]
        c[:], d[:] = own.coefficients[SQUARE, assets], own.coefficients[IMPACT, assets]
        for kink, place in zip(own.kinks, own.centres, strict=True):
            if kink.any():
                slopes = kink[assets] * np.sign(self._inside[:count] - place[assets])
                a += slopes * (held - place[assets])
                b += slopes
        return terms

    def by_piece(self, constants: Matrix, slopes: Matrix | None = None) -> Matrix:
        """Likewise for terms that are given by piece and unit. Only groups have such slopes."""
        terms = np.zeros((4, self.unit.size))
        terms[0] = constants[self.piece, self.unit]
        terms[1] = 0.0 if slopes is None else slopes[self.piece, self.unit]
        return terms

    def penalties(self, program: Program) -> Matrix:
        terms, count = np.zeros((4, self.unit.size)), np.searchsorted(self.unit, program.size)
        assets = self.unit[:count]
        for box in (box for box in program.boxes if box.priority < inf):
            charges = (np.full(program.size, box.priority) / box.size)[assets]
            for side, bound in ((-1, box.lower[assets]), (1, box.upper[assets])):
                outside = side * (self._inside[:count] - bound) > 0
                terms[0, :count] += side * charges * np.where(outside, self.held[:count] - bound, 0)
                terms[1, :count] += side * charges * outside
        return terms

    def minimisers(self, slope: Vector, square: Vector, impact: Vector | None) -> Vector:
        if impact is None:
            best = -slope / (2 * square + 1e-200)
        else:
            spread = 1.5 * impact + np.sqrt(2.25 * impact**2 + 8 * square * np.abs(slope))
            root = -2 * slope / (spread + 1e-100)
            best = root * np.abs(root)
        return np.minimum(np.maximum(best, self.lower), self.upper)
