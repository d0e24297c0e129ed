"""Portfolio construction: all that is built from convex solves. Start at `optimize.py`.

optimize          from a problem to its optimum, and the choice of method
optimum           the records of an answer, and its duals by limit
convex, sharpe, risk_budgets (with parity), nonconvex/, plans/      the methods
ordered_widening  limits that give way in order, when they cannot all hold
frontier          an optimum for each of several caps on risk
orders/           from target weights to orders in whole lots
last_check, tried_advice       checks of an answer, and of the advice for a conflict
surprises, one_off_costs       warnings about an answer
attribution, limit_shares      where an answer's risk and holdings come from
"""
