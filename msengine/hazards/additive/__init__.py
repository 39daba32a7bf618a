"""Aalen's additive hazards model for each transition."""
