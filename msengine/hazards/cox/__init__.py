"""Cox models for the transitions of a multi-state process."""
