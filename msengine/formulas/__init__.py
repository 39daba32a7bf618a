"""From a formula to columns. A formula is learned once, and is then a fixed function of one row."""
