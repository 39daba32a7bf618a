"""The saved format: its schema, its upgrades and its archive."""
