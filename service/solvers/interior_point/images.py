"""The linear map x = A w from the weights to their images, and solves with A' diag(c) A.

An image is one entry of x. In order, the images are each period's weights; each later period's
trades, w_t - w_(t-1); and dense blocks M w_t, such as factor exposures or scenarios' losses. Each
kink, bound and scenario is a function of one image, so together they have a diagonal Hessian
diag(c) in x. In the weights that is

    H = A' diag(c) A = K + R'R

K comes from the weights and trades, and is for each asset a tridiagonal matrix over the periods.
R stacks the blocks, with each row multiplied by the square root of its curvature. H is factorised
as it stands if it is small, and otherwise through K, by Woodbury's identity.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from service.model.arrays import Indices, Matrix, Vector

# Maps right-hand sides b, of shape (..., T, width), to H^-1 b.
HessianSolve: TypeAlias = Callable[[Matrix], Matrix]

# A diagonal is multiplied by this, some tens of rounding errors, so that rounding alone does not
# make its matrix singular.
DIAGONAL_INFLATION = 1 + 1e-14
# Up to this many variables, factorising H itself costs little, and it is the more accurate way.
_DENSE_VARIABLES = 150
# Auxiliary variables have next to no curvature in K, which Woodbury's identity inverts. So with
# them the accurate way is worth its cost for longer.
_DENSE_VARIABLES_WITH_AUXILIARIES = 1500


class ImageBlock(NamedTuple):
    """The images x[span] = matrix @ w[period]."""

    period: int
    matrix: Matrix  # (rows, width)
    span: slice


class AuxiliaryColumns(NamedTuple):
    """A block's coefficients on consecutive auxiliary variables."""

    first: int  # counted among the period's auxiliary variables
    matrix: Matrix  # (the block's rows, variables)


class Images:
    """The map A, which grows as blocks are added.

    Here "weights" have the shape (T, width). In each period the n assets are followed by auxiliary
    variables: the thresholds at which tails begin, and the depths of drawdowns.
    """

    def __init__(self, periods: int, assets: int, auxiliaries: int) -> None:
        self.shape, self._assets = (periods, assets + auxiliaries), assets
        self._variables = periods * self.shape[1]
        self.first_block = 2 * self._variables - self.shape[1]  # weights and trades come before it
        self.size = self.first_block
        self.blocks: list[ImageBlock] = []

    def of_stage(self, stage: int) -> Indices:
        """Where in x a stage's n assets are: their weights if it is even, and else their trades."""
        start = stage % 2 * self._variables + stage // 2 * self.shape[1]
        return start + np.arange(self._assets)

    def add_block(self, period: int, matrix: Matrix, *auxiliary: AuxiliaryColumns) -> Indices:
        """Adds an image for each row of `matrix` (rows, n), and returns where in x they are."""
        wide = np.zeros((len(matrix), self.shape[1]))
        wide[:, : self._assets] = matrix
        for first, columns in auxiliary:
            start = self._assets + first
            wide[:, start : start + columns.shape[1]] = columns
        self.blocks.append(ImageBlock(period, wide, slice(self.size, self.size + len(matrix))))
        self.size += len(matrix)
        return np.arange(self.size - len(matrix), self.size)

    def of(self, weights: Matrix) -> Vector:
        """A w, of shape (size,)."""
        blocks = (block.matrix @ weights[block.period] for block in self.blocks)
        return np.concatenate((weights.ravel(), (weights[1:] - weights[:-1]).ravel(), *blocks))

    def adjoint(self, gradients: Matrix) -> Matrix:
        """A' g: gradients in the images (..., size), as gradients in weights (..., T, width)."""
        of_weights, of_trades = self._weights_and_trades(gradients)
        total = of_weights.copy()
        total[..., 1:, :] += of_trades
        total[..., :-1, :] -= of_trades
        for block in self.blocks:
            total[..., block.period, :] += gradients[..., block.span] @ block.matrix
        return total

    def factorise(self, curvature: Vector, regularisation: float) -> HessianSolve:
        """Factorises H = A' diag(curvature) A + regularisation I."""
        of_weights, of_trades = self._weights_and_trades(curvature)
        by_period = [[np.zeros((0, self.shape[1]))] for _ in of_weights]
        for block in self.blocks:
            by_period[block.period].append(block.matrix * np.sqrt(curvature[block.span, None]))
        # A period's only block is not stacked, since that would copy all of its scenarios.
        roots = [each[1] if len(each) == 2 else np.vstack(each) for each in by_period]
        dense = is_factorised_densely(
            self._variables, self.size - self.first_block, self.shape[1] > self._assets
        )
        factorise = _dense_cholesky if dense else _woodbury
        return factorise(of_weights + regularisation, of_trades, roots)

    def _weights_and_trades(self, values: Matrix) -> tuple[Matrix, Matrix]:
        """From a value for each image, those of shapes (..., T, width) and (..., T - 1, width)."""
        leading, (periods, width) = values.shape[:-1], self.shape
        return (
            values[..., : self._variables].reshape(*leading, periods, width),
            values[..., self._variables : self.first_block].reshape(*leading, periods - 1, width),
        )


