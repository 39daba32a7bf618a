"""Comparisons of a cohort with a population: its life table, or its standard of ages."""
