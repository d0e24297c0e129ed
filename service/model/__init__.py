"""The problem as NumPy data, and its values at given weights."""
