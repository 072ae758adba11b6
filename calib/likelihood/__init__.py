"""Priors, dynamics and series to a NumPyro model. Knows nothing of samplers."""
