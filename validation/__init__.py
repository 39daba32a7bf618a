"""Simulations from known truths: bias, coverage of limits and bands, and the size of tests."""
