"""Plans over several periods: `solve` finds the optimum, and `diagnosis` says why there is none."""
