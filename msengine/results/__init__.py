"""Results and fitted models as users hold them: tables, notes and saved records."""
