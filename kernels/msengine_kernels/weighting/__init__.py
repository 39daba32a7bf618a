"""Treatment and censoring weights."""
