"""Random streams, bootstrap draws, and summaries of replicates."""
