"""A result to figures and a page. Knows nothing of JAX."""
