"""Users' tables to clean series on a time axis. Knows nothing of JAX or of models."""
