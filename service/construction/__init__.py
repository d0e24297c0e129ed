"""What is built from convex solves: Sharpe ratio, frontier, nonconvex limits and orders."""
