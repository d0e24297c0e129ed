"""The search for a portfolio under minimum sizes, counts, large-holdings limits, fees and tax.

An *item* is whatever chooses a piece: an asset, or a group under a limit on large holdings. A
pattern gives each item a piece, and makes the problem a convex program. The search rounds
relaxations to patterns, improves the incumbent by local search, and bounds the optimum by
Lagrangian duality and by branching. `docs/solver.md` derives the method.

    The way in
        solve            from a problem to its optimum, or to the reason why none was found
        strategy         the order of the steps, and the work that each may do
        conflicts        which limits conflict, and the widenings that end the conflict
        refutation       a proof that counts keep one hard row from its bound
    The problem as a choice of pieces
        pieces           all items' pieces, counts and fees; the convex program of a pattern
        intervals        the assets' pieces
        large_holdings   the groups' pieces
        lots             tax and realised gains as piecewise linear terms
    Finding patterns
        search           solves patterns and keeps the incumbent; diving and local search
        local_model      a separable model of the objective, which ranks changes of piece
        moves            neighbouring patterns, and the repair of counts
        swaps            exchanges of two assets, ranked with the others' hedge
        knapsack         many changes at once, by a mixed-integer linear program
    Bounding
        bound            the Lagrangian bound at given duals; no other module's is trusted
        variances        the risks whose diagonal the bound keeps exactly
        envelope         the search for the best duals, by Newton's method
        smoothing        the smoothed dual function, and its Newton step
        dual_layout      the duals as one scaled vector
        cells            pieces cut at every kink, where minima have a closed form
    Branching
        tree             the open nodes, best bound first
        branching        branch and bound on the envelope's bound
        convex_tree      branch and bound on convex relaxations, where there is no envelope
"""

from typing import TYPE_CHECKING

from service.lazy import modules_on_use

__all__ = ["conflicts", "solve"]

if TYPE_CHECKING:
    from service.construction.nonconvex import conflicts, solve
else:
    __getattr__ = modules_on_use(__name__, __all__)
