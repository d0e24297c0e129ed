"""An interior-point method for what couples periods or scenarios, and for logarithms."""
