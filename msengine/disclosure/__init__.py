"""Disclosure control: who stands behind each number, and which numbers may leave a server."""
