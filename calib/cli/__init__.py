"""Arguments, progress and exit status. Knows nothing of numerics."""
