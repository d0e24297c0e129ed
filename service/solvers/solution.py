"""What solvers are given, what they claim, and what is left once the claim is checked."""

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
    """The claim is wrong or unproven. Messages name no weights, since they may be logged."""


class LooksUnsolvableError(CheckFailedError):
    """The solver takes the program for infeasible or unbounded, which is not proof."""


@dataclass(frozen=True)
class SolveOptions:
    solver: SolverChoice = "auto"
    deadline: Deadline = field(default_factory=Deadline)
    explain: bool = True  # if not, infeasibility is still proven, but its cause is not sought
    advise: bool = True  # if not, a conflict is named, but no cure for it is sought
    gap: float | None = None  # a nonconvex search goes on to this share of the objective's size
    search_share: float = 0.8  # of the time left; the last solve and the orders need the rest


@dataclass(frozen=True)
class Candidate:
    """A solver's unchecked claim, in the program's own units."""

    weights: Vector
    row_duals: Vector
    iterations: int
    block_duals: dict[int, Vector] = field(default_factory=dict)  # by the block's index
    # The dual vector of each risk term's `parts`. Left out, it is taken from the weights.
    risk_duals: dict[RiskKey, Vector] = field(default_factory=dict)
    # For each `Nonseparable` term, by its number: the duals that select its minorant.
    form_duals: dict[int, Vector] = field(default_factory=dict)
    cached: bool = False
    link: Vector | None = None  # for a stage of trades: the price of one more unit of each


class WarmStart(NamedTuple):
    """A nearby solution. It changes the time taken, and which of several tied optima is found."""

    weights: Vector
    row_duals: Vector
    block_duals: tuple[Vector, ...] = ()


@dataclass(frozen=True)
class Solution:
    """Keeps every hard limit, and no feasible portfolio near it is better by more than `gap`."""

    weights: Vector
    objective: float
    gap: float
    row_duals: Vector
    box_duals: Matrix  # (boxes, n), per unit of weight
    block_duals: tuple[Vector, ...]
    minorants: dict[int, Separable]  # what stood for each row or charge of a `Nonseparable` form
    budget_dual: float
    lagrangian: SeparableTerms  # each asset's terms in the Lagrangian
    method: Method
    iterations: int
    cached: bool
    onward: Vector | None = None  # in a plan, what a unit of each weight costs in later periods
    fallbacks: int = 0  # attempts that failed before this one
    reason: str | None = None  # why the structured solver did not answer

    @property
    def solver(self) -> str:
        """The name by which a request would choose the method."""
        return self.method if self.method in ("clarabel", "osqp") else STRUCTURED

    @property
    def warm_start(self) -> WarmStart:
        return WarmStart(self.weights, self.row_duals, self.block_duals)
