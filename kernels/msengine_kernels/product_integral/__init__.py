"""The product integral behind every nonparametric estimator, its errors and its replicates."""
