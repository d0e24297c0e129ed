"""Rounds target weights to orders in whole lots (`rounding.py`), and independently fills and
judges those orders (`fill.py`). "Rounding to orders" in docs/solver.md gives the method."""
