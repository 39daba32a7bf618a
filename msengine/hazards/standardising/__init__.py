"""Predictions of hazard models, averaged over a population."""
