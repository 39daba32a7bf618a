"""Result tables, summaries and plots."""
