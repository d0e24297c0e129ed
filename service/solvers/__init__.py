"""Solvers of convex programs, the check of their answers, and the diagnosis of their failures.

solve           tries the solvers in turn: `dual_newton`, `interior_point` and `conic`
polish          puts an interior-point answer exactly on its kinks and bounds
check           proves a candidate optimal, by way of `lagrangian` and `asset_check`
diagnosis       says why a program has no solution, by way of the next four
feasibility     proves that hard limits cannot hold together
conflicts       finds which of them conflict, and how they could all be widened
cures           finds the least widening of one limit that is enough
advice          words a conflict and its cures for the caller
"""
