"""Direct binomial and pseudo-value regression of state probabilities."""
