"""Joining tables of dated records into histories."""
