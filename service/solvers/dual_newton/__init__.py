"""A proximal Newton method on the dual, for programs that nearly separate by asset.

With x = w - origin, and risk^2 = |G'x|^2 + x'Dx + uncertainty (s'|x|)^2, it solves

    minimise    sum_i f_i(w_i) + aversion risk^2 + the soft limits' penalties
    subject to  bounds on each weight, on separable sums h_j(w) (the rows), and on the risk.

Once each row and the exposures G'x have duals, every asset is minimised alone, in closed form.
Newton's method then maximises over those few duals. docs/solver.md derives it.

In Python, once for each solve:

    solver          the entry point: runs the kernels until all surrogates agree with their limits
    packing         turns a program into the arrays of `state`
    elimination     chooses the group limit whose duals stay out of the Newton system
    surrogates      simpler rows in place of limits that the kernels do not take
    further_risk    the surrogate of a second risk limit

Compiled by Numba:

    iterate         the main loop: Newton steps, the search for theta, and proximal steps
    assets          each asset's minimiser
    dual_function   the Lagrangian's coefficients, the dual's gradient, and the line search
    newton, box_qp  the Newton step, within the bounds on the duals
    theta           the equation for the coefficient of variance
    groups          the duals of the eliminated groups
    blas, clock     what Numba lacks

The kernels use explicit loops, since array expressions are slow to compile. The compiler may
reorder their sums, so restructuring a loop can move the last digits of an answer.
"""
