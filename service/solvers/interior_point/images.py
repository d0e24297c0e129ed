"""The linear images of the weights that all terms are functions of, and their Newton system.

The images are each stage's own vector, and then blocks: factor exposures, or scenarios' losses.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from service.model.arrays import Indices, Matrix, Vector

_FEW, _FEW_BESIDE_FURTHER = 150, 1500  # weights


class Block(NamedTuple):
    period: int
    matrix: Matrix  # (entries, width)
    place: slice


class Images:
    """Weights are (periods, width). Past the assets come further variables: the levels that tails
    begin at, and the depths of drawdowns."""

    def __init__(self, periods: int, assets: int, further: int) -> None:
        self.shape, self._assets = (periods, assets + further), assets
        self._count = periods * self.shape[1]
        self.size = self.own_size = 2 * self._count - self.shape[1]
        self.blocks: list[Block] = []

    def of_stage(self, stage: int) -> Indices:
        """The places of its assets."""
        return self.start_of(stage) + np.arange(self._assets)

    def start_of(self, stage: int) -> int:
        return stage % 2 * self._count + stage // 2 * self.shape[1]

    def add_block(self, period: int, matrix: Matrix, *others: tuple[int, Matrix]) -> Indices:
        """Of matrix w. Each of the `others` is a first further variable, and columns from it on."""
        wide = np.zeros((len(matrix), self.shape[1]))
        wide[:, : self._assets] = matrix
        for first, columns in others:
            wide[:, self._assets + first :][:, : columns.shape[1]] = columns
        self.blocks.append(Block(period, wide, slice(self.size, self.size + len(matrix))))
        self.size += len(matrix)
        return np.arange(self.size - len(matrix), self.size)

    def of(self, weights: Matrix) -> Vector:
        blocks = (block.matrix @ weights[block.period] for block in self.blocks)
        return np.concatenate((weights.ravel(), (weights[1:] - weights[:-1]).ravel(), *blocks))

    def pulled_back(self, slopes: Matrix) -> Matrix:
        """Slopes in the images, along the last axis, as slopes in the weights."""
        held, traded = self._parts(slopes)
        total = held.copy()
        total[..., 1:, :] += traded
        total[..., :-1, :] -= traded
        for block in self.blocks:
            total[..., block.period, :] += slopes[..., block.place] @ block.matrix
        return total

    def inverse(self, curvature: Vector, least: float) -> Callable[[Matrix], Matrix]:
        """Of the Hessian that this curvature in each image gives, with `least` on its diagonal. It
        acts on (..., periods, width)."""
        held, traded = self._parts(curvature)
        columns = [[np.zeros((0, self.shape[1]))] for _ in held]
        for block in self.blocks:
            columns[block.period].append(block.matrix * np.sqrt(curvature[block.place, None]))
        roots = [each[1] if len(each) == 2 else np.vstack(each) for each in columns]
        further, entries = self.shape[1] > self._assets, self.size - self.own_size
        invert = _by_weight if is_by_weight(self._count, entries, further) else _by_block
        return invert(held + least, traded, roots)

    def _parts(self, values: Matrix) -> tuple[Matrix, Matrix]:
        rest, (periods, width) = values.shape[:-1], self.shape
        held, traded = values[..., : self._count], values[..., self._count : self.own_size]
        return held.reshape(*rest, periods, width), traded.reshape(*rest, periods - 1, width)


def is_by_weight(weights: int, entries: int, further: bool) -> bool:
    """Or by the blocks' entries, if they are fewer. That is less exact, above all for further
    variables, which have no curvature of their own."""
    return weights <= max(entries, _FEW_BESIDE_FURTHER if further else _FEW)


def _by_weight(held: Matrix, traded: Matrix, roots: list[Matrix]) -> Callable[[Matrix], Matrix]:
    width, count = held.shape[1], held.size
    hessian = np.zeros((count, count))
    for t, root in enumerate(roots):
        hessian[t * width : (t + 1) * width, t * width : (t + 1) * width] = root.T @ root
    earlier = np.arange(traded.size)
    hessian[earlier + width, earlier] = -traded.ravel()
    diagonal = held + hessian.diagonal().reshape(held.shape)
    diagonal[1:] += traded
    diagonal[:-1] += traded
    np.fill_diagonal(hessian, diagonal.ravel() * (1 + 1e-14))
    factor = cho_factor(hessian.T, overwrite_a=True, check_finite=False)
    return lambda x: cho_solve(factor, x.reshape(-1, count).T, check_finite=False).T.reshape(
        x.shape
    )


def _by_block(held: Matrix, traded: Matrix, roots: list[Matrix]) -> Callable[[Matrix], Matrix]:
    """Woodbury's identity, about each asset's own tridiagonal matrix over the periods."""
    chain, periods = _Chain(held, traded), range(len(held))
    ends = np.cumsum([0, *map(len, roots)])
    if not ends[-1]:
        return chain.solve
    spans = [slice(*ends[t : t + 2]) for t in periods]
    capacitance = np.eye(ends[-1])
    for t in periods:
        impulse = np.zeros(held.shape)
        impulse[t] = 1.0
        for u, response in enumerate(chain.solve(impulse)[: t + 1]):
            capacitance[spans[t], spans[u]] += roots[t] * response @ roots[u].T
    capacitance[np.diag_indices(ends[-1])] *= 1 + 1e-14
    factor = cho_factor(capacitance.T, overwrite_a=True, check_finite=False)

    def solve(forces: Matrix) -> Matrix:
        alone = chain.solve(forces)
        loads = np.concatenate([alone[..., t, :] @ roots[t].T for t in periods], axis=-1)
        loads = cho_solve(factor, loads.T, check_finite=False).T
        shared = np.stack([loads[..., spans[t]] @ roots[t] for t in periods], axis=-2)
        return chain.solve(forces - shared)

    return solve


class _Chain:
    """Eliminated as springs in series, so that nothing cancels however stiff a link is."""

    def __init__(self, held: Matrix, traded: Matrix) -> None:
        self._pivots, self._shares = held.copy(), traded.copy()
        for t, link in enumerate(traded):
            self._shares[t] = link / (link + self._pivots[t])
            self._pivots[t + 1] += self._shares[t] * self._pivots[t]
            self._pivots[t] += link

    def solve(self, forces: Matrix) -> Matrix:
        moves = forces.copy()
        for t, shares in enumerate(self._shares):
            moves[..., t + 1, :] += shares * moves[..., t, :]
        moves /= self._pivots
        for t in reversed(range(len(self._shares))):
            moves[..., t, :] += self._shares[t] * moves[..., t + 1, :]
        return moves
