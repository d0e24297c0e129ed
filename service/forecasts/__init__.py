"""Estimators: arrays in, arrays out. Histories are (T, n), oldest first, with NaN for gaps."""
