"""The result and its folder. Knows nothing of how it was computed."""
