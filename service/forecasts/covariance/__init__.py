"""Covariance estimators. Each takes returns a row at a time, and never sees a later one."""
