"""Merging dated records into the rows of histories."""
