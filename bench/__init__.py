"""Benchmarks: `python -m bench`. Each is a ratio to a peer in one run, answers compared."""
