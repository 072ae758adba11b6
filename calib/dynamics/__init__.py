"""A model and parameter values to trajectories. Knows nothing of probability or of files."""
