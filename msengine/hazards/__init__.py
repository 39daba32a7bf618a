"""Cox, additive and rate models, and the predictions that they share."""
