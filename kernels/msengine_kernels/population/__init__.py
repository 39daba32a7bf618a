"""Sums over lives that pass through the cells of a life table."""
