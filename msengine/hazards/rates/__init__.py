"""Models with a rate at every moment: Poisson regression and parametric intensities."""
