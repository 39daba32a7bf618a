"""Markov models of panel data, cross-sectional samples and prevalent cohorts."""
