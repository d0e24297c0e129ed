"""Convex program in, checked solution out."""
