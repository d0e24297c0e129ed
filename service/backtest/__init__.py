"""Simulation on history, and what is built from it: variations, calibration and tuning."""
