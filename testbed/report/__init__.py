"""Comparison, plots and the HTML page."""
