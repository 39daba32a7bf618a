"""Estimators without covariate effects."""
