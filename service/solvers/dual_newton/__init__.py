"""A proximal dual Newton method that exploits the problem's separability. See docs/solver.md."""
