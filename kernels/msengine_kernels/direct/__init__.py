"""Binomial solves, the path of their coefficients over time, and its replicates."""
