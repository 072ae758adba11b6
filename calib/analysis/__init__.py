"""Draws to findings, forecasts and scenarios. Knows nothing of files or of figures."""
