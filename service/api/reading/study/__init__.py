"""The sections of a back-test, a tuning or a rebalance. `request` puts them together."""
