"""Minimum sizes and counts: relax, round, solve, then repair and improve by local search."""
