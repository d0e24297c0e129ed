"""General solvers, through parametrised CVXPY problems that are cached by structure."""
