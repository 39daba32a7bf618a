"""Comparisons of treatments by weighting, alone or with an outcome model."""