def is_factorised_densely(variables: int, block_rows: int, has_auxiliaries: bool) -> bool:
    """Whether H itself is factorised. If not, Woodbury's identity needs a matrix of the order of
    `block_rows`."""
    always = _DENSE_VARIABLES_WITH_AUXILIARIES if has_auxiliaries else _DENSE_VARIABLES
    return variables <= max(block_rows, always)


def _dense_cholesky(of_weights: Matrix, of_trades: Matrix, roots: list[Matrix]) -> HessianSolve:
    """Forms H's lower triangle from the curvatures that make up K, and each period's rows of R."""
    width, count = of_weights.shape[1], of_weights.size
    hessian = np.zeros((count, count))
    for t, root in enumerate(roots):
        hessian[t * width : (t + 1) * width, t * width : (t + 1) * width] = root.T @ root
    earlier = np.arange(of_trades.size)
    hessian[earlier + width, earlier] = -of_trades.ravel()
    diagonal = of_weights + hessian.diagonal().reshape(of_weights.shape)
    diagonal[1:] += of_trades
    diagonal[:-1] += of_trades
    np.fill_diagonal(hessian, diagonal.ravel() * DIAGONAL_INFLATION)
    factor = cho_factor(hessian.T, overwrite_a=True, check_finite=False)

    def solve(rhs: Matrix) -> Matrix:
        columns = cho_solve(factor, rhs.reshape(-1, count).T, check_finite=False)
        return np.asarray(columns.T.reshape(rhs.shape))

    return solve


def _woodbury(of_weights: Matrix, of_trades: Matrix, roots: list[Matrix]) -> HessianSolve:
    """H^-1 b = K^-1 (b - R' C^-1 R K^-1 b), with the capacitance matrix C = I + R K^-1 R'."""
    tridiagonal, periods = _Tridiagonal(of_weights, of_trades), range(len(of_weights))
    ends = np.cumsum([0, *map(len, roots)])
    if not ends[-1]:
        return tridiagonal.solve
    spans = [slice(ends[t], ends[t + 1]) for t in periods]
    capacitance = np.eye(ends[-1])
    for t in periods:
        # K couples no two assets, so one solve gives column t of every asset's inverse.
        unit_vectors = np.zeros(of_weights.shape)
        unit_vectors[t] = 1.0
        for u, inverse_entries in enumerate(tridiagonal.solve(unit_vectors)[: t + 1]):
            capacitance[spans[t], spans[u]] += roots[t] * inverse_entries @ roots[u].T
    capacitance[np.diag_indices(ends[-1])] *= DIAGONAL_INFLATION
    factor = cho_factor(capacitance.T, overwrite_a=True, check_finite=False)

    def solve(rhs: Matrix) -> Matrix:
        uncoupled = tridiagonal.solve(rhs)
        in_blocks = np.concatenate([uncoupled[..., t, :] @ roots[t].T for t in periods], axis=-1)
        in_blocks = cho_solve(factor, in_blocks.T, check_finite=False).T
        correction = np.stack([in_blocks[..., spans[t]] @ roots[t] for t in periods], axis=-2)
        return tridiagonal.solve(rhs - correction)

    return solve


class _Tridiagonal:
    """The LDL' factorisation of K, for all assets at once.

    With curvature a_t in the weight, and b_t in the trade from period t to the next, the pivots are
    p_t + b_t, where p_0 = a_0 and p_(t+1) = a_(t+1) + p_t b_t / (p_t + b_t). This recurrence has no
    subtraction, so it stays accurate when a trade sits on a kink and b_t is huge.
    """

    def __init__(self, of_weights: Matrix, of_trades: Matrix) -> None:
        self._pivots, self._ratios = of_weights.copy(), of_trades.copy()
        for t, coupling in enumerate(of_trades):
            self._ratios[t] = coupling / (coupling + self._pivots[t])
            self._pivots[t + 1] += self._ratios[t] * self._pivots[t]
            self._pivots[t] += coupling

    def solve(self, rhs: Matrix) -> Matrix:
        solution = rhs.copy()
        for t, ratios in enumerate(self._ratios):
            solution[..., t + 1, :] += ratios * solution[..., t, :]
        solution /= self._pivots
        for t in reversed(range(len(self._ratios))):
            solution[..., t, :] += self._ratios[t] * solution[..., t + 1, :]
        return solution
