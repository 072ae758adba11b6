"""A log density to draws. Knows nothing of epidemics."""
