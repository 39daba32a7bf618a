"""Numba kernels of msengine: arrays in, arrays out. Callers check every index. Not public."""
