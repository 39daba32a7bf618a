"""Adjusted comparisons by weighting, and comparisons with a population."""
