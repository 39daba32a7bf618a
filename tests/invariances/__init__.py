"""All estimators in one table, and one study written down in many ways."""
