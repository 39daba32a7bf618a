"""What several models share: Newton steps, bases, risk sets, and options by transition."""
