"""Sums over ranked predictions: censoring-weighted scores, and concordant pairs."""
