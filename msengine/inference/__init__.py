"""The bootstrap, intervals and bands, and running batches on threads."""
