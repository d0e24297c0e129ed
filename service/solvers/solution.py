"""The records that pass to and from the solvers: options, candidates and checked solutions.

A dual is the objective's gain for a unit more of room. It has the sign of the bound that it
belongs to: positive for an upper bound, and negative for a lower one.
"""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

from service.deadline import Deadline
from service.model.arrays import Matrix, Vector
from service.model.forms import RiskKey, Separable
from service.model.separable_terms import SeparableTerms

SolverChoice: TypeAlias = Literal["auto", "structured", "clarabel", "osqp"]
# The algorithms. All but the last two are our own, and answer under the name `structured`.
# `unconstrained` is the optimum without limits or costs, if it passes the check as it stands.
Method: TypeAlias = Literal["dual_newton", "interior_point", "unconstrained", "clarabel", "osqp"]
STRUCTURED = "structured"


class CheckFailedError(Exception):
    """A solver gave no candidate, or one that is wrong or unproven. Messages name no weights,
    since they may be logged."""


class LooksUnsolvableError(CheckFailedError):
    """The solver takes the program for infeasible or unbounded, which is not proof."""


@dataclass(frozen=True)
class SolveOptions:
    """Which solver tries first, how long it may take, and how much a failure is explained."""

    solver: SolverChoice = "auto"
    deadline: Deadline = field(default_factory=Deadline)
    explain: bool = True  # if not, infeasibility is still proven, but its cause is not sought
    advise: bool = True  # if not, a conflict is named, but no cure for it is sought
    gap: float | None = None  # the gap that ends a nonconvex search, relative to the objective
    # The share of the time left that a nonconvex search may take. The last solve and the orders
    # need the rest.
    search_share: float = 0.8


@dataclass(frozen=True)
class Candidate:
    """A solver's weights and duals before they are checked, in the program's own units."""

    weights: Vector  # (n,)
    row_duals: Vector  # (rows,)
    iterations: int
    block_duals: dict[int, Vector] = field(default_factory=dict)  # (groups,), by the block's index
    # For each risk, the dual of the vector `Risk.parts`. If it is left out, the check uses the
    # gradient at the weights.
    risk_duals: dict[RiskKey, Vector] = field(default_factory=dict)
    # For each `Nonseparable` form, by its number in `Program.terms`: the duals that select its
    # minorant, times the row's dual or the objective term's coefficient.
    form_duals: dict[int, Vector] = field(default_factory=dict)
    cached: bool = False  # whether a compiled CVXPY problem was reused
    # (n,), only for a plan's stage of trades: the duals of the linking equations
    # later weights - earlier weights - trades = 0.
    link: Vector | None = None


class WarmStart(NamedTuple):
    """A nearby solution. It changes the time taken, and which of several tied optima is found."""

    weights: Vector
    row_duals: Vector
    block_duals: tuple[Vector, ...] = ()


@dataclass(frozen=True)
class Solution:
    """A candidate that passed the check. It keeps every hard limit, and no feasible portfolio
    within the check's radius of it is better by more than `gap`."""

    weights: Vector  # (n,)
    objective: float  # the maximised one, with the soft limits' penalties taken off
    gap: float  # in the objective's unit
    row_duals: Vector  # (rows,)
    box_duals: Matrix  # (boxes, n), per unit of weight
    block_duals: tuple[Vector, ...]  # (groups,) for each block
    # What replaced each `Nonseparable` form in the bound, by its number in `Program.terms`.
    minorants: dict[int, Separable]
    budget_dual: float  # of the equation cash + sum(w) = 1, which the program has substituted
    lagrangian: SeparableTerms  # each asset's terms in the Lagrangian, without the boxes
    method: Method
    iterations: int
    cached: bool  # whether a compiled CVXPY problem was reused
    later_slopes: Vector | None = (
        None  # (n,), in a plan: the cost in later periods of a unit of weight
    )
    fallbacks: int = 0  # attempts that failed before this one
    reason: str | None = None  # why the structured solver did not answer

    @property
    def solver(self) -> str:
        """The name by which a request would choose the method."""
        return self.method if self.method in ("clarabel", "osqp") else STRUCTURED

    @property
    def warm_start(self) -> WarmStart:
        return WarmStart(self.weights, self.row_duals, self.block_duals)
