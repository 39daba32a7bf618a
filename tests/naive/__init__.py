"""Slow, obvious twins of the kernels. They work from the definitions and never import msengine."""
