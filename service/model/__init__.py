"""The problem as NumPy data, and its values at given weights. Nothing here solves anything.

problem       one rebalance in the paper's terms: forecasts, risk, costs, objective and limits
account       shares, cash and tax lots; the definitions of exposure and of cash
limits        each kind of limit, as the form of the weights that it bounds
forms         the few mathematical functions that limits and costs reduce to
translation   from a problem to its program
program       the convex part of a problem, in the canonical shape that solvers take
evaluation    the objective and every limit at given weights, from their definitions
"""
