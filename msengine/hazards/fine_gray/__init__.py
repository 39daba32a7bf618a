"""Fine-Gray models and Gray's test, for the first entry to a state."""
