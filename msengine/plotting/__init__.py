"""Figures of results and of data. Matplotlib is imported only when one is drawn."""
