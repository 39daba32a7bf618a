"""Work that is too large for one call: histories on disk, and plans with their reports."""
