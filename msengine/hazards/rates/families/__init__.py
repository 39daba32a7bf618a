"""The families of parametric hazards. `table.FAMILIES` has them by name."""
