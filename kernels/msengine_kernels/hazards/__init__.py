"""Fits of hazard models, and their Markov and semi-Markov predictions."""
