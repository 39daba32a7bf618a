"""Simulated life histories."""
